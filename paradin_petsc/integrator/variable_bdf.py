"""The paces of paradin_bdf: variable order on given steps, and variable order and size."""

from __future__ import annotations

import cmath
import ctypes
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from paradin_petsc.integrator.client import Memory
from paradin_petsc.integrator.pace import COINCIDENT, Pace
from paradin_petsc.integrator.settings import Settings
from paradin_petsc.integrator.support import adaptor_type
from paradin_petsc.integrator.timeline import Timeline, least_step
from paradin_petsc.levels.consistency import Constraints
from paradin_petsc.levels.equation import Equation
from paradin_petsc.levels.tolerances import ErrorNorm, StepTolerance
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.parallel.options import option_text
from paradin_petsc.schemes.formulas import HIGHEST_ORDER, Sizes, Step, error_weights, predicted_bdf
from paradin_petsc.schemes.history import History
from paradin_petsc.schemes.stability import difference_weights, underdamped_mode
from paradin_petsc.schemes.step_control import Limits, StepControl

_EPSILON = float(np.finfo(float).eps)
_NAMES = [b"bdf%d" % order for order in range(HIGHEST_ORDER + 1)]  # the adaptor keeps only their addresses
_UNSET_LEAST_SIZE = 1e-20  # PETSc's default, which is not small in every unit of time
_INDICES = {2: "2", 3: "3 or more: differentiate its constraints"}
SUSPICIOUS_REJECTIONS = 4  # of one step: the equation's index may have changed since it was examined
FADING_STEPS = 200  # in the time of this many, a low order takes out an oscillation near the tolerance
GROWTH_ON_GIVEN_STEPS = 5  # a step this much longer than a gap between levels would magnify their errors

Found = TypeVar("Found")


def is_adaptive(ts: PETSc.TS) -> bool:
    """Whether its adaptor goes by errors. Any other has the last word on the sizes."""
    return adaptor_type(ts) in ("basic", "dsp")


def _of_adaptor(ts: PETSc.TS, setting: str, count: int) -> list[float]:
    values = [ctypes.c_double() for _ in range(count)]
    capi.call(f"TSAdaptGet{setting}", capi.pointer("TSGetAdapt", ts), *map(ctypes.byref, values))
    return [value.value for value in values]


