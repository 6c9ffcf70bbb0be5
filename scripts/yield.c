/* Preloaded by scripts/test-newest. MPICH polls without yielding, so with more ranks than cores every message
   would wait for a time slice of the scheduler. */
#include <dlfcn.h>
#include <sched.h>

unsigned ucp_worker_progress(void *worker)
{
  static unsigned (*progress)(void *);
  unsigned events;

  if (!progress) *(void **)&progress = dlsym(dlopen("libucp.so.0", RTLD_LAZY), "ucp_worker_progress");
  events = progress(worker);
  if (!events) sched_yield();
  return events;
}
