"""Failures that are the same on every rank."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from paradin_petsc.errors import ParadinError

if TYPE_CHECKING:  # every command uses this module, and some must not start MPI
    from mpi4py import MPI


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
