"""One time group's means for the chord iteration: residuals, operators, the test and its guards."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from paradin_petsc.lanes.passes import Passes
from paradin_petsc.levels.acceptance import SLOW_RATE, Measures, Progress, judge
from paradin_petsc.levels.fallback import FallbackSolver
from paradin_petsc.levels.guards import beyond_rounding, jacobian_is_sound
from paradin_petsc.levels.level import Level, Residuals
from paradin_petsc.levels.operator import StepOperator
from paradin_petsc.levels.roots import LINEARITY, is_steppers_root
from paradin_petsc.levels.second_order import SecondOrderTolerance
from paradin_petsc.levels.tolerances import Tolerance
from paradin_petsc.newton.jacobians import Jacobians, Kept
from paradin_petsc.newton.rules import gives_up
from paradin_petsc.parallel.faults import Breakdown

FAR = 0.1  # of a step's move: a level that has travelled further needs new weights, and may have another root


class Chord:
    """Every method is collective over the group, and belongs within `Equation.shown`."""

    def __init__(
        self, jacobians: Jacobians, tolerance: Tolerance, passes: Passes, fallback: FallbackSolver
    ) -> None:
        self.jacobians = jacobians
        self.tolerance = tolerance
        self.passes = passes
        self.fallback = fallback
        self.equation = jacobians.first.equation
        self.faults = jacobians.solvers.faults
        self.residuals = Residuals(self.equation, self.faults, passes)
        self._allowed, self._work = np.empty((2, self.equation.x.getLocalSize()))

    def agree_but_for_breakdowns(self) -> None:
        """Raises any rank's failure on all. A breakdown has left NaNs, and those fail a level anyway."""
        with suppress(Breakdown):
            self.faults.agree()

    def measure(
        self,
        level: Level,
        operator: StepOperator,
        update: np.ndarray,
        residual: np.ndarray,
        allowed: np.ndarray,
    ) -> Measures:
        compliance = operator.mass.inverse_lumped, level.step.formula.alpha
        return self.tolerance.measure(update, residual, compliance, allowed)

    def assess(
        self,
        level: Level,
        kept: Kept,
        progress: Progress,
        vectors: tuple[np.ndarray, np.ndarray, np.ndarray],
        is_renewed: bool,
    ) -> None:
        """Judges a level that has just been updated. `vectors` are its update, residual and allowed error."""
        update, residual, allowed = vectors
        operator = kept.operator
        if not progress.updates or not progress.size * self.tolerance.of_move < FAR:
            self.tolerance.weigh(level, allowed)
        age = abs(level.step.time - operator.time)
        judge(
            progress, self.measure(level, operator, update, residual, allowed), kept.evidence, age, is_renewed
        )
        if SLOW_RATE < progress.rate < math.inf and (not progress.passed or (age and progress.doubtful)):
            # Either rounding has ended the iteration, or the Jacobian is worn out.
            unexplained = self.size_of(level, operator, beyond_rounding(operator, level, residual))
            if progress.passed:
                progress.passed = unexplained <= progress.size / 2
            elif unexplained * progress.share_left <= 1 or (
                not age and self.tolerance.is_settled(level, update)
            ):
                progress.passed = True
                progress.doubtful = progress.found.may_hide_error
                progress.size = progress.rate = 0.0
        if progress.passed and progress.doubtful:
            progress.passed = self.is_sound(level, operator, allowed, not progress.found.exceeds_tolerance)
            progress.rate = progress.rate if progress.passed else 1.0
        if not is_renewed:
            kept.wear.note(progress, not age)

    def polish(self, level: Level, most_iterations: int) -> bool:
        """Takes a level that is nearly solved to the test by Newton, and returns whether it passes."""
        progress = Progress()
        update, residual, allowed = np.empty((3, len(level.u)))
        sizes: list[float] = []
        norms: list[float] = []
        while not (progress.passed or (sizes and gives_up(sizes, norms, most_iterations))):
            self.residuals.evaluate(level, residual)
            is_finite = math.isfinite(self.equation.space.norm(residual))
            if not is_finite or (kept := self.jacobians.renew([level])) is None:
                return False
            kept[0].operator.solve(residual, level.step.formula.shift, self.tolerance.linear_rtol, out=update)
            level.u -= update
            self.assess(level, kept[0], progress, (update, residual, allowed), progress.updates > 0)
            sizes.append(progress.size)
            norms.append(progress.found.norm)
        return progress.passed

    def size_of(self, level: Level, operator: StepOperator, residual: np.ndarray) -> float:
        """Gives the update that a residual calls for, in tolerances."""
        self.tolerance.weigh(level, self._allowed)
        operator.solve(residual, level.step.formula.shift, self.tolerance.linear_rtol, out=self._work)
        return self.measure(level, operator, self._work, residual, self._allowed).size

    def has_changed(self, level: Level, sample: np.ndarray | None) -> bool:
        """Tells whether the function has changed enough since that `sample` to move a solved level."""
        with self.equation.shown(level.step):
            if sample is None:
                return self.would_move(level, self.residuals.at(level, level.u))
            self.residuals.repeat(level, sample, self._work)
            if self.equation.space.everywhere((self._work == sample[2]).all()):
                return False
            return self.would_move(level, self._work - sample[2])

    def would_move(self, level: Level, change: np.ndarray) -> bool:
        """Tells whether this change of a level's residual could matter, if only the mass resisted it."""
        operator = self.jacobians.first
        if not operator.is_assembled:
            return not self.equation.space.everywhere(not change.any())
        self.tolerance.weigh(level, self._allowed)
        left = beyond_rounding(operator, level, change)
        found = self.measure(level, operator, left, left, self._allowed)
        return found.exceeds_tolerance or not math.isfinite(found.norm)

    def is_sound(
        self, level: Level, operator: StepOperator, allowed: np.ndarray | None = None, is_frozen: bool = False
    ) -> bool:
        """Runs the guard on the Jacobian. By default the level is `allowed` its own error."""
        if allowed is None:
            self.tolerance.weigh(level, allowed := self._allowed)
        return jacobian_is_sound(level, operator, self.residuals, self.tolerance, allowed, is_frozen)

    def bend(self, level: Level) -> float:
        """Gives the second difference of the last three states, as a share of the first."""
        tolerance = self.tolerance
        weigh = tolerance.weigh_by_state if isinstance(tolerance, SecondOrderTolerance) else tolerance.weigh
        weigh(level, self._allowed)
        self.passes.combine(self._work, level.rows, 0.0, (-2.0, 1.0))
        found = self.tolerance.measure(self._work, self._work, (self._work, 1.0), self._allowed)
        return found.size * self.tolerance.of_move

    def has_steppers_root(self, level: Level, operator: StepOperator, is_easy: bool, is_smooth: bool) -> bool:
        """Runs the root check, unless the level is above suspicion.

        It is if it `is_easy`, as an old Jacobian has served it well, and goes on smoothly from those before.
        """
        if not self.tolerance.judges_moves or (is_easy and is_smooth):
            return True
        return is_steppers_root(level, operator, self.tolerance.fields, self.residuals, self.fallback)

    def is_smooth(self, level: Level, travelled: float, has_two_before: bool) -> bool:
        """Tells whether a level ended near a guess that continues the levels before."""
        if travelled * self.tolerance.of_move < FAR:
            return True
        return has_two_before and self.tolerance.judges_moves and self.bend(level) < LINEARITY
