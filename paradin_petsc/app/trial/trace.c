/* Logs the CPU time that a rank spends between MPI calls, and what each call waited for.
 *
 * Preloaded, it sees PETSc's calls and mpi4py's alike. critical_path.py reads the log.
 * With $PARADIN_TRACE it logs the whole process, to that name and the rank.
 * It sends nothing of its own, except to name a new communicator. One thread only.
 */
#include <mpi.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum Kind { WORK, SEND, RECEIVE, ENTER, LEAVE };
enum { EVERYONE = -1, MOST_REQUESTS = 4096 };

/* WORK: `tag` is the label. ENTER and LEAVE: `tag` counts the collectives, and `peer` is the one
 * rank that LEAVE waits for, or EVERYONE. Ranks are those of the communicator. */
typedef struct { int64_t kind, comm, rank, peer, tag, nanoseconds; } Record;
typedef struct { int64_t id, collectives; int rank; } Name;
typedef struct { MPI_Request request; Name name; int kind, peer, tag, persistent, active; } Pending;

static Record *records;
static size_t count, capacity;
static Pending pending[MOST_REQUESTS];
static int pendings, tracing, label, polled, world_rank = -1, key = MPI_KEYVAL_INVALID;
static int64_t since, unlogged;

static void fail(const char *message) { fprintf(stderr, "trace: %s\n", message); PMPI_Abort(MPI_COMM_WORLD, 1); }

static int64_t now(void) {
  struct timespec t;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
  return t.tv_sec * 1000000000LL + t.tv_nsec;
}

static void append(Record record) {
  if (count == capacity && !(records = realloc(records, (capacity = 2 * capacity + 4096) * sizeof *records)))
    fail("out of memory");
  records[count++] = record;
}

static void log_work(void) {
  if (unlogged) append((Record){WORK, 0, 0, 0, label, unlogged});
  unlogged = 0;
}

static void note(int kind, Name name, int peer, int64_t tag) {
  if (!tracing || !name.id || (peer == MPI_PROC_NULL && kind != ENTER)) return;
  log_work();
  append((Record){kind, name.id, name.rank, peer, tag, 0});
}

/* The time from one fruitless poll to the next poll is waiting too. */
static void pause_clock(int polls) { if (tracing && !(polls && polled)) unlogged += now() - since; polled = 0; }
static int resume_clock(int result) { if (tracing) since = now(); return result; }

void trace_label(int next) { pause_clock(0); log_work(); label = next; resume_clock(0); }

static int trace_stop(const char *path) {
  trace_label(0);
  tracing = 0;
  FILE *file = fopen(path, "wb");
  return !file || (fwrite(records, sizeof *records, count, file) != count) | fclose(file);
}

__attribute__((constructor)) static void begin(void) { label = tracing = getenv("PARADIN_TRACE") != NULL; }

__attribute__((destructor)) static void end(void) {
  char path[4096];
  if (!getenv("PARADIN_TRACE") || world_rank < 0) return;
  snprintf(path, sizeof path, "%s%d", getenv("PARADIN_TRACE"), world_rank);
  if (trace_stop(path)) remove(path);
}

static int forget(MPI_Comm comm, int keyval, void *name, void *extra) { free(name); return MPI_SUCCESS; }

static Name *christen(MPI_Comm comm, int64_t id) {
  Name *name = calloc(1, sizeof *name);
  if (!name) fail("out of memory");
  name->id = id;
  PMPI_Comm_rank(comm, &name->rank);
  PMPI_Comm_set_attr(comm, key, name);
  return name;
}

/* A communicator of one rank has the id 0, and is not logged. */
static Name *name_of(MPI_Comm comm) {
  static Name alone;
  Name *name;
  int found, size;
  if (key == MPI_KEYVAL_INVALID) PMPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, forget, &key, NULL);
  PMPI_Comm_size(comm, &size);
  if (size == 1) return &alone;
  PMPI_Comm_get_attr(comm, key, &name, &found);
  if (!found && comm != MPI_COMM_WORLD) fail("a communicator was made by a call that the shim does not know");
  return found ? name : christen(comm, 1);
}

static int name_new(int result, MPI_Comm comm) {
  static int64_t made;
  if (result || comm == MPI_COMM_NULL) return result;
  name_of(MPI_COMM_SELF);
  PMPI_Comm_rank(MPI_COMM_WORLD, &world_rank);
  int64_t id = (++made << 24) + world_rank;
  PMPI_Bcast(&id, 1, MPI_INT64_T, 0, comm);
  christen(comm, id);
  return result;
}

