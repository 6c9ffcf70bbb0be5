/* Loaded by `-dll_append`: registers our type names, splits the ranks into time groups, and starts Python
   when the first of our objects is created. `paradin plugin` builds it, together with paradin_build.h. */
#define _GNU_SOURCE 1 /* for RTLD_DEFAULT */
#include <petscts.h>

#include <dlfcn.h>
#include <string.h>
#include <unistd.h>
#include <wchar.h>

#include "paradin_build.h" /* PETSC_LIBRARY, PYTHON_EXECUTABLE, PYTHON_PROLOGUE, FOR_EACH_TYPE, FACTOR_* */

/* Declared here, so that Python's development headers need not be installed. */
int      Py_IsInitialized(void);
wchar_t *Py_DecodeLocale(const char *, size_t *);
void     Py_SetProgramName(const wchar_t *);
void     Py_InitializeEx(int);
int      PyGILState_Ensure(void);
void     PyGILState_Release(int);
int      PyRun_SimpleStringFlags(const char *, void *);
void    *PyEval_GetFrame(void);
void    *PyErr_Occurred(void);
void     PyErr_Print(void);

PETSC_EXTERN PetscErrorCode PetscGarbageCleanup(MPI_Comm); /* from a private header */

PETSC_EXTERN int paradin_stepped; /* set by contexts.py */
int              paradin_stepped = 0;

/* Read by worlds.py: this rank's time group, or -1 with no split, and the communicator that was split. */
PETSC_EXTERN int      paradin_group;
PETSC_EXTERN MPI_Fint paradin_whole_world;
int                   paradin_group = -1;
MPI_Fint              paradin_whole_world;

static const char GROUP_NAME[] = "paradin time group";
enum { PATIENCE_SECONDS = 3 };

/* A program may run PETSc several times, from PetscInitialize to PetscFinalize. */
static MPI_Comm whole_world = MPI_COMM_NULL; /* the program's PETSC_COMM_WORLD; our split of it outlasts a run */
static MPI_Comm held_world;
static int      python_in_this_run, python_is_ours;

/* Python is never finalized: its objects would be destroyed after PETSc and MPI have gone. */
static PetscErrorCode RunPython(const char statement[])
{
  int lock, failed;

  PetscFunctionBegin;
  PetscCall(PetscFPTrapPush(PETSC_FP_TRAP_OFF)); /* NumPy computes infinities as it loads */
  if (!Py_IsInitialized()) {
    Py_SetProgramName(Py_DecodeLocale(PYTHON_EXECUTABLE, NULL)); /* finds the venv */
    Py_InitializeEx(0);                                          /* leaves the signal handlers alone */
    python_is_ours = 1;
  }
  lock   = PyGILState_Ensure();
  failed = PyRun_SimpleStringFlags(PYTHON_PROLOGUE, NULL) || PyRun_SimpleStringFlags(statement, NULL);
  PyGILState_Release(lock);
  PetscCall(PetscFPTrapPop());
  if (failed) {
    fprintf(stderr, "paradin: %s cannot load paradin_petsc; run `paradin doctor`\n", PYTHON_EXECUTABLE);
    MPI_Abort(MPI_COMM_WORLD, 1);
  }
  PetscFunctionReturn(0);
}

/* PetscFinalize calls `hook` ahead of the clean-up of the packages that have been initialized so far.
   The order among such hooks differs between releases. */
static PetscErrorCode AtTheEnd(PetscErrorCode (*hook)(void *))
{
  PetscContainer container;

  PetscFunctionBegin;
  PetscCall(PetscContainerCreate(PETSC_COMM_SELF, &container));
#if PETSC_VERSION_LT(3, 23, 0)
  PetscCall(PetscContainerSetUserDestroy(container, hook));
#else
  PetscCall(PetscContainerSetCtxDestroy(container, (PetscCtxDestroyFn *)hook));
#endif
  PetscCall(PetscObjectRegisterDestroy((PetscObject)container));
  PetscFunctionReturn(0);
}

static PetscErrorCode EndPythonsRun(void *unused)
{
  python_in_this_run = 0;
  return RunPython("_paradin.end_run()");
}

static PetscErrorCode Construct(const char kind[], const char name[], void *object)
{
  char statement[256];

  PetscFunctionBegin;
  if (!python_in_this_run) {
    python_in_this_run = 1;
    PetscCall(RunPython("_paradin.begin_run()"));
    if (python_is_ours) PetscCall(AtTheEnd(EndPythonsRun));
  }
  PetscCall(PetscSNPrintf(statement, sizeof(statement), "_paradin.construct('%s', '%s', %p)", kind, name, object));
  PetscCall(RunPython(statement));
  PetscFunctionReturn(0);
}

