/* Solves u' = -k u from u = 1, in steps of 0.1. */
#include <petscts.h>

static PetscErrorCode Residual(TS ts, PetscReal time, Vec u, Vec rate, Vec out, void *k)
{
  return VecWAXPY(out, *(int *)k, u, rate);
}

static PetscErrorCode Jacobian(TS ts, PetscReal time, Vec u, Vec rate, PetscReal shift, Mat A, Mat P, void *k)
{
  PetscCall(MatZeroEntries(P));
  return MatShift(P, shift + *(int *)k);
}

/* Gives the largest distance of the last state from `expected`. */
static PetscErrorCode SolveDecay(int k, int steps, PetscReal expected, PetscReal *distance)
{
  TS   ts;
  Vec  u;
  Mat  J;
  char type[32] = "";

  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, 5, 5, 1, NULL, 0, NULL, &J));
  PetscCall(MatCreateVecs(J, &u, NULL));
  PetscCall(VecSet(u, 1));
  PetscCall(MatDiagonalSet(J, u, INSERT_VALUES));
  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(PetscOptionsGetString(NULL, NULL, "-type_in_code", type, sizeof(type), NULL));
  if (*type) PetscCall(TSSetType(ts, type));
  PetscCall(TSSetIFunction(ts, NULL, Residual, &k));
  PetscCall(TSSetIJacobian(ts, J, J, Jacobian, &k));
  PetscCall(TSSetTimeStep(ts, 0.1));
  PetscCall(TSSetMaxSteps(ts, steps));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_STEPOVER));
  PetscCall(TSSetFromOptions(ts));
  PetscCall(TSSolve(ts, u));
  PetscCall(VecShift(u, -expected));
  PetscCall(VecNorm(u, NORM_INFINITY, distance));
  PetscCall(TSDestroy(&ts));
  PetscCall(MatDestroy(&J));
  return VecDestroy(&u);
}
