/* The kernel of lanes/ for one real matrix, as lanes/lu.py offers it to Python. */
#include <dlfcn.h>
#include <sys/mman.h>

#include "../lanes/fronts.h"
#include "paradin_build.h" /* SYMBOLIC_PART, NUMERIC_PARTS */

enum { CACHE_LINE = 64, HUGE_PAGE = 2 << 20 };

typedef void Solve(const Analysis *, const double *, int, int, const double *, double *, int, double *, double *);

static struct {
  int width; /* 0 until all the functions are found */
  Analysis *(*analyse)(int, const int *, const int *, const int *);
  void (*free_analysis)(Analysis *);
  void (*factor)(const Analysis *, const double *const *, double *const *, int, double *, int *);
  Solve *solve_one, *solve_in_lanes;
} kernel;

static int Find(const char path[], const char name[], void *function)
{
  void *library = dlopen(path, RTLD_NOW);
  void *address = library ? dlsym(library, name) : NULL;

  memcpy(function, &address, sizeof(address));
  return address != NULL;
}

/* Loads the form that suits this processor, ahead of ParadinGetFactor. Returns NULL, or else the cause of the failure. */
PETSC_EXTERN const char *ParadinLoadKernel(void)
{
  static const struct {
    int         width;
    const char *one_lane, *all_lanes;
  } forms[] = {NUMERIC_PARTS}, *form; /* the widest comes first */
  int (*vector_width)(void);

  if (kernel.width) return NULL;
  if (!Find(SYMBOLIC_PART, "vector_width", &vector_width)) return dlerror();
  form = forms;
  while (form->width > vector_width()) form++;
  if (!Find(SYMBOLIC_PART, "analyse", &kernel.analyse)) return dlerror();
  if (!Find(SYMBOLIC_PART, "free_analysis", &kernel.free_analysis)) return dlerror();
  if (!Find(form->one_lane, "factor", &kernel.factor)) return dlerror();
  if (!Find(form->one_lane, "solve", &kernel.solve_one)) return dlerror();
  if (!Find(form->all_lanes, "solve", &kernel.solve_in_lanes)) return dlerror();
  kernel.width = form->width;
  return NULL;
}

/* The factors of one analysis, and the room to make and use them. */
typedef struct {
  Analysis *analysis;
  char     *block; /* holds the arrays below; NULL before the first factorization */
  double   *values, *fronts, *solve_start, *solve_end;
  int      *waiting;
} Factors;

static char *RoundUp(char *address, size_t unit) { return address + (unit - (uintptr_t)address % unit) % unit; }

static double *TakeDoubles(char **next, size_t count)
{
  double *array = (double *)RoundUp(*next, CACHE_LINE);

  *next = (char *)(array + count);
  return array;
}

static PetscErrorCode FactorsAllocate(Factors *f)
{
  const Analysis *a      = f->analysis;
  const size_t    values = 4 * SPARE + 2 * a->triangle + a->size;
  const size_t    fronts = 2 * (a->panel + a->stack);
  const size_t    solve  = kernel.width * (a->size + a->largest + 2 * SPARE);
  const size_t    bytes  = (values + fronts + solve) * sizeof(double) + (a->count + 1) * sizeof(int) + 3 * CACHE_LINE;
  char           *next;

  PetscFunctionBegin;
  PetscCall(PetscMalloc(bytes, &f->block));
#ifdef MADV_HUGEPAGE
  /* Small pages, each with its own fault, would take a good part of the first factorization. */
  if (bytes >= 2 * HUGE_PAGE) madvise(RoundUp(f->block, HUGE_PAGE), bytes - HUGE_PAGE, MADV_HUGEPAGE);
#endif
  next           = f->block;
  f->values      = TakeDoubles(&next, values);
  f->fronts      = TakeDoubles(&next, fronts);
  f->solve_start = TakeDoubles(&next, solve);
  f->solve_end   = f->solve_start + solve;
  f->waiting     = (int *)next;
  PetscFunctionReturn(0);
}

static PetscErrorCode FactorsCompute(Factors *f, const double entries[])
{
  PetscFunctionBegin;
  if (!f->block) PetscCall(FactorsAllocate(f));
  kernel.factor(f->analysis, &entries, &f->values, 1, f->fronts, f->waiting);
  PetscCall(PetscLogFlops(f->analysis->flops));
  PetscFunctionReturn(0);
}

static const double *FactorsInversePivots(const Factors *f) { return f->values + SPARE + 2 * (f->analysis->triangle + SPARE); }

static double FactorsEntries(const Factors *f) { return 2.0 * f->analysis->triangle + f->analysis->size; }

/* Solves for `count` consecutive right-hand sides, a lane for each. `x` may be `b`. */
static PetscErrorCode FactorsSolve(const Factors *f, int transposed, PetscInt count, const double b[], double x[])
{
  PetscFunctionBegin;
  for (PetscInt done = 0; done < count; done += kernel.width) {
    const int     lanes  = (int)PetscMin(count - done, kernel.width);
    const int64_t offset = done * f->analysis->size;
    Solve        *solve  = lanes == 1 ? kernel.solve_one : kernel.solve_in_lanes;

    solve(f->analysis, f->values, 1, transposed, b + offset, x + offset, lanes, f->solve_start, f->solve_end);
  }
  PetscCall(PetscLogFlops(2 * FactorsEntries(f) * count));
  PetscFunctionReturn(0);
}

static PetscErrorCode FactorsReset(Factors *f)
{
  PetscFunctionBegin;
  kernel.free_analysis(f->analysis);
  f->analysis = NULL;
  PetscCall(PetscFree(f->block));
  PetscFunctionReturn(0);
}
