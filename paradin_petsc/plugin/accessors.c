/* What PETSc keeps in private fields and has no getter or setter for. accessors.py builds and calls this. */
#if !defined(_GNU_SOURCE)
  #define _GNU_SOURCE 1 /* for dladdr */
#endif
#include <petsc/private/linesearchimpl.h>
#include <petsc/private/snesimpl.h>
#include <petsc/private/tsimpl.h>

#include <dlfcn.h>
#include <string.h>
#if __has_include(<execinfo.h>)
  #include <execinfo.h>
  #define HAS_BACKTRACE
#endif

#if PETSC_VERSION_LT(3, 24, 0)
  #define sol_idx sol_ctr /* its name in 3.23, which introduced it */
#endif

/* PETSc's monitors for output change nothing. Any other might change the function's parameters. */
static int HasOwnMonitor(TS ts)
{
  void (*const for_output[])(void) = {(void (*)(void))TSMonitorDefault, (void (*)(void))TSMonitorSolution, (void (*)(void))TSMonitorSolutionVTK,
                                      (void (*)(void))TSMonitorExtreme, (void (*)(void))TSMonitorDrawSolution};
  PetscInt stock = 0;

  for (PetscInt i = 0; i < ts->numbermonitors; i++)
    for (size_t j = 0; j < sizeof for_output / sizeof *for_output; j++) stock += (void (*)(void))ts->monitor[i] == for_output[j];
  return stock < ts->numbermonitors;
}

/* The bits are those of accessors.Hook, in order. */
int ParadinStepHooks(TS ts)
{
  int between = ts->prestep || ts->poststep || ts->postevaluate || ts->event;
  int output  = ts->numbermonitors > 0 || ts->trajectory || (ts->adapt && ts->adapt->monitor);

#if PETSC_VERSION_GE(3, 20, 0)
  between = between || ts->resizesetup;
#endif
  return HasOwnMonitor(ts) | between << 1 | (ts->prestage || ts->poststage) << 2 |
         (ts->functiondomainerror || (ts->adapt && ts->adapt->checkstage)) << 3 | (ts->steprestart != 0) << 4 | output << 5;
}

static int IsIn(void *address, const char *function)
{
  Dl_info place;

  return dladdr(address, &place) && place.dli_sname && !strcmp(place.dli_sname, function);
}

/* Whether TSSolve has called the TSStep that is under way. Only the stack tells that from a program's own loop. */
int ParadinIsSolving(void)
{
#if defined(HAS_BACKTRACE)
  static void *in_step, *in_solve; /* names are slow to look up */
  void        *frames[64];
  const int    count = backtrace(frames, sizeof frames / sizeof *frames);

  for (int i = 0; i + 1 < count; i++) {
    if (frames[i] != in_step && (in_step || !IsIn(frames[i], "TSStep"))) continue;
    in_step = frames[i];
    /* A preloaded library may stand in front of TSStep. */
    while (++i + 1 < count && frames[i] != in_solve && IsIn(frames[i], "TSStep")) continue;
    if (frames[i] != in_solve && IsIn(frames[i], "TSSolve")) in_solve = frames[i];
    return frames[i] == in_solve;
  }
#endif
  return 0;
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
  Mat           by_state, f_p, rhs_p;
  int           fills_f_p, fills_rhs_p; /* by a function; else the matrix is constant */
  int           events, integral, tangents, second_order, old_integrand;
} Wishes;

/* TSSetUp puts dG/dp in the place of a missing dF/dp, where it stays if the program gives another dG/dp. */
static int IsStandIn(TS ts, Mat mat)
{
  PetscObject noted = NULL;

  return mat == ts->Jacprhs || (!PetscObjectQuery((PetscObject)ts, "paradin_stand_in", &noted) && noted == (PetscObject)mat);
}

void ParadinWishes(TS ts, Wishes *wishes)
{
  const TSTrajectory tj     = ts->trajectory;
  const int          shared = ts->ijacobianp && ts->Jacprhs == ts->Jacp;

  *wishes = (Wishes){
    .trajectory    = tj && tj->adjoint_solve_mode ? ((PetscObject)tj)->id : 0,
    .folder        = tj ? tj->dirname : NULL,
    .by_state      = ts->Arhs,
    .f_p           = ts->ijacobianp || !IsStandIn(ts, ts->Jacp) ? ts->Jacp : NULL,
    .rhs_p         = ts->rhsjacobianp || !shared ? ts->Jacprhs : NULL,
    .fills_f_p     = ts->ijacobianp != NULL,
    .fills_rhs_p   = ts->rhsjacobianp != NULL,
    .events        = ts->event ? (int)ts->event->recorder.ctr : 0,
    .integral      = ts->quadraturets && ts->costintegralfwd,
    .tangents      = ts->forward_solve,
    .second_order  = ts->vecs_sensi2 != NULL,
    .old_integrand = ts->costintegrand != NULL,
  };
  if (ts->rhsjacobianp && !ts->Jacprhs) wishes->rhs_p = ts->Jacp; /* as TSAdjointSetRHSJacobian leaves them */
  if (!ts->ijacobianp && wishes->rhs_p == ts->Jacp) wishes->f_p = NULL;
}

