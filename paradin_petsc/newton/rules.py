"""The rules by which Newton renews a Jacobian or gives up, and the records of a window.

Jacobians are kept over many steps, as in CVODE and IDA (Hindmarsh et al., ACM TOMS 31, 2005).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from paradin_petsc.levels.acceptance import SLOW_RATE, Progress

# In iterations, each a function call and a solve: an assembly with a factorization, and with a quick set-up.
RENEWAL_COST, QUICK_RENEWAL_COST = 10.0, 2.0
GOOD_RATE = 0.01  # a new Jacobian is not counted on to do better
RATE_CHANGE = 3.0  # a rate from the window before is of other times, and is taken to have grown by this
STALL_ITERATIONS = 6
GROWTH = 2.0
LINEAR_SOLVE_FAILED = -3  # SNESConvergedReason


class Order(Enum):
    """Names the order in which a window's levels get their updates."""

    STEPS = "level by level"  # on the first group alone
    PIPELINE = "pipelined"  # each group has one block, and passes its change on exactly
    BLOCKS = "Newton-Parareal"  # each has several, and a coarse propagator passes their changes on
    PETSC = "PETSc's Newton"


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Says how the controller wants a window solved."""

    levels: int
    order: Order
    guess: str
    most_iterations: int
    block_length: int = 0  # levels in a block of Parareal
    blocks_a_group: int = 0
    stage_share: float = 0.0  # of a block's move, which a stage of the coarse guess may leave
    stride: int = 1  # levels in a row that share a Jacobian
    keeps_jacobians: bool = True  # else every iteration has new ones
    is_retry: bool = False


@dataclass(frozen=True, kw_only=True)
class Record:
    """Tells how it went, and is the same on every rank."""

    plan: Plan
    solved: int  # leading levels that are accepted
    reason: int  # the SNES's
    iterations: int  # of the window, or of all its levels if they were solved one by one
    linear_iterations: int = 0
    norms: tuple[float, ...] = ()  # of the residual before each iteration
    stale: bool = False  # some iteration used an old or a shared Jacobian
    assembled: bool = False  # some group asked the program for a Jacobian
    calls: int = 0  # of the function in the whole run so far, by all groups
    solves: int = 0  # of a level, likewise
    first_size: float = 0.0  # of Parareal's first sweep, as a share of a step's move
    rate: float = 0.0  # of its later sweeps, if there were any
    guess_updates: float = 0.0  # in its coarse guess, with what the new Jacobians are worth
    coarse_solve: float = 0.0  # the cost of one, as in blocks/level_choice.py, if there was a guess

    @property
    def complete(self) -> bool:
        return self.solved == self.plan.levels

    @property
    def linear_solver_failed(self) -> bool:
        return self.reason == LINEAR_SOLVE_FAILED


@dataclass(slots=True)
class Wear:
    """Counts what a kept Jacobian has cost, against a new one."""

    cost: float = RENEWAL_COST  # of a new one
    lost: float = 0.0  # iterations
    best_rate: float = GOOD_RATE  # what the last new one gave

    def lost_share(self, rate: float) -> float:
        """Gives the share of an iteration at this rate that a new Jacobian would have saved."""
        if rate <= self.best_rate:
            return 0.0
        return 1 - math.log(rate, self.best_rate) if rate < 1 else 1.0

    def note(self, progress: Progress, is_new: bool) -> None:
        """Takes note of a level's update. After one within the tolerance, it may be mere rounding."""
        if progress.rate and progress.size > progress.rate:
            if is_new:
                self.best_rate = min(max(progress.rate, GOOD_RATE), SLOW_RATE)
            self.lost += self.lost_share(progress.rate)


def needs_renewal(wear: Wear, progress: Progress, iterations_left: int) -> bool:
    """This is the one rule for a new Jacobian, and is asked before each of a level's updates.

    It is made when the iterations that the old one has lost, and is about to lose, cost as much.
    """
    if progress.passed or not progress.rate:
        return wear.lost >= wear.cost and not progress.updates
    if progress.rate > SLOW_RATE:
        return True
    to_come = math.log(max(progress.distance, 1), 1 / progress.rate)
    return to_come > iterations_left or wear.lost + to_come * wear.lost_share(progress.rate) > wear.cost


def stalls(sizes: Sequence[float], iterations: int = STALL_ITERATIONS) -> bool:
    """Tells whether they have not halved in that many iterations."""
    return len(sizes) > iterations and not sizes[-1] <= sizes[-1 - iterations] / 2


def gives_up(sizes: Sequence[float], norms: Sequence[float], most_iterations: int) -> bool:
    """Judges an iteration that has not passed, by its updates and by its residuals. Either can mislead."""
    if len(sizes) >= most_iterations or not math.isfinite(sizes[-1] + norms[-1]):
        return True
    diverges = len(sizes) > 1 and sizes[-1] > GROWTH * sizes[-2] and norms[-1] > GROWTH * norms[-2]
    return diverges or (stalls(sizes) and stalls(norms))