class VariableOrderPace(Pace):
    may_skip = False
    start_fractions: tuple[int, ...] = (128, 128, 64, 32, 16, 8, 4, 2)  # they keep a start's low orders brief

    def __init__(
        self, ts: PETSc.TS, ranks: RankGrid, equation: Equation, settings: Settings, given: Sizes | None
    ) -> None:
        super().__init__(ts, ranks, equation, settings, given)
        self.name, self.kept_levels = "bdf", max(settings.max_order + 4, len(self.start_fractions) + 1)
        self._control = StepControl(settings.max_order)
        norm = option_text(f"{ts.getOptionsPrefix() or ''}ts_adapt_wnormtype") or ""
        self._largest = norm.lower().endswith("infinity")
        self._index_two: np.ndarray | None = None
        self._norm, self._limits = self._read_tolerances(ts)
        self._unwatched = 0  # steps since the last look for an underdamped mode
        self._suspect: complex | None = None  # what that look found
        self._mode_verdict = (math.inf, 0.0)  # by that time, steps must have outgrown that size
        self.error = np.zeros(1)  # the estimate for the level that was looked at last

    def _read_tolerances(self, ts: PETSc.TS) -> tuple[ErrorNorm, Limits]:
        rtol, atol = (tol if isinstance(tol, float) else capi.values_of(tol) for tol in ts.getTolerances())
        space, size, (ignored,) = self._equation.space, self._equation.size, _of_adaptor(ts, "MaxIgnore", 1)
        settings = {"StepLimits": 2, "Clip": 2, "Safety": 2, "ScaleSolveFailed": 1}
        limits = Limits(*(value for setting in settings.items() for value in _of_adaptor(ts, *setting)))
        if limits.smallest == _UNSET_LEAST_SIZE:
            limits = replace(limits, smallest=0.0)
        return ErrorNorm(space, atol, rtol, self._largest, size, ignored, self._index_two), limits

    def resume(self, ts: PETSc.TS, memory: Memory) -> None:
        super().resume(ts, memory)
        if memory.next_size:
            ts.setTimeStep(memory.next_size)
        self._control.restart(memory.order or 1, ts.getTimeStep())

    def memory(self, history: History, next_size: float = 0.0) -> Memory:
        return Memory(history.times, tuple(history.states), self._control.order, next_size)

    def _start(self, size: float) -> None:
        self._control.restart(3, size)  # higher orders are unstable while the size doubles

    def _usable(self, history: History, size: float) -> History:
        """No test guards a given step. So it starts afresh rather than drop to first order."""
        spaced = history.spaced(size / GROWTH_ON_GIVEN_STEPS)
        return spaced if len(spaced) > min(2, self._control.highest_order) else history.only([-1])

    def split(self, history: History, size: float, between_windows: bool) -> tuple[History, list[float]]:
        if between_windows:
            history = self._usable(history, size)
        if len(history) > 1:
            return history, [size]
        self._start(size)
        return history, [size / fraction for fraction in self.start_fractions]

    def step(self, time: float, sizes: Sizes) -> Step:
        order, size = self._control.order, (time + sizes[0]) - time  # as the history is going to have it
        return Step(time, size, predicted_bdf(order, (size, *sizes[1 : order + 1])))

    def cross_sliver(self, ts: PETSc.TS, history: History) -> History | None:
        time, size = ts.getTime(), ts.getTimeStep()
        if not self._timeline.left(time) <= size < least_step(time):
            return None
        self.error = np.zeros(1)
        self._ask_adaptor(ts, history, 0)  # newer PETSc counts on this call
        ts.setTime(self._timeline.landing(time, size))
        ts.setTimeStep(self._timeline.fitted(ts.getTime(), max(self._control.size, least_step(time))))
        return History(history.kept, (*history.times[:-1], ts.getTime()), history.states)

    def _estimate(self, history: History, order: int, other_orders: bool) -> dict[int, float]:
        """For the last level of `history`. The first group's figures hold for all."""
        orders = self._control.orders_to_estimate(order, len(history) - 1) if other_orders else [order]
        weights, sizes = np.zeros((len(orders), orders[-1] + 2)), history.sizes
        for row, q in zip(weights, orders, strict=True):
            row[-q - 2 :] = error_weights(q, sizes)[::-1]
        errors = weights @ history.last(orders[-1] + 2)
        self.error, size_of = errors[orders.index(order)], self._norm.near(history.states[-1])
        found = np.array([size if (size := size_of(error)) < math.inf else math.inf for error in errors])
        self._ranks.time.Bcast(found)
        return dict(zip(orders, found.tolist(), strict=True))

    def _watch_stability(self, history: History, order: int) -> None:
        """Now and then, while the size stands still."""
        time, sizes = history.times[-1], history.sizes[: order + 3]
        if time > self._mode_verdict[0]:
            # A forced oscillation looks the same, but does not fade at a lower order.
            if sizes[0] < self._mode_verdict[1]:
                self._control.mode = None
            self._mode_verdict = (math.inf, 0.0)
        if order <= 2 or self._unwatched < self.kept_levels or len(sizes) < order + 3:
            return
        far_to_go = self._timeline.steps_left(0, time, sizes[0]) > FADING_STEPS
        if far_to_go and math.isclose(min(sizes), max(sizes), rel_tol=1e-6):
            self._unwatched = 0
            differences = (
                difference_weights(order) @ history.last(order + 4) * self._norm.weights(history.states[-1])
            )
            gram = self._equation.space.reduced(differences @ differences.T)
            mode = self._ranks.time.bcast(underdamped_mode(gram, order, sizes[0]))
            # Any smooth solution can look like a mode for a few steps, but not like the same one twice.
            before, self._suspect = self._suspect, mode
            if mode and before and cmath.isclose(mode, before, rel_tol=0.1):
                self._control.mode, self._mode_verdict = mode, (time + FADING_STEPS * sizes[0], 2 * sizes[0])

    def advance(
        self, ts: PETSc.TS, history: History, step: Step, state: np.ndarray, last: bool, rejections: int
    ) -> History | None:
        starts = history.times[-1] > ts.getTime()  # its uneven parts say little of the order
        advanced = super().advance(ts, history, step, state, last, rejections)
        self._unwatched += 1
        # The estimates of a step far shorter than those before it are mostly rounding.
        if advanced is not None and last and not starts and step.size > COINCIDENT * max(advanced.sizes):
            self._watch_stability(advanced, step.formula.degree)
            self._control.choose_order(step.size, self._estimate(advanced, step.formula.degree, True))
        return advanced


