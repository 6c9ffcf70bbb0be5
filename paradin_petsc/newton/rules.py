"""The rules by which Newton gives up on a window or renews its Jacobians, and the records that they go by.

Jacobians are kept over many steps, as in CVODE and IDA (Hindmarsh et al., ACM TOMS 31, 2005).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from paradin_petsc.levels.level import Level

STALL_ITERATIONS = 6
GROWTH = 2.0
FURTHEST = 1e6  # a level that has further to go may well meet round-off first


@dataclass(frozen=True)
class Plan:
    """Says how the controller wants a window solved."""

    levels: int
    guess: str
    pipelined: bool
    pc_type: str  # of a window that is not pipelined
    most_linear_iterations: int | None
    most_iterations: int  # of pipelined Newton
    stride: int
    renew: bool  # start with new Jacobians
    renewal_cost: float  # in Newton iterations; at 0, every iteration has new ones
    joint_renewal: int  # the iteration after which all groups that are unsolved renew; 0 for none
    retry: bool
    by_residual: bool  # the levels are held to the -snes_* tolerances, and not judged by their updates


@dataclass(frozen=True)
class Record:
    """Tells how it went, and is the same on every rank."""

    plan: Plan
    solved: int  # leading levels that are accepted
    iterations: int
    linear_iterations: int
    norms: tuple[float, ...]
    reason: int  # the SNES's
    linear_solver_failed: bool
    stale: bool  # some iteration used an old or a shared Jacobian
    renewed: bool  # all levels got new Jacobians
    slow_iteration: int = 0  # the first after which a group had to renew
    vain_iterations: int = 0  # at the end, which a better Jacobian would not have spared
    assembled: bool = True  # some group asked the program for a Jacobian

    @property
    def complete(self) -> bool:
        return self.solved == self.plan.levels


def stalls(norms: Sequence[float], iterations: int = STALL_ITERATIONS) -> bool:
    """Tells whether the residual has not halved in that many iterations."""
    return len(norms) > iterations and not norms[-1] <= norms[-1 - iterations] / 2


def diverges(level: Level) -> bool:
    """Tells whether its last update, which no line search has damped, made things clearly worse."""
    if level.passed or not level.iterations:
        return not math.isfinite(level.norm)
    if level.verdict.residual_passes:
        return not level.verdict.contraction < GROWTH
    return not level.norm < GROWTH * level.equation.space.norm(level.rhs)


def renewal_stride(norms: Sequence[float], stride: int) -> int:
    """Levels stop sharing Jacobians once an iteration has failed to halve the residual."""
    return 1 if stalls(norms, 1) else stride


def renewal_pays(distance: float, contraction: float, cost: float) -> bool:
    """Tells whether a new Jacobian, at `cost` iterations, is cheaper than going on at this contraction."""
    if not (cost and contraction < 1):
        return True
    return contraction ** (cost + 1) * min(distance, FURTHEST) > 1


def needs_renewal(plan: Plan, levels: Sequence[Level], iteration: int) -> bool:
    """This is the one rule for new Jacobians, and is asked after `iteration` iterations of a window.

    They are made where none that fit were kept, where the windows before have used up the old ones, and
    where going on with these would cost more.
    """
    if not all(level.has_jacobian for level in levels):
        return True
    if not iteration:
        return plan.renew
    unsolved = (level.verdict for level in levels if not level.passed)
    return any(renewal_pays(found.distance, found.contraction, plan.renewal_cost) for found in unsolved)
