/* With -orbit FILE, a stepper stops at the first period that ends within -settled of the Vec in that file. */

#include <petscts.h>

typedef struct {
  PetscReal period, settled;
  Vec       orbit, gap;
} Goal;

static PetscErrorCode StopOnOrbit(TS ts)
{
  Goal     *goal;
  Vec       u;
  PetscReal t, gap, size;

  PetscFunctionBeginUser;
  PetscCall(TSGetApplicationContext(ts, &goal));
  PetscCall(TSGetTime(ts, &t));
  if (PetscAbsReal(t / goal->period - PetscFloorReal(t / goal->period + 0.5)) > 1e-6) PetscFunctionReturn(0);
  PetscCall(TSGetSolution(ts, &u));
  PetscCall(VecWAXPY(goal->gap, -1, u, goal->orbit));
  PetscCall(VecNorm(goal->gap, NORM_INFINITY, &gap));
  PetscCall(VecNorm(goal->orbit, NORM_INFINITY, &size));
  if (gap <= goal->settled * size) PetscCall(TSSetConvergedReason(ts, TS_CONVERGED_USER));
  PetscFunctionReturn(0);
}

static PetscErrorCode SetGoal(TS ts, Vec u, Goal *goal)
{
  char        path[PETSC_MAX_PATH_LEN];
  PetscBool   given;
  PetscViewer viewer;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsGetString(NULL, NULL, "-orbit", path, sizeof(path), &given));
  if (!given) PetscFunctionReturn(0);
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-settled", &goal->settled, NULL));
  PetscCall(VecDuplicate(u, &goal->orbit));
  PetscCall(VecDuplicate(u, &goal->gap));
  PetscCall(PetscViewerBinaryOpen(PETSC_COMM_WORLD, path, FILE_MODE_READ, &viewer));
  PetscCall(VecLoad(goal->orbit, viewer));
  PetscCall(PetscViewerDestroy(&viewer));
  PetscCall(TSSetApplicationContext(ts, goal));
  PetscCall(TSSetPostStep(ts, StopOnOrbit));
  PetscFunctionReturn(0);
}
