"""Parareal's coarse propagator: one step of a two-stage SDIRK for each block of levels.

The method is Alexander's (SIAM J. Numer. Anal. 14, 1977), which is L-stable and serves DAEs. Its parameter is
chosen so that a step makes the error of the block's fine steps, to second order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from paradin_petsc.levels.acceptance import SLOW_RATE, Evidence, Measures, Progress, judge
from paradin_petsc.levels.equation import Point
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.operator import StepOperator
from paradin_petsc.levels.own_operator import OwnOperator
from paradin_petsc.newton.chord import Chord
from paradin_petsc.newton.guesses import EXTRAPOLATED_LEVELS, trusted_degrees
from paradin_petsc.newton.rules import GOOD_RATE, RENEWAL_COST, Plan
from paradin_petsc.parallel.events import logged
from paradin_petsc.schemes.formulas import Formula, Step, lagrange
from paradin_petsc.schemes.history import History

KNOWN_NODES = 3  # ends of blocks, from which the next is predicted
MOST_STAGE_ITERATIONS = 8
COARSE_RTOL = 0.1  # of an iterative solver


def stage_fraction(formula: Formula, length: int) -> float:
    """Gives the SDIRK's diagonal for blocks of `length` steps. Only theta methods err to first order."""
    theta = formula.theta / (1 + formula.explicit) if formula.degree == 1 else 0.5
    return 1 - math.sqrt(0.5 - (theta - 0.5) / length)


