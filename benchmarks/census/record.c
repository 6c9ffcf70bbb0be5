/* Linked into each program of the census. It stands in front of TSSolve, and records how the first one ends.

   -census_record FILE   doubles: the final time, the steps, the converged reason and the state; FILE.type names the TS
   -census_end T         end exactly at T, as -ts_max_time with matchstep, even where the program sets these in code
   -census_stop          leave the program after that solve */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <petscts.h>
#include <unistd.h>

static PetscErrorCode record_type(TS ts, const char *path)
{
  char   name[PETSC_MAX_PATH_LEN + 8];
  TSType type;
  FILE  *file;

  PetscCall(TSGetType(ts, &type));
  snprintf(name, sizeof name, "%s.type", path);
  PetscCheck((file = fopen(name, "w")), PETSC_COMM_SELF, PETSC_ERR_FILE_OPEN, "cannot write %s", name);
  fputs(type ? type : "euler", file);
  fclose(file);
  return 0;
}

static PetscErrorCode record_state(TS ts, Vec u, const char *path)
{
  PetscReal          time;
  PetscInt           steps, size;
  TSConvergedReason  reason;
  const PetscScalar *values;
  FILE              *file;

  if (!u) PetscCall(TSGetSolution(ts, &u));
  PetscCall(TSGetSolveTime(ts, &time));
  PetscCall(TSGetStepNumber(ts, &steps));
  PetscCall(TSGetConvergedReason(ts, &reason));
  PetscCall(VecGetLocalSize(u, &size));
  PetscCall(VecGetArrayRead(u, &values));
  PetscCheck((file = fopen(path, "wb")), PETSC_COMM_SELF, PETSC_ERR_FILE_OPEN, "cannot write %s", path);
  fwrite((double[]){time, steps, reason}, sizeof(double), 3, file);
  fwrite(values, sizeof *values, size, file);
  fclose(file);
  return VecRestoreArrayRead(u, &values);
}

PetscErrorCode TSSolve(TS ts, Vec u)
{
  static int solves;
  PetscErrorCode (*solve)(TS, Vec) = (PetscErrorCode(*)(TS, Vec))dlsym(RTLD_NEXT, "TSSolve");
  char                   path[PETSC_MAX_PATH_LEN];
  PetscBool              records, ends, stops;
  PetscReal              end, own_end;
  PetscInt               own_steps;
  TSExactFinalTimeOption own_finish;
  int                    rank;

  PetscCall(PetscOptionsGetString(NULL, NULL, "-census_record", path, sizeof path, &records));
  if (solves++ || !records) return solve(ts, u);
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-census_end", &end, &ends));
  PetscCall(PetscOptionsHasName(NULL, NULL, "-census_stop", &stops));
  PetscCall(TSGetMaxTime(ts, &own_end));
  PetscCall(TSGetMaxSteps(ts, &own_steps));
  PetscCall(TSGetExactFinalTime(ts, &own_finish));
  if (ends) {
    PetscCall(TSSetMaxTime(ts, end));
    PetscCall(TSSetMaxSteps(ts, 100000000));
    PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP));
  }
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  if (!rank) PetscCall(record_type(ts, path));
  PetscCall(solve(ts, u));
  if (!rank) PetscCall(record_state(ts, u, path));
  if (stops) {
    MPI_Finalize();
    _exit(0);
  }
  if (ends) {
    PetscCall(TSSetMaxTime(ts, own_end));
    PetscCall(TSSetMaxSteps(ts, own_steps));
    PetscCall(TSSetExactFinalTime(ts, own_finish));
  }
  return 0;
}
