"""Forecasts the time that each order of solving takes for a level, from counts.

Costs are in nanoseconds of a typical core, as in blocks/level_choice.py. No clock is read, so runs repeat.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from paradin_petsc.newton.rules import RATE_CHANGE, RENEWAL_COST, Record

LONGEST = 1_000_000  # levels in a window of `all`
WORTHWHILE_GAIN = 1.3  # by forecast, of sharing the steps: it may fail, and messages take time too
LONG_RUN = 256  # steps. A shorter run has no time to repay a trial of another order.
STENCIL_ENTRY, ELEMENT_ENTRY = 1.0, 60.0  # the function's cost for each entry of its Jacobian
ASSEMBLY_ENTRY = 40.0  # the Jacobian's, with the copies of it
UPDATE, UPDATE_ROW = 50e3, 5.0  # what Python and the passes add to an update, and for each unknown
WINDOW = 600e3  # planning and concluding one
BLOCK_LENGTHS = (8, 12, 16, 24, 32, 48, 64, 96, 128)
# Until a window has shown them: the first sweep's update, and the sweeps' rate, if a block turns by a radian.
FIRST_SIZE, RATE = 0.15, 0.1
BEST_RATE = 0.04
STAGE_SHARES = (2e-3, 0.02)  # the least and the most


@dataclass(frozen=True, kw_only=True)
class Costs:
    """Holds the costs of one level's operations, on a rank."""

    rows: int
    function: float
    solve: float
    lane_solve: float  # of one right-hand side in full lanes
    coarse_solve: float
    renewal: float = 0.0  # of the fine and the coarse matrix, beside the calls that it is worth
    lanes: int = 1

    @property
    def passes(self) -> float:
        return UPDATE + UPDATE_ROW * self.rows

    @property
    def update(self) -> float:
        return self.function + self.solve + self.passes

    def solve_among(self, count: int) -> float:
        """Gives the cost of a solve for each of so many right-hand sides."""
        batches = math.ceil(count / self.lanes)
        return self.solve if count == 1 else batches * self.lanes * self.lane_solve / count


@dataclass(frozen=True, kw_only=True)
class Situation:
    """Describes the problem and the machine, as far as they bear on a window."""

    groups: int
    rows: int  # the most that a rank has of a level
    level_size: int
    memory: float  # bytes that a rank may use
    operator_bytes: float  # of a level's matrices and factors
    costs: Costs | None = None  # None where there can be no coarse propagator
    has_coarse_grids: bool = False
    lanes: int = 1  # the levels that a rank factors at a time


class Outlook(NamedTuple):
    """Says what is known of the steps to come."""

    steps: float  # before the run ends
    of_move: float  # the share of a step's move that Newton may leave
    is_watched: bool = False  # the program may change its function between steps


def function_cost(entries: int, has_elements: bool) -> float:
    """A mass matrix that is not diagonal is the mark of finite elements, which are slow to assemble."""
    return entries * (ELEMENT_ENTRY if has_elements else STENCIL_ENTRY)


class Smoothness(NamedTuple):
    """Says how Parareal converges, for blocks of any length."""

    first_size: float  # of the first sweep's change, as a share of a block's move, over the length squared
    rate: float  # what each level of a block adds to the rate of the sweeps
    effort: float = 1.0  # the updates in a block's guess, over the root of its length

    @classmethod
    def from_bend(cls, bend: float, effort: float) -> Smoothness:
        """`bend` is the second difference of the states over the first, the angle by which a step turns."""
        return cls(FIRST_SIZE * bend**2, RATE * bend, effort)

    @classmethod
    def seen(cls, record: Record) -> Smoothness:
        length = record.plan.block_length
        updates = record.guess_updates * length / record.plan.levels
        rate = max(record.rate - BEST_RATE - record.first_size, 0)
        return cls(record.first_size / length**2, rate / length, updates / math.sqrt(length))

    def sweeps(self, length: int, of_move: float) -> float:
        """Forecasts their number, if Newton may leave this share `of_move`."""
        first_size = self.first_size * length**2
        rate = BEST_RATE + self.rate * length + first_size  # a correction errs as the guess does
        if rate >= 1:
            return math.inf
        return max(1, math.log(max(RATE_CHANGE * first_size / of_move, 1), 1 / rate) + 0.5)

    def guess_updates(self, length: int) -> float:
        """Forecasts those of a block's two stages."""
        return max(2, self.effort * math.sqrt(length))

    def stage_share(self, length: int) -> float:
        """A stage of the guess may leave as much as the coarse step errs by."""
        return min(max(self.first_size * length**2, STAGE_SHARES[0]), STAGE_SHARES[1])


class Room(NamedTuple):
    """Gives the most levels that a window of blocks may have."""

    in_all: float
    a_group: float


class Blocks(NamedTuple):
    """Describes a window of Parareal."""

    length: int
    a_group: int
    total: int
    sweeps: float
    stage_share: float
    cost: float  # for each level


def step_cost(costs: Costs, updates: float) -> float:
    """One group takes each level in turn, with so many `updates`."""
    return updates * costs.update


def pipeline_cost(costs: Costs, groups: int, levels: int, iterations: float) -> float:
    """The first solves follow one another, with their messages. A group does all else beside the others."""
    each = levels / groups
    beside = each * (costs.function + (iterations - 1) * costs.update) + 2 * costs.function + WINDOW
    return costs.solve + 2 * costs.passes + beside / levels


def window_cost(costs: Costs, length: int, a_group: int, guess_updates: float, sweeps: float) -> float:
    """The updates of the guess follow one another. The sweeps and their corrections go side by side."""
    guess = guess_updates * (costs.function + costs.coarse_solve + costs.passes)
    level = costs.function + costs.solve_among(a_group) + costs.passes
    sweep = a_group * (length * level + 2 * costs.coarse_solve)
    return guess + sweeps * sweep + RENEWAL_COST * costs.update + costs.renewal + WINDOW


def quickest_blocks(
    costs: Costs, groups: int, steps: int, room: Room, smoothness: Smoothness, of_move: float
) -> Blocks | None:
    """Plans the first of as many equal windows as take up these `steps`."""
    found = []
    for longest, a_group in product(BLOCK_LENGTHS, {1, 2, 4, costs.lanes}):
        count = int(min(groups * a_group, room.in_all / longest))
        if a_group * longest > room.a_group or count < 2:
            continue
        windows = math.ceil(steps / (count * longest))
        length = max(BLOCK_LENGTHS[0], math.ceil(steps / (windows * count)))
        if (count := min(count, steps // length)) < 2:
            continue
        a_group = min(a_group, count)
        sweeps = smoothness.sweeps(length, of_move)
        cost = window_cost(costs, length, a_group, count * smoothness.guess_updates(length), sweeps)
        share = smoothness.stage_share(length)
        found.append(Blocks(length, a_group, count, sweeps, share, cost / (count * length)))
    return min(found, key=_cost_with_risk, default=None)


def _cost_with_risk(blocks: Blocks) -> tuple[float, int]:
    """The more levels share a Jacobian, the more likely they fail. So twice as many must gain 7%."""
    return blocks.cost * (blocks.length * blocks.a_group) ** 0.1, blocks.length