static int enter(MPI_Comm comm) {
  Name *name = name_of(comm);
  note(ENTER, *name, EVERYONE, ++name->collectives);
  return (int)name->collectives;
}

static void remember(MPI_Request request, MPI_Comm comm, int kind, int peer, int tag, int persistent) {
  if (!name_of(comm)->id) return;
  if (pendings == MOST_REQUESTS) fail("too many open requests");
  pending[pendings++] = (Pending){request, *name_of(comm), kind, peer, tag, persistent, !persistent};
}

static Pending *find(MPI_Request request) {
  for (int i = 0; i < pendings; i++) if (pending[i].request == request) return pending + i;
  return NULL;
}

static void completed(MPI_Request request, const MPI_Status *status) {
  Pending *p = find(request);
  if (!p || !p->active) return;
  if (p->kind == RECEIVE) note(RECEIVE, p->name, status->MPI_SOURCE, status->MPI_TAG);
  if (p->kind == LEAVE) note(LEAVE, p->name, p->peer, p->tag);
  p->active = 0;
  if (!p->persistent) *p = pending[--pendings];
}

#define BUFFER void *b, int n, MPI_Datatype t, int peer, int tag, MPI_Comm comm
#define PASSED b, n, t, peer, tag, comm
#define WRAP(name, parameters, arguments, before, after) \
  int MPI_##name parameters { \
    pause_clock(0); before; int e = PMPI_##name arguments; after; \
    return resume_clock(e); }
#define POLL(name, parameters, arguments, before, after) \
  int MPI_##name parameters { \
    pause_clock(1); before; int e = PMPI_##name arguments; \
    if (*flag) { after; } else polled = 1; \
    return resume_clock(e); }
#define OWN_STATUS MPI_Status own; if (s == MPI_STATUS_IGNORE) s = &own
#define SENT note(SEND, *name_of(comm), peer, tag)
#define RECEIVED(name) note(RECEIVE, name, s->MPI_SOURCE, s->MPI_TAG)

WRAP(Init, (int *argc, char ***argv), (argc, argv), , )
WRAP(Init_thread, (int *argc, char ***argv, int wanted, int *given), (argc, argv, wanted, given), , )
WRAP(Finalize, (void), (), , )
WRAP(Send, (const BUFFER), (PASSED), SENT, )
WRAP(Ssend, (const BUFFER), (PASSED), SENT, )
WRAP(Isend, (const BUFFER, MPI_Request *r), (PASSED, r), SENT, )
WRAP(Issend, (const BUFFER, MPI_Request *r), (PASSED, r), SENT, )
WRAP(Recv, (BUFFER, MPI_Status *s), (PASSED, s), OWN_STATUS, RECEIVED(*name_of(comm)))
WRAP(Irecv, (BUFFER, MPI_Request *r), (PASSED, r), , remember(*r, comm, RECEIVE, peer, tag, 0))
WRAP(Send_init, (const BUFFER, MPI_Request *r), (PASSED, r), , remember(*r, comm, SEND, peer, tag, 1))
WRAP(Recv_init, (BUFFER, MPI_Request *r), (PASSED, r), , remember(*r, comm, RECEIVE, peer, tag, 1))
WRAP(Sendrecv, (const void *b, int n, MPI_Datatype t, int peer, int tag, void *b2, int n2, MPI_Datatype t2,
                int source, int tag2, MPI_Comm comm, MPI_Status *s),
     (b, n, t, peer, tag, b2, n2, t2, source, tag2, comm, s), OWN_STATUS; SENT, RECEIVED(*name_of(comm)))
WRAP(Probe, (int peer, int tag, MPI_Comm comm, MPI_Status *s), (peer, tag, comm, s), , )
POLL(Iprobe, (int peer, int tag, MPI_Comm comm, int *flag, MPI_Status *s), (peer, tag, comm, flag, s), , )
WRAP(Mprobe, (int peer, int tag, MPI_Comm comm, MPI_Message *m, MPI_Status *s), (peer, tag, comm, m, s),
     OWN_STATUS, RECEIVED(*name_of(comm)))
POLL(Improbe, (int peer, int tag, MPI_Comm comm, int *flag, MPI_Message *m, MPI_Status *s),
     (peer, tag, comm, flag, m, s), OWN_STATUS, RECEIVED(*name_of(comm)))