#define DEFINE_CONSTRUCTOR(kind, name) \
  static PetscErrorCode kind##Create_##name(kind object) { return Construct(#kind, #name, object); }
FOR_EACH_TYPE(DEFINE_CONSTRUCTOR)

/* -pc_factor_mat_solver_type paradin, which needs no Python. factor_package.py has a twin. */
static PetscErrorCode GetFactor(Mat matrix, MatFactorType type, Mat *factor)
{
  static int tried;
  static PetscErrorCode (*construct)(Mat, MatFactorType, Mat *);

  PetscFunctionBegin;
  if (!tried) {
    void       *package  = *FACTOR_PACKAGE ? dlopen(FACTOR_PACKAGE, RTLD_NOW) : NULL;
    const char *obstacle = FACTOR_OBSTACLE;
    const char *(*load_kernel)(void);

    tried = 1;
    if (package) {
      *(void **)&load_kernel = dlsym(package, "ParadinLoadKernel");
      obstacle               = load_kernel();
    } else if (*FACTOR_PACKAGE) obstacle = dlerror();
    if (obstacle) fprintf(stderr, "paradin: PETSc's LU stands in for -pc_factor_mat_solver_type paradin: %s\n", obstacle);
    else *(void **)&construct = dlsym(package, "ParadinGetFactor");
  }
  if (construct) PetscCall(construct(matrix, type, factor));
  else PetscCall(MatGetFactor(matrix, MATSOLVERPETSC, type, factor));
  PetscFunctionReturn(0);
}

/* A TS keeps no trace of the type that it had, so PETSc's constructors are made to leave a note,
   and the setters of its parameters to add to it. own_scheme.py has a twin. */
static PetscFunctionList stock_types;

static PetscErrorCode Note(TS ts, const char key[], const char text[])
{
  IS note;

  PetscCall(ISCreate(PETSC_COMM_SELF, &note));
  PetscCall(PetscObjectSetName((PetscObject)note, text));
  PetscCall(PetscObjectCompose((PetscObject)ts, key, (PetscObject)note));
  return ISDestroy(&note);
}

/* The bits of each number are written, as the program's locale may have another decimal point. */
static PetscErrorCode NoteCall(TS ts, const char key[], size_t count, const double values[])
{
  char               text[128] = "";
  unsigned long long bits;

  for (size_t i = 0; i < count; i++) {
    memcpy(&bits, &values[i], sizeof bits);
    snprintf(text + strlen(text), sizeof text - strlen(text), "%016llx ", bits);
  }
  return Note(ts, key, text);
}

