"""The counts of a run, which -ts_view shows."""

from __future__ import annotations

from dataclasses import dataclass

from paradin_petsc.newton.rules import Order, Record


@dataclass
class Tally:
    """Counts what the run has taken so far. A single step is one that had no parallelism in time."""

    windows: int = 0
    longest: int = 0
    cut_short: int = 0
    single_steps: int = 0
    fallback_steps: int = 0  # by the TS's own SNES
    pipelined: int = 0  # windows, by our Newton
    newton_iterations: int = 0
    linear_iterations: int = 0
    calls: int = 0  # of the function in windows, by all groups
    solves: int = 0  # of a level, likewise
    steps_in_turn: int = 0  # that one group solved one by one
    block_windows: int = 0
    block_levels: int = 0
    failed_block_windows: int = 0
    sweeps: int = 0  # of the windows of blocks
    block_lengths: tuple[int, int] = (0, 0)  # the least and the most
    most_blocks_a_group: int = 0

    def count_solve(self, record: Record) -> None:
        plan = record.plan
        self.newton_iterations += record.iterations
        self.linear_iterations += record.linear_iterations
        self.calls = max(self.calls, record.calls)
        self.solves = max(self.solves, record.solves)
        self.steps_in_turn += record.solved * (plan.order is Order.STEPS)
        if plan.block_length:
            self.block_windows += 1
            self.block_levels += record.solved
            self.failed_block_windows += not record.complete
            self.sweeps += record.iterations
            least, most = self.block_lengths
            self.block_lengths = (
                min(least or plan.block_length, plan.block_length),
                max(most, plan.block_length),
            )
            self.most_blocks_a_group = max(self.most_blocks_a_group, plan.blocks_a_group)
