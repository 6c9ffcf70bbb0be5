"""The census: PETSc's own TS programs, as shipped and with our options."""
