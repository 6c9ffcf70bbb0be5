/* Reports its communicator, and leaves its KSP alive at the end. */
#include <petscksp.h>

int main(int argc, char **argv)
{
  int rank, size, first;
  KSP ksp;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(PETSC_COMM_WORLD, &size);
  MPI_Allreduce(&rank, &first, 1, MPI_INT, MPI_MIN, PETSC_COMM_WORLD);
  printf("rank %d: %d ranks from %d\n", rank, size, first);
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "printed by PETSc\n"));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetFromOptions(ksp));
  MPI_Barrier(MPI_COMM_WORLD);
  PetscCall(PetscFinalize());
  return 0;
}
