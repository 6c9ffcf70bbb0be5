"""The TS's tolerances as a norm, for the error of a step and for what Newton leaves of it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from paradin_petsc.levels.space import Space

ROUND_OFF = 1e-14  # about 50 units in the last place
ROUNDING_SHARE = 1e-5  # of a tolerance of 1e-8 or more, generously
_HUGE = 1e100  # PETSC_INFINITY is a finite number


def _or_infinite(tolerances: np.ndarray) -> np.ndarray:
    """An unknown with no tolerance at all does not count."""
    if not tolerances.min(initial=1) > 0:
        tolerances[~(tolerances > 0)] = np.inf
    return tolerances


@dataclass(frozen=True)
class ErrorNorm:
    """The TS's weighted norm of a step's error, and the norm in which Newton's error is measured."""

    space: Space
    atol: np.ndarray | float
    rtol: np.ndarray | float
    largest: bool  # the maximum norm, and not the root mean square
    size: int
    ignored_below: float = 0.0  # -ts_adapt_max_ignore
    # How far each unknown of index 2 moves, times dt, when the others move by their tolerance; else 0.
    index_two: np.ndarray | None = None

    def weights(self, u: np.ndarray) -> np.ndarray:
        """Of a step's error. An unknown of index 2 has none, since a shorter step makes its error larger."""
        tolerances = self.atol + self.rtol * np.abs(u)
        if self.ignored_below > 0:
            tolerances[np.abs(u) < self.ignored_below] = 0
        if self.index_two is not None:
            tolerances[self.index_two > 0] = 0
        return np.asarray(np.reciprocal(_or_infinite(tolerances), out=tolerances))

    def newton_tolerances(self, u: np.ndarray) -> np.ndarray:
        """An unknown that a huge tolerance takes out of the error test must still be solved for."""
        atol, rtol = self.atol, self.rtol
        sizes = np.abs(u)
        if isinstance(rtol, np.ndarray):
            rtol = np.where(rtol < 1, rtol, self._least(rtol))
        if isinstance(atol, np.ndarray) or atol > _HUGE:
            scale = self.space.largest(u)
            least = self._least(atol)
            instead = least + ROUND_OFF * scale if least < _HUGE else rtol * scale
            atol = np.where(atol <= max(scale, min(least, _HUGE)), atol, instead)
        tolerances = atol + rtol * sizes
        if self.ignored_below > 0:
            tolerances[sizes < self.ignored_below] += self.ignored_below
        return np.asarray(tolerances)

    def _least(self, tolerances: np.ndarray | float) -> float:
        return float(self.space.reduced(np.array([np.min(tolerances, initial=np.inf)]), MPI.MIN)[0])

    def _norm(self, weights: np.ndarray, count: float) -> Callable[[np.ndarray], float]:
        if self.largest:
            return lambda error: self.space.largest(error * weights)
        return lambda error: self.space.norm(error * weights) / math.sqrt(max(1, count))

    def near(self, u: np.ndarray) -> Callable[[np.ndarray], float]:
        """As PETSc does, it takes the mean over the unknowns that are not ignored."""
        count = self.size
        if self.ignored_below > 0:
            count = self.space.reduced(np.array([np.count_nonzero(np.abs(u) >= self.ignored_below)]))[0]
        return self._norm(self.weights(u), count)

    def allowed_to_newton(self, u: np.ndarray, shift: float) -> np.ndarray:
        """Gives the tolerances of a solve at this shift. They are infinite for an unknown that has none.

        In a short step, the rounding of the other unknowns blurs those of index 2.
        """
        tolerances = self.newton_tolerances(u)
        if self.index_two is not None:
            tolerances += ROUNDING_SHARE * shift * self.index_two
        return _or_infinite(tolerances)

    def for_newton(self, u: np.ndarray, shift: float) -> Callable[[np.ndarray], float]:
        return self._norm(1 / self.allowed_to_newton(u, shift), self.size)
