static char help[] = "Nagumo's front, which spreads from a corner of an insulated square.\n\n"
                     "  u_t = diffusion div grad u + growth u (1 - u) (u - threshold)\n";

#include "stepping.h"

static const PetscReal DIFFUSION = 0.01, GROWTH = 40, THRESHOLD = 0.25;

/* The neighbour of a point on an insulated edge is the point itself. */
static inline PetscInt Within(PetscInt index, PetscInt size)
{
  return PetscClipInterval(index, 0, size - 1);
}

static PetscErrorCode Residual(DMDALocalInfo *grid, PetscReal t, void *state, void *rate, void *out, void *context)
{
  PetscScalar   **u = state, **u_t = rate, **f = out;
  const PetscReal pull = DIFFUSION * grid->mx * grid->mx;

  PetscFunctionBeginUser;
  for (PetscInt j = grid->ys; j < grid->ys + grid->ym; j++) {
    const PetscScalar *below = u[Within(j - 1, grid->my)];
    const PetscScalar *above = u[Within(j + 1, grid->my)];

    for (PetscInt i = grid->xs; i < grid->xs + grid->xm; i++) {
      const PetscScalar own    = u[j][i];
      const PetscScalar around = u[j][Within(i - 1, grid->mx)] + u[j][Within(i + 1, grid->mx)] + below[i] + above[i];

      f[j][i] = u_t[j][i] - pull * (around - 4 * own) - GROWTH * own * (1 - own) * (own - THRESHOLD);
    }
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode Jacobian(DMDALocalInfo *grid, PetscReal t, void *state, void *rate, PetscReal shift, Mat A, Mat P, void *context)
{
  PetscScalar   **u    = state;
  const PetscReal pull = DIFFUSION * grid->mx * grid->mx;

  PetscFunctionBeginUser;
  PetscCall(MatZeroEntries(P));
  for (PetscInt j = grid->ys; j < grid->ys + grid->ym; j++)
    for (PetscInt i = grid->xs; i < grid->xs + grid->xm; i++) {
      const PetscScalar slope     = GROWTH * (u[j][i] * (2 + 2 * THRESHOLD - 3 * u[j][i]) - THRESHOLD);
      const PetscScalar values[]  = {shift + 4 * pull - slope, -pull, -pull, -pull, -pull};
      const MatStencil  columns[] = {
        {.i = i, .j = j},
        {.i = Within(i - 1, grid->mx), .j = j},
        {.i = Within(i + 1, grid->mx), .j = j},
        {.i = i, .j = Within(j - 1, grid->my)},
        {.i = i, .j = Within(j + 1, grid->my)},
      };

      PetscCall(MatSetValuesStencil(P, 1, columns, 5, columns, values, ADD_VALUES));
    }
  PetscCall(Assemble(A, P));
  PetscFunctionReturn(0);
}

static PetscErrorCode Ignite(DM dm, TS ts, Vec state)
{
  const PetscReal width = PetscSqrtReal(2 * DIFFUSION / GROWTH);
  DMDALocalInfo   grid;
  PetscScalar   **u;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetLocalInfo(dm, &grid));
  PetscCall(DMDAVecGetArray(dm, state, &u));
  for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++)
    for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++) {
      const PetscReal radius = PetscHypotReal(i + 0.5, j + 0.5) / grid.mx;

      u[j][i] = 1 / (1 + PetscExpReal((radius - 0.2) / width));
    }
  PetscCall(DMDAVecRestoreArray(dm, state, &u));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  DM grid;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(CreateGrid(1, &grid));
  PetscCall(DMDATSSetIFunctionLocal(grid, INSERT_VALUES, Residual, NULL));
  PetscCall(DMDATSSetIJacobianLocal(grid, Jacobian, NULL));
  PetscCall(Integrate(&grid, Ignite));
  PetscCall(PetscFinalize());
  return 0;
}
