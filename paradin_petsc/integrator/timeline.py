"""The steps that TSSolve is going to take."""

from __future__ import annotations

import bisect
import ctypes
import math
from collections.abc import Iterator

from petsc4py import PETSc

from paradin_petsc.parallel import capi

# As in TSAdaptChoose: a step may stretch this much to meet a time, and the last two share what is left.
_STRETCH, _SHARE = 1.01, 2.0
_NEAR_STEPS = 8


class Timeline:
    """Predicts step sizes. PETSc's own adaptor has the last word as the steps are delivered."""

    def __init__(self, ts: PETSc.TS, given: tuple[float, ...] | None) -> None:
        self._given = given
        self._max_time, self._max_steps = ts.getMaxTime(), ts.getMaxSteps()
        self._matches = capi.get("TSGetExactFinalTime", ctypes.c_int, ts) == PETSc.TS.ExactFinalTime.MATCHSTEP
        count, times = capi.Int(), ctypes.POINTER(ctypes.c_double)()
        getter = "TSGetEvaluationTimes" if capi.has("TSGetEvaluationTimes") else "TSGetTimeSpan"
        capi.call(getter, ts, ctypes.byref(count), ctypes.byref(times))
        self.stops: list[float] = times[: count.value] if times else []

    def _next_stop(self, time: float, size: float) -> float:
        index = bisect.bisect_right(self.stops, time + 1e-6 * size)
        return float(min(self._max_time, self.stops[index] if index < len(self.stops) else math.inf))

    def _left(self, time: float, size: float) -> float:
        return self._next_stop(time, size) - time

    def given_size(self, number: int, time: float) -> float | None:
        if self._given is None:
            return None
        size = self._given[min(number, len(self._given) - 1)]
        left = self._left(time, size)
        return left if self._matches and 0 < left < size * (1 + 1e-9) else size

    def steps_left(self, number: int, time: float, size: float) -> float:
        """Roughly."""
        return min(self._max_steps - number, (self._max_time - time) / max(self._given or (size,)))

    def fitted(self, time: float, size: float) -> float:
        """Under error control: at most `size`, and such that equal steps meet a stop that is near."""
        left = self._left(time, size)
        near = self._matches and 0 < left < _NEAR_STEPS * size
        return left / math.ceil(left / size - 1e-9) if near else size

    def stretched(self, time: float, size: float) -> float:
        left = self._left(time, size)
        return left if self._matches and 0 < left < _STRETCH * size else size

    def landing(self, time: float, size: float) -> float:
        """The end of a step, without the rounding that would leave a sliver before a stop."""
        stop = self._next_stop(time, size)
        return stop if self._matches and abs(stop - time - size) <= 1e-9 * size else time + size

    def sizes(self, number: int, time: float, size: float, usual: float, adaptive: bool) -> Iterator[float]:
        """The sizes from step `number` on, which has `size`. After a stop, the size returns to `usual`."""
        while True:
            yield size
            number, time, before = number + 1, self.landing(time, size) if adaptive else time + size, size
            if number >= self._max_steps or time >= self._max_time:
                return
            if adaptive:
                size = self.fitted(time, usual)
            elif given := self.given_size(number, time):
                size = given
            elif self._matches:
                left = self._left(time, size)
                size = left if left < _STRETCH * size else left / 2 if left < _SHARE * size else size
                if size == before and self._left(time - before, before) < _STRETCH * before:
                    size = min(usual, left)
