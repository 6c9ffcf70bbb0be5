"""Predicts the sizes of the steps that TSSolve is going to take. PETSc's adaptor has the last word."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from paradin_petsc.schemes.formulas import Step

# As in TSAdaptChoose: a step may stretch this much to meet a time, and the last two share what is left.
_STRETCH, _SHARE = 1.01, 2.0
_NEAR_STEPS = 8
_ABRUPT = 1000


def least_step(time: float) -> float:
    """The rounding of the time would swamp a shorter step."""
    return 32 * math.ulp(time)


@dataclass
class Timeline:
    """Its steps keep their size, or have the `given` sizes. If it `matches`, they meet the stops and end."""

    max_time: float
    max_steps: int
    matches: bool
    stops: Sequence[float] = ()
    given: Sequence[float] | None = None

    def _next_stop(self, time: float) -> float:
        index = bisect.bisect_right(self.stops, self._passed(time))
        return float(min(self.max_time, self.stops[index] if index < len(self.stops) else math.inf))

    def _passed(self, time: float) -> float:
        """A sum of sizes may fall short of a stop by rounding, and has then met it."""
        return time + least_step(time)

    def left(self, time: float) -> float:
        """Gives the distance to the next time that a step must end at."""
        left = self._next_stop(time) - time
        return left if self.matches and left > 0 else math.inf

    def given_size(self, number: int, time: float) -> float | None:
        if self.given is None:
            return None
        size = self.given[min(number, len(self.given) - 1)]
        return left if (left := self.left(time)) < size * (1 + 1e-9) + least_step(time) else size

    def steps_left(self, number: int, time: float, size: float) -> float:
        return min(self.max_steps - number, (self.max_time - time) / max(self.given or (size,)))

    def unseen(self, steps: Sequence[Step], number: int) -> int:
        """Counts the leading `steps` that TSSolve need not see. The first has this `number`.

        It must see the last, and choose the sizes near a stop. The run's last step it must see alone, as the
        program may ask for that step's start.
        """
        size, end = steps[0].size, steps[-1].end
        stop = self._next_stop(steps[0].start)
        count = min(len(steps), self.max_steps - number - 1)
        if end + size / 2 >= stop:
            count = min(count, bisect.bisect_left(steps, stop - _SHARE * size, key=lambda step: step.end))
        return max(0, count - 1)

    def fitted(self, time: float, size: float) -> float:
        """Gives at most `size`, and such that equal steps meet a stop that is near."""
        left = self.left(time)
        return left / max(1, math.ceil(left / size - 1e-9)) if left < _NEAR_STEPS * size else size

    def landing(self, time: float, size: float) -> float:
        """Gives the end of a step, without the rounding that would leave a sliver before a stop."""
        near = abs(self.left(time) - size) <= 1e-9 * size + 2 * math.ulp(time)
        return self._next_stop(time) if near else time + size

    def _following(self, number: int, time: float, size: float, usual: float) -> tuple[float, float]:
        """Gives the start and the size of the next step."""
        time += size
        if given := self.given_size(number + 1, time):
            return time, given
        left = self.left(time)
        following = left if left < _STRETCH * size else left / 2 if left < _SHARE * size else size
        if following == size and self.left(time - size) < _STRETCH * size:
            return time, min(usual, left)
        return time, following

    @property
    def _has_equal_steps(self) -> bool:
        return self.given is None

    def sizes(self, number: int, time: float, size: float, usual: float) -> Iterator[float]:
        """Yields the sizes from step `number` on, which has `size`. After a stop they return to `usual`."""
        while True:
            # Far from a stop, nothing changes the size.
            clear = self._next_stop(time) - _NEAR_STEPS * size - 2 * least_step(time)
            while time < clear and number + 1 < self.max_steps and self._has_equal_steps:
                yield size
                time += size
                number += 1
            yield size
            before, (time, size), number = size, self._following(number, time, size, usual), number + 1
            if number >= self.max_steps or time >= self.max_time or self.left(time) < least_step(time):
                return
            if size > _ABRUPT * before:
                return  # levels that nearly coincide would spoil this step, and a new window can drop them


class FittedTimeline(Timeline):
    """Its steps land exactly on every stop, however close: PETSc records only one stop a step."""

    def _passed(self, time: float) -> float:
        return time

    @property
    def _has_equal_steps(self) -> bool:
        return False

    def _following(self, number: int, time: float, size: float, usual: float) -> tuple[float, float]:
        return (time := self.landing(time, size)), self.fitted(time, usual)
