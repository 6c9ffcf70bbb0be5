"""Decides when a window is cut into Parareal's blocks, and backs off where they do not pay."""

from __future__ import annotations

import math
from dataclasses import replace

from paradin_petsc.blocks.level_choice import KRYLOV_VECTORS
from paradin_petsc.integrator import forecast
from paradin_petsc.integrator.forecast import (
    BLOCK_LENGTHS,
    LONG_RUN,
    LONGEST,
    WORTHWHILE_GAIN,
    Blocks,
    Costs,
    Outlook,
    Room,
    Situation,
    Smoothness,
)
from paradin_petsc.newton.rules import Order, Record

TRIAL_SHARE = 0.03  # of a run's time, failed blocks may take this
FIRST_ROOM = Room(in_all=math.inf, a_group=32)
AIMED_RATE = 0.35  # of the sweeps, which grows in proportion to a window
GROWTH = (1.1, 4.0)  # from one window to the next: after a failure, and at most


class BlockPlanner:
    """Says when Parareal's blocks are worth a try, and how long they should be.

    Windows start short, so that a try costs little, and grow for as long as their sweeps converge quickly.
    """

    def __init__(self, situation: Situation, costs: Costs, by_petsc: bool) -> None:
        """Windows that are solved `by_petsc` hold Krylov vectors too."""
        self._vectors = KRYLOV_VECTORS if by_petsc else 1
        self._situation = situation
        self.costs = costs
        self._smoothness: Smoothness | None = None  # as the last window of blocks has shown it
        self._expected = Smoothness(0.0, 0.0)  # for the last plan
        self._effort = 1.0  # of the last guess, which holds until a Jacobian has lasted long
        self._jacobian_age = 0  # in steps without blocks
        self._room = FIRST_ROOM
        self._growth = GROWTH[1]
        self._pause = 0.0  # steps before the next look
        self._failures = 0  # in a row
        self._undisturbed = 0  # steps since the program last stepped in
        self._reach = math.inf  # the steps between its last two such changes
        self.was_cut = False
        self.verdict = "the run is too short"  # why blocks are not used, or were last cut

    @property
    def is_due(self) -> bool:
        return self._pause <= 0

    @property
    def needs_bend(self) -> bool:
        return self._smoothness is None

    def reach(self, outlook: Outlook) -> int:
        """Gives the most steps that the next windows of blocks should plan for."""
        return int(min(outlook.steps + 1e-6, max(self._reach, self._undisturbed), LONGEST))

    def choose(self, steps: int, outlook: Outlook, bend: float, rival: float) -> Blocks | None:
        """Gives the next blocks, if those that they can grow into should be clearly quicker than `rival`."""
        situation = self._situation
        level_bytes = 8 * max(situation.rows, 1) * (self._vectors + 3 * outlook.is_watched)
        fit = (situation.memory / 2 - 2 * situation.operator_bytes) / level_bytes
        self._expected = smoothness = self._smoothness or Smoothness.from_bend(bend, self._effort)

        def quickest(growth: float) -> Blocks | None:
            room = Room(growth * self._room.in_all, min(fit, growth * self._room.a_group))
            return forecast.quickest_blocks(
                self.costs, situation.groups, steps, room, smoothness, outlook.of_move
            )

        blocks = quickest(1)
        grown = quickest(GROWTH[1] if self._smoothness is None else 2)
        if blocks and grown and blocks.cost < math.inf and WORTHWHILE_GAIN * grown.cost < rival:
            return blocks
        if blocks is None and steps < outlook.steps - 1:
            self.verdict = "events, output times or changes by the program come too often"
        elif blocks is None and fit < 2 * BLOCK_LENGTHS[0]:
            self.verdict = "they do not fit in memory"
        elif blocks is not None and steps >= LONG_RUN:
            self.verdict = "they would need too many sweeps to pay"
        if self._smoothness is not None and steps >= LONG_RUN:
            self.was_cut = True
            self._pause = max(LONG_RUN, self._undisturbed)
        else:
            self._pause = BLOCK_LENGTHS[0]
        self._smoothness = None
        return None

    def hear(self, record: Record, rival: float) -> None:
        """`rival` is the cost of a level without blocks."""
        plan = record.plan
        self._pause -= record.solved
        self._undisturbed += record.solved
        if not plan.block_length:
            self._jacobian_age = 0 if record.assembled else self._jacobian_age + record.solved
            if self._jacobian_age > LONG_RUN:
                self._effort = min(self._effort, 1.0)
            return
        self._jacobian_age = 0
        self._resize(record)
        self.costs = replace(self.costs, coarse_solve=record.coarse_solve or self.costs.coarse_solve)
        if not record.complete:
            self._back_off(record, rival)
        elif plan.order is Order.BLOCKS:
            seen = Smoothness.seen(record)
            self._effort = seen.effort
            # One sweep shows no rate.
            self._smoothness = seen if record.rate else seen._replace(rate=self._expected.rate)
        self._growth = min(GROWTH[1], self._growth**1.5) if record.complete else GROWTH[0]
        self._failures = 0 if record.complete else self._failures + 1

    def _resize(self, record: Record) -> None:
        """Either a group's one Jacobian may be the limit, or the errors that add up over all groups."""
        plan = record.plan
        a_group = plan.block_length * plan.blocks_a_group
        if record.complete:
            growth = min(AIMED_RATE / record.rate if record.rate else 2, self._growth)
            room = Room(growth * plan.levels, growth * a_group)
            if growth >= 1:
                room = Room(*map(max, room, self._room))
        elif record.solved > a_group:
            room = self._room._replace(in_all=record.solved)
        else:
            room = Room(plan.levels / 2, a_group / 2)
        self._room = Room(max(room.in_all, 2 * BLOCK_LENGTHS[0]), max(room.a_group, 2 * BLOCK_LENGTHS[0]))

    def _back_off(self, record: Record, rival: float) -> None:
        """Waits until the time that was lost is a small share of the run's, but not after a first failure."""
        plan = record.plan
        self.verdict = f"blocks of {plan.block_length} levels did not converge"
        self.was_cut = True
        self._smoothness = None
        sweeps = max(record.iterations, 1)
        spent = forecast.window_cost(
            self.costs, plan.block_length, plan.blocks_a_group, record.guess_updates, sweeps
        )
        self._pause = (spent / rival - record.solved) / TRIAL_SHARE * (1 - 0.5**self._failures)

    def interrupted(self, steps_since: int) -> None:
        self._reach = steps_since
        self._undisturbed = 0
        self._smoothness = None
