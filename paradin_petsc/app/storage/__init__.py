"""Results, checkpoints and plots on disk. Nothing here starts PETSc or MPI."""
