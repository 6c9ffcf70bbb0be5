/* Runs PETSc three times. Each run solves u' = -u, and prints its error against backward Euler. */
#include <petscao.h>

#include "decay.h"

static PetscErrorCode Run(int argc, char **argv, int steps)
{
  PetscReal error;
  int       size;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  if (steps % 2) PetscCall(AOInitializePackage()); /* shifts the numbers of the classes and events */
  PetscCall(SolveDecay(1, steps, pow(1.1, -steps), &error));
  MPI_Comm_size(PETSC_COMM_WORLD, &size);
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%d ranks, error %g\n", size, (double)error));
  return PetscFinalize();
}

int main(int argc, char **argv)
{
  MPI_Init(&argc, &argv);
  for (int steps = 6; steps < 9; steps++)
    if (Run(argc, argv, steps)) MPI_Abort(MPI_COMM_WORLD, 1);
  return MPI_Finalize();
}
