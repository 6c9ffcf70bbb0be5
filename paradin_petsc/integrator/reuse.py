"""When a Jacobian and its factors are worth keeping."""

from __future__ import annotations

SMALLEST_LEVEL = 256  # below this, a new Jacobian costs no more than one more iteration


class ReusePolicy:
    """Keeps them until the extra iterations have cost as much as a renewal would.

    `renewal` is that cost in Newton iterations. Renewals run in parallel and sweeps do not,
    so it falls as the time groups grow in number.
    """

    def __init__(self, enabled: bool, renewal: float) -> None:
        self.enabled, self._renewal = enabled, renewal
        self._slowest = max(1e-3, 10 ** (-6 / (renewal + 1)))
        self._fewest: int | None = None
        self._extra = 0

    def keeps(self, contraction: float | None) -> bool:
        """`contraction` is what the last iteration did to the residual, or None at the start of a window."""
        if contraction is None:
            return self.enabled and self._extra < self._renewal
        return self.enabled and contraction < self._slowest

    def renewed(self) -> None:
        self._fewest, self._extra = None, 0

    def window_took(self, iterations: int) -> None:
        self._fewest = min(iterations, self._fewest or iterations)
        self._extra += iterations - self._fewest
