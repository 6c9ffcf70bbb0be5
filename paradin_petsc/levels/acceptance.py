"""The one test that accepts a level.

A residual norm adds up rows in different units, so it cannot say alone that a level is solved. The error left
in the state must be small too, in every field. What small means is up to a `Tolerance`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from paradin_petsc.levels.equation import uneven
from paradin_petsc.levels.level import Level

Gauge = Callable[[np.ndarray], np.ndarray]
"""The size of a change of the state in each field, as a multiple of the error that may be left there."""

ROUND_OFF = 1e-14  # about 50 units in the last place
SUSPECT = 1e3  # a level that may be this many tolerances off needs a Jacobian that is known to be sound
TOO_STIFF = 4.0
NUDGE = 1e5 * ROUND_OFF  # of the state, in a difference of the function


def unresisted(level: Level, residual: np.ndarray) -> np.ndarray:
    """The change of the state that `residual` causes if only the mass resists. Stiffness makes it less."""
    return np.asarray(residual * level.jacobian.compliance)


class Tolerance(ABC):
    @abstractmethod
    def residual_passes(self, level: Level) -> bool:
        """If it does not, this leaves in the level how far off it is, and how fast it is getting closer."""

    @abstractmethod
    def gauge(self, level: Level) -> Gauge: ...

    @abstractmethod
    def error_left(self, level: Level, gauge: Gauge, correction: np.ndarray, bound: np.ndarray) -> np.ndarray:
        """In each field, after a correction of the given size. All are in the units of the gauge."""

    @abstractmethod
    def round_off(self, level: Level) -> np.ndarray | float:
        """The residual in each row that rounding alone can leave."""

    @abstractmethod
    def linear_rtol(self, level: Level, rhs: np.ndarray) -> float:
        """What an iterative solver must gain on `rhs` for the level to pass."""

    def bounds_error(self, level: Level) -> bool:
        """Whether a residual that is small against the mass is enough to pass."""
        return True

    def is_negligible(self, level: Level, residual: np.ndarray) -> bool:
        """Whether a change of the level's residual by this much would leave its solution as it is."""
        everywhere = level.equation.space.everywhere
        if everywhere(not residual.any()):
            return True
        if not level.has_jacobian:
            return False
        beyond = np.maximum(np.abs(residual) - self.round_off(level), 0)
        return everywhere((self.gauge(level)(unresisted(level, beyond)) <= 1).all())

    def judge(self, level: Level) -> None:
        level.passed = level.residual_passes = level.norm == 0 and not level.step.formula.predictor
        if level.passed or not (level.has_jacobian and math.isfinite(level.norm)):
            return
        level.residual_passes = self.residual_passes(level)
        level.passed = level.residual_passes and self._state_passes(level)

    def _state_passes(self, level: Level) -> bool:
        """A field passes by its residual, which costs no solve, or by what its last correction leaves."""
        space = level.equation.space
        gauge = self.gauge(level)
        bound, by_residual = gauge(unresisted(level, level.residual)), self.bounds_error(level)
        error = bound if by_residual or not level.norm else np.full(len(bound), np.inf)
        if space.everywhere(error.max() <= 1):
            return True
        level.contraction = 0.0
        if level.iterations:
            correction = gauge(level.correction)
            before, level.correction_size = level.correction_size, space.largest(correction)
            if before:
                level.jacobian.contraction = level.contraction = level.correction_size / before
            error = np.minimum(error, self.error_left(level, gauge, correction, bound))
        if by_residual and not space.everywhere(error.max() <= 1):
            beyond = np.maximum(np.abs(level.residual) - self.round_off(level), 0)
            error = np.minimum(error, gauge(unresisted(level, beyond)))
        level.distance = space.largest(error)
        return level.distance <= 1 and self._jacobian_is_sound(level, gauge, bound, by_residual)

    def _jacobian_is_sound(self, level: Level, gauge: Gauge, bound: np.ndarray, by_residual: bool) -> bool:
        """One that is far too stiff makes small corrections to any error, and leaves the residual as it is.

        It may be old, as after a penalty has ended, or new, as that of a square root at zero.
        """
        everywhere, u = level.equation.space.everywhere, level.u
        if level.iterations and (level.fresh or everywhere(bound.max() <= SUSPECT)):
            if everywhere((bound <= np.maximum(by_residual, gauge(unresisted(level, level.rhs)) / 2)).all()):
                return True
        trial = np.maximum(
            NUDGE * uneven(len(u)) * np.abs(u), np.abs(level.correction) if level.iterations else 0
        )
        if not everywhere(not (stuck := (trial == 0) & (level.residual != 0)).any()):
            trial[stuck] = NUDGE * (level.equation.space.largest(u) or 1.0)
        expected = np.abs(level.jacobian.times(trial))
        found = np.abs(level.residual_at(level.u + trial) - level.residual)
        in_a_row = (
            (expected > SUSPECT**2 * found) & (expected > np.abs(level.residual) / 2) & (level.residual != 0)
        )
        in_a_field = gauge(unresisted(level, expected)) > TOO_STIFF * gauge(unresisted(level, found))
        finite = np.isfinite(found + expected).all()
        if everywhere(finite and not (in_a_row.any() or (in_a_field & (bound > 1)).any())):
            return True
        level.distance, level.contraction = SUSPECT, 1.0
        return False
