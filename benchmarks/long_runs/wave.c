static char help[] = "A pulse on a square membrane with fixed edges, in first-order form.\n\n"
                     "  u_t = v,  v_t = div grad u\n";

#include "stepping.h"

typedef struct {
  PetscScalar u, v;
} Point;

static PetscErrorCode Residual(DMDALocalInfo *grid, PetscReal t, void *state, void *rate, void *out, void *context)
{
  Point         **w = state, **w_t = rate, **f = out;
  const PetscReal pull = PetscSqr(grid->mx + 1);

  PetscFunctionBeginUser;
  for (PetscInt j = grid->ys; j < grid->ys + grid->ym; j++)
    for (PetscInt i = grid->xs; i < grid->xs + grid->xm; i++) {
      const PetscScalar along_x = (i > 0 ? w[j][i - 1].u : 0) + (i < grid->mx - 1 ? w[j][i + 1].u : 0);
      const PetscScalar along_y = (j > 0 ? w[j - 1][i].u : 0) + (j < grid->my - 1 ? w[j + 1][i].u : 0);

      f[j][i].u = w_t[j][i].u - w[j][i].v;
      f[j][i].v = w_t[j][i].v - pull * (along_x + along_y - 4 * w[j][i].u);
    }
  PetscFunctionReturn(0);
}

static PetscErrorCode Jacobian(DMDALocalInfo *grid, PetscReal t, void *state, void *rate, PetscReal shift, Mat A, Mat P, void *context)
{
  const PetscReal   pull       = PetscSqr(grid->mx + 1);
  const PetscScalar own[]      = {shift, -1, 4 * pull, shift};
  const PetscScalar coupling[] = {0, 0, -pull, 0};

  PetscFunctionBeginUser;
  for (PetscInt j = grid->ys; j < grid->ys + grid->ym; j++)
    for (PetscInt i = grid->xs; i < grid->xs + grid->xm; i++) {
      const MatStencil point    = {.i = i, .j = j};
      const MatStencil around[] = {{.i = i - 1, .j = j}, {.i = i + 1, .j = j}, {.i = i, .j = j - 1}, {.i = i, .j = j + 1}};
      const int        inside[] = {i > 0, i < grid->mx - 1, j > 0, j < grid->my - 1};

      PetscCall(MatSetValuesBlockedStencil(P, 1, &point, 1, &point, own, INSERT_VALUES));
      for (int side = 0; side < 4; side++)
        if (inside[side]) PetscCall(MatSetValuesBlockedStencil(P, 1, &point, 1, &around[side], coupling, INSERT_VALUES));
    }
  PetscCall(Assemble(A, P));
  PetscFunctionReturn(0);
}

static PetscErrorCode Pluck(DM dm, TS ts, Vec state)
{
  DMDALocalInfo grid;
  Point       **w;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetLocalInfo(dm, &grid));
  PetscCall(DMDAVecGetArray(dm, state, &w));
  for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++)
    for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++) {
      const PetscReal x = (i + 1.0) / (grid.mx + 1) - 0.4;
      const PetscReal y = (j + 1.0) / (grid.my + 1) - 0.55;

      w[j][i].u = PetscExpReal(-100 * (x * x + y * y));
    }
  PetscCall(DMDAVecRestoreArray(dm, state, &w));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  DM grid;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(CreateGrid(2, &grid));
  PetscCall(DMDATSSetIFunctionLocal(grid, INSERT_VALUES, Residual, NULL));
  PetscCall(DMDATSSetIJacobianLocal(grid, Jacobian, NULL));
  PetscCall(Integrate(&grid, Pluck));
  PetscCall(PetscFinalize());
  return 0;
}
