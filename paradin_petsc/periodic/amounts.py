"""Keeps the amounts that the equations conserve linearly, such as a closed system's mass.

A leap is a combination of stepped states, and so keeps them but for rounding. A leap over millions of periods
magnifies that rounding, and nothing brings a conserved amount back.
"""

from __future__ import annotations

import numpy as np

from paradin_petsc.parallel.faults import Breakdown
from paradin_petsc.periodic.mean import MeanJacobian
from paradin_petsc.periodic.period import Period

ENDLESS = 1e11  # periods: the search takes a mode that outlasts them for a conserved one
FILTERS = 3


class Amounts:
    """Does nothing until it is told to `keep` them. Collective."""

    def __init__(self, period: Period) -> None:
        self._period = period
        self._mean = MeanJacobian(period)
        self._origin: np.ndarray | None = None  # a start that has the right amounts

    @property
    def are_kept(self) -> bool:
        return self._origin is not None

    def keep(self, origin: np.ndarray, gap: np.ndarray, rounding: np.ndarray, samples: np.ndarray) -> None:
        """Looks for them in the Jacobian at the `samples`. The `gap` of `origin` must leave them be."""
        if not self._period.may_factor():
            return
        try:
            self._mean.renew(samples, ENDLESS)
        except Breakdown:
            return
        if not self._period.ranks.on_any_rank(np.any(np.abs(self._lasting(gap)) > rounding))[0]:
            self._origin = origin

    def restored(self, start: np.ndarray) -> np.ndarray:
        if self._origin is None:
            return start
        return np.asarray(start - self._lasting(start - self._origin))

    def _lasting(self, change: np.ndarray) -> np.ndarray:
        """Gives what is left of each level's change after some endless steps of backward Euler."""
        for _ in range(FILTERS):
            change = np.vstack([self._mean.lasting(level[None]) for level in change]) / ENDLESS
        return change

    def destroy(self) -> None:
        self._mean.destroy()
