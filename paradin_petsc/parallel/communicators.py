"""The grid of ranks: time groups, each made of the ranks that share a level.

Python collects an object at a different moment on each rank, so no communicator may end with one. Ours are
lent from a pool, and PETSc's inner duplicates, which it frees with their last object, are held.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError

Members = tuple[int, ...]  # the ranks of a communicator, as MPI_COMM_WORLD numbers them
# MPI has room for few communicators, and a program may make a new one for each solve.
MOST_HELD = 16

# Called with the communicator of each new grid: a moment when all its ranks are known to be together.
before_each_grid: list[Callable[[MPI.Intracomm], None]] = []
_pool: list[_Loan] = []
_held: dict[Members, list[PETSc.Comm]] = defaultdict(list)


def split_communicator(comm: MPI.Intracomm, time_ranks: int) -> tuple[MPI.Intracomm, MPI.Intracomm]:
    """Split `comm` into `time_ranks` groups of consecutive ranks; return (time, space) communicators."""
    if time_ranks < 1 or comm.size % time_ranks:
        raise ParadinError(
            f"-paradin_time_ranks {time_ranks} does not divide the {comm.size} ranks: choose a divisor"
        )
    group, place = divmod(comm.rank, comm.size // time_ranks)
    return MPI.Intracomm(comm.Split(place, group)), MPI.Intracomm(comm.Split(group, place))


def subset(comm: MPI.Intracomm, ranks: list[int], tag: int = 0) -> MPI.Intracomm:
    """A communicator of `ranks`, in that order. Only they call this."""
    everyone = comm.Get_group()
    members = everyone.Incl(ranks)
    made = comm.Create_group(members, tag)
    members.Free()
    everyone.Free()
    return MPI.Intracomm(made)


def join(time: MPI.Intracomm, space: MPI.Intracomm) -> MPI.Intracomm:
    """The inverse of `split_communicator`."""
    ranks = [rank for group in time.allgather(members_of(space)) for rank in group]
    lowest, negated_highest = _least(space, [time.rank, -time.rank])
    if not _least(space, [len(set(ranks)) == time.size * space.size and lowest == -negated_highest])[0]:
        raise ParadinError(
            "the time communicator must link one rank of each copy of the TS, in the same order "
            "on all its ranks; paradin_petsc.split_communicator makes such a pair"
        )
    return subset(MPI.COMM_WORLD, ranks)


def members_of(comm: MPI.Intracomm) -> Members:
    group, everyone = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    members = tuple(MPI.Group.Translate_ranks(group, range(comm.size), everyone))
    group.Free()
    everyone.Free()
    return members


def _least(comm: MPI.Intracomm, values: Sequence[int]) -> list[int]:
    least = np.array(values, np.intc)
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    return list(least)


def true_everywhere(comm: MPI.Intracomm, flags: Sequence[bool]) -> list[int]:
    """The positions of the flags that every rank has set. Collective."""
    return [i for i, flag in enumerate(_least(comm, flags)) if flag] if flags else []


def hold(inner: PETSc.Comm) -> None:
    """Keep the communicator of a program's object. Collective.

    Or a Vec that we drop could be its last user, and only some ranks would duplicate it for the next object.
    """
    comm = inner.tompi4py()
    held = _held[members_of(comm)]
    known = [i for i, other in enumerate(held) if other.tompi4py() == comm]
    held.append(held.pop(known[0]) if known else inner.duplicate())
    if len(held) > MOST_HELD:
        held.pop(0).destroy()


class _Loan:
    """The communicators of one grid at a time."""

    def __init__(self, comm: MPI.Intracomm, members: Members, space_ranks: int) -> None:
        self.shape = members, space_ranks
        self.borrower: object = None
        world = comm.Dup()
        self.comms = (world, *split_communicator(world, comm.size // space_ranks))
        self.inner = [PETSc.Comm(outer).duplicate() for outer in self.comms]

    def is_free(self) -> bool:
        if self.comms[0].size == 1:
            return True  # a rank alone has no messages that could cross, so its grids share
        return self.borrower is None and not any(comm.Iprobe() for comm in self.comms)


def _borrow(comm: MPI.Intracomm, space_ranks: int) -> _Loan:
    members = members_of(comm)
    fitting = [loan for loan in _pool if loan.shape == (members, space_ranks)]
    if free := true_everywhere(comm, [loan.is_free() for loan in fitting]):
        return fitting[free[0]]
    _pool.append(_Loan(comm, members, space_ranks))
    return _pool[-1]


class RankGrid:
    """Private communicators over `comm`: `time` links the groups, `space` is this rank's group."""

    def __init__(self, comm: MPI.Intracomm, space_ranks: int) -> None:
        for prepare in before_each_grid:
            prepare(comm)
        self._loan = _borrow(comm, space_ranks)
        self._loan.borrower = self
        self.world, self.time, self.space = self._loan.comms
        self.groups: int = self.time.size
        self.group: int = self.time.rank
        self.space_ranks = space_ranks

    def on_any_rank(self, *flags: object) -> list[bool]:
        """Tells for each flag whether some rank has it, so that all decide alike. Collective."""
        if self.world.size == 1:
            return [bool(flag) for flag in flags]
        agreed = np.array([bool(flag) for flag in flags], np.intc)
        self.world.Allreduce(MPI.IN_PLACE, agreed, MPI.MAX)
        return [bool(flag) for flag in agreed.tolist()]

    def destroy(self) -> None:
        """Give the communicators back, with no message left on them. Not collective."""
        if self._loan.borrower is self:
            self._loan.borrower = None


def free_communicators() -> None:
    """At the end of PETSc's run, when Python has no garbage left. Collective."""
    for loan in _pool:
        for inner, outer in zip(loan.inner, loan.comms, strict=True):
            PETSc.garbage_cleanup(inner)
            inner.destroy()
            outer.Free()
    for held in _held.values():
        for inner in held:
            PETSc.garbage_cleanup(inner)
            inner.destroy()
    _pool.clear()
    _held.clear()
