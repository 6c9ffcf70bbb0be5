/* The factor Mat of -pc_factor_mat_solver_type paradin, for sequential AIJ matrices.

   A matrix for which the kernel's factors are in doubt goes to PETSc's own LU, with the ordering and the options that
   it would have had. So zero pivots are reported, and shifts are made, by PETSc's own rules. */
#include <petsc/private/matimpl.h>

#include <math.h>
#include <string.h>

#if defined(PETSC_USE_COMPLEX) || !defined(PETSC_USE_REAL_DOUBLE)
  #error "the kernel needs a PETSc with real double-precision scalars"
#endif

#include "kernel.h"
#include "pattern.h"
#include "soundness.h"

static const char PACKAGE[] = "paradin";

typedef struct {
  IS              rows, columns; /* the caller's ordering */
  MatOrderingType ordering;      /* the name of the one that the kernel has, if we chose it */
  Pattern         pattern;
  Factors         factors;   /* with no analysis if the kernel cannot take the matrix */
  Mat             stock;     /* PETSc's LU, from the first time that it is needed */
  PetscBool       use_stock; /* whether it has the latest factors */
  PetscReal       fill_given;
  PetscInt        factorizations, handed_over;
} Package;

static PetscErrorCode SolveVector(Mat F, int transposed, Vec b, Vec x)
{
  const Package *lu = (Package *)F->data;
  const double  *source;
  double        *solution;

  PetscFunctionBegin;
  if (lu->use_stock) {
    /* Not by MatSolve, which would count this solve twice in the log. */
    if (transposed) PetscUseTypeMethod(lu->stock, solvetranspose, b, x);
    else PetscUseTypeMethod(lu->stock, solve, b, x);
    PetscFunctionReturn(0);
  }
  PetscCall(VecGetArrayRead(b, &source));
  PetscCall(VecGetArrayWrite(x, &solution));
  PetscCall(FactorsSolve(&lu->factors, transposed, 1, source, solution));
  PetscCall(VecRestoreArrayWrite(x, &solution));
  PetscCall(VecRestoreArrayRead(b, &source));
  PetscFunctionReturn(0);
}

static PetscErrorCode SolveColumns(Mat F, int transposed, Mat B, Mat X)
{
  const Factors *factors = &((Package *)F->data)->factors;
  const PetscInt size = F->rmap->n, count = B->cmap->N;
  PetscInt       b_stride, x_stride;
  const double  *sources;
  double        *solutions;

  PetscFunctionBegin;
  PetscCall(MatDenseGetLDA(B, &b_stride));
  PetscCall(MatDenseGetLDA(X, &x_stride));
  PetscCall(MatDenseGetArray(X, &solutions));
  if (B == X) sources = solutions;
  else PetscCall(MatDenseGetArrayRead(B, &sources));
  if (b_stride == size && x_stride == size) {
    PetscCall(FactorsSolve(factors, transposed, count, sources, solutions));
  } else {
    for (size_t j = 0; j < (size_t)count; j++) PetscCall(FactorsSolve(factors, transposed, 1, sources + j * b_stride, solutions + j * x_stride));
  }
  if (B != X) PetscCall(MatDenseRestoreArrayRead(B, &sources));
  PetscCall(MatDenseRestoreArray(X, &solutions));
  PetscFunctionReturn(0);
}

static PetscErrorCode MatSolve_Paradin(Mat F, Vec b, Vec x) { return SolveVector(F, 0, b, x); }
static PetscErrorCode MatSolveTranspose_Paradin(Mat F, Vec b, Vec x) { return SolveVector(F, 1, b, x); }
static PetscErrorCode MatMatSolve_Paradin(Mat F, Mat B, Mat X) { return SolveColumns(F, 0, B, X); }
static PetscErrorCode MatMatSolveTranspose_Paradin(Mat F, Mat B, Mat X) { return SolveColumns(F, 1, B, X); }

/* Forgets all factors, and analyses the package's pattern, which is that of A. */
static PetscErrorCode Analyse(Package *lu, Mat A)
{
  PetscBool symmetric;

  PetscFunctionBegin;
  PetscCall(FactorsReset(&lu->factors));
  PetscCall(MatDestroy(&lu->stock));
  lu->use_stock = PETSC_FALSE;
  lu->ordering  = NULL;
  /* The kernel's pivots are on the diagonal. -pc_factor_nonzeros_along_diagonal may have put them elsewhere. */
  PetscCall(ISEqualUnsorted(lu->rows, lu->columns, &symmetric));
  if (!symmetric || !lu->pattern.start) PetscFunctionReturn(0);
  PetscCall(PatternAnalyse(&lu->pattern, lu->rows, &lu->factors.analysis));
  if (IsBestOrdering(lu->rows)) PetscCall(TryOtherOrderings(&lu->pattern, A, &lu->factors.analysis, &lu->ordering));
  PetscFunctionReturn(0);
}

