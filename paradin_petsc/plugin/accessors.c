/* What PETSc keeps in private fields and has no getter or setter for. accessors.py builds and calls this. */
#include <petsc/private/linesearchimpl.h>
#include <petsc/private/snesimpl.h>
#include <petsc/private/tsimpl.h>

/* The bits are those of accessors.Hook, in order. */
int ParadinStepHooks(TS ts)
{
  int between = ts->prestep || ts->poststep || ts->postevaluate || ts->event;

#if PETSC_VERSION_GE(3, 20, 0)
  between = between || ts->resizesetup;
#endif
  return (ts->numbermonitors > 0) | between << 1 | (ts->prestage || ts->poststage) << 2 |
         (ts->functiondomainerror || (ts->adapt && ts->adapt->checkstage)) << 3 | (ts->steprestart != 0) << 4;
}

/* Some types bring a test of their own, which PETSc does not export. */
static int HasStockTest(SNES snes)
{
  SNES plain;
  int  stock = snes->ops->converged == SNESConvergedDefault || snes->ops->converged == SNESConvergedSkip;

  if (stock || SNESCreate(PETSC_COMM_SELF, &plain)) return stock;
  stock = !SNESSetType(plain, ((PetscObject)snes)->type_name) && plain->ops->converged == snes->ops->converged;
  return !SNESDestroy(&plain) && stock;
}

/* The bits are those of accessors.SolverHook, in order. */
int ParadinSolverHooks(SNES snes)
{
  int checks = snes->linesearch && (snes->linesearch->ops->precheck || snes->linesearch->ops->postcheck);

  return (snes->ops->converged && !HasStockTest(snes)) | (snes->ops->update != NULL) << 1 | checks << 2 |
         (snes->ops->computeinitialguess != NULL) << 3 | (snes->gridsequence > 0) << 4;
}

int ParadinMonitors(SNES snes) { return (int)snes->numbermonitors; }

int ParadinMostRejections(TS ts) { return (int)PetscMin(ts->max_reject, INT_MAX); }

void ParadinCount(TS ts, int newton, int linear, int rejections)
{
  ts->snes_its += newton;
  ts->ksp_its += linear;
  ts->reject += rejections;
}

void *ParadinBound(SNES snes, int upper) { return upper ? snes->xu : snes->xl; }

void *ParadinSwapDM(TS ts, DM dm)
{
  DM before = ts->dm;

  ts->dm = dm;
  return before;
}

/* TSResize calls `carry` before it moves the TS's vectors to a new mesh, and again afterwards. */
void ParadinOnResize(TS ts, PetscErrorCode (*carry)(TS, PetscBool))
{
#if PETSC_VERSION_GE(3, 20, 0)
  ts->ops->resizeregister = carry;
#endif
}

static int solve_called;

/* TSSolve calls this in the place of its loop. The type's step answers, and may call TSSolve for the loop. */
static PetscErrorCode SolveInStep(TS ts)
{
  PetscErrorCode error;

#if PETSC_VERSION_GE(3, 23, 0)
  /* That call must record the state at the start anew. */
  if (ts->eval_times && ts->eval_times->sol_idx && ts->eval_times->sol_times[ts->eval_times->sol_idx - 1] == ts->ptime) ts->eval_times->sol_idx--;
#endif
  ts->ops->solve = NULL;
  solve_called   = 1;
  error          = ts->ops->step(ts);
  solve_called   = 0;
  ts->ops->solve = SolveInStep;
  return error;
}

void ParadinDivertSolves(TS ts, int divert) { ts->ops->solve = divert ? SolveInStep : NULL; }

int ParadinTakeSolveCall(void)
{
  int called = solve_called;

  solve_called = 0;
  return called;
}

static PetscErrorCode NoAdjoint(TS ts)
{
  SETERRQ(PetscObjectComm((PetscObject)ts), PETSC_ERR_SUP, "paradin: -ts_type paradin_bdf cannot solve adjoints: use -ts_type beuler");
}

static PetscErrorCode NoStages(TS ts, PetscInt *count, Vec **stages)
{
  PetscCheck(ts->trajectory, PetscObjectComm((PetscObject)ts), PETSC_ERR_SUP, "paradin: our TS types cannot give stages (TSGetStages): use -ts_type beuler");
  if (count) *count = 0;
  if (stages) *stages = NULL;
  return 0;
}

/* A program that has given its cost gradients is going to solve an adjoint. */
int ParadinRefuseLater(TS ts)
{
  ts->ops->adjointsetup = NoAdjoint;
  ts->ops->getstages    = NoStages;
  return !ts->vecs_sensi;
}

#if PETSC_VERSION_GE(3, 25, 0)
  #define DOMAIN_ERROR functiondomainerror
#else
  #define DOMAIN_ERROR domainerror
#endif

int ParadinTakeDomainError(SNES snes)
{
  int outside = snes->DOMAIN_ERROR;

  snes->DOMAIN_ERROR = PETSC_FALSE;
  return outside;
}
