"""Chooses each window's length, guess, solver and reuse, from the record of the last.

It goes by iteration counts and not by clocks, so that a run can be repeated exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from paradin_petsc.blocks import costs
from paradin_petsc.integrator.options import SolverChoices, TSOptions
from paradin_petsc.newton.guesses import COARSE_GUESSES
from paradin_petsc.newton.rules import Plan, Record
from paradin_petsc.plugin.names import CIRCULANT, DIRECT, PARAREAL

LONGEST = 1_000_000  # levels in a window of `all`
LONGEST_FIRST = 32  # levels in a first window that starts from a constant guess
OVERHEAD_UNKNOWNS = 2048  # a rank needs about this many unknowns to outweigh a window's fixed costs
MOST_LEVELS_A_GROUP = 8
SHORTEST_FOR_COARSE_GUESS = 16  # extrapolation serves shorter windows better
SMALLEST_FOR_REUSE = 256  # on smaller levels, a new Jacobian costs no more than one more iteration
EXPECTED_PARAREAL_ITERATIONS = 4.0
EXPECTED_CIRCULANT_ITERATIONS, MANY_CIRCULANT_ITERATIONS = 3.0, 12  # past many, its windows are too long
ITERATION_SOLVES = 1  # what an iteration costs beside its sweep, in level solves
ITERATIVE_RENEWAL = 0.75  # assembly and an incomplete factorization, likewise
LONGEST_WAIT = 32


def level_bytes(rows: int, level_size: int, stride: int = 1) -> float:
    """Estimates a level's objects and vectors, and its share of the matrices and factors, on a rank."""
    return 20_000 + 8.0 * rows * (30 + (30 + 6 * math.log2(level_size + 1)) / stride)


class Policy(NamedTuple):
    """Says what a stepper asks of its windows. The defaults suit a fixed scheme."""

    guess: str | None = None  # the scheme's own way to a first iterate
    solver_options: str = "window"  # what -ksp_* and -pc_* address by default
    keeps_jacobians: bool = False  # even where a new one costs little
    shift_drift: float = 1e-9  # a matrix serves steps whose shift differs from its own by this share
    most_iterations: int = 50
    levels_a_group: int | None = None  # unless the user gives a length
    by_residual: bool = True  # as in `Plan`
    shortens_steps: bool = False  # it answers a failed window with a shorter step


FIXED_SCHEME = Policy()


@dataclass(frozen=True)
class Situation:
    """Describes the problem and the machine, as far as they bear on a window."""

    groups: int
    rows: int  # the most that a rank has of a level
    level_size: int
    levels_that_fit: int = 2 * MOST_LEVELS_A_GROUP
    has_coarse_grids: bool = False
    dense: bool = False
    factors_levels: bool = True
    lanes: int = 1  # the levels that a rank factors at a time
    swept_groups: int | None = None  # that a sweep crosses, if not `groups`


