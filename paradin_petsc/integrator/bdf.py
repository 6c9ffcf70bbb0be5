"""The steppers of -ts_type paradin_bdf: BDF of variable order, on given steps or under error control.

The formulas are those of Gear (Numerical Initial Value Problems in Ordinary Differential Equations, 1971),
with variable coefficients. Brenan, Campbell and Petzold (Numerical Solution of Initial-Value Problems in
Differential-Algebraic Equations, 1996) treat their use on DAEs, and the error test at index 2.
"""

from __future__ import annotations

import cmath
import ctypes
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from paradin_petsc.integrator.client import Memory
from paradin_petsc.integrator.controller import Policy
from paradin_petsc.integrator.options import TSOptions
from paradin_petsc.integrator.program import Changes, Program, schedule_of
from paradin_petsc.integrator.stepper import COINCIDENT, Attempt, Stepper
from paradin_petsc.levels.consistency import Constraints
from paradin_petsc.levels.error_norm import ErrorNorm
from paradin_petsc.levels.instant import InstantSolver
from paradin_petsc.levels.tolerances import StepTolerance
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.options import option_text
from paradin_petsc.schemes.formulas import Sizes, Step, error_weights, predicted_bdf
from paradin_petsc.schemes.history import History
from paradin_petsc.schemes.stability import difference_weights, underdamped_mode
from paradin_petsc.schemes.step_control import Errors, Limits, StepControl
from paradin_petsc.schemes.timeline import FittedTimeline, least_step

_EPSILON = float(np.finfo(float).eps)
UNSET_LEAST_SIZE = 1e-20  # PETSc's default, which is not small in every unit of time
_INDICES = {2: "2", 3: "3 or more: differentiate its constraints"}
SUSPICIOUS_REJECTIONS = 4  # of one step: the equation's index may have changed since it was examined
FADING_STEPS = 200  # in the time of this many, a low order takes out an oscillation near the tolerance
GROWTH_ON_GIVEN_STEPS = 5  # a step this much longer than a gap between levels would magnify their errors

Found = TypeVar("Found")


def _of_adaptor(ts: PETSc.TS, setting: str, count: int) -> list[float]:
    values = [ctypes.c_double() for _ in range(count)]
    capi.call(f"TSAdaptGet{setting}", capi.pointer("TSGetAdapt", ts), *map(ctypes.byref, values))
    return [value.value for value in values]


