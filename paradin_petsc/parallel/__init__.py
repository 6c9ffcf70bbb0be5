"""Time x space communicators, level ownership, and what ranks must agree on."""

from paradin_petsc.parallel.communicators import split_communicator

__all__ = ["split_communicator"]
