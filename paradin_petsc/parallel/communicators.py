"""The grid of ranks: time groups, each made of the ranks that share a level."""

from __future__ import annotations

from functools import cache

from mpi4py import MPI

from paradin_petsc.errors import ParadinError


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
    groups = time.allgather(space.allgather(MPI.COMM_WORLD.rank))
    ranks = [rank for group in groups for rank in group]
    consistent = len(set(ranks)) == len(ranks) == time.size * space.size
    if not space.allreduce(consistent and len(set(space.allgather(time.rank))) == 1, MPI.LAND):
        raise ParadinError(
            "the time communicator must link one rank of each copy of the TS, in the same order "
            "on all its ranks; paradin_petsc.split_communicator makes such a pair"
        )
    return subset(MPI.COMM_WORLD, ranks)


@cache
def _alone() -> MPI.Intracomm:
    """Never freed: Python may collect a one-rank solver while mpi4py holds a lock that Free needs."""
    return MPI.COMM_SELF.Dup()


class RankGrid:
    """Private communicators over `comm`: `time` links the groups, `space` is this rank's group."""

    def __init__(self, comm: MPI.Intracomm, space_ranks: int) -> None:
        if comm.size == 1:
            self.world = self.time = self.space = _alone()
        else:
            self.world = comm.Dup()
            self.time, self.space = split_communicator(self.world, comm.size // space_ranks)
        self.groups: int = self.time.size
        self.group: int = self.time.rank
        self.space_ranks = space_ranks

    def destroy(self) -> None:
        if self.world.size > 1:
            for comm in (self.space, self.time, self.world):
                comm.Free()
