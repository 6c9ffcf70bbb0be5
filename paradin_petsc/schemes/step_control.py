"""Chooses the size and order of BDF steps from estimates of their errors.

The rules follow those of CVODE and IDA (Hindmarsh et al., SUNDIALS, ACM TOMS 31, 2005).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from paradin_petsc.schemes.stability import damps

Errors = Mapping[int, float]  # by order, as multiples of the tolerance

SAFETY, PETSC_SAFETY = 0.8, 0.9  # ours is less, as a window takes several steps on one estimate
NO_ERROR = 1e-6  # of the tolerance
WORTHWHILE_GROWTH = 1.2  # a new size costs a new matrix


@dataclass(frozen=True)
class Limits:
    """Holds the settings of the program's TSAdapt."""

    smallest: float = 0.0
    largest: float = math.inf
    least_factor: float = 0.1
    most_factor: float = 10.0
    safety: float = PETSC_SAFETY
    reject_safety: float = 0.5
    unsolved_factor: float = 0.25

    def factor(self, errors: Errors, order: int) -> float:
        """Gives the factor by which the step can grow at this order."""
        safety = SAFETY * (self.safety / PETSC_SAFETY)
        return float(safety * errors[order] ** (-1 / (order + 1))) if errors[order] else math.inf


class StepControl:
    """Holds size and order until the levels that a step looks back to are all of that size."""

    def __init__(self, highest_order: int) -> None:
        self.highest_order = highest_order
        self.order, self.size, self._held = 1, 0.0, 0
        self.mode: complex | None = None  # the eigenvalue of an oscillation that high orders may keep alive

    def restart(self, order: int, size: float, held: int = 0) -> None:
        self.order, self.size, self._held = min(order, self.highest_order), size, held

    def resize(self, size: float) -> None:
        """The program has chosen the next size."""
        slight = math.isclose(size, self.size, rel_tol=1 - SAFETY**0.5)
        self.restart(self.order, size, self._held if slight else 0)

    def orders_to_estimate(self, order: int, levels: int) -> range:
        """Names those worth a look after a step of `order` that looked back on `levels`."""
        return range(max(1, order - 1), min(order + 1, self.highest_order, levels - 1) + 1)

    def _stable(self, sizes: Mapping[int, float]) -> list[int]:
        """Picks the orders that are stable at their size. If none is, the lowest leads to one that is."""
        return [q for q, size in sizes.items() if not self.mode or damps(q, size * self.mode)] or [min(sizes)]

    def choose_order(self, size: float, errors: Errors) -> None:
        """Serves steps whose size is given."""
        self.order = min(self._stable(dict.fromkeys(errors, size)), key=lambda q: (errors[q], -q))

    def accepted(self, size: float, order: int, errors: Errors, limits: Limits, may_change: bool) -> None:
        """`size` can be less than was asked for, to meet a given time."""
        self._held += 1
        if not may_change:
            return
        most = min(limits.most_factor, limits.largest / size)
        stable = self._stable({q: size * min(most, limits.factor(errors, q)) for q in errors})
        if self._held <= order and order in stable:
            stable, most = [order], min(most, self.size / size)
        best = max(stable, key=lambda q: (min(most, limits.factor(errors, q)), -errors[q]))
        # A state at rest has no error at any order. Its adjoint has, and that is what a largest size is for.
        if size > SAFETY * limits.largest and errors[max(stable)] < NO_ERROR:
            best = max(stable)
        factor = max(limits.least_factor, min(most, limits.factor(errors, best)))
        resize = factor == most or not SAFETY**0.5 < size * factor / self.size < WORTHWHILE_GROWTH
        wanted = max(limits.smallest, size * factor if resize else self.size)
        if best != order or not math.isclose(wanted, self.size):
            self.restart(best, wanted)
        self.order = best

    def rejected(self, size: float, order: int, errors: Errors, limits: Limits, again: int) -> None:
        """Without `errors`, Newton failed. `again` counts the signs that the solution is not smooth."""
        lower = [q for q in errors if q <= order]
        if lower:
            order = max(lower, key=lambda q: limits.factor(errors, q))
        # A first step may be far too long, and only so many rejections are allowed.
        least = limits.least_factor ** (2 if again and order == 1 else 1)
        most = (limits.reject_safety / 2) ** again if again else SAFETY
        factor = max(least, min(most, limits.factor(errors, order) if lower else limits.unsolved_factor))
        self.restart(1 if again else order, max(limits.smallest, size * factor))
