/* The last ranks form members of MEMBER_RANKS each, and solve u' = -k u with k = 1, 2, ... in two runs of PETSc.
   The ranks before them stand for a coupled code that has no PETSc. */
#include <stdlib.h>

#include "decay.h"

static PetscErrorCode Run(int argc, char **argv, int k)
{
  PetscReal last;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(SolveDecay(k, 7 * k, 0, &last));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "member %d ends at %.12f\n", k, (double)last));
  return PetscFinalize();
}

int main(int argc, char **argv)
{
  const int member_ranks = atoi(getenv("MEMBER_RANKS"));
  int       rank, size, k;
  MPI_Comm  member;

  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &size);
  k = (rank + member_ranks - size % member_ranks) / member_ranks;
  MPI_Comm_split(MPI_COMM_WORLD, k, rank, &member);
  PETSC_COMM_WORLD = member;
  for (int run = 0; k > 0 && run < 2; run++)
    if (Run(argc, argv, k)) MPI_Abort(MPI_COMM_WORLD, 2);
  MPI_Comm_free(&member);
  MPI_Barrier(MPI_COMM_WORLD);
  return MPI_Finalize();
}
