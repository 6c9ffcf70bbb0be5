"""Decides when a window is cut into Parareal's blocks, and backs off where they do not pay."""

from __future__ import annotations

import math

from paradin_petsc.integrator import forecast
from paradin_petsc.integrator.forecast import LONG_RUN, LONGEST, Blocks, Costs, Outlook, Situation, Smoothness
from paradin_petsc.newton.rules import Order, Record

WORTHWHILE_GAIN = 1.1  # of blocks, which may fail
TRIAL_SHARE = 0.03  # of a run's time, failed blocks may take this


class BlockPlanner:
    """Says when Parareal's blocks are worth a try, and how long they should be."""

    def __init__(self, situation: Situation, costs: Costs, vectors: int) -> None:
        """The solver holds so many `vectors` for each level."""
        self._vectors = vectors
        self._situation = situation
        self.costs = costs
        self._smoothness: Smoothness | None = None  # as the last window of blocks has shown it
        self._expected = Smoothness(0.0, 0.0)  # for the last plan
        self._pause = 0.0  # steps before the next look
        self._caution = 1.0  # times the bend, after failures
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
        """Gives blocks that should be clearly quicker than `rival` for each level, if there are any."""
        situation = self._situation
        level_bytes = 8 * max(situation.rows, 1) * (self._vectors + 3 * outlook.is_watched)
        fit = int((situation.memory / 2 - 2 * situation.operator_bytes) / level_bytes)
        self._expected = smoothness = self._smoothness or Smoothness.from_bend(self._caution * bend)
        blocks = forecast.quickest_blocks(
            self.costs, situation.groups, steps, fit, smoothness, outlook.of_move
        )
        if blocks is not None and WORTHWHILE_GAIN * blocks.cost < rival:
            return blocks
        if blocks is None and steps < outlook.steps - 1:
            self.verdict = "events, output times or changes by the program come too often"
        elif blocks is None and fit < 2 * forecast.BLOCK_LENGTHS[0]:
            self.verdict = "they do not fit in memory"
        elif blocks is not None and steps >= LONG_RUN:
            self.verdict = "they would need too many sweeps to pay"
        self.was_cut |= self._smoothness is not None and steps >= LONG_RUN
        self._pause = forecast.BLOCK_LENGTHS[0] if self._smoothness is None else LONG_RUN
        self._smoothness = None
        return None

    def hear(self, record: Record, rival: float) -> None:
        """`rival` is the cost of a level without blocks."""
        plan = record.plan
        self._pause -= record.solved
        self._undisturbed += record.solved
        if not plan.block_length:
            return
        if record.complete and plan.order is Order.PETSC:
            self._smoothness = None  # it does not see the sweeps
            return
        if record.complete:
            seen = Smoothness.seen(plan.block_length, record.first_size, record.rate)
            # One sweep shows no rate.
            self._smoothness = seen if record.rate else seen._replace(rate=self._expected.rate)
            self._caution = max(1.0, self._caution / 2)
            return
        self.verdict = f"blocks of {plan.block_length} levels did not converge"
        self.was_cut = True
        self._smoothness = None
        self._caution *= 2
        sweeps = max(record.iterations, 1)
        spent = forecast.window_cost(self.costs, plan.block_length, plan.blocks_a_group, plan.levels, sweeps)
        self._pause = (spent / rival - record.solved) / TRIAL_SHARE * (1 - 2 / self._caution)

    def interrupted(self, steps_since: int) -> None:
        self._reach = steps_since
        self._undisturbed = 0
        self._smoothness = None
