/* Whether the kernel's factors can be trusted. Needs kernel.h and pattern.h.

   Neither the kernel nor PETSc's LU pivots, and their orderings differ. So the kernel may meet a tiny pivot that
   PETSc's LU would not, or miss a zero that PETSc's LU would report. A solve with a known solution shows both. */

static const double PROBE_ERROR    = 1e-12; /* the backward error of sound factors */
static const double PROBE_DISTANCE = 1e-6;  /* past this forward error, the matrix may be singular */

/* Whether PETSc's LU would take these pivots as they are, with no report and no shift. */
static PetscBool PivotsPass(const Factors *f, const MatFactorInfo *info)
{
  const double *inverse  = FactorsInversePivots(f);
  const int     positive = info->shifttype == (PetscReal)MAT_SHIFT_POSITIVE_DEFINITE;

  for (int64_t i = 0; i < f->analysis->size; i++) {
    if (!(fabs(inverse[i]) * info->zeropivot < 1)) return PETSC_FALSE;
    if (positive && inverse[i] < 0) return PETSC_FALSE;
  }
  return PETSC_TRUE;
}

/* Such a matrix is regular, and stable in any ordering. */
static PetscBool IsDominant(const Pattern *p, const double entries[])
{
  for (int i = 0; i < p->size; i++) {
    double diagonal = 0, norm = 0;

    for (int e = p->start[i]; e < p->start[i + 1]; e++) {
      norm += fabs(entries[e]);
      if (p->columns[e] == i) diagonal = fabs(entries[e]);
    }
    if (!((2 - PROBE_ERROR) * diagonal > norm)) return PETSC_FALSE;
  }
  return PETSC_TRUE;
}

/* The size at which each unknown matters in some row, so that the probe suits unknowns in unlike units. */
static void FindUnits(const Pattern *p, const double entries[], double units[])
{
  for (int j = 0; j < p->size; j++) units[j] = 0;
  for (int i = 0; i < p->size; i++) {
    double norm = 0, scale;

    for (int e = p->start[i]; e < p->start[i + 1]; e++) norm += fabs(entries[e]);
    scale = 1 / norm;
    for (int e = p->start[i]; e < p->start[i + 1]; e++) units[p->columns[e]] += fabs(entries[e]) * scale;
  }
  for (int j = 0; j < p->size; j++) units[j] = 1 / units[j];
}

static PetscErrorCode ProbePasses(const Factors *f, const Pattern *p, const double entries[], PetscBool *passes)
{
  double *units, *known, *error;

  PetscFunctionBegin;
  PetscCall(PetscMalloc3(p->size, &units, p->size, &known, p->size, &error));
  FindUnits(p, entries, units);
  for (int j = 0; j < p->size; j++) known[j] = units[j] * cos(j);
  for (int i = 0; i < p->size; i++) {
    double product = 0;

    for (int e = p->start[i]; e < p->start[i + 1]; e++) product += entries[e] * known[p->columns[e]];
    error[i] = product;
  }
  PetscCall(FactorsSolve(f, 0, 1, error, error));
  for (int j = 0; j < p->size; j++) error[j] -= known[j];
  *passes = PETSC_TRUE;
  for (int i = 0; i < p->size && *passes; i++) {
    double residual = 0, norm = 0;

    for (int e = p->start[i]; e < p->start[i + 1]; e++) {
      residual += entries[e] * error[p->columns[e]];
      norm += fabs(entries[e]) * units[p->columns[e]];
    }
    if (!(fabs(residual) <= PROBE_ERROR * norm && fabs(error[i]) <= PROBE_DISTANCE * units[i])) *passes = PETSC_FALSE;
  }
  PetscCall(PetscFree3(units, known, error));
  PetscFunctionReturn(0);
}

static PetscErrorCode FactorsAreSound(const Factors *f, const Pattern *p, const double entries[], const MatFactorInfo *info, PetscBool *sound)
{
  PetscFunctionBegin;
  *sound = PivotsPass(f, info);
  if (*sound && !IsDominant(p, entries)) PetscCall(ProbePasses(f, p, entries, sound));
  PetscFunctionReturn(0);
}