static PetscErrorCode CreateStock(Package *lu, Mat A, const MatFactorInfo *info)
{
  MatOrderingType usual;
  IS              rows = NULL, columns = NULL;
  Mat             stock;

  PetscFunctionBegin;
  PetscCall(MatGetFactor(A, MATSOLVERPETSC, MAT_FACTOR_LU, &stock));
  if (lu->ordering) {
    PetscCall(MatFactorGetPreferredOrdering(stock, MAT_FACTOR_LU, &usual));
    PetscCall(MatGetOrdering(A, usual, &rows, &columns));
  }
  PetscCall(MatLUFactorSymbolic(stock, A, rows ? rows : lu->rows, columns ? columns : lu->columns, info));
  PetscCall(ISDestroy(&rows));
  PetscCall(ISDestroy(&columns));
  lu->stock = stock;
  PetscFunctionReturn(0);
}

static PetscErrorCode HandOver(Mat F, Mat A, const MatFactorInfo *info)
{
  Package *lu = (Package *)F->data;

  PetscFunctionBegin;
  PetscCall(PetscInfo(F, "The kernel has no sound factors for this matrix, so PETSc's LU takes it\n"));
  if (!lu->stock) PetscCall(CreateStock(lu, A, info));
  PetscCall(MatFactorClearError(lu->stock));
  PetscUseTypeMethod(lu->stock, lufactornumeric, A, info);
  F->factorerrortype             = lu->stock->factorerrortype;
  F->factorerror_zeropivot_value = lu->stock->factorerror_zeropivot_value;
  F->factorerror_zeropivot_row   = lu->stock->factorerror_zeropivot_row;
  lu->handed_over++;
  PetscFunctionReturn(0);
}

static PetscErrorCode MatLUFactorNumeric_Paradin(Mat F, Mat A, const MatFactorInfo *info)
{
  Package      *lu = (Package *)F->data;
  PetscBool     changed, sound = PETSC_FALSE;
  const double *entries;

  PetscFunctionBegin;
  F->ops->solve = F->ops->solvetranspose = NULL; /* until there are factors */
  F->ops->matsolve = F->ops->matsolvetranspose = NULL;
  PetscCall(MatFactorClearError(F));
  PetscCall(PatternUpdate(&lu->pattern, A, &changed)); /* PETSc's LU takes a part of the analysed pattern too */
  if (changed) PetscCall(Analyse(lu, A));
  if (lu->factors.analysis) {
    PetscCall(MatSeqAIJGetArrayRead(A, &entries));
    PetscCall(PetscFPTrapPush(PETSC_FP_TRAP_OFF)); /* the kernel divides by a pivot before it is checked */
    PetscCall(FactorsCompute(&lu->factors, entries));
    PetscCall(FactorsAreSound(&lu->factors, &lu->pattern, entries, info, &sound));
    PetscCall(PetscFPTrapPop());
    PetscCall(MatSeqAIJRestoreArrayRead(A, &entries));
  }
  lu->factorizations++;
  lu->use_stock = sound ? PETSC_FALSE : PETSC_TRUE;
  if (sound) { /* or else PETSc solves column by column */
    F->ops->matsolve          = MatMatSolve_Paradin;
    F->ops->matsolvetranspose = MatMatSolveTranspose_Paradin;
  } else PetscCall(HandOver(F, A, info));
  F->ops->solve          = MatSolve_Paradin;
  F->ops->solvetranspose = MatSolveTranspose_Paradin;
  F->assembled           = PETSC_TRUE;
  PetscFunctionReturn(0);
}

static PetscErrorCode MatLUFactorSymbolic_Paradin(Mat F, Mat A, IS rows, IS columns, const MatFactorInfo *info)
{
  Package  *lu = (Package *)F->data;
  PetscBool changed;

  PetscFunctionBegin;
  PetscCheck(A->rmap->n == A->cmap->n && A->rmap->n == F->rmap->n, PETSC_COMM_SELF, PETSC_ERR_ARG_SIZ, "paradin: the matrix must be square, and of the size of its factor");
  F->ops->solve = F->ops->solvetranspose = NULL;
  F->ops->matsolve = F->ops->matsolvetranspose = NULL;
  PetscCall(ISDestroy(&lu->rows));
  PetscCall(ISDestroy(&lu->columns));
  if (rows && columns) {
    PetscCall(PetscObjectReference((PetscObject)rows));
    PetscCall(PetscObjectReference((PetscObject)columns));
    lu->rows    = rows;
    lu->columns = columns;
  } else PetscCall(MatGetOrdering(A, BEST_ORDERING, &lu->rows, &lu->columns));
  PetscCall(PatternUpdate(&lu->pattern, A, &changed));
  PetscCall(Analyse(lu, A));
  lu->fill_given          = info->fill;
  F->ops->lufactornumeric = MatLUFactorNumeric_Paradin;
  PetscFunctionReturn(0);
}