WRAP(Mrecv, (void *b, int n, MPI_Datatype t, MPI_Message *m, MPI_Status *s), (b, n, t, m, s), , )

static void started(int n, const MPI_Request *requests) {
  for (int i = 0; i < n; i++) {
    Pending *p = find(requests[i]);
    if (p) p->active = 1;
    if (p && p->kind == SEND) note(SEND, p->name, p->peer, p->tag);
  }
}

WRAP(Start, (MPI_Request *r), (r), started(1, r), )
WRAP(Startall, (int n, MPI_Request r[]), (n, r), started(n, r), )
WRAP(Request_free, (MPI_Request *r), (r), Pending *p = find(*r); if (p) *p = pending[--pendings], )

/* Completion resets a handle, so the handles are copied first. */
#define HANDLES(n) MPI_Request was[n + 1]; for (int i = 0; i < n; i++) was[i] = r[i]
#define OWN_STATUSES MPI_Status own[n + 1]; if (s == MPI_STATUSES_IGNORE) s = own
#define ALL_DONE for (int i = 0; i < n; i++) completed(was[i], s + i)
#define ONE_DONE if (*index != MPI_UNDEFINED) completed(was[*index], s)

WRAP(Wait, (MPI_Request *r, MPI_Status *s), (r, s), HANDLES(1); OWN_STATUS, completed(*was, s))
POLL(Test, (MPI_Request *r, int *flag, MPI_Status *s), (r, flag, s), HANDLES(1); OWN_STATUS, completed(*was, s))
WRAP(Waitall, (int n, MPI_Request r[], MPI_Status *s), (n, r, s), HANDLES(n); OWN_STATUSES, ALL_DONE)
POLL(Testall, (int n, MPI_Request r[], int *flag, MPI_Status s[]), (n, r, flag, s),
     HANDLES(n); OWN_STATUSES, ALL_DONE)
WRAP(Waitany, (int n, MPI_Request r[], int *index, MPI_Status *s), (n, r, index, s),
     HANDLES(n); OWN_STATUS, ONE_DONE)
POLL(Testany, (int n, MPI_Request r[], int *index, int *flag, MPI_Status *s), (n, r, index, flag, s),
     HANDLES(n); OWN_STATUS, ONE_DONE)
WRAP(Waitsome, (int n, MPI_Request r[], int *done, int which[], MPI_Status s[]), (n, r, done, which, s),
     HANDLES(n); OWN_STATUSES, for (int i = 0; i < *done; i++) completed(was[which[i]], s + i))

#define COLLECTIVE(name, parameters, arguments, waits_for) \
  WRAP(name, parameters, arguments, int number = enter(comm), note(LEAVE, *name_of(comm), waits_for, number))
#define DEFERRED(name, parameters, arguments) \
  WRAP(name, parameters, arguments, int number = enter(comm), remember(*r, comm, LEAVE, EVERYONE, number, 0))
#define ONLY_ROOT_WAITS (name_of(comm)->rank == root ? EVERYONE : name_of(comm)->rank)
#define REDUCTION const void *a, void *b, int n, MPI_Datatype t, MPI_Op op
#define EVEN const void *a, int n, MPI_Datatype t, void *b, int m, MPI_Datatype u
#define UNEVEN const void *a, int n, MPI_Datatype t, void *b, const int m[], const int at[], MPI_Datatype u

