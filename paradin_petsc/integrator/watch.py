"""What the program has changed between steps. All ranks come to the same answer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.integrator.support import runs_code_between_steps
from paradin_petsc.levels.equation import Equation
from paradin_petsc.levels.level import Level
from paradin_petsc.parallel.capi import holds
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.plugin.accessors import Hook, accessors
from paradin_petsc.schemes.history import History


class Changes(NamedTuple):
    moved: bool  # the state, the time or the matrices
    restarted: bool
    touched: bool  # the solution was opened for writing, which makes PETSc ask for a restart
    resized: bool
    new_end: bool
    altered: bool  # the function
    runs_code: bool
    looks: bool  # at the steps
    stage_callbacks: bool
    stage_checks: bool
    failed: bool


def on_any_rank(ranks: RankGrid, *flags: object) -> list[bool]:
    """A program may give a callback to one group alone, and still all must decide alike."""
    if ranks.world.size == 1:
        return [bool(flag) for flag in flags]
    agreed = np.array([bool(flag) for flag in flags], np.intc)
    ranks.world.Allreduce(MPI.IN_PLACE, agreed, MPI.MAX)
    return [bool(flag) for flag in agreed.tolist()]


class Watch:
    def __init__(self, ranks: RankGrid, faults: Faults, equation: Equation) -> None:
        self._ranks, self._faults, self._equation = ranks, faults, equation
        self._size, self._end, self._state_number = 0.0, 0.0, -1

    def note(self, ts: PETSc.TS) -> None:
        """The TS is as we leave it."""
        self._size, self._end = ts.getTimeStep(), ts.getMaxTime()
        self._state_number = ts.getSolution().stateGet()

    def changes(self, ts: PETSc.TS, history: History, coming: Level | None, spot_check: bool) -> Changes:
        """`coming` is the next level to be handed over, on the group that solved it."""
        hooks, solution = accessors().hooks(ts), ts.getSolution()
        same = history and ts.getTime() == history.times[-1] and self._equation.is_prepared
        runs_code, altered = coming is not None and runs_code_between_steps(ts, hooks), False
        if coming is not None and not coming.equation.space.everywhere(not (spot_check or runs_code)):
            altered = not coming.tolerance.is_negligible(
                coming, coming.residual_at(coming.u) - coming.residual
            )
        changes = Changes(
            *on_any_rank(
                self._ranks,
                not (same and holds(solution, history.states[-1])),
                hooks & Hook.RESTART,
                solution.stateGet() != self._state_number,
                ts.getTimeStep() != self._size,
                ts.getMaxTime() != self._end,
                altered,
                runs_code,
                hooks & ~Hook.RESTART,
                hooks & Hook.STAGE,
                hooks & Hook.STAGE_CHECK,
                self._faults,
            )
        )
        if changes.failed:
            self._faults.agree()
        return changes
