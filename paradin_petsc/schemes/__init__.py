"""Time discretizations as numbers. Nothing here knows PETSc or MPI."""
