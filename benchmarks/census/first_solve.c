/* The package's probe, with two options that only the census needs:

   -probe_end T   record the first solve, and end it exactly at T, even where the program sets its end in code
   -probe_stop    leave the program after the first solve */
#define TSSolve ProbedSolve
#include "paradin_build.h" /* the text of probe.c */
#undef TSSolve

PetscErrorCode TSSolve(TS ts, Vec u)
{
  PetscErrorCode         code;
  PetscBool              ends, stops;
  PetscReal              end, own_end;
  PetscInt               own_steps;
  TSExactFinalTimeOption own_finish;

  if (busy) return ProbedSolve(ts, u);
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-probe_end", &end, &ends));
  PetscCall(PetscOptionsHasName(NULL, NULL, "-probe_stop", &stops));
  PetscCall(TSGetMaxTime(ts, &own_end));
  PetscCall(TSGetMaxSteps(ts, &own_steps));
  PetscCall(TSGetExactFinalTime(ts, &own_finish));
  if (ends) {
    PetscCall(TSSetMaxTime(ts, end));
    PetscCall(TSSetMaxSteps(ts, 100000000));
    PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP));
  }
  if ((code = ProbedSolve(ts, u))) return code;
  if (stops) {
    MPI_Finalize();
    _exit(0);
  }
  if (ends) {
    busy = 1; /* for good */
    PetscCall(TSSetMaxTime(ts, own_end));
    PetscCall(TSSetMaxSteps(ts, own_steps));
    PetscCall(TSSetExactFinalTime(ts, own_finish));
  }
  return 0;
}
