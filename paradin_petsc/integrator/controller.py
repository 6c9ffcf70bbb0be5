"""Chooses each window's length, order and guess, from the record of the last.

It goes by counts and not by clocks, so that a run can be repeated exactly.
"""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple

from paradin_petsc.integrator import forecast
from paradin_petsc.integrator.block_planner import BlockPlanner
from paradin_petsc.integrator.forecast import LONG_RUN, LONGEST, WORTHWHILE_GAIN, Costs, Outlook, Situation
from paradin_petsc.integrator.options import SolverChoices, TSOptions
from paradin_petsc.levels.operator import SAME_SHIFT
from paradin_petsc.newton.guesses import COARSE_GUESSES
from paradin_petsc.newton.rules import Order, Plan, Record
from paradin_petsc.plugin.names import CIRCULANT, PARAREAL

LONGEST_FIRST = 32  # levels in a first window that starts from a constant guess
LONGEST_IN_TURN = 64  # levels that are solved one by one before the program sees them
OVERHEAD_UNKNOWNS = 2048  # a rank needs about this many unknowns to outweigh a window's fixed costs
MOST_LEVELS_A_GROUP = 8
SHORTEST_FOR_COARSE_GUESS = 16  # extrapolation serves shorter windows better
SMALLEST_FOR_REUSE = 256  # on smaller levels, a new Jacobian costs no more than one more iteration
MANY_CIRCULANT_ITERATIONS = 12  # past these, its windows are too long
LONGEST_WAIT = 32
VECTORS_A_LEVEL = 12


class Policy(NamedTuple):
    """Says what a stepper asks of its windows. The defaults suit a fixed scheme."""

    guess: str | None = None  # the scheme's own way to a first iterate
    solver_options: str = "window"  # what -ksp_* and -pc_* address by default
    keeps_jacobians: bool = False  # even where a new one costs little
    shift_drift: float = SAME_SHIFT  # a matrix serves steps whose shift differs from its own by this share
    most_iterations: int = 50
    most_unproven: int = 0  # levels that may be given out before a guard has looked at their Jacobian
    levels_a_group: int | None = None  # unless the user gives a length
    shortens_steps: bool = False  # it answers a failed window with a shorter step


FIXED_SCHEME = Policy()


