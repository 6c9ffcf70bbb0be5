"""The last few accepted levels, which every time group holds."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from paradin_petsc.schemes.formulas import Sizes, lagrange


class History:
    """Index -1 is the current level. At most `kept` levels are held, in consecutive rows of one array.

    A history never changes, but `then` may write over the level that an earlier `then` of the same one added.
    """

    def __init__(
        self, kept: int, times: Sequence[float] = (), states: Sequence[np.ndarray] | np.ndarray = ()
    ) -> None:
        self.kept, self.times = kept, tuple(times)
        self._rows = np.empty((len(times) + kept, len(states[0]) if times else 0))
        self._stop = len(times)
        for row, state in zip(self._rows, states, strict=False):
            row[:] = state
        self.states = self._rows[: self._stop]

    def __len__(self) -> int:
        return len(self.times)

    def then(self, time: float, state: np.ndarray) -> History:
        if not self.times:
            return History(self.kept, [time], [state])
        roomy = self if self._stop < len(self._rows) else History(self.kept, self.times, self.states)
        grown = object.__new__(History)  # copy() takes longer than all the rest
        grown.kept, grown._rows, grown._stop = self.kept, roomy._rows, roomy._stop
        grown._rows[grown._stop] = state
        grown.times, grown._stop = (*self.times, time)[-self.kept :], grown._stop + 1
        grown.states = grown._rows[grown._stop - len(grown.times) : grown._stop]
        return grown

    def only(self, indices: Sequence[int]) -> History:
        return History(self.kept, [self.times[i] for i in indices], [self.states[i] for i in indices])

    def spaced(self, gap: float) -> History:
        """Leaves out levels that lie within `gap` of a later one: their differences would be mostly noise."""
        chosen = [len(self) - 1]
        for i in reversed(range(len(self) - 1)):
            if self.times[chosen[0]] - self.times[i] >= gap:
                chosen.insert(0, i)
        return self if len(chosen) == len(self) else self.only(chosen)

    @cached_property
    def sizes(self) -> Sizes:
        return tuple(later - earlier for later, earlier in pairwise(reversed(self.times)))

    def last(self, count: int) -> np.ndarray:
        """Gives a row for each of the last `count` levels. The oldest stands in for those before it."""
        first = len(self) - count
        return self.states[first:] if first >= 0 else self.states[np.maximum(0, range(first, len(self)))]

    def at(self, time: float, degree: int) -> np.ndarray:
        """Evaluates the polynomial through the first level from `time` on, and `degree` before it."""
        stop = min(len(self), max(degree, bisect.bisect_left(self.times, time)) + 1)
        near = slice(max(0, stop - degree - 1), stop)
        return np.asarray(np.dot(lagrange([time - known for known in self.times[near]]), self.states[near]))