/* Saves the state at times[0] with its count of events, or does what one of these says in the count's place. */
enum { LOAD = -1, FORGET = -2 };
enum { NOT_OURS = -1 };
static int (*Exchange)(PetscObjectId trajectory, PetscInt64 number, int events, PetscReal times[2], Vec u);
static TS in_adjoint_solve;

void ParadinSetExchange(int (*exchange)(PetscObjectId, PetscInt64, int, PetscReal *, Vec)) { Exchange = exchange; }

static int Ask(TSTrajectory tj, PetscInt number, int events, PetscReal times[2], Vec u)
{
  return Exchange ? Exchange(((PetscObject)tj)->id, number, events, times, u) : NOT_OURS;
}

static PetscErrorCode Attach(PetscObject owner, const char name[], void *pointer)
{
  PetscContainer container;

  PetscCall(PetscContainerCreate(PETSC_COMM_SELF, &container));
  PetscCall(PetscContainerSetPointer(container, pointer));
  PetscCall(PetscObjectCompose(owner, name, (PetscObject)container));
  return PetscContainerDestroy(&container);
}

static void *Attached(PetscObject owner, const char name[])
{
  PetscObject container = NULL;
  void       *pointer   = NULL;

  if (!owner || PetscObjectQuery(owner, name, &container) || !container) return NULL;
  return PetscContainerGetPointer((PetscContainer)container, &pointer) ? NULL : pointer;
}

/* What we keep with a trajectory whose methods we have taken over. */
typedef struct {
  struct _TSTrajectoryOps stock;
  int                     group;
  char                    folder[PETSC_MAX_PATH_LEN]; /* this time group's own, if the program has named one */
} Wrapping;

static Wrapping *WrappingOf(TSTrajectory tj) { return Attached((PetscObject)tj, "paradin_wrapping"); }

static int GroupOf(TS ts) { return (int)(size_t)Attached((PetscObject)ts, "paradin_group"); }

static PetscErrorCode NameFolder(TSTrajectory tj, const char name[])
{
  PetscCall(PetscFree(tj->dirname));
  return PetscStrallocpy(name, &tj->dirname);
}

/* Each group but the first gets a folder of its own. PETSc reads its name once more after this. */
static PetscErrorCode SetUpApart(TSTrajectory tj, TS ts)
{
  Wrapping *const own = WrappingOf(tj);

  own->group = GroupOf(ts);
  if (own->group && tj->dirname) {
    PetscCall(PetscSNPrintf(own->folder, sizeof(own->folder), "%s.group%d", tj->dirname, own->group));
    PetscCall(NameFolder(tj, own->folder));
  }
  return own->stock.setup ? own->stock.setup(tj, ts) : 0;
}

/* The program may set its own name again, which PETSc allows only if that is no change. */
static void RestoreName(TSTrajectory tj, const Wrapping *own)
{
  if (own->folder[0] && !strcmp(tj->dirname, own->folder)) *strrchr(tj->dirname, '.') = 0;
}

static int IsOnlyForOutput(TSTrajectory tj)
{
  const char *type = ((PetscObject)tj)->type_name;

  return type && !(strcmp(type, TSTRAJECTORYSINGLEFILE) && strcmp(type, TSTRAJECTORYVISUALIZATION));
}

/* The stock method writes what we do not hold, and on the first group the files that the program wants. */
static PetscErrorCode SetLevel(TSTrajectory tj, TS ts, PetscInt number, PetscReal time, Vec u)
{
  Wrapping *const own    = WrappingOf(tj);
  char *const     name   = tj->dirname;
  const int       code   = Ask(tj, number, ts && ts->event ? (int)ts->event->recorder.ctr : 0, (PetscReal[]){time, 0}, u);
  const int       needed = code == NOT_OURS && !IsOnlyForOutput(tj);
  const int       wanted = !own->group && (tj->keepfiles || IsOnlyForOutput(tj));
  PetscErrorCode  error;

  RestoreName(tj, own);
  if (code > 0) return code;
  if (!needed && !wanted) return 0;
  if (own->folder[0]) tj->dirname = own->folder;
  error       = own->stock.set(tj, ts, number, time, u);
  tj->dirname = name;
  return error;
}

