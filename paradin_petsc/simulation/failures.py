"""Failures as one line, and the same on every rank."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.failure import root_cause

if TYPE_CHECKING:  # every command uses this module, and some must not start MPI
    from mpi4py import MPI


def explain(error: BaseException) -> str:
    """The cause of an exception in one line."""
    cause = root_cause(error)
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
