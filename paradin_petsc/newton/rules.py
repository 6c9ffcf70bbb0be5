"""When Newton has stalled, and when it needs new Jacobians."""

from __future__ import annotations

import math
from collections.abc import Sequence

from paradin_petsc.levels.level import Level
from paradin_petsc.newton.records import Plan, Record

STALL_ITERATIONS = 6
GROWTH = 2.0
FURTHEST = 1e6  # a level that has further to go may well meet round-off first


def stalls(norms: Sequence[float], iterations: int = STALL_ITERATIONS) -> bool:
    """Whether the residual has not halved in that many iterations."""
    return len(norms) > iterations and not norms[-1] <= norms[-1 - iterations] / 2


def diverges(level: Level) -> bool:
    """Whether its last update, which no line search has damped, made things clearly worse."""
    if level.passed or not level.iterations:
        return not math.isfinite(level.norm)
    if level.verdict.residual_passes:
        return not level.verdict.contraction < GROWTH
    return not level.norm < GROWTH * level.equation.space.norm(level.rhs)


def renewal_stride(norms: Sequence[float], stride: int) -> int:
    """Levels stop sharing Jacobians once an iteration has failed to halve the residual."""
    return 1 if stalls(norms, 1) else stride


class Reuse:
    """Between windows, Jacobians are kept until the extra iterations have cost as much as a renewal would."""

    def __init__(self) -> None:
        self._fewest, self._extra = math.inf, 0.0  # since the last renewal, and the sum of all above it
        self.slow_iteration = 0  # where a group of the last window renewed; all do so there in the next

    def hear(self, record: Record) -> None:
        iterations = max(1, record.iterations)
        if record.renewed:
            self._fewest, self._extra = math.inf, 0.0
        self._fewest = min(iterations, self._fewest)
        self._extra += iterations - self._fewest
        self.slow_iteration = record.slow_iteration

    def is_spent(self, cost: float) -> bool:
        return self._extra >= cost


def renewal_pays(distance: float, contraction: float, cost: float) -> bool:
    """Whether a new Jacobian, at `cost` iterations, is cheaper than going on at the present contraction."""
    if not (cost and contraction < 1):
        return True
    return contraction ** (cost + 1) * min(distance, FURTHEST) > 1


def needs_renewal(plan: Plan, levels: Sequence[Level], iteration: int) -> bool:
    """The one rule for new Jacobians, asked after `iteration` iterations of a window.

    They are made where none that fit were kept, where the windows before have used up the old ones, and
    where going on with these would cost more.
    """
    if not all(level.has_jacobian for level in levels):
        return True
    if not iteration:
        return plan.renew
    unsolved = (level.verdict for level in levels if not level.passed)
    return any(renewal_pays(found.distance, found.contraction, plan.renewal_cost) for found in unsolved)