class Backoff:
    """Says when to try something again: later after each failure, and sooner after each success."""

    def __init__(self, wait: int = 0) -> None:
        self._wait, self._patience = wait, 1

    def ready(self) -> bool:
        self._wait -= 1
        return self._wait < 0

    def failed(self) -> None:
        self._wait, self._patience = self._patience, min(LONGEST_WAIT, 2 * self._patience)

    def succeeded(self) -> None:
        self._patience = max(1, self._patience // 2)


class Retry(Enum):
    NO = auto()
    LINE_SEARCH = auto()  # the waves have failed, or Parareal has
    NEW_JACOBIANS = auto()  # in every iteration
    EXHAUSTED = auto()


class Controller:
    def __init__(
        self, options: TSOptions, choices: SolverChoices, situation: Situation, policy: Policy = FIXED_SCHEME
    ) -> None:
        self._options, self._choices, self._situation, self._policy = options, choices, situation, policy
        self._own_guess = options.guess or policy.guess
        self._groups, self._automatic = situation.groups, options.window == "auto"
        free = self._automatic and choices.window_pc is None and situation.level_size >= SMALLEST_FOR_REUSE
        keeps = free or policy.keeps_jacobians or choices.programs_solver
        self.reuses = keeps if options.reuse_jacobian is None else options.reuse_jacobian
        self.pipelines = choices.pipeline_asked or (
            options.pipeline is None and free and not (choices.tuned or situation.dense)
        )
        self._pc_type = DIRECT if choices.pipeline_asked else choices.window_pc
        self._parareal_iterations = EXPECTED_PARAREAL_ITERATIONS
        self._circulant_iterations, self._circulant_longest = EXPECTED_CIRCULANT_ITERATIONS, LONGEST
        unless_given = self._groups * policy.levels_a_group if policy.levels_a_group else LONGEST
        self.asked = unless_given if isinstance(options.window, str) else options.window
        self.size = self.target = self._target()
        if self._automatic and self._guess(self.size) not in COARSE_GUESSES:
            self.size = min(self.size, LONGEST_FIRST)
        self._retry = Retry.NO
        # The first guess is the worst, and wants a line search.
        self._pipelining, self._growth = Backoff(0 if choices.pipeline_asked else 1), Backoff()
        self._just_grew = False
        self._linearity, self._seems_linear = Backoff(), False
        self._fewest = math.inf  # iterations of any window
        # Jacobians are kept until the iterations above the fewest with them have cost as much as a renewal.
        self._fewest_with_these, self._extra = math.inf, 0.0
        self._slow_iteration = 0  # where a group of the last window renewed; all do so there in the next

    def _target(self) -> int:
        situation = self._situation
        if self._policy.levels_a_group or not self._automatic:
            return min(self.asked, self._groups * max(1, situation.levels_that_fit))
        most = max(1, min(MOST_LEVELS_A_GROUP, situation.levels_that_fit // 2))
        lanes = 1 if self.reuses or situation.dense else situation.lanes  # kept factors are better few
        each = max(1, min(most, max(lanes, OVERHEAD_UNKNOWNS // max(situation.rows, 1))))
        lengths = {
            DIRECT: self._groups * each,
            PARAREAL: self._groups * most,  # its coarse sweep is the same for any window
            CIRCULANT: min(self._groups * min(most, each + each % 2), self._circulant_longest),
        }
        if self._pc_type == CIRCULANT:
            return lengths[CIRCULANT]
        if self._choices.pipeline_asked:
            return lengths[DIRECT]
        return lengths[min(lengths, key=lambda pc: self._cost(pc, lengths[pc]))]

    def _parareal_sweep(self, levels: int) -> float:
        return costs.parareal_sweep(levels, costs.quickest_blocks(levels, self._groups), self._groups)

    def _cost(self, pc_type: str, levels: int) -> float:
        """Counts solves a level. The direct solver takes one, and the others must be clearly quicker."""
        if pc_type == DIRECT:
            return 0.8
        if pc_type == PARAREAL:
            sweeps = self._parareal_iterations * self._parareal_sweep(levels)
            return (sweeps + costs.SPARSE_FACTOR_SOLVES) / levels
        sparse_lu = self._situation.factors_levels and not self._situation.dense
        if self._pc_type or not sparse_lu or levels > self._circulant_longest + 1:
            return math.inf
        return costs.circulant_cost(levels, self._groups, self._circulant_iterations) / levels

    def _most_linear_iterations(self, pc_type: str, levels: int) -> int | None:
        """Limits a PC on trial. Past this many, Parareal has cost twice what the direct solver would."""
        if self._pc_type or pc_type == DIRECT:
            return None
        if pc_type == CIRCULANT:
            return 2 * MANY_CIRCULANT_ITERATIONS
        return math.ceil(2 * levels / self._parareal_sweep(levels))

    def _guess(self, levels: int) -> str:
        coarse = self._situation.has_coarse_grids and levels >= SHORTEST_FOR_COARSE_GUESS
        return self._own_guess or ("coarse" if coarse else "extrapolate")

    def _renewal_cost(self, pipelined: bool) -> float:
        """Counts Newton iterations. Renewals run in parallel, and only the waves' iterations do too."""
        if not self.reuses or self._options.update_tol or self._retry is Retry.NEW_JACOBIANS:
            return 0.0
        solves = costs.SPARSE_FACTOR_SOLVES if self._situation.factors_levels else ITERATIVE_RENEWAL
        groups = self._situation.swept_groups or self._groups
        return solves / (ITERATION_SOLVES + (1 if pipelined else groups))

    def plan(self, steps_left: int) -> Plan | None:
        """Plans the next solve. None says that windows cannot take the next step."""
        levels, retry = min(self.size, steps_left), self._retry is Retry.NEW_JACOBIANS
        if self._retry is Retry.EXHAUSTED or not levels:
            self._retry = Retry.NO
            self._grow()
            return None
        if self._automatic and self._retry is Retry.NO and steps_left == levels + 1 > 2 and self._groups > 1:
            levels += 1  # alone, the last step would have no parallelism in time
        pc_type = self._pc_type or min((DIRECT, PARAREAL, CIRCULANT), key=lambda pc: self._cost(pc, levels))
        most_linear_iterations = self._most_linear_iterations(pc_type, levels)
        pipelined = self._choices.for_levels or (
            self.pipelines
            and self._retry is Retry.NO
            and not most_linear_iterations
            and self._pipelining.ready()
        )
        cost = self._renewal_cost(pipelined)
        last_try = retry and levels == 1 and not self._policy.shortens_steps  # it starts as a stepper would
        return Plan(
            levels,
            "constant" if self._seems_linear or last_try else self._guess(levels),
            pipelined,
            pc_type,
            most_linear_iterations,
            self._policy.most_iterations,
            stride=1 if retry else self._options.jacobian_stride,
            renew=self._extra >= cost or self._retry is not Retry.NO,
            renewal_cost=cost,
            joint_renewal=self._slow_iteration,
            retry=retry,
            by_residual=self._policy.by_residual,
        )

    def hear(self, record: Record) -> bool:
        """Returns whether the levels that were solved are to be used."""
        plan, iterations, self._slow_iteration = record.plan, max(1, record.iterations), record.slow_iteration
        needed = max(1, iterations - record.vain_iterations)
        self._fewest_with_these = min(needed, math.inf if record.renewed else self._fewest_with_these)
        self._extra = 0 if record.renewed else self._extra + needed - self._fewest_with_these
        self._hear_of_linearity(record)
        each = record.linear_iterations / iterations
        if plan.pc_type == CIRCULANT:
            self._hear_of_circulant(record, each)
        elif plan.most_linear_iterations:
            self._parareal_iterations = math.inf if record.linear_solver_failed else each
            self.target = self._target()
        if has_other := plan.pipelined and not self._choices.for_levels:
            (self._pipelining.succeeded if record.reason > 0 else self._pipelining.failed)()
        if (has_other and record.reason < 0) or (plan.most_linear_iterations and record.linear_solver_failed):
            self._retry = Retry.LINE_SEARCH
            return False
        self._retry = Retry.NO if record.solved else Retry.NEW_JACOBIANS
        if record.complete:
            self._succeeded(record)
        elif not record.solved and record.stale and not plan.retry:
            pass  # new Jacobians may be all that it needs
        elif self._policy.shortens_steps and not record.solved and (plan.pipelined or plan.levels == 1):
            self._retry = Retry.EXHAUSTED
        else:
            self.shrink(plan.levels, record.solved)
        return bool(record.solved)

    def _hear_of_linearity(self, record: Record) -> None:
        """One iteration solves a linear equation from any guess, and the constant one costs nothing."""
        once = record.complete and record.iterations == 1
        if self._seems_linear and not once:
            self._linearity.failed()
        self._seems_linear = not self._own_guess and once and (self._seems_linear or self._linearity.ready())

    def _hear_of_circulant(self, record: Record, iterations: float) -> None:
        """The Jacobian changes less in a shorter window, and the iterations fall about in proportion."""
        levels = record.plan.levels
        if record.linear_solver_failed:
            iterations = max(iterations, 2 * MANY_CIRCULANT_ITERATIONS)
        if iterations > MANY_CIRCULANT_ITERATIONS:
            self._circulant_longest, iterations = max(2, levels // 2), iterations / 2
        elif iterations <= MANY_CIRCULANT_ITERATIONS / 3:
            self._circulant_longest = max(self._circulant_longest, 2 * levels)
        self._circulant_iterations = max(1, iterations)
        self.target = self._target()
        self.size = min(self.size, self.target)

    def _succeeded(self, record: Record) -> None:
        self._fewest = min(self._fewest, max(record.iterations, 2))
        spare = self._automatic and record.plan.levels > self._groups
        if spare and record.iterations > 2 * self._fewest + 8:
            self.shrink(record.plan.levels, self._groups)
        elif not spare or record.iterations <= self._fewest + 6:
            self._grow()

    def _grow(self) -> None:
        if self._just_grew:
            self._growth.succeeded()
        self._just_grew = self.size < self.target and self._growth.ready()
        self.size = min(self.target, max(1, 2 * self.size) if self._just_grew else self.size)

    def shrink(self, tried: int, stood: int) -> None:
        """Only `stood` of a window's levels were of use."""
        self.size = min(tried - 1, max(stood, tried // 2))
        if self._just_grew:
            self._growth.failed()
        self._just_grew = False

    def interrupted(self, steps_since: int) -> None:
        """The program has stepped in, `steps_since` steps after it last did. It may well do so again."""
        self.size = min(self.size, max(steps_since, self._groups) if steps_since > 1 else 1)
