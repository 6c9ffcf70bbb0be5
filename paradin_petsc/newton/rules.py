"""When Newton has stalled, and when it needs new Jacobians."""

from __future__ import annotations

import math
from collections.abc import Sequence

from paradin_petsc.levels.level import Level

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
    if level.residual_passes:
        return not level.contraction < GROWTH
    return not level.norm < GROWTH * level.equation.space.norm(level.rhs)


def renewal_pays(distance: float, contraction: float, cost: float) -> bool:
    """Whether a new Jacobian, at `cost` iterations, is cheaper than going on at the present contraction."""
    if not (cost and contraction < 1):
        return True
    return contraction ** (cost + 1) * min(distance, FURTHEST) > 1


def needs_renewal(levels: Sequence[Level], cost: float) -> bool:
    return any(not level.passed and renewal_pays(level.distance, level.contraction, cost) for level in levels)
