"""Failures that are the same on every rank."""

from __future__ import annotations

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from paradin_petsc.errors import ParadinError

if TYPE_CHECKING:  # every command uses this module, and some must not start MPI
    from mpi4py import MPI


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Turn a ParadinError on any rank into the same error on all. The body must not use `comm`.

    The host is named unless it is rank 0's, since another may see other files.
    """
    message = None
    try:
        yield
    except ParadinError as error:
        message = str(error)
    messages = comm.allgather(message)
    if first := next(filter(None, messages), None):
        hosts = comm.allgather(platform.node())
        host = hosts[messages.index(first)]
        raise ParadinError(first if host == hosts[0] else f"on host {host}: {first}")
