"""PETSc's own programs, unmodified: as shipped, with the best stock options, and with ours."""
