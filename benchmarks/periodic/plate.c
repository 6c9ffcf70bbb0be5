static char help[] = "A plate that a heater warms in cycles of period 1. An ordinary TS program.\n\n"
                     "  u_t = div(conductivity (1 + u^2) grad u) - radiation u^4 + power (1 + sin 2 pi t) spot(x, y)\n\n"
                     "  It starts from 0, and its edges stay there.\n";

#include "settle.h"
#include <petscdmda.h>

typedef struct {
  PetscReal conductivity, radiation, power, *spot;
} Plate;

static const int DI[] = {-1, 1, 0, 0}, DJ[] = {0, 0, -1, 1};

static inline PetscBool Inside(const DMDALocalInfo *grid, PetscInt i, PetscInt j)
{
  return i >= 0 && i < grid->mx && j >= 0 && j < grid->my;
}

/* Kirchhoff's transform: the flux is the gradient of this. */
static inline PetscScalar Potential(PetscScalar u) { return u * (1 + u * u * (1.0 / 3)); }

static PetscErrorCode Residual(DMDALocalInfo *grid, PetscReal t, void *state, void *rate, void *out, void *context)
{
  const Plate    *plate = context;
  PetscScalar   **u = state, **u_t = rate, **f = out;
  const PetscReal pull = plate->conductivity * grid->mx * grid->mx, heat = plate->power * (1 + PetscSinReal(2 * PETSC_PI * t));

  PetscFunctionBeginUser;
  for (PetscInt j = grid->ys; j < grid->ys + grid->ym; j++)
    for (PetscInt i = grid->xs; i < grid->xs + grid->xm; i++) {
      const PetscScalar own = Potential(u[j][i]), square = u[j][i] * u[j][i];
      PetscScalar       inflow = 0;

      for (int side = 0; side < 4; side++)
        if (Inside(grid, i + DI[side], j + DJ[side])) inflow += Potential(u[j + DJ[side]][i + DI[side]]) - own;
        else inflow -= 2 * own;
      f[j][i] = u_t[j][i] - pull * inflow + plate->radiation * square * square - heat * plate->spot[i] * plate->spot[j];
    }
  PetscFunctionReturn(0);
}

static PetscErrorCode Jacobian(DMDALocalInfo *grid, PetscReal t, void *state, void *rate, PetscReal shift, Mat A, Mat P, void *context)
{
  const Plate    *plate = context;
  PetscScalar   **u     = state;
  const PetscReal pull  = plate->conductivity * grid->mx * grid->mx;

  PetscFunctionBeginUser;
  for (PetscInt j = grid->ys; j < grid->ys + grid->ym; j++)
    for (PetscInt i = grid->xs; i < grid->xs + grid->xm; i++) {
      const PetscScalar own = u[j][i], slope = pull * (1 + own * own);
      MatStencil        columns[5] = {{.i = i, .j = j}};
      PetscScalar       values[5]  = {shift + 4 * plate->radiation * own * own * own};
      PetscInt          count      = 1;

      for (int side = 0; side < 4; side++)
        if (Inside(grid, i + DI[side], j + DJ[side])) {
          const PetscScalar other = u[j + DJ[side]][i + DI[side]];

          columns[count]  = (MatStencil){.i = i + DI[side], .j = j + DJ[side]};
          values[count++] = -pull * (1 + other * other);
          values[0] += slope;
        } else values[0] += 2 * slope;
      PetscCall(MatSetValuesStencil(P, 1, columns, count, columns, values, INSERT_VALUES));
    }
  PetscCall(MatAssemblyBegin(P, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(P, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  Plate    plate = {.conductivity = 4.5e-4, .radiation = 4.5e-3, .power = 0.045};
  Goal     goal  = {.period = 1};
  PetscInt n     = 32;
  DM       grid;
  TS       ts;
  Vec      u;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &n, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-conductivity", &plate.conductivity, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-radiation", &plate.radiation, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-power", &plate.power, NULL));
  PetscCall(PetscMalloc1(n, &plate.spot));
  for (PetscInt i = 0; i < n; i++) plate.spot[i] = PetscExpReal(-20 * PetscSqr((i + 0.5) / n - 0.4));

  PetscCall(DMDACreate2d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR, n, n, PETSC_DECIDE, PETSC_DECIDE, 1, 1, NULL, NULL, &grid));
  PetscCall(DMSetUp(grid));
  PetscCall(DMDATSSetIFunctionLocal(grid, INSERT_VALUES, Residual, &plate));
  PetscCall(DMDATSSetIJacobianLocal(grid, Jacobian, &plate));
  PetscCall(DMCreateGlobalVector(grid, &u));

  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(TSSetDM(ts, grid));
  PetscCall(SetGoal(ts, u, &goal));
  PetscCall(TSSetType(ts, TSBEULER));
  PetscCall(TSSetTimeStep(ts, 1.0 / 32));
  PetscCall(TSSetMaxTime(ts, 1000));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP));
  PetscCall(TSSetFromOptions(ts));
  PetscCall(TSSolve(ts, u));

  PetscCall(TSDestroy(&ts));
  PetscCall(VecDestroy(&u));
  PetscCall(VecDestroy(&goal.orbit));
  PetscCall(VecDestroy(&goal.gap));
  PetscCall(DMDestroy(&grid));
  PetscCall(PetscFree(plate.spot));
  PetscCall(PetscFinalize());
  return 0;
}
