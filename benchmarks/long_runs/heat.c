static char help[] = "A torch that circles over a square plate, or over a slab of -layers, once in a unit of time.\n\n"
                     "  u_t = div(conductivity (1 + u^2) grad u) + power spot(x - torch(t))\n\n"
                     "  It starts from 0, and its faces stay there.\n";

#include "stepping.h"

typedef struct {
  PetscReal conductivity, power;
} Heat;

static const PetscReal SPOT_RADIUS = 0.1, ORBIT_RADIUS = 0.25;

/* What flows in from a neighbour, with the mean of the two conductivities. */
static inline PetscScalar Inflow(PetscScalar own, PetscScalar other)
{
  return (1 + 0.5 * (own * own + other * other)) * (other - own);
}

static inline PetscScalar InflowByOther(PetscScalar own, PetscScalar other)
{
  return 1 + 0.5 * (own * own + other * other) + other * (other - own);
}

static inline PetscReal Spot(PetscReal distance)
{
  return PetscExpReal(-PetscSqr(distance / SPOT_RADIUS));
}

/* The place of a point in an array with ghost points. */
static inline PetscInt Ghosted(const DMDALocalInfo *grid, PetscInt i, PetscInt j, PetscInt k)
{
  return ((k - grid->gzs) * grid->gym + j - grid->gys) * grid->gxm + i - grid->gxs;
}

static PetscErrorCode Ghost(TS ts, Vec state, DM *dm, DMDALocalInfo *grid, Vec *local)
{
  PetscFunctionBeginUser;
  PetscCall(TSGetDM(ts, dm));
  PetscCall(DMDAGetLocalInfo(*dm, grid));
  PetscCall(DMGetLocalVector(*dm, local));
  PetscCall(DMGlobalToLocal(*dm, state, INSERT_VALUES, *local));
  PetscFunctionReturn(0);
}

static PetscErrorCode Residual(TS ts, PetscReal t, Vec state, Vec rate, Vec out, void *context)
{
  const Heat        *heat = context;
  DM                 dm;
  DMDALocalInfo      grid;
  Vec                local;
  const PetscScalar *all, *u_t;
  PetscScalar       *f;
  PetscReal         *along_x;

  PetscFunctionBeginUser;
  PetscCall(Ghost(ts, state, &dm, &grid, &local));
  const PetscReal h       = 1.0 / (grid.mx + 1);
  const PetscReal pull    = heat->conductivity / (h * h);
  const PetscReal torch_x = 0.5 + ORBIT_RADIUS * PetscCosReal(2 * PETSC_PI * t);
  const PetscReal torch_y = 0.5 + ORBIT_RADIUS * PetscSinReal(2 * PETSC_PI * t);
  const PetscInt  row     = grid.gxm;
  const PetscInt  layer   = grid.gxm * grid.gym;

  PetscCall(PetscMalloc1(grid.mx, &along_x));
  for (PetscInt i = 0; i < grid.mx; i++) along_x[i] = Spot((i + 1) * h - torch_x);
  PetscCall(VecGetArrayRead(local, &all));
  PetscCall(VecGetArrayRead(rate, &u_t));
  PetscCall(VecGetArray(out, &f));
  for (PetscInt k = grid.zs, n = 0; k < grid.zs + grid.zm; k++)
    for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++) {
      const PetscReal    power = heat->power * Spot((j + 1) * h - torch_y) * Spot((k - 0.5 * (grid.mz - 1)) * h);
      const PetscScalar *u     = all + Ghosted(&grid, grid.xs, j, k);

      for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++, n++, u++) {
        PetscScalar inflow = Inflow(*u, i > 0 ? u[-1] : 0) + Inflow(*u, i < grid.mx - 1 ? u[1] : 0);

        inflow += Inflow(*u, j > 0 ? u[-row] : 0) + Inflow(*u, j < grid.my - 1 ? u[row] : 0);
        if (grid.dim == 3) inflow += Inflow(*u, k > 0 ? u[-layer] : 0) + Inflow(*u, k < grid.mz - 1 ? u[layer] : 0);
        f[n] = u_t[n] - pull * inflow - power * along_x[i];
      }
    }
  PetscCall(VecRestoreArray(out, &f));
  PetscCall(VecRestoreArrayRead(rate, &u_t));
  PetscCall(VecRestoreArrayRead(local, &all));
  PetscCall(PetscFree(along_x));
  PetscCall(DMRestoreLocalVector(dm, &local));
  PetscFunctionReturn(0);
}

static PetscErrorCode Jacobian(TS ts, PetscReal t, Vec state, Vec rate, PetscReal shift, Mat A, Mat P, void *context)
{
  const Heat        *heat = context;
  DM                 dm;
  DMDALocalInfo      grid;
  Vec                local;
  const PetscScalar *u;

  PetscFunctionBeginUser;
  PetscCall(Ghost(ts, state, &dm, &grid, &local));
  const PetscReal pull      = heat->conductivity * PetscSqr(grid.mx + 1);
  const PetscInt  offsets[] = {-1, 1, -grid.gxm, grid.gxm, -grid.gxm * grid.gym, grid.gxm * grid.gym};

  PetscCall(VecGetArrayRead(local, &u));
  for (PetscInt k = grid.zs; k < grid.zs + grid.zm; k++)
    for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++)
      for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++) {
        const int      inside[]   = {i > 0, i < grid.mx - 1, j > 0, j < grid.my - 1, k > 0, k < grid.mz - 1};
        const PetscInt own        = Ghosted(&grid, i, j, k);
        PetscInt       columns[7] = {own};
        PetscScalar    values[7]  = {shift};
        PetscInt       count      = 1;

        for (PetscInt side = 0; side < 2 * grid.dim; side++) {
          const PetscScalar other = inside[side] ? u[own + offsets[side]] : 0;

          values[0] += pull * InflowByOther(other, u[own]);
          if (!inside[side]) continue;
          columns[count]  = own + offsets[side];
          values[count++] = -pull * InflowByOther(u[own], other);
        }
        PetscCall(MatSetValuesLocal(P, 1, &own, count, columns, values, INSERT_VALUES));
      }
  PetscCall(VecRestoreArrayRead(local, &u));
  PetscCall(DMRestoreLocalVector(dm, &local));
  PetscCall(Assemble(A, P));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  Heat heat = {.conductivity = 0.2, .power = 60};
  DM   grid;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-conductivity", &heat.conductivity, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-power", &heat.power, NULL));
  PetscCall(CreateGrid(1, &grid));
  PetscCall(DMTSSetIFunction(grid, Residual, &heat));
  PetscCall(DMTSSetIJacobian(grid, Jacobian, &heat));
  PetscCall(Integrate(&grid, NULL));
  PetscCall(PetscFinalize());
  return 0;
}
