/* Records what the common MPI calls return, and plays it back to a second run.
 *
 * Ranks that share a core take turns at every message, and each turn starts with cold caches. That cost
 * belongs to the waiting, but a clock sees it as work. Under playback no rank waits for a message, so
 * they run one after another, each doing the same work on the same data as on a core of its own.
 * Only contiguous types are taped.
 */
#include <mpi.h>

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>

static int tracing;
static void fail(const char *message);

static char *tape;
static size_t tape_used, tape_size;
static int playing, untaped, lock;

#define PLAYS (tracing && playing)

static void tape_bytes(void *data, size_t size) {
  if (tape_used + size > tape_size) {
    if (playing) fail("the second run asks for more than the first");
    if (!(tape = realloc(tape, tape_size = 2 * (tape_used + size)))) fail("out of memory");
  }
  if (size) playing ? memcpy(data, tape + tape_used, size) : memcpy(tape + tape_used, data, size);
  tape_used += size;
}

/* Copies a result to the tape, or from it. Its size goes first, to catch runs that differ. */
static int taped(int result, void *data, int count, MPI_Datatype type) {
  int each;
  if (!tracing) return result;
  PMPI_Type_size(type, &each);
  size_t size = (size_t)count * each, recorded = size;
  tape_bytes(&recorded, sizeof recorded);
  if (recorded != size) fail("the second run differs from the first");
  tape_bytes(data, size);
  return result;
}

static int taped_status(int result, MPI_Status *s) {
  return s == MPI_STATUS_IGNORE ? result : taped(result, s, sizeof *s, MPI_BYTE);
}

static int taped_message(int result, void *data, MPI_Datatype type, MPI_Status *s) {
  int count;
  taped_status(result, s);
  PMPI_Get_count(s, type, &count);
  return taped(result, data, count, type);
}

static int taped_mrecv(void *b, int n, MPI_Datatype t, MPI_Message *m, MPI_Status *s) {
  MPI_Status own;
  if (s == MPI_STATUS_IGNORE) s = &own;
  return taped_message(PLAYS ? MPI_SUCCESS : PMPI_Mrecv(b, n, t, m, s), b, t, s);
}

/* A rank keeps its turn until it makes a call that is not played back. */
static void turn(const char *call, int action) {
  if (PLAYS && !strstr(" Send Isend Recv Probe Mprobe Mrecv Bcast Allreduce Wait Waitall ", call)) flock(lock, action);
}

void trace_end_turn(void) { if (playing) flock(lock, LOCK_UN); }

int trace_play(const char *path, const char *folder) {
  if ((lock = open(folder, O_RDONLY)) < 0) return 1;
  FILE *file = fopen(path, "rb");
  if (!file || fseek(file, 0, SEEK_END) || !(tape = malloc((tape_size = ftell(file)) + 1))) return 1;
  rewind(file);
  playing = 1;
  return (fread(tape, 1, tape_size, file) != tape_size) | fclose(file);
}

/* Writes nothing if the run has used a kind of message that cannot be played back. */
int trace_save_tape(const char *path) {
  if (untaped) return 0;
  FILE *file = fopen(path, "wb");
  return !file || (fwrite(tape, 1, tape_used, file) != tape_used) | fclose(file);
}

#define LIVE(call) (PLAYS ? MPI_SUCCESS : call)
#define PMPI_Send(...) LIVE(PMPI_Send(__VA_ARGS__))
#define PMPI_Isend(b, n, t, peer, tag, comm, r) (*r = MPI_REQUEST_NULL, LIVE(PMPI_Isend(b, n, t, peer, tag, comm, r)))
#define PMPI_Recv(b, n, t, peer, tag, comm, s) taped_message(LIVE(PMPI_Recv(b, n, t, peer, tag, comm, s)), b, t, s)
#define PMPI_Probe(peer, tag, comm, s) taped_status(LIVE(PMPI_Probe(peer, tag, comm, s)), s)
#define PMPI_Mprobe(peer, tag, comm, m, s) taped_status(LIVE(PMPI_Mprobe(peer, tag, comm, m, s)), s)
#define PMPI_Mrecv taped_mrecv
#define PMPI_Bcast(b, n, t, root, comm) taped(LIVE(PMPI_Bcast(b, n, t, root, comm)), b, n, t)
#define PMPI_Allreduce(a, b, n, t, op, comm) taped(LIVE(PMPI_Allreduce(a, b, n, t, op, comm)), b, n, t)

#define UNTAPED(call) (untaped |= tracing, call)
#define PMPI_Ssend(...) UNTAPED(PMPI_Ssend(__VA_ARGS__))
#define PMPI_Issend(...) UNTAPED(PMPI_Issend(__VA_ARGS__))
#define PMPI_Irecv(...) UNTAPED(PMPI_Irecv(__VA_ARGS__))
#define PMPI_Send_init(...) UNTAPED(PMPI_Send_init(__VA_ARGS__))
#define PMPI_Recv_init(...) UNTAPED(PMPI_Recv_init(__VA_ARGS__))
#define PMPI_Sendrecv(...) UNTAPED(PMPI_Sendrecv(__VA_ARGS__))
#define PMPI_Iallreduce(...) UNTAPED(PMPI_Iallreduce(__VA_ARGS__))
#define PMPI_Iallgather(...) UNTAPED(PMPI_Iallgather(__VA_ARGS__))
#define PMPI_Ibcast(...) UNTAPED(PMPI_Ibcast(__VA_ARGS__))
#define PMPI_Ibarrier(...) UNTAPED(PMPI_Ibarrier(__VA_ARGS__))
#define PMPI_Iprobe(...) UNTAPED(PMPI_Iprobe(__VA_ARGS__))
#define PMPI_Improbe(...) UNTAPED(PMPI_Improbe(__VA_ARGS__))

#define TURN turn
#include "paradin_build.h" /* the text of the package's trace.c, whose calls the macros above replace */

void trace_start(void) { tracing = 1; count = 0; resume_clock(0); }
