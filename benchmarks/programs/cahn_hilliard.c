static char help[] = "Cahn-Hilliard with finite elements: c_t = div grad mu, mu = c^3 - c - WIDTH^2 div grad c.\n";

#include <petscdmplex.h>
#include <petscds.h>
#include <petscts.h>

#define WIDTH    0.04
#define MOBILITY 0.01

#define FIELDS \
  PetscInt dim, PetscInt Nf, PetscInt NfAux, const PetscInt uOff[], const PetscInt uOff_x[], const PetscScalar u[], const PetscScalar u_t[], const PetscScalar u_x[], const PetscInt aOff[], const PetscInt aOff_x[], const PetscScalar a[], \
    const PetscScalar a_t[], const PetscScalar a_x[], PetscReal t
#define PLACE    const PetscReal x[], PetscInt count, const PetscScalar constants[], PetscScalar out[]
#define RESIDUAL(name) static void name(FIELDS, PLACE)
#define JACOBIAN(name) static void name(FIELDS, PetscReal shift, PLACE)

RESIDUAL(Rate) { out[0] = u_t[0]; }
RESIDUAL(Flux) { out[0] = MOBILITY * u_x[2], out[1] = MOBILITY * u_x[3]; }
RESIDUAL(Potential) { out[0] = u[1] + u[0] - u[0] * u[0] * u[0]; }
RESIDUAL(Tension) { out[0] = -WIDTH * WIDTH * u_x[0], out[1] = -WIDTH * WIDTH * u_x[1]; }
JACOBIAN(RateByC) { out[0] = shift; }
JACOBIAN(FluxByMu) { out[0] = out[3] = MOBILITY; }
JACOBIAN(PotentialByC) { out[0] = 1 - 3 * u[0] * u[0]; }
JACOBIAN(PotentialByMu) { out[0] = 1; }
JACOBIAN(TensionByC) { out[0] = out[3] = -WIDTH * WIDTH; }

static PetscErrorCode Mixture(PetscInt dim, PetscReal t, const PetscReal x[], PetscInt count, PetscScalar *c, void *ctx)
{
  *c = 0.1 + 0.2 * cos(3 * PETSC_PI * x[0]) * cos(2 * PETSC_PI * x[1]) + 0.1 * cos(PETSC_PI * x[0]) * cos(4 * PETSC_PI * x[1]);
  return 0;
}

int main(int argc, char **argv)
{
  PetscErrorCode (*initial[])(PetscInt, PetscReal, const PetscReal[], PetscInt, PetscScalar *, void *) = {Mixture, NULL};
  DM      dm;
  PetscDS ds;
  PetscFE fe;
  TS      ts;
  Vec     u;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(DMCreate(PETSC_COMM_WORLD, &dm));
  PetscCall(DMSetType(dm, DMPLEX));
  PetscCall(DMSetFromOptions(dm));
  for (PetscInt field = 0; field < 2; field++) {
    PetscCall(PetscFECreateDefault(PETSC_COMM_SELF, 2, 1, PETSC_FALSE, NULL, -1, &fe));
    PetscCall(DMSetField(dm, field, NULL, (PetscObject)fe));
    PetscCall(PetscFEDestroy(&fe));
  }
  PetscCall(DMCreateDS(dm));
  PetscCall(DMGetDS(dm, &ds));
  PetscCall(PetscDSSetResidual(ds, 0, Rate, Flux));
  PetscCall(PetscDSSetResidual(ds, 1, Potential, Tension));
  PetscCall(PetscDSSetJacobian(ds, 0, 0, RateByC, NULL, NULL, NULL));
  PetscCall(PetscDSSetJacobian(ds, 0, 1, NULL, NULL, NULL, FluxByMu));
  PetscCall(PetscDSSetJacobian(ds, 1, 0, PotentialByC, NULL, NULL, TensionByC));
  PetscCall(PetscDSSetJacobian(ds, 1, 1, PotentialByMu, NULL, NULL, NULL));
  PetscCall(DMTSSetIFunctionLocal(dm, DMPlexTSComputeIFunctionFEM, NULL));
  PetscCall(DMTSSetIJacobianLocal(dm, DMPlexTSComputeIJacobianFEM, NULL));

  PetscCall(DMCreateGlobalVector(dm, &u));
  PetscCall(DMProjectFunction(dm, 0, initial, NULL, INSERT_VALUES, u));
  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(TSSetDM(ts, dm));
  PetscCall(TSSetType(ts, TSBEULER));
  PetscCall(TSSetFromOptions(ts));
  PetscCall(TSSolve(ts, u));

  PetscCall(TSDestroy(&ts));
  PetscCall(VecDestroy(&u));
  PetscCall(DMDestroy(&dm));
  PetscCall(PetscFinalize());
  return 0;
}
