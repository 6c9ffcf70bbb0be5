/* Uses the factor package through MatGetFactor, in two runs of PETSc, and prints the largest error. */
#include <petscmat.h>

#include <dlfcn.h>

enum { SIZE = 40, COLUMNS = 11 };

static PetscErrorCode CreateBanded(PetscInt reach, Mat *A)
{
  PetscFunctionBegin;
  PetscCall(MatCreateSeqAIJ(PETSC_COMM_SELF, SIZE, SIZE, 2 * reach + 1, NULL, A));
  for (PetscInt i = 0; i < SIZE; i++)
    for (PetscInt j = PetscMax(0, i - reach); j < PetscMin(SIZE, i + reach + 1); j++) PetscCall(MatSetValue(*A, i, j, i == j ? 3 : PetscSinReal(i + 2 * j), INSERT_VALUES));
  PetscCall(MatAssemblyBegin(*A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

/* The solutions have `gap` unused rows after each column. */
static PetscErrorCode CheckSolves(Mat F, Mat A, PetscBool transposed, PetscInt gap, PetscReal *worst)
{
  Mat       known, B, storage, X;
  PetscReal error;

  PetscFunctionBegin;
  PetscCall(MatCreateSeqDense(PETSC_COMM_SELF, SIZE, COLUMNS, NULL, &known));
  PetscCall(MatSetRandom(known, NULL));
  PetscCall((transposed ? MatTransposeMatMult : MatMatMult)(A, known, MAT_INITIAL_MATRIX, PETSC_DEFAULT, &B));
  PetscCall(MatCreateSeqDense(PETSC_COMM_SELF, SIZE + gap, COLUMNS, NULL, &storage));
  PetscCall(MatDenseGetSubMatrix(storage, 0, SIZE, 0, COLUMNS, &X));
  PetscCall((transposed ? MatMatSolveTranspose : MatMatSolve)(F, B, X));
  PetscCall(MatAXPY(known, -1, X, SAME_NONZERO_PATTERN));
  PetscCall(MatNorm(known, NORM_FROBENIUS, &error));
  if (!(error <= *worst)) *worst = error;
  PetscCall(MatDenseRestoreSubMatrix(storage, &X));
  PetscCall(MatDestroy(&storage));
  PetscCall(MatDestroy(&B));
  PetscCall(MatDestroy(&known));
  PetscFunctionReturn(0);
}

static PetscErrorCode Run(void)
{
  Mat           A, F;
  IS            rows, columns;
  MatSolverType package;
  PetscReal     worst = 0;
  int (*python_runs)(void);

  PetscFunctionBegin;
  PetscCall(CreateBanded(2, &A));
  PetscCall(MatGetFactor(A, "paradin", MAT_FACTOR_LU, &F));
  PetscCall(MatGetOrdering(A, MATORDERINGND, &rows, &columns));
  PetscCall(MatLUFactorSymbolic(F, A, rows, columns, NULL));
  for (PetscInt reach = 2; reach > 0; reach--) { /* the second matrix has a part of the pattern */
    PetscCall(MatDestroy(&A));
    PetscCall(CreateBanded(reach, &A));
    PetscCall(MatLUFactorNumeric(F, A, NULL));
    for (PetscInt gap = 0; gap < 2; gap++) {
      PetscCall(CheckSolves(F, A, PETSC_FALSE, gap, &worst));
      PetscCall(CheckSolves(F, A, PETSC_TRUE, gap, &worst));
    }
  }
  PetscCall(MatFactorGetSolverType(F, &package));
  *(void **)&python_runs = dlsym(dlopen(NULL, RTLD_LAZY), "Py_IsInitialized");
  PetscCall(PetscPrintf(PETSC_COMM_SELF, "package %s python %d error %g\n", package, python_runs ? python_runs() : -1, (double)worst));
  PetscCall(ISDestroy(&rows));
  PetscCall(ISDestroy(&columns));
  PetscCall(MatDestroy(&F));
  PetscCall(MatDestroy(&A));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  MPI_Init(&argc, &argv);
  for (int run = 0; run < 2; run++) {
    PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
    PetscCall(Run());
    PetscCall(PetscFinalize());
  }
  return MPI_Finalize();
}
