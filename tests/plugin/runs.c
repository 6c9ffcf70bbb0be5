/* Runs PETSc three times. Each run solves u' = -u, and prints its error against backward Euler. */
#include <petscao.h>
#include <petscts.h>

static PetscErrorCode Residual(TS ts, PetscReal time, Vec u, Vec rate, Vec out, void *context)
{
  return VecWAXPY(out, 1, u, rate);
}

static PetscErrorCode Jacobian(TS ts, PetscReal time, Vec u, Vec rate, PetscReal shift, Mat A, Mat P, void *context)
{
  PetscCall(MatZeroEntries(P));
  return MatShift(P, shift + 1);
}

static PetscErrorCode Run(int argc, char **argv, int steps)
{
  TS        ts;
  Vec       u;
  Mat       J;
  PetscReal error;
  int       size;
  char      type[32] = "";

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  if (steps % 2) PetscCall(AOInitializePackage()); /* shifts the numbers of the classes and events */
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, 5, 5, 1, NULL, 0, NULL, &J));
  PetscCall(MatCreateVecs(J, &u, NULL));
  PetscCall(VecSet(u, 1));
  PetscCall(MatDiagonalSet(J, u, INSERT_VALUES));
  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(PetscOptionsGetString(NULL, NULL, "-type_in_code", type, sizeof(type), NULL));
  if (*type) PetscCall(TSSetType(ts, type));
  PetscCall(TSSetIFunction(ts, NULL, Residual, NULL));
  PetscCall(TSSetIJacobian(ts, J, J, Jacobian, NULL));
  PetscCall(TSSetTimeStep(ts, 0.1));
  PetscCall(TSSetMaxSteps(ts, steps));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_STEPOVER));
  PetscCall(TSSetFromOptions(ts));
  PetscCall(TSSolve(ts, u));
  PetscCall(VecShift(u, -pow(1.1, -steps)));
  PetscCall(VecNorm(u, NORM_INFINITY, &error));
  MPI_Comm_size(PETSC_COMM_WORLD, &size);
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%d ranks, error %g\n", size, (double)error));
  PetscCall(TSDestroy(&ts));
  PetscCall(MatDestroy(&J));
  PetscCall(VecDestroy(&u));
  return PetscFinalize();
}

int main(int argc, char **argv)
{
  MPI_Init(&argc, &argv);
  for (int steps = 6; steps < 9; steps++)
    if (Run(argc, argv, steps)) MPI_Abort(MPI_COMM_WORLD, 1);
  return MPI_Finalize();
}
