"""The paces of paradin_bdf: variable order on given steps, and variable order and size."""

from __future__ import annotations

import cmath
import ctypes
import math
from collections.abc import Callable, Iterator

import numpy as np
from petsc4py import PETSc

from paradin_petsc.integrator.client import Memory
from paradin_petsc.integrator.pace import Pace
from paradin_petsc.integrator.settings import Settings
from paradin_petsc.integrator.support import adaptor_type
from paradin_petsc.integrator.timeline import Timeline
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.single_step import SingleSteps
from paradin_petsc.levels.tolerances import ErrorNorm, StepTolerance
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.options import option_text
from paradin_petsc.schemes.formulas import Sizes, Step, error_weights, predicted_bdf
from paradin_petsc.schemes.history import History
from paradin_petsc.schemes.stability import difference_weights, underdamped_mode
from paradin_petsc.schemes.step_control import Limits, StepControl

_EPSILON = float(np.finfo(float).eps)
GROWTH_ON_GIVEN_STEPS = 5  # a step this much longer than a gap between levels would magnify their errors


def is_adaptive(ts: PETSc.TS) -> bool:
    """Whether its adaptor goes by errors. Any other has the last word on the sizes."""
    return adaptor_type(ts) in ("basic", "dsp")


def _pair(getter: str, ts: PETSc.TS) -> tuple[float, float]:
    low, high = ctypes.c_double(), ctypes.c_double()
    capi.call(getter, capi.pointer("TSGetAdapt", ts), ctypes.byref(low), ctypes.byref(high))
    return low.value, high.value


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
        self._norm, self._limits = self._read_tolerances(ts)
        self._unwatched = 0  # steps since the last look for an underdamped mode
        self._suspect: complex | None = None  # what that look found
        self._mode_verdict = (math.inf, 0.0)  # by that time, steps must have outgrown that size
        self.error = np.zeros(1)  # the estimate for the level that was looked at last

    def _read_tolerances(self, ts: PETSc.TS) -> tuple[ErrorNorm, Limits]:
        rtol, atol = (tol if isinstance(tol, float) else capi.values_of(tol) for tol in ts.getTolerances())
        norm = ErrorNorm(self._equation.space, self._equation.size, atol, rtol, self._largest)
        return norm, Limits(*_pair("TSAdaptGetStepLimits", ts), *_pair("TSAdaptGetClip", ts))

    def resume(self, ts: PETSc.TS, memory: Memory) -> None:
        super().resume(ts, memory)
        if memory.next_size:
            ts.setTimeStep(memory.next_size)
        self._control.restart(memory.order or 1, ts.getTimeStep())

    def memory(self, ts: PETSc.TS, history: History) -> Memory:
        return Memory(history.times, tuple(history.states), self._control.order, ts.getTimeStep())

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
        order = self._control.order
        return Step(time, sizes[0], predicted_bdf(order, sizes[: order + 1]))

    def _norm_near(self, history: History) -> Callable[[np.ndarray], float]:
        return self._norm.near(history.states[-1])

    def _estimate(self, history: History, order: int, other_orders: bool) -> dict[int, float]:
        """For the last level of `history`. The first group's figures hold for all."""
        orders = self._control.orders_to_estimate(order, len(history) - 1) if other_orders else [order]
        weights, sizes = np.zeros((len(orders), orders[-1] + 2)), history.sizes
        for row, q in zip(weights, orders, strict=True):
            row[-q - 2 :] = error_weights(q, sizes)[::-1]
        errors = weights @ history.last(orders[-1] + 2)
        self.error, size_of = errors[orders.index(order)], self._norm_near(history)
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
        if math.isclose(min(sizes), max(sizes), rel_tol=1e-6):
            self._unwatched = 0
            differences = (
                difference_weights(order) @ history.last(order + 4) * self._norm.weights(history.states[-1])
            )
            gram = self._equation.space.reduced(differences @ differences.T)
            mode = self._ranks.time.bcast(underdamped_mode(gram, order, sizes[0]))
            # Any smooth solution can look like a mode for a few steps, but not like the same one twice.
            before, self._suspect = self._suspect, mode
            if mode and before and cmath.isclose(mode, before, rel_tol=0.1):
                self._control.mode, self._mode_verdict = mode, (time - 5 / mode.real, 2 * sizes[0])

    def advance(
        self,
        ts: PETSc.TS,
        history: History,
        step: Step,
        state: np.ndarray,
        last: bool,
        rejections: int,
        single: SingleSteps,
    ) -> History | None:
        starts = history.times[-1] > ts.getTime()  # its uneven parts say little of the order
        advanced = super().advance(ts, history, step, state, last, rejections, single)
        self._unwatched += 1
        if advanced is not None and last and not starts:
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
        self._past_misleads = False

    def _set_size(self, ts: PETSc.TS) -> None:
        size = min(max(self._control.size, self._limits.smallest), self._limits.largest)
        ts.setTimeStep(self._timeline.fitted(ts.getTime(), size))

    def look_ahead(self, ts: PETSc.TS, resized: bool) -> None:
        self._timeline = Timeline(ts, None)
        self._norm, self._limits = self._read_tolerances(ts)
        self._step_tolerance.norm = self._norm
        if resized:
            self._control.resize(min(ts.getTimeStep(), self._limits.largest))
            ts.setTimeStep(self._timeline.stretched(ts.getTime(), self._control.size))

    def coming_sizes(self, ts: PETSc.TS) -> Iterator[float]:
        return self._timeline.sizes(
            ts.getStepNumber(), ts.getTime(), ts.getTimeStep(), self._control.size, True
        )

    def _start(self, size: float) -> None:
        self._control.restart(1, size / 2, held=1)

    def _usable(self, history: History, size: float) -> History:
        misleads, self._past_misleads = self._past_misleads, False
        return history.only([-1]) if misleads else history.spaced(size / (3 * self._limits.most_factor))

    def _reject(
        self, ts: PETSc.TS, state: np.ndarray, size: float, order: int, errors: dict[int, float], again: bool
    ) -> None:
        time = ts.getTime()
        if self._ranks.time.bcast(self._norm.near(state)(8 * _EPSILON * state)) > 1:
            self.hopeless = "-ts_rtol and -ts_atol ask for more digits than the state has"
        elif size <= self._limits.smallest * (1 + 1e-8):
            self.hopeless = f"the step is at its least size, {size:g} (-ts_adapt_dt_min)"
        elif size < 32 * _EPSILON * abs(time):
            self.hopeless = f"the step has shrunk to {size:g}, the rounding of the time"
        self._control.rejected(size, order, errors, self._limits, again)
        self._set_size(ts)

    def not_solved(self, ts: PETSc.TS, history: History, size: float, rejections: int) -> None:
        self._reject(ts, history.states[-1], size, self._control.order, {}, rejections > 1)

    def _without_jumps(self, history: History, step: Step, single: SingleSteps) -> float:
        """The error of a first-order step, less what constraints and stiffness take out at once.

        Inconsistent initial values make a jump that no smaller step would make any smaller.
        """
        state, earlier = history.states[-1], history.last(2)[:1]
        point = Point(step.time, state, step.formula.rate(state, earlier), step.formula.shift)
        self.error = single.damped(point, self.error)
        return float(self._ranks.time.bcast(self._norm_near(history)(self.error)))

    def _ask_adaptor(self, ts: PETSc.TS, history: History, rejections: int) -> tuple[bool, float]:
        adapt, self.consulted = capi.pointer("TSGetAdapt", ts), False
        order = capi.Int(self.degree + 1)
        capi.call("TSAdaptCandidatesClear", adapt)
        capi.call(
            "TSAdaptCandidateAdd", adapt, b"bdf%d" % self.degree, order, order, 1.0, 1.0, ctypes.c_int(1)
        )
        return super()._ask_adaptor(ts, history, rejections)

    def advance(
        self,
        ts: PETSc.TS,
        history: History,
        step: Step,
        state: np.ndarray,
        last: bool,
        rejections: int,
        single: SingleSteps,
    ) -> History | None:
        size, order, starts = ts.getTimeStep(), step.formula.degree, history.times[-1] > ts.getTime()
        history = history.then(self._timeline.landing(ts.getTime(), size), state)
        errors = self._estimate(history, order, last)
        jumps = order == 1 and errors[1] > 1 and self._equation.implicit
        if jumps:
            errors = {1: min(self._without_jumps(history, step, single), errors[1])}
        degree, self.degree = self.degree, order
        accepted = self._ask_adaptor(ts, history, rejections)[0]
        # It lets any step pass at the least size, and while an event is being located.
        judged = self.consulted and size > self._limits.smallest * (1 + 1e-7)
        if (
            not (accepted and (judged or errors[order] <= 1))
            or size < 16 * _EPSILON * abs(ts.getTime()) * judged
        ):
            self.degree = degree
            errors = errors if last or jumps else self._estimate(history, order, True)
            self._reject(ts, history.states[-2], size, order, errors, starts or rejections > 1)
            return None
        self._past_misleads |= jumps
        self._unwatched += 1
        if last:
            self._watch_stability(history, order)
        self._control.accepted(step.size, order, errors, self._limits, last)
        ts.setTime(history.times[-1])
        self._set_size(ts)
        return history
