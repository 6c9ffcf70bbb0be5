/* A forced equation with a cubic term, under a -scheme whose parameters are set in code. It prints every step. */
#include <petscts.h>

static PetscErrorCode Read(Vec vec, PetscScalar *value) { return VecSum(vec, value); }

static PetscErrorCode First(TS ts, PetscReal t, Vec U, Vec V, Vec F, void *context)
{
  PetscScalar u, v;

  PetscCall(Read(U, &u));
  PetscCall(Read(V, &v));
  return VecSet(F, v + u * u * u - PetscCosReal(3 * t));
}

static PetscErrorCode Second(TS ts, PetscReal t, Vec U, Vec V, Vec A, Vec F, void *context)
{
  PetscScalar u, v, a;

  PetscCall(Read(U, &u));
  PetscCall(Read(V, &v));
  PetscCall(Read(A, &a));
  return VecSet(F, a + (1 + u * u) * v / 4 + 9 * u + u * u * u - PetscCosReal(3 * t));
}

static PetscErrorCode Print(TS ts, PetscInt step, PetscReal t, Vec U, void *context)
{
  Vec         V;
  PetscScalar u, v = 0;

  PetscCall(TS2GetSolution(ts, NULL, &V));
  PetscCall(Read(U, &u));
  if (V) PetscCall(Read(V, &v));
  return PetscPrintf(PETSC_COMM_WORLD, "%.14e %.14e\n", (double)u, (double)v);
}

int main(int argc, char **argv)
{
  char      scheme[16] = "alpha2";
  PetscBool second;
  TS        ts;
  Vec       u, v;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscOptionsGetString(NULL, NULL, "-scheme", scheme, sizeof scheme, NULL));
  PetscCall(PetscStrcmp(scheme, "alpha2", &second));
  PetscCall(VecCreateSeq(PETSC_COMM_WORLD, 1, &u));
  PetscCall(VecDuplicate(u, &v));
  PetscCall(VecSet(u, 1));
  PetscCall(VecSet(v, 0.5));
  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(TSSetType(ts, scheme));
  PetscCall(TSAlpha2SetRadius(ts, 0.4));
  PetscCall(TSAlphaSetRadius(ts, 0.2));
  PetscCall(TSThetaSetTheta(ts, 0.65));
  PetscCall(TSThetaSetEndpoint(ts, PETSC_TRUE));
  PetscCall(TSBDFSetOrder(ts, 3));
  PetscCall(second ? TS2SetSolution(ts, u, v) : TSSetSolution(ts, u));
  PetscCall(second ? TSSetI2Function(ts, NULL, Second, NULL) : TSSetIFunction(ts, NULL, First, NULL));
  PetscCall(TSMonitorSet(ts, Print, NULL, NULL));
  PetscCall(TSSetTimeStep(ts, 0.05));
  PetscCall(TSSetMaxSteps(ts, 30));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_STEPOVER));
  PetscCall(TSSetFromOptions(ts));
  PetscCall(TSSolve(ts, NULL));
  PetscCall(TSDestroy(&ts));
  PetscCall(VecDestroy(&u));
  PetscCall(VecDestroy(&v));
  return PetscFinalize();
}
