"""The stepper of generalized alpha, for equations of first and second order."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import takewhile

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.client import Memory
from paradin_petsc.integrator.controller import Policy
from paradin_petsc.integrator.fixed import FixedStepper
from paradin_petsc.integrator.options import FAMILY, TSOptions
from paradin_petsc.integrator.program import Changes, Program
from paradin_petsc.integrator.stepper import Attempt
from paradin_petsc.levels.operator import SAME_SHIFT
from paradin_petsc.levels.second_order import SecondOrderTolerance
from paradin_petsc.levels.tolerances import Tolerance
from paradin_petsc.newton.guesses import COARSE_GUESSES
from paradin_petsc.parallel import capi
from paradin_petsc.schemes.alpha import Alpha
from paradin_petsc.schemes.formulas import Sizes, Step
from paradin_petsc.schemes.history import History

# Before 3.22, PETSc takes the first rate to be twice what its two half steps give.
START_FACTOR = 2 if PETSc.Sys.getVersion() < (3, 22) else 1


class AlphaStepper(FixedStepper):
    """Its windows hold the levels of y (schemes/alpha.py), in equal steps. `history` has the TS's states."""

    policy = Policy(solver_options="pipeline")
    lacks_derivatives = "generalized alpha"

    def __init__(self, ts: PETSc.TS, program: Program, options: TSOptions) -> None:
        assert options.alpha is not None
        for name, is_set in (("period", options.period), ("guess", options.guess in COARSE_GUESSES)):
            if is_set:
                option = f"-{ts.getOptionsPrefix() or ''}{FAMILY}{name} {getattr(options, name)}"
                raise ParadinError(f"{option} cannot go with generalized alpha ({options.scheme})")
        self._alpha: Alpha = options.alpha
        self._motion = self._motion_before = self._coming_motion = np.empty((0, 0))
        self._levels: History | None = None  # of y, if they go on from the motion
        self._coming_levels: History | None = None
        self._size = 0.0  # of their steps
        self._starts = True  # the motion's highest derivative is yet to be found
        super().__init__(ts, program, options)

    @staticmethod
    def scheme_of(options: TSOptions) -> str:
        return str(options.alpha)

    def _scheme_depth(self, options: TSOptions) -> int:
        return self._alpha.order + 1

    def _make_tolerance(self) -> Tolerance:
        if self._alpha.order == 1:
            return super()._make_tolerance()
        return SecondOrderTolerance(self.program.equation, self.program.passes)

    def _velocity(self) -> PETSc.Vec | None:
        return self.program.equation.ts.getSolution2()[1] if self._alpha.order == 2 else None

    def _deliver(self, motion: np.ndarray) -> None:
        if (velocity := self._velocity()) is not None:
            capi.assign(velocity, motion[1])

    def restart(self, ts: PETSc.TS, state: np.ndarray, memory: Memory) -> None:
        if self.program.equation.has_bounds:
            raise ParadinError(
                f"generalized alpha cannot keep bounds on the variables here: use -ts_type {self.name}"
            )
        if not self.history:
            self._motion = np.zeros((self._alpha.order + 1, len(state)))
        super().restart(ts, state, memory)
        self._set_row(0, state)

    def _set_row(self, derivative: int, values: np.ndarray) -> None:
        self._motion = self._motion.copy()
        self._motion[derivative] = values
        self._levels = None

    def follow(self, ts: PETSc.TS, changes: Changes) -> None:
        """As in PETSc, the highest derivative outlives any change but a restart."""
        self._starts |= changes.restarted or changes.hides_restart
        is_pushed = False
        if (velocity := self._velocity()) is not None:
            (is_pushed,) = self.program.ranks.on_any_rank(not capi.holds(velocity, self._motion[1]))
            if is_pushed:
                values = capi.values_of(velocity)
                self.program.require_same("the velocity", np.abs(values) @ np.linspace(1, 2, len(values)))
                self._set_row(1, values)
        super().follow(ts, changes._replace(restarted=self._starts or is_pushed, hides_restart=False))

    def attempt(self, ts: PETSc.TS, may_skip: bool) -> Attempt:
        size = ts.getTimeStep()
        if self._starts and size >= 2 * math.ulp(ts.getTime()) and (failed := self._start(ts)):
            return failed
        attempt = super().attempt(ts, may_skip and self.program.client.observer is None)
        if (levels := attempt.history) is None:
            return attempt
        if attempt.before is not self._levels:  # it has skipped some steps
            self._levels = attempt.before
            self._motion = self._alpha.motion(attempt.before.states, self._size)
            self.history = History(2, [ts.getTime()], self._motion[:1])
        self._coming_levels = levels
        self._coming_motion = motion = self._alpha.motion(levels.states, self._size)
        attempt.before = self.history
        attempt.history = self.history.then(levels.times[-1], motion[0])
        attempt.degree = 1
        time, held = attempt.levels[-1]
        attempt.levels[-1] = time, None if held is None else motion[0]
        self._deliver(motion)
        return attempt

    def _start(self, ts: PETSc.TS) -> Attempt | None:
        """Finds the highest derivative from two half steps. It gives the attempt if one of them fails."""
        starter, half, time = self._alpha.starter, ts.getTimeStep() / 2, ts.getTime()
        attempt = Attempt(2 * half, self._rejections, self.history)
        self._set_row(-1, 0 * self._motion[0])
        levels = self._levels_of(starter, time, half)
        below = [self._motion[-2]]  # the derivative below the highest
        for start in (time, time + half):
            step = Step(start, half, starter.formula(half))
            if (found := self._state_after(step, levels, attempt)) is None:
                return attempt
            levels = levels.then(step.end, found)
            below.append(starter.motion(levels.states, half)[-2])
        self._set_row(-1, START_FACTOR * (4 * (below[1] - below[0]) - (below[2] - below[0])) / (2 * half))
        return None

    def _levels_of(self, alpha: Alpha, time: float, size: float) -> History:
        times = [time - back * size for back in range(alpha.order, -1, -1)]
        return History(self._kept, times, alpha.levels(self._motion, size))

    def accept(self, ts: PETSc.TS, attempt: Attempt) -> None:
        super().accept(ts, attempt)
        self._starts = False
        self._motion_before = self._motion
        self._motion = self._coming_motion
        self._levels = self._coming_levels

    def reject(self, ts: PETSc.TS, attempt: Attempt, most_rejections: int) -> bool:
        self._deliver(self._motion)
        return super().reject(ts, attempt, most_rejections)

    def roll_back(self) -> np.ndarray:
        self._motion = self._motion_before
        self._levels = None
        self._deliver(self._motion)
        return super().roll_back()

    def interpolate(self, time: float) -> np.ndarray:
        """PETSc's alpha draws a straight line, and its alpha2 cannot interpolate. Here that is a cubic."""
        if self._alpha.order == 1 or len(self.history) < 2:
            return super().interpolate(time)
        return np.asarray(self._within_step(time)[0])

    def end_at(self, time: float) -> None:
        if self._alpha.order == 2 and len(self.history) > 1:
            self._deliver(self._within_step(time))

    def _within_step(self, time: float) -> np.ndarray:
        """Gives the state and the velocity of Hermite's cubic."""
        from scipy.interpolate import CubicHermiteSpline  # slow to import

        ends = np.array([self._motion_before, self._motion])
        cubic = CubicHermiteSpline(self.history.times[-2:], ends[:, 0], ends[:, 1])
        return np.array([cubic(time), cubic(time, 1)])

    def _has_size(self, size: float) -> bool:
        return math.isclose(size, self._size, rel_tol=SAME_SHIFT)

    def _usable_history(self, size: float) -> History:
        if not self._has_size(size):
            self._size = size
            self._levels = None
            self.program.equation.version += self._alpha.order == 2  # its mass depends on the size
        if self._levels is None:
            self._levels = self._levels_of(self._alpha, self.history.times[-1], self._size)
        return self._levels

    def _history_in_window(self) -> History:
        assert self._levels is not None
        return self._levels

    def _step(self, time: float, sizes: Sizes) -> Step:
        return Step(time, sizes[0], self._alpha.formula(self._size))

    def _coming_steps(self, ts: PETSc.TS, history: History, parts: list[float] | None) -> Iterator[Step]:
        return takewhile(lambda step: self._has_size(step.size), super()._coming_steps(ts, history, parts))
