"""Equations on uniform grids, written as ordinary PETSc TS clients.

Describing a problem needs no PETSc; it is first imported by `build_problem`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from .builtin import builtin_spec
from .spec import ProblemSpec

if TYPE_CHECKING:
    from mpi4py import MPI

    from .problem import Problem

__all__ = ["ProblemSpec", "build_problem", "builtin_spec"]


def build_problem(spec: ProblemSpec, space_comm: MPI.Comm) -> Problem:
    """Discretize `spec`, split into slabs over the ranks of `space_comm`. Collective."""
    from .problem import Problem

    return Problem(spec, space_comm)
