/* What the programs of this folder share: a grid, and a TS on it that the options can change. */
#include <petscdmda.h>
#include <petscts.h>

/* A grid of -n by -n points, and of -layers of those if that is more than 1. */
static PetscErrorCode CreateGrid(PetscInt fields, DM *grid)
{
  const DMBoundaryType none   = DM_BOUNDARY_NONE;
  const PetscInt       any    = PETSC_DECIDE;
  PetscInt             n      = 32;
  PetscInt             layers = 1;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &n, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-layers", &layers, NULL));
  if (layers > 1) PetscCall(DMDACreate3d(PETSC_COMM_WORLD, none, none, none, DMDA_STENCIL_STAR, n, n, layers, any, any, any, fields, 1, NULL, NULL, NULL, grid));
  else PetscCall(DMDACreate2d(PETSC_COMM_WORLD, none, none, DMDA_STENCIL_STAR, n, n, any, any, fields, 1, NULL, NULL, grid));
  PetscCall(DMSetFromOptions(*grid));
  PetscCall(DMSetUp(*grid));
  PetscFunctionReturn(0);
}

static PetscErrorCode Assemble(Mat A, Mat P)
{
  PetscFunctionBeginUser;
  PetscCall(MatAssemblyBegin(P, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(P, MAT_FINAL_ASSEMBLY));
  if (A != P) PetscCall(Assemble(A, A));
  PetscFunctionReturn(0);
}

/* Steps from the state that `start` sets, or from 0 without one, and destroys the grid. `start` may change the TS too. */
static PetscErrorCode Integrate(DM *grid, PetscErrorCode (*start)(DM, TS, Vec))
{
  TS  ts;
  Vec u;

  PetscFunctionBeginUser;
  PetscCall(DMCreateGlobalVector(*grid, &u));
  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(TSSetDM(ts, *grid));
  PetscCall(TSSetType(ts, TSBEULER));
  PetscCall(TSSetTimeStep(ts, 1.0 / 1024));
  PetscCall(TSSetMaxTime(ts, 1));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP));
  if (start) PetscCall(start(*grid, ts, u));
  PetscCall(TSSetFromOptions(ts));
  PetscCall(TSSolve(ts, u));
  PetscCall(TSDestroy(&ts));
  PetscCall(VecDestroy(&u));
  PetscCall(DMDestroy(grid));
  PetscFunctionReturn(0);
}