static PetscErrorCode GetStockLevel(TSTrajectory tj, TS ts, PetscInt number, PetscReal *time)
{
  Wrapping *const own  = WrappingOf(tj);
  char *const     name = tj->dirname;
  PetscErrorCode  error;

  PetscCheck(own->stock.get, PetscObjectComm((PetscObject)tj), PETSC_ERR_SUP, "paradin: this type of trajectory cannot be read");
  if (own->folder[0]) tj->dirname = own->folder;
  error       = own->stock.get(tj, ts, number, time);
  tj->dirname = name;
  return error;
}

static PetscErrorCode GetLevel(TSTrajectory tj, TS ts, PetscInt number, PetscReal *time)
{
  PetscReal times[2];
  const int code = Ask(tj, number, LOAD, times, ts->vec_sol);

  if (code == NOT_OURS) return GetStockLevel(tj, ts, number, time);
  if (code) return code;
  in_adjoint_solve = time == &ts->ptime ? ts : NULL; /* no program has that address */
  *time            = times[0];
  if (times[1] != times[0]) ts->time_step = times[1] - times[0];
  return 0;
}

/* After this PETSc removes the folder, unless its files are to be kept. Only the first group's are. */
static PetscErrorCode DestroyLevels(TSTrajectory tj)
{
  Wrapping *own = WrappingOf(tj);

  Ask(tj, 0, FORGET, NULL, NULL);
  if (own->group) tj->keepfiles = PETSC_FALSE;
  if (own->folder[0]) PetscCall(NameFolder(tj, own->folder));
  if (own->stock.destroy) PetscCall(own->stock.destroy(tj));
  return PetscFree(own);
}

static PetscErrorCode Wrap(TSTrajectory tj)
{
  Wrapping *own;

  if (tj->ops->set == SetLevel) return 0;
  PetscCall(PetscNew(&own));
  PetscCall(Attach((PetscObject)tj, "paradin_wrapping", own));
  own->stock       = *tj->ops;
  tj->ops->setup   = SetUpApart;
  tj->ops->set     = SetLevel;
  tj->ops->get     = GetLevel;
  tj->ops->destroy = DestroyLevels;
  return 0;
}

PetscErrorCode ParadinKeepTrajectory(TS ts) { return Wrap(ts->trajectory); }

static struct {
  const char *name;
  PetscErrorCode (*create)(TSTrajectory, TS);
} stock_types[] = {{.name = TSTRAJECTORYBASIC}, {.name = TSTRAJECTORYMEMORY}, {.name = TSTRAJECTORYSINGLEFILE}, {.name = TSTRAJECTORYVISUALIZATION}};

static PetscErrorCode CreateWrapped(TSTrajectory tj, TS ts)
{
  size_t type = 0;

  while (strcmp(stock_types[type].name, ((PetscObject)tj)->type_name)) type++;
  PetscCall(stock_types[type].create(tj, ts));
  return GroupOf(ts) ? Wrap(tj) : 0;
}

/* For all time groups but the first. TSSolve may set up a new trajectory before it calls our TS type, so this
   takes over the making of trajectories too. */
PetscErrorCode ParadinLeaveFiles(TS ts, int group)
{
  const TSTrajectory tj = ts->trajectory;

  PetscCall(Attach((PetscObject)ts, "paradin_group", (void *)(size_t)group));
  PetscCall(TSTrajectoryRegisterAll());
  for (size_t type = 0; type < sizeof(stock_types) / sizeof(*stock_types); type++) {
    PetscErrorCode (*create)(TSTrajectory, TS);

    PetscCall(PetscFunctionListFind(TSTrajectoryList, stock_types[type].name, &create));
    if (create != CreateWrapped) stock_types[type].create = create;
    PetscCall(TSTrajectoryRegister(stock_types[type].name, CreateWrapped));
  }
  if (!tj || !((PetscObject)tj)->type_name) return 0;
  PetscCall(Wrap(tj));
  WrappingOf(tj)->group = group;
  RestoreName(tj, WrappingOf(tj));
  return 0;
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

PetscErrorCode ParadinOfferDerivatives(TS ts)
{
  ts->ops->adjointstep      = StepBack;
  ts->ops->adjointintegral  = DoneWithTheStep;
  ts->ops->forwardintegral  = DoneWithTheStep;
  ts->ops->forwardstep      = DoneWithTheStep;
  ts->ops->getstages        = NoStages;
  ts->ops->forwardgetstages = NoForwardStages;
  return ts->Jacp && ts->Jacp == ts->Jacprhs ? PetscObjectCompose((PetscObject)ts, "paradin_stand_in", (PetscObject)ts->Jacp) : 0;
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