COLLECTIVE(Barrier, (MPI_Comm comm), (comm), EVERYONE)
COLLECTIVE(Bcast, (void *b, int n, MPI_Datatype t, int root, MPI_Comm comm), (b, n, t, root, comm), root)
COLLECTIVE(Allreduce, (REDUCTION, MPI_Comm comm), (a, b, n, t, op, comm), EVERYONE)
COLLECTIVE(Scan, (REDUCTION, MPI_Comm comm), (a, b, n, t, op, comm), EVERYONE)
COLLECTIVE(Exscan, (REDUCTION, MPI_Comm comm), (a, b, n, t, op, comm), EVERYONE)
COLLECTIVE(Reduce_scatter_block, (REDUCTION, MPI_Comm comm), (a, b, n, t, op, comm), EVERYONE)
COLLECTIVE(Reduce, (REDUCTION, int root, MPI_Comm comm), (a, b, n, t, op, root, comm), ONLY_ROOT_WAITS)
COLLECTIVE(Allgather, (EVEN, MPI_Comm comm), (a, n, t, b, m, u, comm), EVERYONE)
COLLECTIVE(Alltoall, (EVEN, MPI_Comm comm), (a, n, t, b, m, u, comm), EVERYONE)
COLLECTIVE(Gather, (EVEN, int root, MPI_Comm comm), (a, n, t, b, m, u, root, comm), ONLY_ROOT_WAITS)
COLLECTIVE(Scatter, (EVEN, int root, MPI_Comm comm), (a, n, t, b, m, u, root, comm), root)
COLLECTIVE(Allgatherv, (UNEVEN, MPI_Comm comm), (a, n, t, b, m, at, u, comm), EVERYONE)
COLLECTIVE(Gatherv, (UNEVEN, int root, MPI_Comm comm), (a, n, t, b, m, at, u, root, comm), ONLY_ROOT_WAITS)
COLLECTIVE(Scatterv, (const void *a, const int n[], const int at[], MPI_Datatype t, void *b, int m,
                      MPI_Datatype u, int root, MPI_Comm comm), (a, n, at, t, b, m, u, root, comm), root)
COLLECTIVE(Alltoallv, (const void *a, const int n[], const int from[], MPI_Datatype t, void *b, const int m[],
                       const int at[], MPI_Datatype u, MPI_Comm comm), (a, n, from, t, b, m, at, u, comm), EVERYONE)
DEFERRED(Ibarrier, (MPI_Comm comm, MPI_Request *r), (comm, r))
DEFERRED(Iallgather, (EVEN, MPI_Comm comm, MPI_Request *r), (a, n, t, b, m, u, comm, r))
DEFERRED(Iallgatherv, (UNEVEN, MPI_Comm comm, MPI_Request *r), (a, n, t, b, m, at, u, comm, r))
WRAP(Ibcast, (void *b, int n, MPI_Datatype t, int root, MPI_Comm comm, MPI_Request *r), (b, n, t, root, comm, r),
     int number = enter(comm), remember(*r, comm, LEAVE, root, number, 0))
DEFERRED(Iallreduce, (REDUCTION, MPI_Comm comm, MPI_Request *r), (a, b, n, t, op, comm, r))

static void meet(MPI_Comm comm) {
  if (comm == MPI_COMM_NULL) return;
  int number = enter(comm);
  note(LEAVE, *name_of(comm), EVERYONE, number);
}

#define MAKES(name, parameters, arguments, members) \
  WRAP(name, parameters, arguments, , name_new(e, *made); meet(members))

MAKES(Comm_dup, (MPI_Comm comm, MPI_Comm *made), (comm, made), comm)
MAKES(Comm_split, (MPI_Comm comm, int colour, int order, MPI_Comm *made), (comm, colour, order, made), comm)
MAKES(Comm_split_type, (MPI_Comm comm, int type, int order, MPI_Info info, MPI_Comm *made),
      (comm, type, order, info, made), comm)
MAKES(Comm_create, (MPI_Comm comm, MPI_Group group, MPI_Comm *made), (comm, group, made), comm)
MAKES(Comm_create_group, (MPI_Comm comm, MPI_Group group, int tag, MPI_Comm *made), (comm, group, tag, made), *made)

/* With MPI 4, mpi4py and PETSc make their calls in the forms for large counts. */
#if MPI_VERSION >= 4
static int small(MPI_Count n) { if (n != (int)n) fail("a message is too long to trace"); return (int)n; }

#define LARGE(name, parameters, arguments) int MPI_##name##_c parameters { return MPI_##name arguments; }
#define LARGE_BUFFER void *b, MPI_Count n, MPI_Datatype t, int peer, int tag, MPI_Comm comm
#define LARGE_REDUCTION const void *a, void *b, MPI_Count n, MPI_Datatype t, MPI_Op op
#define LARGE_EVEN const void *a, MPI_Count n, MPI_Datatype t, void *b, MPI_Count m, MPI_Datatype u
#define SMALL_BUFFER b, small(n), t, peer, tag, comm
#define SMALL_REDUCTION a, b, small(n), t, op
#define SMALL_EVEN a, small(n), t, b, small(m), u