class AdaptivePace(VariableOrderPace):
    start_fractions = (2, 2)  # the second half gives an estimate for both

    def __init__(
        self, ts: PETSc.TS, ranks: RankGrid, equation: Equation, settings: Settings, given: Sizes | None
    ) -> None:
        super().__init__(ts, ranks, equation, settings, None)
        self.tolerance = self._step_tolerance = StepTolerance(self._norm)
        self.consulted = False  # whether the adaptor has asked for `error`
        self._index = 0  # of the equation as a DAE, once it has been examined after a start
        self._origin = 0.0  # the time of that start

    def resume(self, ts: PETSc.TS, memory: Memory) -> None:
        super().resume(ts, memory)
        self._index, self._origin = 0, ts.getTime()

    def _rounding(self, time: float) -> float:
        """A run that comes from negative times is no more exact as it passes 0."""
        return least_step(max(abs(time), abs(self._origin)))

    def _least_size(self, time: float) -> float:
        return max(self._limits.smallest, self._rounding(time))

    def _set_size(self, ts: PETSc.TS) -> None:
        size = max(min(self._control.size, self._limits.largest), self._least_size(ts.getTime()))
        ts.setTimeStep(self._timeline.fitted(ts.getTime(), size))

    def look_ahead(self, ts: PETSc.TS, resized: bool) -> None:
        self._timeline, time, size = Timeline(ts, None, adaptive=True), ts.getTime(), ts.getTimeStep()
        self._norm, self._limits = self._read_tolerances(ts)
        self._step_tolerance.norm, self.hopeless = self._norm, ""
        if resized and size > 0:
            size = max(min(size, self._limits.largest), least_step(time))
            if (
                size < self._timeline.left(time) or size > self._control.size
            ):  # else TSSolve has cut it to fit
                self._control.resize(size)
        ts.setTimeStep(self._timeline.stretched(time, size))

    def coming_sizes(self, ts: PETSc.TS) -> Iterator[float]:
        usual = max(self._control.size, self._least_size(ts.getTime()))
        return self._timeline.sizes(ts.getStepNumber(), ts.getTime(), ts.getTimeStep(), usual)

    def _start(self, size: float) -> None:
        self._control.restart(1, size / 2, held=1)

    def _usable(self, history: History, size: float) -> History:
        return history.spaced(size / (3 * self._limits.most_factor))

    def _ask_constraints(
        self, ts: PETSc.TS, size: float, faults: Faults, question: Callable[[Constraints], Found]
    ) -> Found | None:
        """Just after the TS's time, where a load may have switched on. The first group answers for all."""
        time = ts.getTime() + self._rounding(max(abs(ts.getTime()), size))

        def ask() -> Found:
            capi.call("TSPreStage", ts, time)
            return question(Constraints(self._equation, self._norm, time, size))

        answer = faults.attempt("search for a consistent state", time, ask)
        faults.agree()
        found: Found | None = self._ranks.time.bcast(answer)
        return found

    def examine(self, ts: PETSc.TS, history: History, size: float, rejections: int, faults: Faults) -> None:
        if (self._index and rejections != SUSPICIOUS_REJECTIONS) or not self._equation.implicit:
            return
        found = self._ask_constraints(ts, size, faults, lambda dae: dae.index_two(history.states[-1]))
        index = 3 if found is None else 1 if self._equation.space.everywhere(not found.any()) else 2
        self._index, self._index_two = index, found if index == 2 else None
        self._norm = self._step_tolerance.norm = replace(self._norm, index_two=self._index_two)

    def after_jump(self, ts: PETSc.TS, history: History, size: float, faults: Faults) -> History | None:
        if not self._equation.implicit:
            return None
        given, time = history.states[-1], ts.getTime()
        state = self._ask_constraints(ts, size, faults, lambda dae: dae.consistent(given))
        self.doubt = (
            "" if state is not None else "Newton found no state that meets the equation's constraints"
        )
        if self._index > 1:
            self.doubt = f"the likely cause is that the equation is a DAE of index {_INDICES[self._index]}"
        if state is None or self._ranks.time.bcast(self._norm.for_newton(state, 0.0)(state - given)) <= 1:
            return None
        self._control.restart(1, max(size, 4 * self._rounding(time)))
        self._set_size(ts)
        self.hopeless = ""
        return History(history.kept, [time], [state])

    def _reject(
        self, ts: PETSc.TS, state: np.ndarray, size: float, order: int, errors: dict[int, float], again: int
    ) -> None:
        if self._ranks.time.bcast(self._norm.near(state)(8 * _EPSILON * state)) > 1:
            self.hopeless = "-ts_rtol and -ts_atol ask for more digits than the state has"
        elif size <= self._limits.smallest * (1 + 1e-8):
            self.hopeless = f"the step is at its least size, {size:g} (-ts_adapt_dt_min)"
        elif size <= self._rounding(ts.getTime()):
            self.hopeless = f"the step has shrunk to {size:g}, the rounding of the time"
        self._control.rejected(size, order, errors, self._limits, again)
        self._set_size(ts)

    def not_solved(self, ts: PETSc.TS, history: History, size: float, rejections: int) -> None:
        self._reject(ts, history.states[-1], size, self._control.order, {}, max(0, rejections - 1))

    def _ask_adaptor(self, ts: PETSc.TS, history: History, rejections: int) -> tuple[bool, float]:
        adapt, self.consulted = capi.pointer("TSGetAdapt", ts), False
        order = capi.Int(self.degree + 1)
        if self._index_two is not None:
            self.error = np.where(self._index_two > 0, 0, self.error)
        capi.call("TSAdaptCandidatesClear", adapt)
        capi.call("TSAdaptCandidateAdd", adapt, _NAMES[self.degree], order, order, 1.0, 1.0, ctypes.c_int(1))
        return super()._ask_adaptor(ts, history, rejections)

    def advance(
        self, ts: PETSc.TS, history: History, step: Step, state: np.ndarray, last: bool, rejections: int
    ) -> History | None:
        size, order, starts = ts.getTimeStep(), step.formula.degree, history.times[-1] > ts.getTime()
        history = history.then(self._timeline.landing(step.start, step.size), state)
        errors = self._estimate(history, order, last)
        degree, self.degree = self.degree, order
        accepted, at_least = self._ask_adaptor(ts, history, rejections)[0], self._limits.smallest * (1 + 1e-7)
        # The adaptor lets any step pass while an event is being located, and at its default least size.
        judged = self.consulted and size > 2 * _UNSET_LEAST_SIZE
        if not (accepted and (judged or errors[order] <= 1 or size <= at_least)):
            self.degree = degree
            errors = errors if last else self._estimate(history, order, True)
            self._reject(ts, history.states[-2], size, order, errors, max(starts, rejections - 1))
            return None
        if errors[order] > 2:  # the adaptor's norm differs a little from ours
            option = "dt_min" if size <= at_least else "always_accept"
            self.remark = f"-ts_adapt_{option} lets steps pass that miss the tolerance"
        self._unwatched += 1
        if last:
            self._watch_stability(history, order)
        # A step that a stop has cut to a fraction of those before says little of the next.
        telling = step.size > self._limits.least_factor * min(self._control.size, max(history.sizes[1:]))
        self._control.accepted(step.size, order, errors, self._limits, last and telling)
        ts.setTime(history.times[-1])
        self._set_size(ts)
        return history