class BdfStepper(Stepper):
    """Chooses the order of steps whose sizes are given."""

    name = "bdf"
    skips_steps = False  # the choice of an order needs all levels
    unused_options: tuple[str, ...] = ("scheme",)
    policy = Policy("predict", "levels", keeps_jacobians=True)
    start_fractions: tuple[int, ...] = (128, 128, 64, 32, 16, 8, 4, 2)  # they keep a start's low orders brief

    def __init__(self, ts: PETSc.TS, program: Program, options: TSOptions) -> None:
        self.program = program
        self._control = StepControl(options.max_order)
        norm = option_text(f"{ts.getOptionsPrefix() or ''}ts_adapt_wnormtype") or ""
        self._largest = norm.lower().endswith("infinity")
        self._norm = self._read_norm(ts, None)
        self._unwatched = 0  # steps since the last look for an underdamped mode
        self._suspect: complex | None = None  # what that look found
        self._mode_verdict = (math.inf, 0.0)  # by that time, steps must have outgrown that size
        self._depth = options.max_order + 1
        self._kept = max(options.max_order + 4, len(self.start_fractions) + 1)
        super().__init__(ts, program, options)

    @staticmethod
    def scheme_of(options: TSOptions) -> str:
        return f"BDF of order 1 to {options.max_order}"

    def _read_norm(self, ts: PETSc.TS, index_two: np.ndarray | None) -> ErrorNorm:
        rtol, atol = (tol if isinstance(tol, float) else capi.values_of(tol) for tol in ts.getTolerances())
        equation, (ignored,) = self.program.equation, _of_adaptor(ts, "MaxIgnore", 1)
        return ErrorNorm(equation.space, atol, rtol, self._largest, equation.size, ignored, index_two)

    def memory(self, next_size: float = 0.0) -> Memory:
        return Memory(self.history.times, tuple(self.history.states), self._control.order, next_size)

    def restart(self, ts: PETSc.TS, state: np.ndarray, memory: Memory) -> None:
        super().restart(ts, state, memory)
        ts.setTimeStep(memory.next_size or ts.getTimeStep())
        self._control.restart(memory.order or 1, ts.getTimeStep())

    def attempt(self, ts: PETSc.TS, may_skip: bool) -> Attempt:
        """A stop that is only a rounding away is reached with no step."""
        time = ts.getTime()
        size = ts.getTimeStep()
        history = self.history
        if not (size < least_step(time) and self._timeline.left(time) <= size):
            return super().attempt(ts, may_skip)
        times = (*history.times[:-1], self._timeline.landing(time, size))
        crossed = History(history.kept, times, history.states)
        return Attempt(size, 0, history, crossed, degree=self._degree, error=np.zeros(1))

    def _usable_history(self, size: float) -> History:
        """No test guards a given step. So it starts afresh rather than drop to first order."""
        spaced = self.history.spaced(size / GROWTH_ON_GIVEN_STEPS)
        if len(spaced) > min(2, self._control.highest_order):
            return spaced
        self._control.restart(3, size)  # higher orders are unstable while the size doubles
        return self.history.only([-1])

    def _step(self, time: float, sizes: Sizes) -> Step:
        order, size = self._control.order, (time + sizes[0]) - time  # as the history is going to have it
        return Step(time, size, predicted_bdf(order, (size, *sizes[1 : order + 1])))

    def _choose_next(self, ts: PETSc.TS, attempt: Attempt) -> None:
        if attempt.step is None:
            size = max(self._control.size, least_step(ts.getTime()))
            ts.setTimeStep(self._timeline.fitted(ts.getTime(), size))
        else:
            self._unwatched += 1
            self._control_next(ts, attempt, attempt.step)

    def _control_next(self, ts: PETSc.TS, attempt: Attempt, step: Step) -> None:
        super()._choose_next(ts, attempt)
        # The uneven parts of a start say little of the order, nor does a step far shorter than those before.
        telling = len(attempt.before) > 1 and step.size > COINCIDENT * max(self.history.sizes)
        if attempt.ends_window and telling:
            self._watch_stability(attempt.degree)
            self._control.choose_order(step.size, self._estimate(self.history, attempt.degree, True)[1])

    def _estimate(self, history: History, order: int, other_orders: bool) -> tuple[np.ndarray, Errors]:
        """Gives the last level's error, and its norm at each order. The first group's norms hold for all."""
        orders = self._control.orders_to_estimate(order, len(history) - 1) if other_orders else [order]
        weights = np.zeros((len(orders), orders[-1] + 2))
        sizes = history.sizes
        for row, q in zip(weights, orders, strict=True):
            row[-q - 2 :] = error_weights(q, sizes)[::-1]
        errors = weights @ history.last(orders[-1] + 2)
        size_of = self._norm.near(history.states[-1])
        found = np.array([size if (size := size_of(error)) < math.inf else math.inf for error in errors])
        self.program.ranks.time.Bcast(found)
        return errors[orders.index(order)], dict(zip(orders, found.tolist(), strict=True))

    def _watch_stability(self, order: int) -> None:
        """Looks for an underdamped mode now and then, while the size stands still."""
        history = self.history
        time = history.times[-1]
        sizes = history.sizes[: order + 3]
        if time > self._mode_verdict[0]:
            # A forced oscillation looks the same, but does not fade at a lower order.
            if sizes[0] < self._mode_verdict[1]:
                self._control.mode = None
            self._mode_verdict = (math.inf, 0.0)
        if order <= 2 or self._unwatched < history.kept or len(sizes) < order + 3:
            return
        far_to_go = self._timeline.steps_left(0, time, sizes[0]) > FADING_STEPS
        if far_to_go and math.isclose(min(sizes), max(sizes), rel_tol=1e-6):
            self._unwatched, weights = 0, self._norm.weights(history.states[-1])
            differences = difference_weights(order) @ history.last(order + 4) * weights
            gram = self._norm.space.reduced(differences @ differences.T)
            mode = self.program.ranks.time.bcast(underdamped_mode(gram, order, sizes[0]))
            # Any smooth solution can look like a mode for a few steps, but not like the same one twice.
            before = self._suspect
            self._suspect = mode
            if mode and before and cmath.isclose(mode, before, rel_tol=0.1):
                self._control.mode = mode
                self._mode_verdict = (time + FADING_STEPS * sizes[0], 2 * sizes[0])


