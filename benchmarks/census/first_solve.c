/* The package's probe, with two options that only the census needs:

   -probe_end T   record the first solve, and end it exactly at T, even where the program sets its end in code
   -probe_stop    leave the program after the first solve; with the value `gradient`, after the first gradient

   The first gradient goes to the file .gradient: an adjoint that has reached step 0, or else forward sensitivities.
   The file .adjoint gets the seconds in TSAdjointSolve until then, and the peak memory in kilobytes. */
#define TSSolve ProbedSolve
#include "paradin_build.h" /* the text of probe.c */
#undef TSSolve

static int has_gradient;

static PetscErrorCode StopIfAsked(const char at[])
{
  char      value[16] = "";
  PetscBool given;

  PetscCall(PetscOptionsGetString(NULL, NULL, "-probe_stop", value, sizeof(value), &given));
  if (!given || strcmp(value, at)) return 0;
  MPI_Finalize();
  _exit(0);
}

static PetscErrorCode Append(Vec v)
{
  FILE              *file;
  PetscInt           size;
  const PetscScalar *values;

  if (WorldRank()) return 0;
  PetscCheck((file = fopen(Path(".gradient"), "ab")), PETSC_COMM_SELF, PETSC_ERR_FILE_OPEN, "cannot write %s", Path(".gradient"));
  PetscCall(VecGetLocalSize(v, &size));
  PetscCall(VecGetArrayRead(v, &values));
  fwrite(values, sizeof(*values), size, file);
  fclose(file);
  return VecRestoreArrayRead(v, &values);
}

static PetscErrorCode RecordSensitivities(TS ts)
{
  Mat      sensitivities;
  Vec      column;
  PetscInt count;

  PetscCall(TSForwardGetSensitivities(ts, &count, &sensitivities));
  if (!sensitivities || has_gradient++) return 0;
  for (PetscInt i = 0; i < count; i++) {
    PetscCall(MatDenseGetColumnVecRead(sensitivities, i, &column));
    PetscCall(Append(column));
    PetscCall(MatDenseRestoreColumnVecRead(sensitivities, i, &column));
  }
  return StopIfAsked("gradient");
}

typedef PetscErrorCode (*Fill)(TS, PetscReal, Vec, Mat, void *);
typedef struct {
  Fill  fill;
  void *context;
  Mat   as_left;
} Filler;

/* PETSc negates this matrix in place, so that its gradient is wrong if the program fills it only once. */
static PetscErrorCode FillAsLeft(TS ts, PetscReal time, Vec u, Mat mat, void *context)
{
  Filler   *filler = context;
  PetscBool assembled;

  if (filler->as_left) PetscCall(MatCopy(filler->as_left, mat, SAME_NONZERO_PATTERN));
  PetscCall(filler->fill(ts, time, u, mat, filler->context));
  PetscCall(MatDestroy(&filler->as_left));
  PetscCall(MatAssembled(mat, &assembled));
  return assembled ? MatDuplicate(mat, MAT_COPY_VALUES, &filler->as_left) : 0;
}

PetscErrorCode TSSetRHSJacobianP(TS ts, Mat mat, Fill fill, void *context)
{
  PetscErrorCode (*set)(TS, Mat, Fill, void *) = (PetscErrorCode(*)(TS, Mat, Fill, void *))dlsym(RTLD_NEXT, "TSSetRHSJacobianP");
  PetscBool ours;
  Filler   *filler;

  PetscCall(PetscOptionsHasName(NULL, NULL, "-paradin_time_ranks", &ours));
  if (ours || !fill || !(filler = malloc(sizeof(*filler)))) return set(ts, mat, fill, context);
  *filler = (Filler){fill, context, NULL};
  return set(ts, mat, FillAsLeft, filler);
}

PetscErrorCode TSAdjointSolve(TS ts)
{
  PetscErrorCode (*solve)(TS) = (PetscErrorCode(*)(TS))dlsym(RTLD_NEXT, "TSAdjointSolve");
  static double  backward;
  const double   start = MPI_Wtime();
  PetscErrorCode code  = solve(ts);
  PetscInt       step, costs;
  Vec           *by_state, *by_parameters;
  FILE          *file;

  if (code) return code;
  backward += MPI_Wtime() - start;
  PetscCall(TSGetStepNumber(ts, &step));
  if (step || has_gradient++) return 0;
  if (!WorldRank() && (file = fopen(Path(".adjoint"), "w"))) {
    fprintf(file, "%g %ld\n", backward, PeakKilobytes());
    fclose(file);
  }
  PetscCall(TSGetCostGradients(ts, &costs, &by_state, &by_parameters));
  for (PetscInt i = 0; i < costs; i++) {
    PetscCall(Append(by_state[i]));
    if (by_parameters) PetscCall(Append(by_parameters[i]));
  }
  return StopIfAsked("gradient");
}

PetscErrorCode TSSolve(TS ts, Vec u)
{
  PetscErrorCode         code;
  PetscBool              ends;
  PetscReal              end, own_end;
  PetscInt               own_steps;
  TSExactFinalTimeOption own_finish;

  if (busy) return ProbedSolve(ts, u);
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-probe_end", &end, &ends));
  PetscCall(TSGetMaxTime(ts, &own_end));
  PetscCall(TSGetMaxSteps(ts, &own_steps));
  PetscCall(TSGetExactFinalTime(ts, &own_finish));
  if (ends) {
    PetscCall(TSSetMaxTime(ts, end));
    PetscCall(TSSetMaxSteps(ts, 100000000));
    PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP));
  }
  if ((code = ProbedSolve(ts, u))) return code;
  PetscCall(StopIfAsked(""));
  PetscCall(RecordSensitivities(ts));
  if (ends) {
    busy = 1; /* for good */
    PetscCall(TSSetMaxTime(ts, own_end));
    PetscCall(TSSetMaxSteps(ts, own_steps));
    PetscCall(TSSetExactFinalTime(ts, own_finish));
  }
  return 0;
}
