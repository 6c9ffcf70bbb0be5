"""A sparse LU for many matrices of one pattern, one in each SIMD lane. It knows nothing of PETSc or time."""