LARGE(Send, (const LARGE_BUFFER), (SMALL_BUFFER))
LARGE(Ssend, (const LARGE_BUFFER), (SMALL_BUFFER))
LARGE(Isend, (const LARGE_BUFFER, MPI_Request *r), (SMALL_BUFFER, r))
LARGE(Issend, (const LARGE_BUFFER, MPI_Request *r), (SMALL_BUFFER, r))
LARGE(Recv, (LARGE_BUFFER, MPI_Status *s), (SMALL_BUFFER, s))
LARGE(Irecv, (LARGE_BUFFER, MPI_Request *r), (SMALL_BUFFER, r))
LARGE(Send_init, (const LARGE_BUFFER, MPI_Request *r), (SMALL_BUFFER, r))
LARGE(Recv_init, (LARGE_BUFFER, MPI_Request *r), (SMALL_BUFFER, r))
LARGE(Sendrecv, (const void *b, MPI_Count n, MPI_Datatype t, int peer, int tag, void *b2, MPI_Count n2,
                 MPI_Datatype t2, int source, int tag2, MPI_Comm comm, MPI_Status *s),
      (b, small(n), t, peer, tag, b2, small(n2), t2, source, tag2, comm, s))
LARGE(Mrecv, (void *b, MPI_Count n, MPI_Datatype t, MPI_Message *m, MPI_Status *s), (b, small(n), t, m, s))
LARGE(Bcast, (void *b, MPI_Count n, MPI_Datatype t, int root, MPI_Comm comm), (b, small(n), t, root, comm))
LARGE(Ibcast, (void *b, MPI_Count n, MPI_Datatype t, int root, MPI_Comm comm, MPI_Request *r),
      (b, small(n), t, root, comm, r))
LARGE(Allreduce, (LARGE_REDUCTION, MPI_Comm comm), (SMALL_REDUCTION, comm))
LARGE(Iallreduce, (LARGE_REDUCTION, MPI_Comm comm, MPI_Request *r), (SMALL_REDUCTION, comm, r))
LARGE(Scan, (LARGE_REDUCTION, MPI_Comm comm), (SMALL_REDUCTION, comm))
LARGE(Exscan, (LARGE_REDUCTION, MPI_Comm comm), (SMALL_REDUCTION, comm))
LARGE(Reduce_scatter_block, (LARGE_REDUCTION, MPI_Comm comm), (SMALL_REDUCTION, comm))
LARGE(Reduce, (LARGE_REDUCTION, int root, MPI_Comm comm), (SMALL_REDUCTION, root, comm))
LARGE(Allgather, (LARGE_EVEN, MPI_Comm comm), (SMALL_EVEN, comm))
LARGE(Iallgather, (LARGE_EVEN, MPI_Comm comm, MPI_Request *r), (SMALL_EVEN, comm, r))
LARGE(Alltoall, (LARGE_EVEN, MPI_Comm comm), (SMALL_EVEN, comm))
LARGE(Gather, (LARGE_EVEN, int root, MPI_Comm comm), (SMALL_EVEN, root, comm))
LARGE(Scatter, (LARGE_EVEN, int root, MPI_Comm comm), (SMALL_EVEN, root, comm))

#define LARGE_UNEVEN const void *a, MPI_Count n, MPI_Datatype t, void *b, const MPI_Count m[], const MPI_Aint at[], MPI_Datatype u

COLLECTIVE(Allgatherv_c, (LARGE_UNEVEN, MPI_Comm comm), (a, n, t, b, m, at, u, comm), EVERYONE)
DEFERRED(Iallgatherv_c, (LARGE_UNEVEN, MPI_Comm comm, MPI_Request *r), (a, n, t, b, m, at, u, comm, r))
COLLECTIVE(Gatherv_c, (LARGE_UNEVEN, int root, MPI_Comm comm), (a, n, t, b, m, at, u, root, comm), ONLY_ROOT_WAITS)
COLLECTIVE(Scatterv_c, (const void *a, const MPI_Count n[], const MPI_Aint at[], MPI_Datatype t, void *b, MPI_Count m,
                        MPI_Datatype u, int root, MPI_Comm comm), (a, n, at, t, b, m, u, root, comm), root)
COLLECTIVE(Alltoallv_c, (const void *a, const MPI_Count n[], const MPI_Aint from[], MPI_Datatype t, void *b,
                         const MPI_Count m[], const MPI_Aint at[], MPI_Datatype u, MPI_Comm comm),
           (a, n, from, t, b, m, at, u, comm), EVERYONE)
#endif
