"""The program as all time groups see it: its copies, its function, and what it changes between steps."""

from __future__ import annotations

import ctypes
import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.client import client_of
from paradin_petsc.lanes.build import agreed_kernel
from paradin_petsc.lanes.passes import passes_for
from paradin_petsc.levels.second_order import equation_of
from paradin_petsc.levels.space import Space
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.communicators import RankGrid, join
from paradin_petsc.parallel.faults import Faults, notice
from paradin_petsc.parallel.options import option_text
from paradin_petsc.plugin.accessors import Hook, accessors
from paradin_petsc.plugin.worlds import current_split
from paradin_petsc.schemes.history import History

_USE_PETSC_WORLD = "create them on PETSC_COMM_WORLD, or run a Python script by `paradin exec --split-world`"


class Changes(NamedTuple):
    """Says what the program has done since the last step, and what it does around the next, on any rank."""

    moved: bool  # the state, the time or the matrices
    restarted: bool
    hides_restart: bool  # PETSc asks for one after every step, as the solution is opened for writing
    resized: bool
    new_end: bool
    altered: bool  # the function
    runs_code: bool
    looks: bool  # at the steps
    stage_callbacks: bool
    stage_checks: bool
    failed: bool


def _find_ranks(ts: PETSc.TS) -> RankGrid:
    space = ts.comm.tompi4py()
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
        split = current_split()
        if split is None:
            raise ParadinError(
                f"-paradin_time_ranks {asked} came too late to split the ranks: give it on the command line, "
                "with -dll_append $(paradin plugin), under `paradin exec`, or after `import paradin_petsc`"
            )
        if MPI.Comm.Compare(space, group) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ParadinError(
                "-paradin_time_ranks needs a TS on PETSC_COMM_WORLD, and this one is on another "
                f"communicator: {_USE_PETSC_WORLD}"
            )
        return RankGrid(split.world, space.size)
    if asked is None and space.size > 1:
        notice(
            space, f"all {space.size} ranks work in space; -paradin_time_ranks T makes T groups work in time"
        )
    return RankGrid(space, space.size)


def time_group_of(ts: PETSc.TS) -> int:
    """Tells which it is going to be, before the groups have met."""
    if (time := client_of(ts).time_comm) is not None:
        return int(time.rank)
    split = current_split()
    return split.group if split else 0


def schedule_of(ts: PETSc.TS) -> tuple[float, int, bool, list[float]]:
    """Reads the numbers that make a `Timeline`."""
    matches = capi.get("TSGetExactFinalTime", ctypes.c_int, ts) == PETSc.TS.ExactFinalTime.MATCHSTEP
    count = capi.Int()
    times = ctypes.POINTER(ctypes.c_double)()
    getter = "TSGetEvaluationTimes" if capi.has("TSGetEvaluationTimes") else "TSGetTimeSpan"
    capi.call(getter, ts, ctypes.byref(count), ctypes.byref(times))
    return ts.getMaxTime(), ts.getMaxSteps(), matches, times[: count.value] if times else []


def runs_code_between_steps(ts: PETSc.TS) -> bool:
    """Such code could change the function's parameters."""
    if accessors().hooks(ts) & (Hook.MONITOR | Hook.BETWEEN_STEPS):
        return True
    if capi.has("TSGetRunSteps") and capi.get("TSGetRunSteps", capi.Int, ts) < np.iinfo(PETSc.IntType).max:
        return True
    # TSSolve numbers the DM's output before each step. A program's own loop over TSStep does not.
    number = capi.Int()
    capi.call("DMGetOutputSequenceNumber", ts.getDM(), ctypes.byref(number), None)
    return bool(number.value != ts.getStepNumber())


class Program:
    """Links the copies of a TS, one on each time group. `say` gives a notice once."""

    def __init__(self, ts: PETSc.TS, chose_solver: bool) -> None:
        self.client = client_of(ts)
        self.ranks = _find_ranks(ts)
        self.chose_solver = chose_solver
        self.equation, self.faults = equation_of(ts, Space(self.ranks.space)), Faults(self.ranks)
        self.kernel = agreed_kernel(self.ranks.world)
        self.passes = passes_for(self.kernel, self.equation.x.getLocalSize())
        self.say = cache(partial(notice, self.ranks.world))
        self._size = 0.0
        self._end = 0.0
        self._state_number = -1
        self._was_opened = False

    def require_same(self, what: str, *values: float) -> None:
        """The time groups must all be running the same program on the same data."""
        finite = [float(value) if math.isfinite(value) else 0.0 for value in values]
        bounds = np.array([finite, [-value for value in finite]])
        self.ranks.time.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        if self.ranks.on_any_rank(not np.allclose(bounds[0], -bounds[1], 1e-10, 0))[0]:
            raise ParadinError(
                f"the time groups differ in {what}: each must set up the same problem, "
                "whatever its rank in MPI_COMM_WORLD"
            )

    def note(self, ts: PETSc.TS) -> None:
        """Remembers how a step leaves the TS."""
        self._size = ts.getTimeStep()
        self._end = ts.getMaxTime()
        self._state_number = ts.getSolution().stateGet()

    def changes(self, ts: PETSc.TS, history: History, altered: bool, runs_code: bool) -> Changes:
        """Compares the TS with `history` and the last note. One reduction also spreads the two flags."""
        hooks = accessors().hooks(ts)
        solution = ts.getSolution()
        same = history and ts.getTime() == history.times[-1] and self.equation.is_prepared
        moved, restart, opened, *rest = self.ranks.on_any_rank(
            not (same and capi.holds(solution, history.states[-1])),
            hooks & Hook.RESTART,
            solution.stateGet() != self._state_number,
            ts.getTimeStep() != self._size,
            ts.getMaxTime() != self._end,
            altered,
            runs_code,
            hooks & ~Hook.RESTART,
            hooks & Hook.STAGE,
            hooks & Hook.STAGE_CHECK,
            self.faults,
        )
        hidden = restart and opened and self._was_opened
        self._was_opened = restart and opened
        changes = Changes(moved, restart and not hidden, hidden, *rest)
        if changes.failed:
            self.faults.agree()
        return changes

    def reads_solution(self, ts: PETSc.TS, or_number: bool) -> bool:
        """Finds whether the function reads the TS's solution, or else its step number. Collective."""
        solution = ts.getSolution()
        time = ts.getTime()
        size = ts.getTimeStep()
        number = ts.getStepNumber()
        state = capi.values_of(solution)
        ramp = np.linspace(1, 2, len(state))
        function = partial(self.equation.residual, time + size, state, ramp)
        sample = partial(self.faults.attempt, "function", time + size, function)
        plain = sample()
        capi.assign(solution, 1.25 * state + np.abs(state).max(initial=0) / 8)
        ts.setStepNumber(number + or_number)
        at_other_state = sample()
        ts.setStepNumber(number)
        capi.assign(solution, state)
        self.faults.agree()
        assert plain is not None and at_other_state is not None
        if not self.ranks.on_any_rank(not np.isfinite(plain).all())[0]:
            self.require_same("their function", np.abs(plain) @ ramp)
        return self.ranks.on_any_rank((np.abs(at_other_state - plain) > 1e-9 * np.abs(plain)).any())[0]

    def destroy(self) -> None:
        self.equation.destroy()
        self.ranks.destroy()
