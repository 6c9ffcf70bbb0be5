/* Preloaded into a program, it stands in front of TSSolve and TSStep, and records how the last call ends.
   runs.py reads the files, whose names start with $PARADIN_PROBE:

   .state.RANK    doubles: the time, the steps, the converged reason, and this rank's part of the state
   .facts         lines of name=value
   .view          TSView, for a TS of ours
   .output        what the program prints, if $PARADIN_PROBE_OUTPUT is set */
#define _GNU_SOURCE 1 /* for RTLD_NEXT */
#include <petscts.h>

#include <dlfcn.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

enum { OUTSIDE = 1, INSIDE }; /* labels of the trace, as in projection.py */

static int       busy, calls;
static double    seconds;
static PetscReal first_step;
static double    start[2]; /* sums of the first state's magnitudes and squares, which no renumbering changes */

static const char *Path(const char suffix[])
{
  static char path[PETSC_MAX_PATH_LEN];

  snprintf(path, sizeof(path), "%s%s", getenv("PARADIN_PROBE"), suffix);
  return path;
}

/* mpiexec waits until its pipes close, and a child process that outlives the program would hold them open. */
__attribute__((constructor)) static void LeavePipes(void)
{
  const int file = getenv("PARADIN_PROBE_OUTPUT") ? open(Path(".output"), O_WRONLY | O_CREAT | O_APPEND, 0600) : -1;

  unsetenv("PARADIN_PROBE_OUTPUT"); /* the program may read its children's output */
  if (file < 0) return;
  dup2(file, STDOUT_FILENO);
  dup2(file, STDERR_FILENO);
  close(file);
}

static int WorldRank(void)
{
  int rank;

  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  return rank;
}

static PetscBool InFirstGroup(TS ts)
{
  int rank;

  MPI_Comm_rank(PetscObjectComm((PetscObject)ts), &rank);
  return rank == WorldRank() ? PETSC_TRUE : PETSC_FALSE;
}

/* getrusage would start from the peak of the process that launched this one. */
static long PeakKilobytes(void)
{
  FILE *status = fopen("/proc/self/status", "r");
  char  line[256];
  long  peak = 0;

  while (status && fgets(line, sizeof(line), status)) sscanf(line, "VmHWM: %ld", &peak);
  if (status) fclose(status);
  return peak;
}

static PetscErrorCode RecordFacts(TS ts)
{
  TSType      type;
  TSAdapt     adaptor;
  TSAdaptType control = NULL;
  const char *prefix;
  PetscReal   max_time, atol, rtol;
  PetscInt    max_steps, linear_iterations;
  FILE       *file;

  if (WorldRank()) return 0;
  PetscCall(TSGetType(ts, &type));
  PetscCall(TSGetOptionsPrefix(ts, &prefix));
  PetscCall(TSGetMaxTime(ts, &max_time));
  PetscCall(TSGetMaxSteps(ts, &max_steps));
  PetscCall(TSGetTolerances(ts, &atol, NULL, &rtol, NULL));
  PetscCall(TSGetKSPIterations(ts, &linear_iterations));
  if (calls) {
    PetscCall(TSGetAdapt(ts, &adaptor));
    PetscCall(TSAdaptGetType(adaptor, &control));
  }
  PetscCheck((file = fopen(Path(".facts"), "w")), PETSC_COMM_SELF, PETSC_ERR_FILE_OPEN, "cannot write %s", Path(".facts"));
  fprintf(file, "type=%s\nprefix=%s\nmax_time=%.17g\nmax_steps=%.17g\n", type ? type : "euler", prefix ? prefix : "",
          (double)max_time, (double)max_steps);
  fprintf(file, "atol=%g\nrtol=%g\n", (double)atol, (double)rtol);
  fprintf(file, "adaptor=%s\nfirst_step=%.17g\n", control ? control : "none", (double)first_step);
  fprintf(file, "calls=%d\nseconds=%g\npeak_kb=%ld\n", calls, seconds, PeakKilobytes());
  fprintf(file, "linear_iterations=%" PetscInt_FMT "\nstart=%.17g %.17g\n", linear_iterations, start[0], start[1]);
  fclose(file);
  return 0;
}