static PetscErrorCode MatGetInfo_Paradin(Mat F, MatInfoType type, MatInfo *info)
{
  const Package *lu = (Package *)F->data;

  PetscFunctionBegin;
  PetscCall(PetscMemzero(info, sizeof(*info)));
  if (lu->use_stock && lu->stock) {
    PetscCall(MatGetInfo(lu->stock, type, info));
  } else if (lu->factors.analysis) {
    info->block_size        = 1;
    info->nz_used           = FactorsEntries(&lu->factors);
    info->nz_allocated      = info->nz_used;
    info->memory            = info->nz_used * sizeof(double);
    info->fill_ratio_given  = lu->fill_given;
    info->fill_ratio_needed = info->nz_used / PetscMax(1, lu->pattern.start[lu->pattern.size]);
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode MatView_Paradin(Mat F, PetscViewer viewer)
{
  const Package  *lu       = (Package *)F->data;
  const Analysis *analysis = lu->factors.analysis;
  PetscBool       ascii;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)viewer, PETSCVIEWERASCII, &ascii));
  if (!ascii) PetscFunctionReturn(0);
  PetscCall(PetscViewerASCIIPrintf(viewer, "multifrontal LU with vectors of %d doubles\n", kernel.width));
  if (analysis) PetscCall(PetscViewerASCIIPrintf(viewer, "%s ordering: %d fronts of order up to %d, %.3g flops\n", lu->ordering ? lu->ordering : "given", (int)analysis->count, (int)analysis->largest, analysis->flops));
  PetscCall(PetscViewerASCIIPrintf(viewer, "%" PetscInt_FMT " of %" PetscInt_FMT " factorizations were left to PETSc's LU\n", lu->handed_over, lu->factorizations));
  PetscFunctionReturn(0);
}

static PetscErrorCode MatDestroy_Paradin(Mat F)
{
  Package *lu = (Package *)F->data;

  PetscFunctionBegin;
  PetscCall(ISDestroy(&lu->rows));
  PetscCall(ISDestroy(&lu->columns));
  PetscCall(PatternReset(&lu->pattern));
  PetscCall(FactorsReset(&lu->factors));
  PetscCall(MatDestroy(&lu->stock));
  PetscCall(PetscFree(F->data));
  PetscCall(PetscObjectComposeFunction((PetscObject)F, "MatFactorGetSolverType_C", NULL));
  PetscFunctionReturn(0);
}

static PetscErrorCode MatFactorGetSolverType_Paradin(Mat F, MatSolverType *type)
{
  PetscFunctionBegin;
  *type = PACKAGE;
  PetscFunctionReturn(0);
}

/* The constructor that MatSolverTypeRegister takes. */
PETSC_EXTERN PetscErrorCode ParadinGetFactor(Mat A, MatFactorType type, Mat *factor)
{
  Mat      F;
  Package *lu;

  PetscFunctionBegin;
  PetscCall(MatOrderingRegister(BEST_ORDERING, GetBestOrdering));
  PetscCall(MatCreate(PetscObjectComm((PetscObject)A), &F));
  PetscCall(MatSetSizes(F, A->rmap->n, A->cmap->n, A->rmap->n, A->cmap->n));
  PetscCall(PetscObjectChangeTypeName((PetscObject)F, PACKAGE));
  PetscCall(MatSetBlockSizesFromMats(F, A, A));
  PetscCall(MatSetUp(F));
  PetscCall(PetscNew(&lu));
  F->data                  = lu;
  F->factortype            = type;
  F->canuseordering        = PETSC_TRUE;
  F->ops->lufactorsymbolic = MatLUFactorSymbolic_Paradin;
  F->ops->getinfo          = MatGetInfo_Paradin;
  F->ops->view             = MatView_Paradin;
  F->ops->destroy          = MatDestroy_Paradin;
  PetscCall(PetscFree(F->solvertype));
  PetscCall(PetscStrallocpy(PACKAGE, &F->solvertype));
  PetscCall(PetscStrallocpy(BEST_ORDERING, (char **)&F->preferredordering[MAT_FACTOR_LU]));
  PetscCall(PetscObjectComposeFunction((PetscObject)F, "MatFactorGetSolverType_C", MatFactorGetSolverType_Paradin));
  *factor = F;
  PetscFunctionReturn(0);
}
