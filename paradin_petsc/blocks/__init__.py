"""The block bidiagonal system A_n x_n - B_n x_(n-1) = r_n, and the ways to solve it."""