class Backoff:
    """Says when to try something again: later after each failure, and sooner after each success."""

    def __init__(self) -> None:
        self._wait = 0
        self._patience = 1

    def ready(self) -> bool:
        self._wait -= 1
        return self._wait < 0

    def failed(self) -> None:
        self._wait = self._patience
        self._patience = min(LONGEST_WAIT, 2 * self._patience)

    def succeeded(self) -> None:
        self._patience = max(1, self._patience // 2)


class Retry(Enum):
    NO = auto()
    NEW_JACOBIANS = auto()  # in every iteration
    EXHAUSTED = auto()


class Controller:
    """`size` is the length of the next window that has no blocks. It grows towards `target`."""

    def __init__(
        self, options: TSOptions, choices: SolverChoices, situation: Situation, policy: Policy = FIXED_SCHEME
    ) -> None:
        self._options = options
        self._choices = choices
        self._situation = situation
        self._policy = policy
        self._own_guess = options.guess or policy.guess
        self._automatic = options.window == "auto"
        self.pipelines = choices.pipeline_asked or (
            self._automatic and options.pipeline is None and not (choices.tuned or choices.window_pc)
        )
        is_large = situation.level_size >= SMALLEST_FOR_REUSE
        keeps = self._automatic and is_large and (choices.window_pc is None or choices.takes_blocks)
        keeps = keeps or policy.keeps_jacobians or choices.programs_solver
        self.reuses = keeps if options.reuse_jacobian is None else options.reuse_jacobian
        # An option that describes a window asks for one.
        is_free = self._automatic and not self._own_guess and options.jacobian_stride == 1
        is_free = is_free and options.reuse_jacobian is not False and not options.update_tol
        self._may_step = is_free and self.pipelines
        may_block = is_free and (self.pipelines or choices.takes_blocks)
        self.blocks: BlockPlanner | None = None
        if may_block and situation.costs:
            self.blocks = BlockPlanner(situation, situation.costs, by_petsc=not self.pipelines)
        self._circulant_longest = LONGEST
        unless_given = situation.groups * policy.levels_a_group if policy.levels_a_group else LONGEST
        self.asked = unless_given if isinstance(options.window, str) else options.window
        self.size = self.target = self._target()
        if self._automatic and self._guess(self.size) not in COARSE_GUESSES:
            self.size = min(self.size, LONGEST_FIRST)
        self._in_turn = LONGEST_FIRST  # the length of a window whose levels are solved one by one
        self._updates = 1.0  # that a level has lately taken, or would, if solved by itself
        self._has_stepped = False  # so that count was seen, and is no estimate from a pipeline
        self._renewing = 0.0  # the share of recent pipelined windows that had to wait for a new Jacobian
        # Two more steps tell whether a last one would be alone, or a given length has been cut.
        self._steps_beyond = 0 if self._automatic and situation.groups == 1 else 2
        self._steps_done = 0
        self._petscs_blocks: Plan | None = None  # another length would cost a new SNES, KSP and PC
        self._retry = Retry.NO
        self._growth = Backoff()
        self._just_grew = False

    def _levels_that_fit(self, stride: float) -> int:
        situation = self._situation
        level_bytes = 20_000 + 8 * VECTORS_A_LEVEL * situation.rows + situation.operator_bytes / stride
        return max(1, int(situation.memory / level_bytes))

    def _target(self) -> int:
        situation, groups = self._situation, self._situation.groups
        fit = self._levels_that_fit(
            math.inf if self._choices.programs_solver else self._options.jacobian_stride
        )
        if self._policy.levels_a_group or not self._automatic:
            return min(self.asked, groups * fit)
        most = max(1, min(MOST_LEVELS_A_GROUP, fit // 2))
        lanes = 1 if self.reuses else situation.lanes  # kept factors are better few
        each = max(1, min(most, max(lanes, OVERHEAD_UNKNOWNS // max(situation.rows, 1))))
        if self._choices.window_pc == CIRCULANT:
            return min(groups * min(most, each + each % 2), self._circulant_longest)
        return groups * (most if self._choices.window_pc == PARAREAL else each)

    def _guess(self, levels: int) -> str:
        coarse = self._situation.has_coarse_grids and levels >= SHORTEST_FOR_COARSE_GUESS
        return self._own_guess or ("coarse" if coarse else "extrapolate")

    def _steps_in_turn(self, outlook: Outlook) -> bool:
        """Tells whether one group, taking the levels one by one, should beat a pipeline of all."""
        costs, groups = self._situation.costs, self._situation.groups
        if not self._may_step or groups == 1:
            return self._may_step
        if costs is None or outlook.steps + self._steps_done < LONG_RUN:
            return False
        return forecast.step_cost(costs, self._updates) < WORTHWHILE_GAIN * self._pipeline_cost(costs)

    def _pipeline_cost(self, costs: Costs) -> float:
        """A guess that lies further ahead takes another iteration. One group's renewal holds up all."""
        flowing = forecast.pipeline_cost(costs, self._situation.groups, self.target, self._updates + 1)
        return flowing + self._renewing * costs.renewal / self.target

    def _cost_without_blocks(self, costs: Costs) -> float:
        if not self.pipelines:
            return math.inf  # the user has asked for Parareal
        in_turn = forecast.step_cost(costs, self._updates) if self._may_step else math.inf
        return min(in_turn, self._pipeline_cost(costs) if self._situation.groups > 1 else math.inf)

    def considers_blocks(self, outlook: Outlook) -> bool:
        is_long = outlook.steps + self._steps_done >= LONG_RUN
        return self.blocks is not None and self.blocks.is_due and is_long and self._retry is Retry.NO

    def plan_blocks(self, equal_steps: int, outlook: Outlook, bend: float) -> Plan | None:
        """Plans Parareal on some of so many steps, if that should be the quickest way."""
        assert self.blocks is not None
        if self._petscs_blocks and self._petscs_blocks.levels <= equal_steps:
            return self._petscs_blocks
        rival = self._cost_without_blocks(self.blocks.costs)
        if (blocks := self.blocks.choose(equal_steps, outlook, bend, rival)) is None:
            return None
        affordable = blocks.sweeps * min(rival / blocks.cost, self._policy.most_iterations)
        return Plan(
            levels=blocks.total * blocks.length,
            order=Order.BLOCKS if self.pipelines else Order.PETSC,
            guess="blocks",
            most_iterations=min(self._policy.most_iterations, math.ceil(2 * affordable) + 2),
            block_length=blocks.length,
            blocks_a_group=blocks.a_group,
            stage_share=blocks.stage_share,
        )

    def longest(self, outlook: Outlook) -> int:
        """Gives the most steps that `plan` may want to know of."""
        return self._in_turn if self._steps_in_turn(outlook) else max(1, self.size) + self._steps_beyond

    def plan(self, steps_known: int, outlook: Outlook) -> Plan | None:
        """Plans the next solve. None says that windows cannot take the next step."""
        is_retry = self._retry is Retry.NEW_JACOBIANS
        in_turn = self._steps_in_turn(outlook)
        levels = min(steps_known, self.size)
        if in_turn:
            levels = min(steps_known, 1 if is_retry else self._in_turn, self._levels_that_fit(math.inf))
            if self.blocks and self._steps_done < LONGEST_FIRST and self.considers_blocks(outlook):
                levels = min(levels, forecast.BLOCK_LENGTHS[0])
        if self._retry is Retry.EXHAUSTED or not levels:
            self._retry = Retry.NO
            self._grow()
            return None
        is_alone = steps_known == levels + 1 > 2 and self._situation.groups > 1
        if self._automatic and is_alone and not (is_retry or in_turn):
            levels += 1  # alone, the last step would have no parallelism in time
        last_try = (
            is_retry and levels == 1 and not self._policy.shortens_steps
        )  # it starts as a stepper would
        return Plan(
            levels=levels,
            order=Order.STEPS if in_turn else Order.PIPELINE if self.pipelines else Order.PETSC,
            guess="constant" if last_try else "extrapolate" if in_turn else self._guess(levels),
            most_iterations=self._policy.most_iterations,
            stride=1 if is_retry else self._options.jacobian_stride,
            keeps_jacobians=(self.reuses or in_turn) and not (is_retry or self._options.update_tol),
            is_retry=is_retry,
        )

    def hear(self, record: Record) -> None:
        plan = record.plan
        self._steps_done += record.solved
        if self.blocks:
            self.blocks.hear(record, min(self._cost_without_blocks(self.blocks.costs), 1e12))
        if plan.block_length:
            self._petscs_blocks = plan if plan.order is Order.PETSC and record.complete else None
            return
        if self._choices.window_pc == CIRCULANT:
            self._hear_of_circulant(record)
        if plan.order is Order.STEPS:
            self._hear_of_steps(record)
            return
        self._retry = Retry.NO if record.solved else Retry.NEW_JACOBIANS
        self._renewing = (self._renewing + record.assembled) / 2
        if record.complete:
            at_most = max(1, record.iterations - 1)
            self._updates = min(self._updates, at_most) if self._has_stepped else at_most
            self._grow()
        elif not record.solved and record.stale and not plan.is_retry:
            pass  # new Jacobians may be all that it needs
        elif self._policy.shortens_steps and not record.solved and (self.pipelines or plan.levels == 1):
            self._retry = Retry.EXHAUSTED
        else:
            self.shrink(plan.levels, record.solved)

    def _hear_of_steps(self, record: Record) -> None:
        """The level that failed is tried alone, as a stepper would take it."""
        if record.complete:
            self._retry = Retry.NO
            self._updates = record.iterations / record.solved
            self._has_stepped = True
            self._in_turn = min(LONGEST_IN_TURN, 2 * self._in_turn)
        else:
            self._retry = Retry.EXHAUSTED if record.plan.is_retry else Retry.NEW_JACOBIANS

    def _hear_of_circulant(self, record: Record) -> None:
        """The Jacobian changes less in a shorter window, and the iterations fall about in proportion."""
        levels = record.plan.levels
        iterations = record.linear_iterations / max(1, record.iterations)
        if record.linear_solver_failed or iterations > MANY_CIRCULANT_ITERATIONS:
            self._circulant_longest = max(2, levels // 2)
        elif iterations <= MANY_CIRCULANT_ITERATIONS / 3:
            self._circulant_longest = max(self._circulant_longest, 2 * levels)
        self.target = self._target()
        self.size = min(self.size, self.target)

    def _grow(self) -> None:
        if self._just_grew:
            self._growth.succeeded()
        self._just_grew = self.size < self.target and self._growth.ready()
        self.size = min(self.target, max(1, 2 * self.size) if self._just_grew else self.size)

    def shrink(self, tried: int, stood: int) -> None:
        """Only `stood` of a window's levels were of use."""
        self.size = min(self.size, tried - 1, max(stood, tried // 2))
        self._in_turn = max(1, min(self._in_turn, stood))
        if self._just_grew:
            self._growth.failed()
        self._just_grew = False

    def interrupted(self, steps_since: int) -> None:
        """The program has stepped in, `steps_since` steps after it last did. It may well do so again."""
        self.size = min(self.size, max(steps_since, self._situation.groups) if steps_since > 1 else 1)
        self._in_turn = max(1, min(self._in_turn, steps_since))
        if self.blocks:
            self.blocks.interrupted(steps_since)
