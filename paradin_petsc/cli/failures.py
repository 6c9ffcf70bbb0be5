"""Failures as one line, printed once, with no rank left waiting."""

import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from paradin_petsc.errors import ParadinError

PATIENCE_SECONDS = 5.0
"""How long a failed rank waits for the others before it ends the job."""


def unwrapped(error: BaseException) -> BaseException:
    """The exception that a callback raised: newer petsc4py wraps it in a PETSc.Error."""
    while hasattr(error, "ierr") and error.__cause__ is not None:
        error = error.__cause__
    return error


def explain(error: BaseException) -> str:
    """The cause of an exception in one line."""
    cause = unwrapped(error)
    if isinstance(cause, ParadinError):
        return str(cause)
    if isinstance(cause, MemoryError):
        return "out of memory; use a smaller grid or window, or more nodes"
    if hasattr(cause, "ierr"):  # its text lists the calls, the kind of error, then the particulars
        lines = [line.split("] ", 1)[-1] for line in str(cause).splitlines()[1:]]
        if said := [line for line in lines if "() at " not in line]:
            return "PETSc: " + " ".join(" ".join(said[1:] or said).split())
    return f"{type(cause).__name__}: {' '.join(str(cause).split())} (PARADIN_TRACEBACK=1 shows where)"


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Turn a ParadinError on any rank into the same error on all. The body must not use `comm`."""
    message = None
    try:
        yield
    except ParadinError as error:
        message = str(error)
    first = next(filter(None, comm.allgather(message)), None)
    if first:
        raise ParadinError(first)


def conclude(comm: MPI.Comm, error: BaseException | None) -> bool:
    """Meet the other ranks at the end of a command and print the first failure. True if there was none.

    `comm` must be used for nothing else: a rank may fail alone while the others sit in a collective.
    """
    message = None if error is None else explain(error)
    if error is not None and os.environ.get("PARADIN_TRACEBACK"):
        traceback.print_exception(error)
    # Staggered by rank, so that one of several failed ranks speaks and its abort silences the rest.
    deadline = time.monotonic() + PATIENCE_SECONDS + min(0.5 * comm.rank, 20.0)
    meeting = comm.Ibarrier()
    while not meeting.Test():
        if message and time.monotonic() > deadline:
            print(f"paradin: rank {comm.rank}: {message}", file=sys.stderr, flush=True)
            comm.Abort(1)
        time.sleep(0.001)
    first = next(filter(None, comm.allgather(message)), None)
    if first and comm.rank == 0:
        print(f"paradin: {first}", file=sys.stderr, flush=True)
    comm.Barrier()  # mpiexec ends the job when the first rank exits with a failure
    return first is None
