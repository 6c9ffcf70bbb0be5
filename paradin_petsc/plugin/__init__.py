"""Makes our types known to PETSc, in Python programs and, through a small C loader, in compiled ones."""
