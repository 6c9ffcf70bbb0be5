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
_ABRUPT = 1000


def least_step(time: float) -> float:
    """The rounding of the time would swamp a shorter step."""
    return 32 * math.ulp(time)


class Timeline:
    """Predicts step sizes. PETSc's own adaptor has the last word as the steps are delivered."""

    def __init__(self, ts: PETSc.TS, given: tuple[float, ...] | None, adaptive: bool = False) -> None:
        self._given, self._adaptive = given, adaptive
        self._max_time, self._max_steps = ts.getMaxTime(), ts.getMaxSteps()
        self._matches = capi.get("TSGetExactFinalTime", ctypes.c_int, ts) == PETSc.TS.ExactFinalTime.MATCHSTEP
        count, times = capi.Int(), ctypes.POINTER(ctypes.c_double)()
        getter = "TSGetEvaluationTimes" if capi.has("TSGetEvaluationTimes") else "TSGetTimeSpan"
        capi.call(getter, ts, ctypes.byref(count), ctypes.byref(times))
        self.stops: list[float] = times[: count.value] if times else []

    def _next_stop(self, time: float) -> float:
        """PETSc records one stop a step, so each needs its own. Only adaptive steps land on them exactly."""
        index = bisect.bisect_right(self.stops, time if self._adaptive else time + least_step(time))
        return float(min(self._max_time, self.stops[index] if index < len(self.stops) else math.inf))

    def left(self, time: float) -> float:
        """To the next time that a step must end at."""
        left = self._next_stop(time) - time
        return left if self._matches and left > 0 else math.inf

    def given_size(self, number: int, time: float) -> float | None:
        if self._given is None:
            return None
        size = self._given[min(number, len(self._given) - 1)]
        return left if (left := self.left(time)) < size * (1 + 1e-9) + least_step(time) else size

    def steps_left(self, number: int, time: float, size: float) -> float:
        """Roughly."""
        return min(self._max_steps - number, (self._max_time - time) / max(self._given or (size,)))

    def fitted(self, time: float, size: float) -> float:
        """Under error control: at most `size`, and such that equal steps meet a stop that is near."""
        left = self.left(time)
        return left / max(1, math.ceil(left / size - 1e-9)) if left < _NEAR_STEPS * size else size

    def stretched(self, time: float, size: float) -> float:
        return left if (left := self.left(time)) < _STRETCH * size else size

    def landing(self, time: float, size: float) -> float:
        """The end of a step, without the rounding that would leave a sliver before a stop."""
        near = abs(self.left(time) - size) <= 1e-9 * size + 2 * math.ulp(time)
        return self._next_stop(time) if near else time + size

    def sizes(self, number: int, time: float, size: float, usual: float) -> Iterator[float]:
        """The sizes from step `number` on, which has `size`. After a stop, the size returns to `usual`."""
        while True:
            yield size
            number, before = number + 1, size
            time = self.landing(time, size) if self._adaptive else time + size
            if number >= self._max_steps or time >= self._max_time or self.left(time) < least_step(time):
                return
            if self._adaptive:
                size = self.fitted(time, usual)
            elif given := self.given_size(number, time):
                size = given
            else:
                left = self.left(time)
                size = left if left < _STRETCH * size else left / 2 if left < _SHARE * size else size
                if size == before and self.left(time - before) < _STRETCH * before:
                    size = min(usual, left)
            if size > _ABRUPT * before:
                return  # levels that nearly coincide would spoil this step, and a new window can drop them