class AdaptiveStepper(BdfStepper):
    """Chooses the sizes too, so that each step's error meets the TS's tolerances."""

    unused_options = ("scheme", "time_steps")
    # Size and order change only between windows, so these are short.
    policy = BdfStepper.policy._replace(
        shift_drift=0.2, most_iterations=7, most_unproven=16, levels_a_group=1, shortens_steps=True
    )
    start_fractions = (2, 2)  # the second half gives an estimate for both

    def __init__(self, ts: PETSc.TS, program: Program, options: TSOptions) -> None:
        super().__init__(ts, program, options)
        self._limits = Limits()
        self._index = 0  # of the equation as a DAE, once it has been examined after a start
        self._origin = 0.0  # the time of that start
        self._first_size, self._sought_jump = 0.0, False  # of the step that is being tried
        self._rejected_error = math.inf  # of its last try
        self._included: Errors = {}  # of what went along with the state in that try
        prefix = ts.getOptionsPrefix() or ""
        if option_text(name := f"{prefix}snes_rtol") is not None:
            program.say(f"-{name} has no effect on adaptive windows: -{prefix}ts_rtol stops Newton there")
        if option_text(name := f"{prefix}ts_adapt_time_step_increase_delay") is not None:
            program.say(
                f"-{name} has no effect: after any change, the size is held for as many steps as the order"
            )

    def _make_tolerance(self) -> StepTolerance:
        self._step_tolerance = StepTolerance(self.program.equation, self.program.passes, self._norm)
        return self._step_tolerance

    def restart(self, ts: PETSc.TS, state: np.ndarray, memory: Memory) -> None:
        super().restart(ts, state, memory)
        self._index = 0
        self._origin = ts.getTime()

    def follow(self, ts: PETSc.TS, changes: Changes) -> None:
        super().follow(ts, changes)
        self._first_size = ts.getTimeStep()
        self._sought_jump = False
        self._rejected_error = math.inf

    def attempt(self, ts: PETSc.TS, may_skip: bool) -> Attempt:
        attempt = super().attempt(ts, may_skip)
        self._included = {}
        if attempt.history is not None and attempt.step is not None:
            error, attempt.errors = self._estimate(attempt.history, attempt.degree, attempt.ends_window)
            index_two = self._norm.index_two
            attempt.error = error if index_two is None else np.where(index_two > 0, 0, error)
            attempt.within_tolerance = attempt.errors[attempt.degree] <= 1 or self._is_least(attempt.size)
        return attempt

    def include_errors(self, attempt: Attempt, estimate: Callable[[range, ErrorNorm], Errors]) -> None:
        """Lets the errors of cost integrals and sensitivities count too, if the state's own has passed."""
        if attempt.history is None or attempt.step is None or attempt.errors[attempt.degree] > 1:
            return
        orders = self._control.orders_to_estimate(attempt.degree, len(attempt.history) - 1)
        self._included = estimate(orders, self._norm)
        error = self._included.get(attempt.degree, 0.0)
        if error > attempt.errors[attempt.degree]:
            # The adaptor takes only an error of the state, so it gets one of the same norm.
            state = attempt.history.states[-1]
            even = self._norm.newton_tolerances(state) * (self._norm.weights(state) > 0)
            attempt.error = even * (error / (self._norm.near(state)(even) or 1))
            attempt.within_tolerance = error <= 1 or self._is_least(attempt.size)
        attempt.errors = self._with_included(attempt.errors)

    def _with_included(self, errors: Errors) -> Errors:
        return {order: max(error, self._included.get(order, 0.0)) for order, error in errors.items()}

    def reject(self, ts: PETSc.TS, attempt: Attempt, most_rejections: int) -> bool:
        """Looks once for a jump of the state: where a shorter start is no better, or before giving up."""
        if not attempt.limit:
            self._shorten(ts, attempt)
        attempt.failure = attempt.failure or f"the tolerance cannot be met at t = {ts.getTime():.10g}"
        again = super().reject(ts, attempt, most_rejections)
        if ts.getConvergedReason() or not self.program.equation.implicit:
            return again
        if not self._index or attempt.rejections == SUSPICIOUS_REJECTIONS:
            self._find_index(ts)
        before = self._rejected_error
        self._rejected_error = attempt.errors.get(attempt.degree, math.inf)
        if self._sought_jump or (again and (len(self.history) > 1 or self._rejected_error < before / 2)):
            return again
        self._sought_jump = True
        return self._jump(ts) or again

    def _is_least(self, size: float) -> bool:
        return size <= self._limits.smallest * (1 + 1e-7)

    def _rounding(self, time: float) -> float:
        """A run that comes from negative times is no more exact as it passes 0."""
        return least_step(max(abs(time), abs(self._origin)))

    def _wanted_size(self, ts: PETSc.TS, most: float = math.inf) -> float:
        return max(min(self._control.size, most), self._limits.smallest, self._rounding(ts.getTime()))

    def _set_size(self, ts: PETSc.TS) -> None:
        ts.setTimeStep(self._timeline.fitted(ts.getTime(), self._wanted_size(ts, self._limits.largest)))

    def _read_schedule(self, ts: PETSc.TS, resized: bool) -> None:
        self._timeline, time, size = FittedTimeline(*schedule_of(ts)), ts.getTime(), ts.getTimeStep()
        self._norm = self._step_tolerance.norm = self._read_norm(ts, self._norm.index_two)
        settings = {"StepLimits": 2, "Clip": 2, "Safety": 2, "ScaleSolveFailed": 1}
        smallest, *others = (value for setting in settings.items() for value in _of_adaptor(ts, *setting))
        self._limits = Limits(0.0 if smallest == UNSET_LEAST_SIZE else smallest, *others)
        if resized and size > 0:
            size = max(min(size, self._limits.largest), least_step(time))
            if size < self._timeline.left(time) or size > self._control.size:  # else TSSolve cut it to fit
                self._control.resize(size)
        # It never grows to meet a stop: a search for an event would try the same step for ever.
        ts.setTimeStep(min(size, self._timeline.left(time)))

    def _usable_history(self, size: float) -> History:
        history = self.history.spaced(size / (3 * self._limits.most_factor))
        if len(history) == 1:
            self._control.restart(1, size / 2, held=1)
        return history

    def _solve_window(self, ts: PETSc.TS, history: History, parts: list[float] | None) -> None:
        self._usual_size = self._wanted_size(ts)
        super()._solve_window(ts, history, parts)

    def _end(self, ts: PETSc.TS, step: Step) -> float:
        return self._timeline.landing(step.start, step.size)

    def _control_next(self, ts: PETSc.TS, attempt: Attempt, step: Step) -> None:
        order = attempt.degree
        limits = self._limits
        last = attempt.ends_window
        if attempt.errors[order] > 2:  # the adaptor's norm differs a little from ours
            option = "dt_min" if self._is_least(attempt.size) else "always_accept"
            self.program.say(f"-ts_adapt_{option} lets steps pass that miss the tolerance")
        if last:
            self._watch_stability(order)
        # A step that a stop has cut to a fraction of those before says little of the next.
        telling = step.size > limits.least_factor * min(self._control.size, max(self.history.sizes[1:]))
        self._control.accepted(step.size, order, attempt.errors, limits, last and telling)
        self._set_size(ts)

    def _shorten(self, ts: PETSc.TS, attempt: Attempt) -> None:
        size = attempt.size
        state = self.history.states[-1]
        again = max(0, attempt.rejections - 1)
        if self.program.ranks.time.bcast(self._norm.near(state)(8 * _EPSILON * state)) > 1:
            attempt.limit = "-ts_rtol and -ts_atol ask for more digits than the state has"
        elif self._is_least(size):
            attempt.limit = f"the step is at its least size, {size:g} (-ts_adapt_dt_min)"
        elif size <= self._rounding(ts.getTime()):
            attempt.limit = f"the step has shrunk to {size:g}, the rounding of the time"
        if attempt.failure or attempt.history is None:
            self._control.rejected(size, self._control.order, {}, self._limits, again)
        else:
            errors = self._with_included(self._estimate(attempt.history, attempt.degree, True)[1])
            again = max(again, len(attempt.before) == 1)
            self._control.rejected(size, attempt.degree, errors, self._limits, again)
        self._set_size(ts)

    def _ask_constraints(self, ts: PETSc.TS, question: Callable[[Constraints], Found]) -> Found | None:
        """Asks just after the TS's time, where a load may have switched on. The first group answers."""
        program = self.program
        size = self._first_size
        time = ts.getTime() + self._rounding(max(abs(ts.getTime()), size))

        def ask() -> Found:
            capi.call("TSPreStage", ts, time)
            return question(Constraints(program.equation, solver, self._norm, time, size))

        solver = InstantSolver(program.equation, program.ranks)
        answer = program.faults.attempt("search for a consistent state", time, ask)
        solver.destroy()
        program.faults.agree()
        found: Found | None = program.ranks.time.bcast(answer)
        return found

    def _find_index(self, ts: PETSc.TS) -> None:
        found = self._ask_constraints(ts, lambda dae: dae.index_two(self.history.states[-1]))
        self._index = 3 if found is None else 1 if self._norm.space.everywhere(not found.any()) else 2
        self._norm = replace(self._norm, index_two=found if self._index == 2 else None)
        self._step_tolerance.norm = self._norm

    def _jump(self, ts: PETSc.TS) -> bool:
        """Starts afresh, if constraints make the state jump at the step's beginning."""
        given = self.history.states[-1]
        time = ts.getTime()
        ranks = self.program.ranks
        state = self._ask_constraints(ts, lambda dae: dae.consistent(given))
        self.doubt = "Newton found no state that meets the equation's constraints" if state is None else ""
        if self._index > 1:
            self.doubt = f"the likely cause is that the equation is a DAE of index {_INDICES[self._index]}"
        if state is None or ranks.time.bcast(self._norm.for_newton(state, 0.0)(state - given)) <= 1:
            return False
        self._control.restart(1, max(self._first_size, 4 * self._rounding(time)))
        self._set_size(ts)
        self.history = History(self.history.kept, [time], [state])
        self._rejections = 0
        return True
