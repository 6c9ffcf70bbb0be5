"""The levels that are solved together. Each time group holds only its own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from paradin_petsc.lanes.lu import aligned_rows
from paradin_petsc.levels.level import Level
from paradin_petsc.newton.rules import Plan, Record
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.schemes.formulas import Step
from paradin_petsc.schemes.history import History


class Rows:
    """Lends the same memory to one window after another, as the first write to fresh memory is slow."""

    def __init__(self, length: int) -> None:
        self._array = np.empty((0, length))

    def take(self, count: int) -> np.ndarray:
        if count > len(self._array):
            self._array = aligned_rows(count, self._array.shape[1])
        return self._array[:count]


class Window:
    """`states` has a row for each of `halo` levels before this group's, and then `u`, its own."""

    record: Record

    def __init__(
        self, plan: Plan, layout: Layout, steps: Sequence[Step], history: History, states: np.ndarray
    ) -> None:
        self.plan = plan
        self.layout = layout
        self.steps = steps
        self.history = history
        self.states = states
        self.halo = halo = len(states) - len(layout.levels)
        self.u = states[halo:]
        self.levels = [Level.of(steps[n], states[i : i + halo + 1]) for i, n in enumerate(layout.levels)]
        # The levels that any of its formulas looks back on.
        self.depth = max(step.formula.depth for step in steps[:halo])
        self._samples: np.ndarray | None = None
        self._sampled = range(0)
        self._sample_rows = 4 if steps[0].formula.velocity_weights else 3

    def fill_halo(self) -> None:
        """Fetches the levels before this group's, from the history or from other groups. Collective."""
        rows = self.states[self.halo - self.depth :]
        if self.layout.owners[-1] == 0:
            rows[: self.depth] = self.history.last(self.depth)
        else:
            reaches_history = self.layout.levels.start < self.depth
            self.layout.fill_earlier(rows, self.history.last(self.depth) if reaches_history else None)

    def keep_samples(self, numbers: range, memory: Rows) -> None:
        """Has these levels keep their last call of the function, so that a change of it can be seen."""
        mine = self.layout.levels
        self._sampled = range(max(numbers.start - mine.start, 0), min(numbers.stop, mine.stop) - mine.start)
        self._samples = memory.take(self._sample_rows * len(self._sampled))

    def sample(self, index: int) -> np.ndarray | None:
        """Gives the rows that `Residuals.evaluate` fills for a local level, if it keeps any."""
        if index not in self._sampled:
            return None
        assert self._samples is not None
        first = self._sample_rows * (index - self._sampled.start)
        return self._samples[first : first + self._sample_rows]

    def state(self, number: int) -> np.ndarray:
        """Gives a level's values to every group. They last until the next window. Collective."""
        layout = self.layout
        state = (
            self.u[number - layout.levels.start] if number in layout.levels else np.empty(len(layout.rows))
        )
        if layout.ranks.groups > 1:
            layout.ranks.time.Bcast(state, layout.owner(number))
        return state
