/* What PETSc keeps in private fields and has no getter or setter for. accessors.py builds and calls this. */
#include <petsc/private/linesearchimpl.h>
#include <petsc/private/snesimpl.h>
#include <petsc/private/tsimpl.h>

#include <string.h>

#if PETSC_VERSION_LT(3, 24, 0)
  #define sol_idx sol_ctr /* its name in 3.23, which introduced it */
#endif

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

/* What the program has asked for in the way of derivatives. accessors.Wishes has the same fields. */
typedef struct {
  PetscObjectId trajectory; /* 0 if there is none for adjoints */
  const char   *folder;
  Mat           f_p, rhs_p;
  int           events, integral, tangents, second_order, old_integrand;
} Wishes;

void ParadinWishes(TS ts, Wishes *wishes)
{
  const TSTrajectory tj = ts->trajectory;

  *wishes = (Wishes){
    .trajectory    = tj && tj->adjoint_solve_mode ? ((PetscObject)tj)->id : 0,
    .folder        = tj ? tj->dirname : NULL,
    .f_p           = ts->ijacobianp ? ts->Jacp : NULL,
    .rhs_p         = !ts->rhsjacobianp ? NULL : ts->Jacprhs ? ts->Jacprhs : ts->Jacp,
    .events        = ts->event ? (int)ts->event->recorder.ctr : 0,
    .integral      = ts->quadraturets && ts->costintegralfwd,
    .tangents      = ts->forward_solve,
    .second_order  = ts->vecs_sensi2 != NULL,
    .old_integrand = ts->costintegrand != NULL,
  };
}

/* Saves the state at times[0], or loads it and the last two times if `events` is negative. */
static int (*Exchange)(PetscObjectId trajectory, PetscInt64 number, int events, PetscReal times[2], Vec u);
enum { NOT_OURS = -1 };
static TS in_adjoint_solve;

static int IsOnlyForOutput(TSTrajectory tj)
{
  const char *type = ((PetscObject)tj)->type_name;

  return type && !(strcmp(type, TSTRAJECTORYSINGLEFILE) && strcmp(type, TSTRAJECTORYVISUALIZATION));
}

static PetscErrorCode SetLevel(TSTrajectory tj, TS ts, PetscInt number, PetscReal time, Vec u)
{
  const int code = Exchange(((PetscObject)tj)->id, number, ts && ts->event ? (int)ts->event->recorder.ctr : 0, (PetscReal[]){time, 0}, u);

  if (code > 0) return code;
  if (code == NOT_OURS || tj->keepfiles || IsOnlyForOutput(tj)) PetscUseMethod(tj, "paradin_set", (TSTrajectory, TS, PetscInt, PetscReal, Vec), (tj, ts, number, time, u));
  return 0;
}

static PetscErrorCode GetLevel(TSTrajectory tj, TS ts, PetscInt number, PetscReal *time)
{
  PetscReal times[2];
  const int code = Exchange(((PetscObject)tj)->id, number, -1, times, ts->vec_sol);

  if (code == NOT_OURS) PetscUseMethod(tj, "paradin_get", (TSTrajectory, TS, PetscInt, PetscReal *), (tj, ts, number, time));
  if (code) return code == NOT_OURS ? 0 : code;
  in_adjoint_solve = time == &ts->ptime ? ts : NULL; /* no program has that address */
  *time            = times[0];
  if (times[1] != times[0]) ts->time_step = times[1] - times[0];
  return 0;
}

/* The trajectory's own methods still write the files that the program wants to keep. */
PetscErrorCode ParadinKeepTrajectory(TS ts, int (*exchange)(PetscObjectId, PetscInt64, int, PetscReal *, Vec))
{
  const TSTrajectory tj = ts->trajectory;

  Exchange = exchange;
  if (tj->ops->set == SetLevel) return 0;
  PetscCall(PetscObjectComposeFunction((PetscObject)tj, "paradin_set", tj->ops->set));
  PetscCall(PetscObjectComposeFunction((PetscObject)tj, "paradin_get", tj->ops->get));
  tj->ops->set = SetLevel;
  tj->ops->get = GetLevel;
  return 0;
}

static PetscErrorCode WriteNothing(TSTrajectory tj, TS ts, PetscInt number, PetscReal time, Vec u) { return 0; }

/* For all time groups but the first. The types that are only for output write files of fixed names. */
PetscErrorCode ParadinLeaveFiles(TS ts, const char suffix[])
{
  const TSTrajectory tj = ts->trajectory;
  char               folder[PETSC_MAX_PATH_LEN];

  if (!tj) return 0;
  tj->keepfiles = PETSC_FALSE;
  if (IsOnlyForOutput(tj) && tj->ops->set != SetLevel) tj->ops->set = WriteNothing;
  if (tj->setupcalled || !tj->dirname || strstr(tj->dirname, suffix)) return 0;
  PetscCall(PetscSNPrintf(folder, sizeof(folder), "%s%s", tj->dirname, suffix));
  return TSTrajectorySetDirname(tj, folder);
}

/* petsc4py's TS has no adjoint methods. So the number of steps that nobody looks at travels as a negative order. */
static PetscErrorCode StepBack(TS ts)
{
  const PetscInt before    = ts->steps;
  const int      unwatched = in_adjoint_solve == ts && !ts->numberadjointmonitors;
  PetscBool      done;

  in_adjoint_solve = NULL;
  PetscCall(ts->ops->evaluatestep(ts, unwatched ? ts->adjoint_steps - ts->adjoint_max_steps : -1, ts->vec_sol, &done));
  ts->adjoint_steps += before - ts->steps;
  return 0;
}

static PetscErrorCode DoneWithTheStep(TS ts) { return 0; }

static PetscErrorCode NoStages(TS ts, PetscInt *count, Vec **stages)
{
  PetscCheck(ts->trajectory, PetscObjectComm((PetscObject)ts), PETSC_ERR_SUP, "paradin: our TS types cannot give stages (TSGetStages): use -ts_type beuler");
  if (count) *count = 0;
  if (stages) *stages = NULL;
  return 0;
}

static PetscErrorCode NoForwardStages(TS ts, PetscInt *count, Mat **stages) { return NoStages(ts, count, (Vec **)stages); }

void ParadinOfferDerivatives(TS ts)
{
  ts->ops->adjointstep      = StepBack;
  ts->ops->adjointintegral  = DoneWithTheStep;
  ts->ops->forwardintegral  = DoneWithTheStep;
  ts->ops->forwardstep      = DoneWithTheStep;
  ts->ops->getstages        = NoStages;
  ts->ops->forwardgetstages = NoForwardStages;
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
