/* The last ranks form members of MEMBER_RANKS each, and solve u' = -k u with k = 1, 2, ... in two runs of PETSc.
   The ranks before them stand for a coupled code that has no PETSc. */
#include <petscts.h>

#include <stdlib.h>

static PetscErrorCode Residual(TS ts, PetscReal time, Vec u, Vec rate, Vec out, void *k)
{
  return VecWAXPY(out, *(int *)k, u, rate);
}

static PetscErrorCode Jacobian(TS ts, PetscReal time, Vec u, Vec rate, PetscReal shift, Mat A, Mat P, void *k)
{
  PetscCall(MatZeroEntries(P));
  return MatShift(P, shift + *(int *)k);
}

static PetscErrorCode Run(int argc, char **argv, int k)
{
  TS        ts;
  Vec       u;
  Mat       J;
  PetscReal last;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, 5, 5, 1, NULL, 0, NULL, &J));
  PetscCall(MatCreateVecs(J, &u, NULL));
  PetscCall(VecSet(u, 1));
  PetscCall(MatDiagonalSet(J, u, INSERT_VALUES));
  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(TSSetIFunction(ts, NULL, Residual, &k));
  PetscCall(TSSetIJacobian(ts, J, J, Jacobian, &k));
  PetscCall(TSSetTimeStep(ts, 0.1));
  PetscCall(TSSetMaxSteps(ts, 7 * k));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_STEPOVER));
  PetscCall(TSSetFromOptions(ts));
  PetscCall(TSSolve(ts, u));
  PetscCall(VecMax(u, NULL, &last));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "member %d ends at %.12f\n", k, (double)last));
  PetscCall(TSDestroy(&ts));
  PetscCall(MatDestroy(&J));
  PetscCall(VecDestroy(&u));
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