class CoarsePropagator:
    """Works on one time group, within `Equation.shown`. Its operator lasts from window to window."""

    def __init__(self, chord: Chord, operator: OwnOperator) -> None:
        self._chord = chord
        self.operator = operator
        self._evidence = Evidence()
        self.updates = 0.0  # in the last guess, with what its new Jacobians are worth
        self._length = self._blocks = 1
        self._gamma = self._shift = self._stage_share = 1.0
        self._rows = np.empty((7, chord.equation.x.getLocalSize()))

    @property
    def is_current(self) -> bool:
        """Tells whether its Jacobian is as good as a new one. Its faults add up over the window's blocks."""
        return self._evidence.age > 0 and self._evidence.seen_rate * self._blocks <= GOOD_RATE

    @property
    def has_failed(self) -> bool:
        return self._chord.faults.in_group()

    def begin(self, step: Step, plan: Plan, history: History) -> None:
        """Gets ready for the plan's blocks of such steps, before another group's guess is waited for."""
        self._length = length = plan.block_length
        self._blocks = plan.levels // length
        self._stage_share = plan.stage_share
        self.updates = 0.0
        self._gamma = stage_fraction(step.formula, length)
        self._shift = 1 / (self._gamma * length * step.size)
        if not self.operator.adapt(Formula((self._shift,))):
            self.renew(self._chord.jacobians.first, Point(step.start, history.states[-1], 0.0, self._shift))
        if not self.has_failed:
            self.operator.factor()

    def renew(self, fine: StepOperator | None, point: Point) -> None:
        """Takes the Jacobian of the `fine` operator if it can, or else asks the program at `point`."""
        self._evidence = Evidence()
        with logged("Assembly"):
            if isinstance(fine, OwnOperator) and fine.is_assembled and fine.mass.is_exact:
                self.operator.copy_from(fine, self._shift)
            else:
                point = point._replace(shift=self._shift)
                self._chord.faults.attempt("Jacobian", point.time, lambda: self.operator.assemble(point))

    def first_state(self, history: History, step: Step, state: np.ndarray) -> None:
        """Starts the rows that `guess` passes on: a stage's offset, and nodes by extrapolating back."""
        times = history.times[-EXTRAPOLATED_LEVELS:]
        states = history.states[-EXTRAPOLATED_LEVELS:]
        span = self._length * step.size
        (degree,) = trusted_degrees(self._chord.equation.space, times, states, [step.start + span])
        degree = min(max(degree, 1), KNOWN_NODES - 1, len(times) - 1)
        for back in range(KNOWN_NODES):
            distances = [step.start - back * span - time for time in times[::-1][: degree + 1]]
            self._chord.passes.combine(state[-1 - back], states, 1.0, lagrange(distances)[1:] if back else ())
        state[0] = 0

    def guess(self, steps: Sequence[Step], rows: np.ndarray) -> bool:
        """Steps through the blocks of these `steps`, and returns whether it could.

        `rows` has the offset of the first stage from its prediction, the known nodes, and room for the ends.
        """
        gamma = self._gamma
        passes = self._chord.passes
        offset = rows[0]
        nodes = rows[1:]
        stage, predicted, base = self._rows[:3]
        weights = [lagrange([at + back for back in range(KNOWN_NODES)])[1:] for at in (gamma, 1.0)]
        with logged("CoarseSolve"):
            for block, first in enumerate(range(0, len(steps), self._length)):
                known = nodes[block : block + KNOWN_NODES]
                end = nodes[block + KNOWN_NODES]
                last = steps[first + self._length - 1]
                span = last.end - steps[first].start
                passes.combine(predicted, known, 1.0, weights[0])
                np.add(predicted, offset, out=stage)
                inside = steps[first + int(gamma * self._length)]
                if not self._solve_stage(
                    inside, steps[first].start + gamma * span, stage, known[-1], known[-1]
                ):
                    return False
                np.subtract(stage, predicted, out=offset)
                np.subtract(stage, known[-1], out=base)
                base *= (1 - gamma) / gamma
                base += known[-1]
                passes.combine(end, known, 1.0, weights[1])
                if not self._solve_stage(last, last.end, end, base, known[-1]):
                    return False
        return True

    def _solve_stage(
        self, step: Step, time: float, u: np.ndarray, base: np.ndarray, start: np.ndarray
    ) -> bool:
        """Takes chord updates on F(time, u, shift (u - base)) = 0, in the block from `start`."""
        chord = self._chord
        operator = self.operator
        progress = Progress()
        rate, residual, update, allowed = self._rows[3:7]
        level = Level(step, u[None], u, start, self._length)
        scale = min(1.0, chord.tolerance.of_move / self._stage_share)
        chord.equation.show(step)
        while not progress.passed and progress.updates < MOST_STAGE_ITERATIONS:
            np.subtract(u, base, out=rate)
            rate *= self._shift
            if is_renewed := progress.rate > SLOW_RATE:
                self.renew(None, Point(time, u, rate, self._shift))
            chord.residuals.call(time, u, rate, residual)
            if chord.faults.in_group() or not math.isfinite(chord.equation.space.norm(residual)):
                return False
            operator.solve(residual, self._shift, COARSE_RTOL, out=update)
            u -= update
            self.updates += 1 + is_renewed * self._renewal_cost()
            chord.tolerance.weigh(level, allowed)
            found = chord.measure(level, operator, update, residual, allowed)
            if found.size == math.inf:
                return False
            measures = Measures(scale * found.size, 0.0, 0.0, found.norm)
            judge(progress, measures, self._evidence, abs(time - operator.time), is_renewed)
        return progress.passed

    def _renewal_cost(self) -> float:
        """Gives it in updates."""
        choice = self.operator.choice
        return max(RENEWAL_COST, choice.factor_cost / choice.solve_cost)

    @property
    def stage_levels(self) -> int:
        """Counts the levels of a block up to its first stage."""
        return round(self._gamma * self._length)

    def carry(self, change: np.ndarray, at_stage: np.ndarray, at_end: np.ndarray) -> None:
        """Gives what a `change` of a block's start becomes in the linearized step.

        It solves for what the stages add. An inexact solver would else damp the smooth changes, which last.
        """
        operator = self.operator
        shift = self._shift
        pull = shift * operator.mass.times(change) - operator.times(change, shift)
        operator.solve(pull, shift, COARSE_RTOL, out=at_stage)
        operator.solve(operator.mass.times(at_stage), shift, COARSE_RTOL, out=at_end)
        at_stage += change
        at_end *= shift * (1 - self._gamma) / self._gamma
        at_end += at_stage
