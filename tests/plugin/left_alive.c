/* Solves u' = -u and then a bidiagonal system, and destroys neither the TS nor the KSP. */
#include <petscts.h>

static PetscErrorCode Decay(TS ts, PetscReal time, Vec u, Vec out, void *context)
{
  return VecAXPBY(out, -1, 0, u);
}

int main(int argc, char **argv)
{
  TS        ts, unused;
  KSP       ksp;
  Mat       A;
  Vec       u, x, b;
  PetscInt  first, end;
  PetscReal decayed, last;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(VecCreateMPI(PETSC_COMM_WORLD, PETSC_DECIDE, 4, &u));
  PetscCall(VecSet(u, 1));
  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(TSSetRHSFunction(ts, NULL, Decay, NULL));
  PetscCall(TSSetTimeStep(ts, 0.01));
  PetscCall(TSSetMaxTime(ts, 1));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP));
  PetscCall(TSSetFromOptions(ts));
  PetscCall(TSSolve(ts, u));
  PetscCall(VecMax(u, NULL, &decayed));
  PetscCall(TSCreate(PETSC_COMM_WORLD, &unused));
  PetscCall(TSSetFromOptions(unused));

  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, 8, 8, 2, NULL, 1, NULL, &A));
  PetscCall(MatGetOwnershipRange(A, &first, &end));
  for (PetscInt row = first; row < end; row++) {
    PetscCall(MatSetValue(A, row, row, 1, INSERT_VALUES));
    PetscCall(MatSetValue(A, row, row - 1, -1, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecSet(b, 1));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOptionsPrefix(ksp, "whole_"));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, x));
  PetscCall(VecMax(x, NULL, &last));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "found %g %g\n", (double)decayed, (double)last));
  return PetscFinalize();
}
