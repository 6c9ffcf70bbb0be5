"""When a Jacobian and its factors are worth keeping."""

from __future__ import annotations

import math

SMALLEST_LEVEL = 256  # below this, a new Jacobian costs no more than one more iteration
ITERATION_SOLVES = 3  # what an iteration costs beside its sweep
FURTHEST = 1e-6  # a residual that has further to fall may well meet round-off first


class ReusePolicy:
    """Keeps them until the extra iterations have cost as much as a renewal would.

    A renewal costs `solves` level solves. Renewals run in parallel and sweeps do not, so counted in
    Newton iterations that cost falls as the `groups` that a sweep crosses grow in number.
    """

    def __init__(self, enabled: bool, solves: float, groups: int) -> None:
        renewal = solves / (groups + ITERATION_SOLVES)
        self.enabled, self._renewal = enabled, renewal
        self._slowest = max(1e-3, 10 ** (-6 / (renewal + 1)))
        self._fewest: int | None = None
        self._extra = 0

    def keeps(self, contraction: float | None) -> bool:
        """`contraction` is what the last iteration did to the residual, or None at the start of a window."""
        if contraction is None:
            return self.enabled and self._extra < self._renewal
        return self.enabled and contraction < self._slowest

    def would_pay(self, norm_before: float, norm: float, goal: float) -> bool:
        """Whether a renewal now is cheaper than going on at the rate that took `norm_before` to `norm`."""
        if not (self.enabled and norm < norm_before):
            return True
        digits = math.log(norm / max(goal, FURTHEST * norm))
        return digits > (self._renewal + 1) * math.log(norm_before / norm)

    def renewed(self) -> None:
        self._fewest, self._extra = None, 0

    def window_took(self, iterations: int) -> None:
        self._fewest = min(iterations, self._fewest or iterations)
        self._extra += iterations - self._fewest
