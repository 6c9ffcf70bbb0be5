static char help[] = "u_t = u_xx - u^3 on (0, 1) with u = 0 at both ends. An ordinary TS program.\n";

#include <petscdmda.h>
#include <petscts.h>

static PetscErrorCode Residual(DMDALocalInfo *grid, PetscReal t, void *state, void *rate, void *out, void *ctx)
{
  const PetscScalar *u = state, *u_t = rate;
  PetscScalar       *f = out;
  const PetscReal    h = 1.0 / (grid->mx + 1);

  PetscFunctionBeginUser;
  for (PetscInt i = grid->xs; i < grid->xs + grid->xm; i++) {
    const PetscScalar left = i > 0 ? u[i - 1] : 0, right = i < grid->mx - 1 ? u[i + 1] : 0;

    f[i] = u_t[i] - (left - 2 * u[i] + right) / (h * h) + u[i] * u[i] * u[i];
  }
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  DM        grid;
  TS        ts;
  Vec       u;
  PetscReal time, peak;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(DMDACreate1d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, 99, 1, 1, NULL, &grid));
  PetscCall(DMSetFromOptions(grid));
  PetscCall(DMSetUp(grid));
  PetscCall(DMDATSSetIFunctionLocal(grid, INSERT_VALUES, Residual, NULL));
  PetscCall(DMCreateGlobalVector(grid, &u));
  PetscCall(VecSet(u, 1.0));

  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(TSSetDM(ts, grid));
  PetscCall(TSSetType(ts, TSBEULER));
  PetscCall(TSSetTimeStep(ts, 0.001));
  PetscCall(TSSetMaxTime(ts, 0.1));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP));
  PetscCall(TSSetFromOptions(ts));
  PetscCall(TSSolve(ts, u));

  PetscCall(TSGetSolveTime(ts, &time));
  PetscCall(VecMax(u, NULL, &peak));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "t = %g: max u = %.6f\n", (double)time, (double)peak));
  PetscCall(TSDestroy(&ts));
  PetscCall(VecDestroy(&u));
  PetscCall(DMDestroy(&grid));
  PetscCall(PetscFinalize());
  return 0;
}