#define NOTING(setter, parameters, ...) \
  static PetscErrorCode(*stock_##setter) parameters; \
  static PetscErrorCode Noting##setter parameters \
  { \
    const double values[] = {__VA_ARGS__}; \
    PetscCall(stock_##setter(ts, __VA_ARGS__)); \
    return NoteCall(ts, "paradin " #setter, sizeof values / sizeof *values, values); \
  }
NOTING(TSThetaSetTheta, (TS ts, PetscReal theta), theta)
NOTING(TSThetaSetEndpoint, (TS ts, PetscBool endpoint), endpoint)
NOTING(TSBDFSetOrder, (TS ts, PetscInt order), order)
NOTING(TSAlphaSetParams, (TS ts, PetscReal m, PetscReal f, PetscReal gamma), m, f, gamma)
NOTING(TSAlpha2SetParams, (TS ts, PetscReal m, PetscReal f, PetscReal gamma, PetscReal beta), m, f, gamma, beta)
#define FOR_EACH_SETTER(DO) DO(TSThetaSetTheta) DO(TSThetaSetEndpoint) DO(TSBDFSetOrder) DO(TSAlphaSetParams) DO(TSAlpha2SetParams)

#define FORGET(setter) \
  PetscCall(PetscObjectComposeFunction((PetscObject)ts, #setter "_C", NULL)); \
  PetscCall(PetscObjectCompose((PetscObject)ts, "paradin " #setter, NULL)); \
  PetscCall(PetscObjectCompose((PetscObject)ts, "paradin late " #setter, NULL));

#define INTERCEPT(setter) \
  PetscCall(PetscObjectQueryFunction((PetscObject)ts, #setter "_C", &method)); \
  if (method) { \
    *(void (**)(void)) & stock_##setter = method; \
    PetscCall(PetscObjectComposeFunction((PetscObject)ts, #setter "_C", Noting##setter)); \
  }

static PetscErrorCode ConstructStockType(TS ts)
{
  TSType name;
  void (*method)(void);
  PetscErrorCode (*construct)(TS);

  PetscFunctionBegin;
  PetscCall(TSGetType(ts, &name));
  PetscCall(Note(ts, "paradin_own_type", name));
  FOR_EACH_SETTER(FORGET)
  FORGET(TSAlphaSetRadius)
  FORGET(TSAlpha2SetRadius)
  PetscCall(PetscFunctionListFind(stock_types, name, &construct));
  PetscCall(construct(ts));
  FOR_EACH_SETTER(INTERCEPT)
  PetscFunctionReturn(0);
}

/* Later than the hooks of AtTheEnd, which give a stock type to each TS that the program has left alive. */
static PetscErrorCode ForgetStockTypes(void) { return PetscFunctionListDestroy(&stock_types); }

static PetscErrorCode NoteStockTypes(void)
{
  const char **names;
  int          count;

  PetscFunctionBegin;
  if (stock_types) PetscFunctionReturn(0); /* the loader was named twice */
  PetscCall(TSInitializePackage());
  PetscCall(PetscFunctionListDuplicate(TSList, &stock_types));
  PetscCall(PetscRegisterFinalize(ForgetStockTypes));
  PetscCall(PetscFunctionListGet(stock_types, &names, &count));
  for (int i = 0; i < count; i++)
    if (names[i] && strcmp(names[i], "python")) PetscCall(TSRegister(names[i], ConstructStockType));
  PetscCall(PetscFree(names));
  PetscFunctionReturn(0);
}

/* An error below Python code is left for that code to handle. An exception that has left the last Python
   frame ends the job through sys.excepthook, since a Fortran caller may never look at its ierr. */
static PetscErrorCode OnError(MPI_Comm comm, int line, const char *function, const char *file, PetscErrorCode code,
                              PetscErrorType type, const char *message, void *context)
{
  if (Py_IsInitialized()) {
    int   lock  = PyGILState_Ensure();
    void *frame = PyEval_GetFrame();

    if (!frame && PyErr_Occurred()) PyErr_Print();
    PyGILState_Release(lock);
    if (frame) return code;
  }
  (void)PetscPopErrorHandler(); /* any other error goes to the handler that was there before */
  code = PetscError(comm, line, function, file, code, type, "%s", message ? message : " ");
  (void)PetscPushErrorHandler(OnError, context);
  return code;
}

/* Ends the job. The ranks of comm that run PETSc come here with the same message; a coupled code's never do. */
static void Refuse(MPI_Comm comm, const char message[])
{
  const double deadline = MPI_Wtime() + PATIENCE_SECONDS;
  int          rank, relation, all_came = 0;
  MPI_Request  arrival;

  MPI_Comm_rank(comm, &rank);
  MPI_Ibarrier(comm, &arrival);
  while (!all_came && MPI_Wtime() < deadline) MPI_Test(&arrival, &all_came, MPI_STATUS_IGNORE);
  if (rank == 0 || !all_came) fprintf(stderr, "paradin: %s\n", message);
  MPI_Comm_compare(comm, MPI_COMM_WORLD, &relation);
  if (all_came && relation != MPI_UNEQUAL) MPI_Finalize();
  else {
    sleep(1); /* at an abort, a launcher may drop the output that it has not passed on */
    MPI_Abort(MPI_COMM_WORLD, 1);
  }
  exit(1);
}

static void RequireSamePetsc(void)
{
  void *ours = dlopen(PETSC_LIBRARY, RTLD_LAZY);

  /* A program that is linked statically has started its own copy of PETSc and not this one. */
  if (PETSC_COMM_WORLD == MPI_COMM_NULL || !ours || dlsym(ours, "PetscDLLibraryOpen") != (void *)PetscDLLibraryOpen)
    Refuse(MPI_COMM_WORLD, "the program is not linked to petsc4py's shared library " PETSC_LIBRARY
                           "; install petsc4py and paradin-petsc for the program's PETSc");
}

/* From here to EndRun, the twin of time_groups.py. */
static const char HELP[] = "  -paradin_time_ranks <1>: Time groups that the ranks are split into, for a TS of paradin";
static const char IDLE[] = "the ranks were split into time groups, but no TS of paradin took a step, so each group "
                           "repeated the same work: give the program's TS -ts_type paradin, with its prefix and in its "
                           "options database, or drop -paradin_time_ranks";

/* By its name, as the program may have freed the last run's group, and MPI may use its handle again. */
static int IsTimeGroup(MPI_Comm comm)
{
  char name[MPI_MAX_OBJECT_NAME] = "";
  int  length;

  MPI_Comm_get_name(comm, name, &length);
  return !strcmp(name, GROUP_NAME);
}

static PetscErrorCode ReplaceWorld(MPI_Comm comm)
{
  PetscErrorCode (*update_fortran)(void);

  PetscFunctionBegin;
  PETSC_COMM_WORLD = comm;
  /* Fortran has its own copy of the communicator. PETSc lacks this function if built without Fortran. */
  *(void **)&update_fortran = dlsym(RTLD_DEFAULT, "PetscInitializeFortran");
  if (update_fortran) PetscCall(update_fortran());
  PetscFunctionReturn(0);
}

static PetscErrorCode SplitIntoTimeGroups(void)
{
  char      text[64] = "", message[256], *end;
  PetscBool given;
  int       rank, size;
  long      groups;
  MPI_Comm  group;

  PetscFunctionBegin;
  if (IsTimeGroup(PETSC_COMM_WORLD)) PetscCall(ReplaceWorld(whole_world));
  whole_world   = PETSC_COMM_WORLD;
  paradin_group = -1;
  PetscCall(PetscOptionsHasHelp(NULL, &given));
  if (given) PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%s\n", HELP));
  PetscCall(PetscOptionsGetString(NULL, NULL, "-paradin_time_ranks", text, sizeof(text), &given));
  if (!given) PetscFunctionReturn(0);
  PetscCallMPI(MPI_Comm_rank(whole_world, &rank));
  PetscCallMPI(MPI_Comm_size(whole_world, &size));
  groups = strtol(text, &end, 10);
  if (*end || groups < 1) {
    snprintf(message, sizeof(message), "-paradin_time_ranks must be a positive integer, not '%s'", text);
    Refuse(PETSC_COMM_WORLD, message);
  }
  if (size % groups) {
    snprintf(message, sizeof(message), "-paradin_time_ranks %s does not divide the number of ranks, %d", text, size);
    Refuse(PETSC_COMM_WORLD, message);
  }
  if (groups == 1) PetscFunctionReturn(0);
  paradin_group       = rank / (size / (int)groups);
  paradin_whole_world = MPI_Comm_c2f(whole_world);
  PetscCallMPI(MPI_Comm_split(whole_world, paradin_group, rank, &group));
  PetscCallMPI(MPI_Comm_set_name(group, GROUP_NAME));
  PetscCall(ReplaceWorld(group));
  setenv("SCOTCH_PTHREAD_NUMBER", "1", 0); /* with threads, it cuts each group's mesh differently */
  if (paradin_group > 0) PETSC_STDOUT = fopen("/dev/null", "w");
  PetscFunctionReturn(0);
}

static PetscErrorCode EndRun(void *unused)
{
  static int told;
  int        rank;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &rank));
  if (paradin_group == 0 && !paradin_stepped && rank == 0 && !told++) fprintf(stderr, "paradin: %s\n", IDLE);
  PetscCall(PetscCommDestroy(&held_world));
  PetscFunctionReturn(0);
}

#define REGISTER(kind, name) PetscCall(kind##Register(#name, kind##Create_##name));

/* Runs inside PetscInitialize, too early to start Python. */
PETSC_EXTERN PetscErrorCode PetscDLLibraryRegister_paradin(void)
{
  RequireSamePetsc();
  PetscFunctionBegin;
  PetscCall(SplitIntoTimeGroups());
  /* PetscFinalize collects Python's garbage collectively, but only on ranks that have a list of it. Now all do. */
  PetscCall(PetscCommDuplicate(PETSC_COMM_WORLD, &held_world, NULL));
  PetscCall(PetscGarbageCleanup(held_world));
  PetscCall(AtTheEnd(EndRun));
  PetscCall(NoteStockTypes());
  FOR_EACH_TYPE(REGISTER)
  PetscCall(MatInitializePackage()); /* first, or our package would replace PETSc's list */
  PetscCall(MatSolverTypeRegister("paradin", MATSEQAIJ, MAT_FACTOR_LU, GetFactor));
  PetscCall(PetscPushErrorHandler(OnError, NULL));
  PetscCall(PetscRegisterFinalize(PetscPopErrorHandler));
  PetscFunctionReturn(0);
}