/* VecNorm would leave a cached norm in a Vec that the program may change behind PETSc's back. */
static PetscErrorCode NoteStart(TS ts, Vec u)
{
  PetscInt           size;
  const PetscScalar *values;

  PetscCall(TSGetTimeStep(ts, &first_step));
  if (!u) PetscCall(TSGetSolution(ts, &u));
  if (!u) return 0;
  PetscCall(VecGetLocalSize(u, &size));
  PetscCall(VecGetArrayRead(u, &values));
  for (PetscInt i = 0; i < size; i++) {
    start[0] += PetscAbsScalar(values[i]);
    start[1] += PetscSqr(PetscAbsScalar(values[i]));
  }
  PetscCall(VecRestoreArrayRead(u, &values));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, start, 2, MPI_DOUBLE, MPI_SUM, PetscObjectComm((PetscObject)ts)));
  return 0;
}

static PetscErrorCode RecordView(TS ts)
{
  TSType      type;
  PetscViewer viewer;
  PetscInt    steps;

  PetscCall(TSGetType(ts, &type));
  if (strncmp(type, "paradin", strlen("paradin"))) return 0;
  PetscCall(PetscViewerASCIIOpen(PetscObjectComm((PetscObject)ts), InFirstGroup(ts) ? Path(".view") : "/dev/null", &viewer));
  PetscCall(TSGetStepNumber(ts, &steps));
  PetscCall(PetscViewerASCIIPrintf(viewer, "after %" PetscInt_FMT " steps\n", steps));
  PetscCall(TSView(ts, viewer));
  return PetscViewerDestroy(&viewer);
}

static PetscErrorCode RecordState(TS ts, Vec u, PetscReal time)
{
  static FILE       *file; /* kept open: a loop over TSStep comes here at every step */
  char               suffix[32];
  PetscInt           steps, size;
  TSConvergedReason  reason;
  const PetscScalar *values;

  if (!InFirstGroup(ts)) return 0;
  if (!u) PetscCall(TSGetSolution(ts, &u));
  PetscCall(TSGetStepNumber(ts, &steps));
  PetscCall(TSGetConvergedReason(ts, &reason));
  PetscCall(VecGetLocalSize(u, &size));
  PetscCall(VecGetArrayRead(u, &values));
  snprintf(suffix, sizeof(suffix), ".state.%d", WorldRank());
  PetscCheck(file || (file = fopen(Path(suffix), "wb")), PETSC_COMM_SELF, PETSC_ERR_FILE_OPEN, "cannot write %s", Path(suffix));
  rewind(file);
  fwrite((double[]){time, steps, reason}, sizeof(double), 3, file);
  fwrite(values, sizeof(*values), size, file);
  PetscCheck(!fflush(file) && !ferror(file) && !ftruncate(fileno(file), ftell(file)), PETSC_COMM_SELF, PETSC_ERR_FILE_WRITE,
             "cannot write %s", Path(suffix));
  return VecRestoreArrayRead(u, &values);
}

static void Enter(int inside)
{
  void (*label)(int) = (void (*)(int))dlsym(RTLD_DEFAULT, "trace_label");

  if (label) label(inside ? INSIDE : OUTSIDE);
  busy = inside;
  calls += inside;
  seconds += inside ? -MPI_Wtime() : MPI_Wtime();
}

PetscErrorCode TSStep(TS ts)
{
  static PetscErrorCode (*step)(TS);
  PetscErrorCode code;
  PetscReal      time;

  if (!step) step = (PetscErrorCode(*)(TS))dlsym(RTLD_NEXT, "TSStep");
  if (busy) return step(ts);
  if (!calls) PetscCall(NoteStart(ts, NULL));
  Enter(1);
  code = step(ts);
  Enter(0);
  if (code) return code;
  PetscCall(TSGetTime(ts, &time));
  PetscCall(RecordState(ts, NULL, time));
  PetscCall(RecordFacts(ts));
  return calls & (calls - 1) ? 0 : RecordView(ts); /* ever more seldom: it is dear beside a step */
}

PetscErrorCode TSSolve(TS ts, Vec u)
{
  PetscErrorCode (*solve)(TS, Vec) = (PetscErrorCode(*)(TS, Vec))dlsym(RTLD_NEXT, "TSSolve");
  PetscErrorCode code;
  PetscReal      time;

  if (busy) return solve(ts, u);
  if (!calls) PetscCall(NoteStart(ts, u));
  PetscCall(RecordFacts(ts));
  Enter(1);
  code = solve(ts, u);
  Enter(0);
  if (code) return code;
  PetscCall(TSGetSolveTime(ts, &time));
  PetscCall(RecordState(ts, u, time));
  PetscCall(RecordFacts(ts));
  return RecordView(ts);
}
