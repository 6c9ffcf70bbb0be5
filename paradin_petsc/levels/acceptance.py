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
from paradin_petsc.levels.fields import Fields
from paradin_petsc.levels.level import Convergence, Level, Verdict

Gauge = Callable[[np.ndarray], np.ndarray]
"""The size of a change of the state in each field, as a multiple of the error that may be left there."""

ROUND_OFF = 1e-14  # about 50 units in the last place
SUSPECT = 1e3  # a level that may be this many tolerances off needs a Jacobian that is known to be sound
TOO_STIFF = 4.0
RATE_DECAY = 1.2  # a rate that is not seen again is taken to grow by this, until it must be seen again
NUDGE = 1e5 * ROUND_OFF  # of the state, in a difference of the function


def unresisted(level: Level, residual: np.ndarray) -> np.ndarray:
    """The change of the state that `residual` causes if only the mass resists. Stiffness makes it less."""
    return np.asarray(residual * level.jacobian.compliance)


def convergence_now(level: Level, size: float) -> Convergence:
    """Takes the rate from a correction of this `size` and the one before, or else from earlier steps.

    A Jacobian that stands in for the function is seldom checked, and a rate seen early on says little.
    """
    (rate, seen_at, proven_on), age = level.jacobian.convergence, abs(level.step.time - level.jacobian.time)
    if level.correction_size:
        rate = size / level.correction_size
    elif rate is not None:
        rate = RATE_DECAY * rate + ROUND_OFF**0.25
        if level.is_linearized and age > seen_at:
            rate = rate * (age / seen_at) ** 2 if seen_at else None
        age = max(age, seen_at)
    return Convergence(rate, age, proven_on)


class Tolerance(ABC):
    """Judges a level's iterate. It changes nothing in the level: all that it finds is in the verdict."""

    @abstractmethod
    def judge_residual(self, level: Level) -> Verdict:
        """The first half of the test. It leaves `passed` false."""

    @abstractmethod
    def gauge(self, level: Level) -> Gauge: ...

    @abstractmethod
    def error_share(
        self, level: Level, gauge: Gauge, bound: np.ndarray, rate: float | None
    ) -> np.ndarray | float:
        """The error left in each field, as a share of the last correction, at this convergence rate."""

    @abstractmethod
    def round_off(self, level: Level) -> np.ndarray | float:
        """The residual in each row that rounding alone can leave."""

    @abstractmethod
    def linear_rtol(self, level: Level, rhs: np.ndarray) -> float:
        """What an iterative solver must gain on `rhs` for the level to pass."""

    def fields(self, level: Level) -> Fields | None:
        """Gives the fields to search for another root, or None if passing keeps a level near its guess."""
        return None

    def foresee(self, level: Level) -> Verdict | None:
        """Passes an update without a look at the residual that it leaves, if that is safe."""
        return None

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

    def judge(self, level: Level) -> Verdict:
        exact = level.norm == 0 and not level.step.formula.predictor
        if exact or not (level.has_jacobian and math.isfinite(level.norm)):
            return Verdict(exact, exact, start_norm=level.verdict.start_norm)
        verdict = self.judge_residual(level)
        return self._judge_state(level, verdict) if verdict.residual_passes else verdict

    def _judge_state(self, level: Level, verdict: Verdict) -> Verdict:
        """A field passes by its residual, which costs no solve, or by what its last correction leaves."""
        space, gauge = level.equation.space, self.gauge(level)
        bound, by_residual = gauge(unresisted(level, level.residual)), self.bounds_error(level)
        error = bound if by_residual or not level.norm else np.full(len(bound), np.inf)
        if space.everywhere(error.max() <= 1):
            return verdict._replace(passed=True)
        if level.iterations:
            # The Jacobian's faults act on all of the move for which it stood in for the function.
            correction = gauge(level.unchecked if level.is_linearized else level.correction)
            convergence = convergence_now(level, size := space.largest(correction))
            contraction = size / level.correction_size if level.correction_size else 0.0
            error = np.fmin(error, correction * self.error_share(level, gauge, bound, convergence.rate))
            verdict = verdict._replace(contraction=contraction, correction_size=size, convergence=convergence)
        if by_residual and not space.everywhere(error.max() <= 1):
            beyond = np.maximum(np.abs(level.residual) - self.round_off(level), 0)
            error = np.minimum(error, gauge(unresisted(level, beyond)))
        distance = space.largest(error)
        if distance <= 1 and not self._jacobian_is_sound(level, gauge, bound, by_residual):
            return verdict._replace(distance=SUSPECT, contraction=1.0)
        return verdict._replace(passed=distance <= 1, distance=distance)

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
        return everywhere(finite and not (in_a_row.any() or (in_a_field & (bound > 1)).any()))
