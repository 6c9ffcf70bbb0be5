static char help[] = "A heart fibre that is paced at one end, with a period of 60. An ordinary TS program.\n\n"
                     "  The cells are Aliev and Panfilov's (1996), with a load that builds up over 100 beats and shortens the pulse:\n"
                     "    u_t = u_xx + k u (u - a) (1 - u) - u v - coupling c u + stimulus\n"
                     "    v_t = (rest + mu1 v / (u + mu2)) (k u (1 + a - u) - v)\n"
                     "    c_t = (u - c) / memory\n";

#include "settle.h"

typedef struct {
  PetscScalar u, v, c;
} Cell;

static const PetscReal K = 8, A = 0.15, REST = 0.002, MU1 = 0.2, MU2 = 0.3, COUPLING = 0.5;
static const PetscReal PERIOD = 60, PULSE = 2, STRENGTH = 0.5, SPACING = 0.5;
static const PetscInt  PACED_CELLS = 5;

static PetscReal memory = 6000;

static PetscReal Stimulus(PetscReal t)
{
  const PetscReal phase = t - PERIOD * PetscFloorReal(t / PERIOD);

  return phase < PULSE ? STRENGTH * PetscSqr(PetscSinReal(PETSC_PI * phase / PULSE)) : 0;
}

static PetscErrorCode Slope(TS ts, PetscReal t, Vec state, Vec out, void *context)
{
  const PetscReal stimulus = Stimulus(t), pull = 1 / PetscSqr(SPACING);
  const Cell     *cells;
  Cell           *slopes;
  PetscInt        count;

  PetscFunctionBeginUser;
  PetscCall(VecGetSize(state, &count));
  count /= 3;
  PetscCall(VecGetArrayRead(state, (const PetscScalar **)&cells));
  PetscCall(VecGetArrayWrite(out, (PetscScalar **)&slopes));
  for (PetscInt i = 0; i < count; i++) {
    const PetscScalar u = cells[i].u, v = cells[i].v, c = cells[i].c;
    const PetscScalar inflow = cells[PetscMax(i - 1, 0)].u - 2 * u + cells[PetscMin(i + 1, count - 1)].u;

    slopes[i].u = pull * inflow + u * (K * (u - A) * (1 - u) - v - COUPLING * c) + (i < PACED_CELLS ? stimulus : 0);
    slopes[i].v = (REST + MU1 * v / (u + MU2)) * (K * u * (1 + A - u) - v);
    slopes[i].c = (u - c) / memory;
  }
  PetscCall(VecRestoreArrayWrite(out, (PetscScalar **)&slopes));
  PetscCall(VecRestoreArrayRead(state, (const PetscScalar **)&cells));
  PetscFunctionReturn(0);
}

static PetscErrorCode Jacobian(TS ts, PetscReal t, Vec state, Mat J, Mat P, void *context)
{
  const PetscReal pull = 1 / PetscSqr(SPACING);
  const Cell     *cells;
  PetscInt        count;

  PetscFunctionBeginUser;
  PetscCall(VecGetSize(state, &count));
  count /= 3;
  PetscCall(VecGetArrayRead(state, (const PetscScalar **)&cells));
  for (PetscInt i = 0; i < count; i++) {
    const PetscScalar u = cells[i].u, v = cells[i].v, c = cells[i].c;
    const PetscScalar speed = REST + MU1 * v / (u + MU2), drive = K * u * (1 + A - u) - v;
    const PetscInt    own[3]      = {3 * i, 3 * i + 1, 3 * i + 2};
    PetscScalar       block[3][3] = {{0}};

    block[0][0] = K * (2 * (1 + A) * u - 3 * u * u - A) - v - COUPLING * c;
    block[0][1] = -u;
    block[0][2] = -COUPLING * u;
    block[1][0] = speed * K * (1 + A - 2 * u) - drive * MU1 * v / PetscSqr(u + MU2);
    block[1][1] = drive * MU1 / (u + MU2) - speed;
    block[2][0] = 1 / memory;
    block[2][2] = -1 / memory;
    for (PetscInt other = i - 1; other <= i + 1; other += 2)
      if (other >= 0 && other < count) {
        block[0][0] -= pull;
        PetscCall(MatSetValue(P, 3 * i, 3 * other, pull, INSERT_VALUES));
      }
    PetscCall(MatSetValues(P, 3, own, 3, own, block[0], INSERT_VALUES));
  }
  PetscCall(VecRestoreArrayRead(state, (const PetscScalar **)&cells));
  PetscCall(MatAssemblyBegin(P, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(P, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscInt count = 50;
  Goal     goal  = {.period = PERIOD};
  Mat      jacobian;
  TS       ts;
  Vec      state;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &count, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-memory", &memory, NULL));
  PetscCall(MatCreateSeqAIJ(PETSC_COMM_WORLD, 3 * count, 3 * count, 5, NULL, &jacobian));
  PetscCall(MatCreateVecs(jacobian, &state, NULL));

  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(TSSetRHSFunction(ts, NULL, Slope, NULL));
  PetscCall(TSSetRHSJacobian(ts, jacobian, jacobian, Jacobian, NULL));
  PetscCall(SetGoal(ts, state, &goal));
  PetscCall(TSSetType(ts, TSCN));
  PetscCall(TSSetTimeStep(ts, 0.1));
  PetscCall(TSSetMaxTime(ts, 3000 * PERIOD));
  PetscCall(TSSetMaxSteps(ts, PETSC_MAX_INT));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP));
  PetscCall(TSSetFromOptions(ts));
  PetscCall(TSSolve(ts, state));

  PetscCall(TSDestroy(&ts));
  PetscCall(VecDestroy(&goal.orbit));
  PetscCall(VecDestroy(&goal.gap));
  PetscCall(VecDestroy(&state));
  PetscCall(MatDestroy(&jacobian));
  PetscCall(PetscFinalize());
  return 0;
}
