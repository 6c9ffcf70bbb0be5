static const char help[] = "Backward Euler for u_t = u_xx on (0, 1), all time levels in one linear system.\n";

#include <petscksp.h>

int main(int argc, char **argv)
{
  const PetscInt  points = 31, levels = 32;
  const PetscReal h = 1.0 / (points + 1), tau = 0.1 / levels, r = tau / (h * h);
  /* sin(pi x) is an eigenvector of the scheme: each step multiplies it by this */
  const PetscReal decay = 1 / (1 + 2 * r * (1 - PetscCosReal(PETSC_PI * h)));
  Mat             A;
  Vec             u, b, exact;
  KSP             ksp;
  PetscInt        first, last;
  PetscReal       error;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, points * levels, points * levels, 4, NULL, 4, NULL, &A));
  PetscCall(MatCreateVecs(A, &u, &b));
  PetscCall(VecDuplicate(u, &exact));
  PetscCall(MatGetOwnershipRange(A, &first, &last));
  for (PetscInt row = first; row < last; row++) {
    const PetscInt  level = row / points, i = row % points;
    const PetscReal initial = PetscSinReal(PETSC_PI * h * (i + 1));

    PetscCall(MatSetValue(A, row, row, 1 + 2 * r, INSERT_VALUES));
    if (i > 0) PetscCall(MatSetValue(A, row, row - 1, -r, INSERT_VALUES));
    if (i < points - 1) PetscCall(MatSetValue(A, row, row + 1, -r, INSERT_VALUES));
    if (level > 0) PetscCall(MatSetValue(A, row, row - points, -1, INSERT_VALUES));
    PetscCall(VecSetValue(b, row, level == 0 ? initial : 0, INSERT_VALUES));
    PetscCall(VecSetValue(exact, row, initial * PetscPowRealInt(decay, level + 1), INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(VecAssemblyBegin(b));
  PetscCall(VecAssemblyEnd(b));
  PetscCall(VecAssemblyBegin(exact));
  PetscCall(VecAssemblyEnd(exact));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetTolerances(ksp, 1e-12, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, u));

  PetscCall(VecAXPY(u, -1, exact));
  PetscCall(VecNorm(u, NORM_INFINITY, &error));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "error %.2e\n", (double)error));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&A));
  PetscCall(VecDestroy(&u));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&exact));
  PetscCall(PetscFinalize());
  return 0;
}
