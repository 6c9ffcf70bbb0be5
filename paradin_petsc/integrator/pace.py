"""Which steps the TS takes, by which formula, and whether each stands. Sizes that are given come first."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from paradin_petsc.integrator.client import Memory
from paradin_petsc.integrator.settings import Settings
from paradin_petsc.integrator.timeline import Timeline, least_step
from paradin_petsc.integrator.watch import on_any_rank
from paradin_petsc.levels.acceptance import Tolerance
from paradin_petsc.levels.equation import Equation
from paradin_petsc.levels.tolerances import SolverTolerance
from paradin_petsc.newton.guesses import EXTRAPOLATED_LEVELS
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.schemes.formulas import Sizes, Step
from paradin_petsc.schemes.history import History

COINCIDENT = 1e-3  # of a step: levels this close would magnify their rounding
HORIZON = (100, 1_000_000)  # the fewest and the most steps that an error is taken to have for growing


class Pace:
    """A scheme of the table, with the sizes that the program or its adaptor gives."""

    may_skip = True  # whether a step can stand without being looked at

    def __init__(
        self, ts: PETSc.TS, ranks: RankGrid, equation: Equation, settings: Settings, given: Sizes | None
    ) -> None:
        self._ranks, self._equation, self._given, self._scheme = ranks, equation, given, settings.fixed_scheme
        self._timeline, self._usual_size = Timeline(ts, given), 0.0
        self._solver_tolerance = SolverTolerance()
        self.tolerance: Tolerance = self._solver_tolerance
        self.kept_levels = max(EXTRAPOLATED_LEVELS, self._scheme.depth + 1)
        self.name, self.degree = self._scheme.name, 1
        self.hopeless = ""  # why a rejected step is not worth trying again
        self.doubt = ""  # what in the equation is likely to make steps fail
        self.remark = ""  # what the program should know of a step that stood

    def resume(self, ts: PETSc.TS, memory: Memory) -> None:
        """The state or the time is new to us."""
        self._usual_size = 0.0
        options, given = PETSc.Options(ts.getOptionsPrefix()), self._equation.snes.getTolerances()
        names = ("snes_rtol", "snes_atol", "snes_stol")
        self._solver_tolerance.set(
            *(options.getReal(name, tol) for name, tol in zip(names, given, strict=False))
        )

    def memory(self, history: History, next_size: float = 0.0) -> Memory:
        count = max(2, self._scheme.depth)
        return Memory(history.times[-count:], tuple(history.states[-count:]))

    def look_ahead(self, ts: PETSc.TS, resized: bool) -> None:
        """Before a window. `resized` says that the program has set the step size."""
        self._timeline, number, self.hopeless = Timeline(ts, self._given), ts.getStepNumber(), ""
        if given := self._timeline.given_size(number, ts.getTime()):
            ts.setTimeStep(given)
        size, time = ts.getTimeStep(), ts.getTime()
        self._usual_size = max(self._usual_size, size)
        if (left := self._timeline.left(time)) + least_step(time) < size:  # the end has moved
            ts.setTimeStep(left)
        if size > 0:
            self._solver_tolerance.steps_ahead = min(HORIZON[1], max(HORIZON[0], number, self.steps_left(ts)))

    @property
    def has_stops(self) -> bool:
        return bool(self._timeline.stops)

    def steps_left(self, ts: PETSc.TS) -> float:
        return self._timeline.steps_left(ts.getStepNumber(), ts.getTime(), ts.getTimeStep())

    def coming_sizes(self, ts: PETSc.TS) -> Iterator[float]:
        return self._timeline.sizes(ts.getStepNumber(), ts.getTime(), ts.getTimeStep(), self._usual_size)

    def split(self, history: History, size: float, between_windows: bool) -> tuple[History, list[float]]:
        """The levels to go on from, and the parts of the TS's next step. It sees only the last part's end."""
        if between_windows and self._scheme.depth > 1:
            history = history.spaced(size * COINCIDENT)
        return history, [size]

    def step(self, time: float, sizes: Sizes) -> Step:
        return Step(time, sizes[0], self._scheme.formula(sizes))

    def not_solved(self, ts: PETSc.TS, history: History, size: float, rejections: int) -> None:
        """PETSc has shrunk the step."""

    def after_jump(self, ts: PETSc.TS, history: History, size: float, faults: Faults) -> History | None:
        """A new start for a rejected step of `size`, if constraints make the state jump at its beginning."""
        return None

    def examine(self, ts: PETSc.TS, history: History, size: float, rejections: int, faults: Faults) -> None:
        """Look for what in the equation has caused the rejection of a step of `size`."""

    def cross_sliver(self, ts: PETSc.TS, history: History) -> History | None:
        """Move the TS on with no step, if its next stop is only a rounding away."""
        return None

    def _ask_adaptor(self, ts: PETSc.TS, history: History, rejections: int) -> tuple[bool, float]:
        """As PETSc's steppers do, with the new state in place and the time not yet advanced."""
        following, accepted = ctypes.c_double(size := ts.getTimeStep()), ctypes.c_int(not rejections)
        capi.assign(ts.getSolution(), history.states[-1])
        answers = ctypes.byref(following), ctypes.byref(accepted)
        adapt = capi.pointer("TSGetAdapt", ts)
        try:
            capi.call("TSAdaptChoose", adapt, ts, size, None, *answers)
        except PETSc.Error:
            if capi.type_name(adapt) != "history":
                raise
            following.value, accepted.value = 0, 1
        if not following.value and history.times[-1] < ts.getMaxTime():  # the steps of a replay have run out
            # Such a replay has left its track, and its last size may be any. Only a last step keeps that.
            ending = history.times[-1] + size >= ts.getMaxTime()
            capi.call("TSAdaptSetType", adapt, b"none" if ending else b"basic")
            following.value = self._timeline.fitted(history.times[-1], size)
        return not on_any_rank(self._ranks, not accepted.value)[0], following.value

    def advance(
        self, ts: PETSc.TS, history: History, step: Step, state: np.ndarray, last: bool, rejections: int
    ) -> History | None:
        """Move the TS on and give the history with `state`, or give the TS a size to try instead.

        `last` says that no more levels wait. After a rejection, the caller puts the solution back.
        """
        history = history.then(ts.getTime() + ts.getTimeStep(), state)
        accepted, following = self._ask_adaptor(ts, history, rejections)
        if accepted:
            following = self._timeline.given_size(ts.getStepNumber() + 1, history.times[-1]) or following
            ts.setTime(history.times[-1])
            self.degree = step.formula.degree
        ts.setTimeStep(following)
        return history if accepted else None
