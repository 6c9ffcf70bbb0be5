"""Failures on one rank become the same failure on all ranks."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from paradin_petsc.errors import ParadinError, abort_job, explain, root_cause
from paradin_petsc.parallel.communicators import RankGrid

# How long a failed rank waits for the ranks that it shares a level with.
PATIENCE_SECONDS = 10.0
ZERO_PIVOT_REASON, OTHER_REASON = 2, 4  # PCFailedReason

Result = TypeVar("Result")


class Breakdown(ParadinError):
    """The numbers failed (a zero pivot, a NaN). PETSc reports this as a failed reason, not an error."""


class BadRightHandSide(Breakdown):
    """A NaN came in, most often from a failure elsewhere."""


def notice(comm: MPI.Intracomm, message: str) -> None:
    if comm.rank == 0:
        print(f"paradin: {message}\n", end="", file=sys.stderr, flush=True)  # one write keeps the line whole


class Faults:
    """Holds this rank's first failure while it keeps up its part in the messages, until `agree`.

    `with faults.at("time level", 3): ...` records an exception instead of raising it.
    """

    def __init__(self, ranks: RankGrid) -> None:
        self.ranks = ranks
        self._first: tuple[tuple[int, float], type[BaseException], str | int] | None = None
        self._place: tuple[str, float | None] = ("", None)
        self._cause: BaseException | None = None
        self._group_failed = False
        self.stage = 0  # a failure at a later stage may only follow from one at an earlier stage

    def __bool__(self) -> bool:
        return self._first is not None

    def at(self, place: str, position: float | None = None) -> Faults:
        self._place = (place, position)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> bool:
        if not isinstance(error, Exception | SystemExit):
            return False
        if self._first is None and isinstance(leaving := root_cause(error), SystemExit):
            # The program would have left on every group, had each come to this level.
            status = leaving.code if isinstance(leaving.code, int) else str(leaving.code or "") or 0
            self._first = ((self.stage, self._place[1] or 0), SystemExit, status)
        if self._first is None:
            place, position = self._place
            where = place if position is None else f"{place} {position:.10g}"
            category = type(error) if isinstance(error, ParadinError) else ParadinError
            order = (self.stage, position or 0)
            self._first = (order, category, f"{where}: {explain(error)}" if where else explain(error))
            self._cause = None if isinstance(error, ParadinError) else error
        return True

    def attempt(self, what: str, time: float, work: Callable[[], Result]) -> Result | None:
        """Call into the program. None on all ranks of this group, once it has failed on one."""
        if self._group_failed:
            return None
        result = None
        with self.at(f"the {what} failed on time group {self.ranks.group} at t =", time):
            result = work()
        self._group_failed = self.in_group()
        return None if self._group_failed else result

    def in_group(self) -> bool:
        """Whether any rank of this time group has failed. Collective over the group."""
        if self.ranks.space_ranks == 1:
            return bool(self)
        failed = np.array([bool(self)], dtype=np.intc)
        request = self.ranks.space.Iallreduce(MPI.IN_PLACE, failed, MPI.MAX)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while self._first is not None and not request.Test():
            if time.monotonic() > deadline:
                # The others wait inside a collective call that this rank left, so only an abort ends them.
                _, kind, cause = self._first
                notice(
                    MPI.COMM_SELF,
                    f"one rank called sys.exit({cause!r})" if kind is SystemExit else str(cause),
                )
                abort_job(MPI.COMM_WORLD, 1)
        request.Wait()
        return bool(failed[0])

    def forget(self) -> None:
        """Drops this rank's failure, which its whole group must have heard of."""
        self._first = self._cause = None
        self._group_failed = False

    def agree(self) -> None:
        """Raise the earliest failure on every rank. Collective."""
        failed = np.array([bool(self)], dtype=np.intc)
        self.ranks.world.Allreduce(MPI.IN_PLACE, failed, MPI.MAX)
        if not failed[0]:
            return
        self._group_failed = False
        mine, cause, self._first, self._cause = self._first, self._cause, None, None
        found = [fault for fault in self.ranks.world.allgather(mine) if fault]
        # A failure leaves NaNs behind it, so it outranks the breakdowns that follow.
        _, category, message = min(
            found,
            key=lambda fault: (issubclass(fault[1], Breakdown), fault[1] is BadRightHandSide, fault[0]),
        )
        raise category(message) from cause
