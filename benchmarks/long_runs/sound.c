static char help[] = "A pulse of sound in a square whose speed rises from left to right, in second-order form.\n\n"
                     "  p_tt / c^2 = div grad p,  c = 1 + x / 2\n";

#include "stepping.h"

static PetscReal Compliance(const DMDALocalInfo *grid, PetscInt i) { return 1 / PetscSqr(1 + (i + 1.0) / (grid->mx + 1) / 2); }

static PetscErrorCode Residual(TS ts, PetscReal t, Vec state, Vec velocity, Vec acceleration, Vec out, void *dm)
{
  DMDALocalInfo grid;
  Vec           local;
  PetscScalar **p, **p_tt, **f;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetLocalInfo(dm, &grid));
  PetscCall(DMGetLocalVector(dm, &local));
  PetscCall(DMGlobalToLocal(dm, state, INSERT_VALUES, local));
  PetscCall(DMDAVecGetArrayRead(dm, local, &p));
  PetscCall(DMDAVecGetArrayRead(dm, acceleration, &p_tt));
  PetscCall(DMDAVecGetArray(dm, out, &f));
  for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++)
    for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++) {
      const PetscScalar along_x = (i > 0 ? p[j][i - 1] : 0) + (i < grid.mx - 1 ? p[j][i + 1] : 0);
      const PetscScalar along_y = (j > 0 ? p[j - 1][i] : 0) + (j < grid.my - 1 ? p[j + 1][i] : 0);

      f[j][i] = Compliance(&grid, i) * p_tt[j][i] - PetscSqr(grid.mx + 1) * (along_x + along_y - 4 * p[j][i]);
    }
  PetscCall(DMDAVecRestoreArray(dm, out, &f));
  PetscCall(DMDAVecRestoreArrayRead(dm, acceleration, &p_tt));
  PetscCall(DMDAVecRestoreArrayRead(dm, local, &p));
  PetscCall(DMRestoreLocalVector(dm, &local));
  PetscFunctionReturn(0);
}

static PetscErrorCode Jacobian(TS ts, PetscReal t, Vec state, Vec velocity, Vec acceleration, PetscReal by_velocity, PetscReal by_acceleration, Mat A, Mat P, void *dm)
{
  DMDALocalInfo grid;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetLocalInfo(dm, &grid));
  for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++)
    for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++) {
      const PetscScalar coupling = -PetscSqr(grid.mx + 1);
      const PetscScalar own      = by_acceleration * Compliance(&grid, i) - 4 * coupling;
      const MatStencil  point    = {.i = i, .j = j};
      const MatStencil  around[] = {{.i = i - 1, .j = j}, {.i = i + 1, .j = j}, {.i = i, .j = j - 1}, {.i = i, .j = j + 1}};
      const int         inside[] = {i > 0, i < grid.mx - 1, j > 0, j < grid.my - 1};

      PetscCall(MatSetValuesStencil(P, 1, &point, 1, &point, &own, INSERT_VALUES));
      for (int side = 0; side < 4; side++)
        if (inside[side]) PetscCall(MatSetValuesStencil(P, 1, &point, 1, &around[side], &coupling, INSERT_VALUES));
    }
  PetscCall(Assemble(A, P));
  PetscFunctionReturn(0);
}

static PetscErrorCode Clap(DM dm, TS ts, Vec state)
{
  DMDALocalInfo grid;
  PetscScalar **p;
  Vec           velocity;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetLocalInfo(dm, &grid));
  PetscCall(DMDAVecGetArray(dm, state, &p));
  for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++)
    for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++)
      p[j][i] = PetscExpReal(-100 * (PetscSqr((i + 1.0) / (grid.mx + 1) - 0.4) + PetscSqr((j + 1.0) / (grid.my + 1) - 0.55)));
  PetscCall(DMDAVecRestoreArray(dm, state, &p));
  PetscCall(DMCreateGlobalVector(dm, &velocity));
  PetscCall(TSSetType(ts, TSALPHA2));
  PetscCall(TS2SetSolution(ts, state, velocity));
  PetscCall(VecDestroy(&velocity));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  DM grid;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(CreateGrid(1, &grid));
  PetscCall(DMTSSetI2Function(grid, Residual, grid));
  PetscCall(DMTSSetI2Jacobian(grid, Jacobian, grid));
  PetscCall(Integrate(&grid, Clap));
  PetscCall(PetscFinalize());
  return 0;
}
