/* A matrix's pattern in the kernel's 32-bit indices, and the choice of its ordering. Needs kernel.h. */

enum { MOST_ENTRIES = 1 << 30 }; /* as in lanes/lu.py */

/* Another ordering is tried if a factorization takes this many flops an entry: about ten then repay it. */
static const double WORTH_ANOTHER_ORDERING = 400;

/* Our default ordering: the first of the candidates, which the analysis may replace by a later one. */
static const char BEST_ORDERING[] = "paradin";

static const MatOrderingType CANDIDATES[] = {
#ifdef PETSC_HAVE_SUITESPARSE
  MATORDERINGAMD,
#endif
  MATORDERINGND,
#ifdef PETSC_HAVE_METIS
  MATORDERINGMETISND,
#endif
};

typedef struct {
  int  size;
  int *start, *columns; /* compressed rows; NULL if the matrix is too large for the kernel */
} Pattern;

static PetscErrorCode PatternReset(Pattern *p) { return PetscFree2(p->start, p->columns); }

static PetscBool PatternEquals(const Pattern *p, PetscInt size, const PetscInt start[], const PetscInt columns[])
{
  PetscInt difference = 0;

  if (!p->start || p->size != size) return PETSC_FALSE;
  for (PetscInt i = 0; i <= size; i++) difference |= p->start[i] ^ start[i];
  if (difference) return PETSC_FALSE;
  for (PetscInt e = 0; e < start[size]; e++) difference |= p->columns[e] ^ columns[e];
  return difference ? PETSC_FALSE : PETSC_TRUE;
}

/* Takes the pattern of A, and tells whether it is another than before. */
static PetscErrorCode PatternUpdate(Pattern *p, Mat A, PetscBool *changed)
{
  const PetscInt *start, *columns;
  PetscInt        size;
  PetscBool       done;

  PetscFunctionBegin;
  PetscCall(MatGetRowIJ(A, 0, PETSC_FALSE, PETSC_FALSE, &size, &start, &columns, &done));
  PetscCheck(done, PETSC_COMM_SELF, PETSC_ERR_SUP, "paradin: cannot read the rows of a matrix of type %s", ((PetscObject)A)->type_name);
  *changed = PatternEquals(p, size, start, columns) ? PETSC_FALSE : PETSC_TRUE;
  if (*changed) PetscCall(PatternReset(p));
  if (*changed && size <= MOST_ENTRIES && start[size] <= MOST_ENTRIES) {
    p->size = (int)size;
    PetscCall(PetscMalloc2(size + 1, &p->start, start[size], &p->columns));
    for (PetscInt i = 0; i <= size; i++) p->start[i] = (int)start[i];
    for (PetscInt e = 0; e < start[size]; e++) p->columns[e] = (int)columns[e];
  }
  PetscCall(MatRestoreRowIJ(A, 0, PETSC_FALSE, PETSC_FALSE, &size, &start, &columns, &done));
  PetscFunctionReturn(0);
}

static PetscErrorCode PatternAnalyse(const Pattern *p, IS ordering, Analysis **analysis)
{
  const PetscInt *given;
  PetscInt        count;
  PetscBool       is_permutation;
  int            *order;

  PetscFunctionBegin;
  PetscCall(ISGetLocalSize(ordering, &count));
  PetscCall(ISGetInfo(ordering, IS_PERMUTATION, IS_LOCAL, PETSC_TRUE, &is_permutation));
  PetscCheck(count == p->size && is_permutation, PETSC_COMM_SELF, PETSC_ERR_ARG_WRONG, "paradin: the ordering is not a permutation of the %d rows", p->size);
  PetscCall(PetscMalloc1(count, &order));
  PetscCall(ISGetIndices(ordering, &given));
  for (PetscInt i = 0; i < count; i++) order[i] = (int)given[i];
  PetscCall(ISRestoreIndices(ordering, &given));
  *analysis = kernel.analyse(p->size, p->start, p->columns, order);
  PetscCall(PetscFree(order));
  PetscCheck(*analysis, PETSC_COMM_SELF, PETSC_ERR_MEM, "paradin: no room for the analysis of the matrix");
  PetscFunctionReturn(0);
}

static PetscErrorCode GetBestOrdering(Mat A, MatOrderingType type, IS *rows, IS *columns)
{
  PetscFunctionBegin;
  PetscCall(MatGetOrdering(A, CANDIDATES[0], rows, columns));
  PetscCall(PetscObjectSetName((PetscObject)*rows, type));
  PetscFunctionReturn(0);
}

static PetscBool IsBestOrdering(IS rows)
{
  const char *name = ((PetscObject)rows)->name;

  return name && !strcmp(name, BEST_ORDERING) ? PETSC_TRUE : PETSC_FALSE;
}

/* Replaces the analysis in the first candidate's ordering by any that takes fewer flops. */
static PetscErrorCode TryOtherOrderings(const Pattern *p, Mat A, Analysis **best, MatOrderingType *name)
{
  PetscFunctionBegin;
  *name = CANDIDATES[0];
  for (size_t i = 1; i < PETSC_STATIC_ARRAY_LENGTH(CANDIDATES); i++) {
    Analysis *found = NULL;
    IS        rows, columns;

    if ((*best)->flops <= WORTH_ANOTHER_ORDERING * p->start[p->size]) break;
    PetscCall(MatGetOrdering(A, CANDIDATES[i], &rows, &columns));
    PetscCall(PatternAnalyse(p, rows, &found));
    PetscCall(ISDestroy(&rows));
    PetscCall(ISDestroy(&columns));
    if (found->flops < (*best)->flops) {
      kernel.free_analysis(*best);
      *best = found;
      *name = CANDIDATES[i];
    } else kernel.free_analysis(found);
  }
  PetscFunctionReturn(0);
}
