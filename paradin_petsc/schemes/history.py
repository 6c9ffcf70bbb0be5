"""The last few accepted levels, which every time group holds."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from paradin_petsc.schemes.formulas import Sizes, lagrange


@dataclass(frozen=True)
class History:
    """Index -1 is the current level. At most `kept` levels are held."""

    kept: int
    times: tuple[float, ...] = ()
    states: tuple[np.ndarray, ...] = ()

    def __len__(self) -> int:
        return len(self.times)

    def then(self, time: float, state: np.ndarray) -> History:
        return History(self.kept, (*self.times, time)[-self.kept :], (*self.states, state)[-self.kept :])

    def only(self, indices: Sequence[int]) -> History:
        return History(
            self.kept, tuple(self.times[i] for i in indices), tuple(self.states[i] for i in indices)
        )

    def spaced(self, gap: float) -> History:
        """Without levels that lie within `gap` of a later one: their differences would be mostly noise."""
        chosen = [len(self) - 1]
        for i in reversed(range(len(self) - 1)):
            if self.times[chosen[0]] - self.times[i] >= gap:
                chosen.insert(0, i)
        return self if len(chosen) == len(self) else self.only(chosen)

    @property
    def sizes(self) -> Sizes:
        return tuple(later - earlier for later, earlier in pairwise(reversed(self.times)))

    def last(self, count: int) -> np.ndarray:
        """A row for each of the last `count` levels. The oldest one stands in for those before it."""
        return np.array([self.states[max(0, i)] for i in range(len(self) - count, len(self))])

    def at(self, time: float, degree: int) -> np.ndarray:
        """The polynomial through the first level at or after `time` and the `degree` levels before it."""
        stop = min(len(self), max(degree, bisect.bisect_left(self.times, time)) + 1)
        near = slice(max(0, stop - degree - 1), stop)
        return np.asarray(np.dot(lagrange([time - known for known in self.times[near]]), self.states[near]))
