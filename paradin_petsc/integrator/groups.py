"""Finds the other copies of a TS, one on each time group."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.client import client_of
from paradin_petsc.parallel.communicators import RankGrid, join
from paradin_petsc.parallel.faults import notice
from paradin_petsc.parallel.options import option_text

_USE_PETSC_WORLD = "create them on PETSC_COMM_WORLD, or run a Python script by `paradin exec --split-world`"


def find_ranks(ts: PETSc.TS) -> RankGrid:
    space, world = ts.comm.tompi4py(), MPI.COMM_WORLD
    for name, part in (("solution Vec", ts.getSolution()), ("DM", ts.getDM())):
        if MPI.Comm.Compare(space, part.comm.tompi4py()) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ParadinError(
                f"the {name} is on a communicator of {part.comm.size} ranks, such as MPI_COMM_WORLD, and "
                f"the TS on one of {space.size}: {_USE_PETSC_WORLD}"
            )
    if (time := client_of(ts).time_comm) is not None:
        joined = join(time, space)
        ranks = RankGrid(joined, space.size)
        joined.Free()
        return ranks
    asked = option_text("paradin_time_ranks")
    if asked not in (None, "1"):
        group = PETSc.COMM_WORLD.tompi4py()
        if group.size == world.size:
            raise ParadinError(
                f"-paradin_time_ranks {asked} came too late to split the ranks: "
                "give it on the command line, with "
                "-dll_append $(paradin plugin), under `paradin exec`, or after `import paradin_petsc`"
            )
        if MPI.Comm.Compare(space, group) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ParadinError(
                "-paradin_time_ranks needs a TS on PETSC_COMM_WORLD, and this one is on another "
                f"communicator: {_USE_PETSC_WORLD}"
            )
        return RankGrid(world, space.size)
    if asked is None and space.size > 1:
        notice(
            space, f"all {space.size} ranks work in space; -paradin_time_ranks T makes T groups work in time"
        )
    return RankGrid(space, space.size)


def require_same(ranks: RankGrid, what: str, values: list[float]) -> None:
    """The time groups must all be running the same program on the same data."""
    finite = [value if math.isfinite(value) else 0.0 for value in values]
    bounds = np.array([finite, [-value for value in finite]])
    ranks.time.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    same = all(math.isclose(high, -low, rel_tol=1e-10) for high, low in bounds.T.tolist())
    if not ranks.space.allreduce(same, MPI.LAND):
        raise ParadinError(
            f"the time groups differ in {what}: each must set up the same problem, "
            "whatever its rank in MPI_COMM_WORLD"
        )
