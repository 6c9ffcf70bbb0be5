"""What a level is held to: the program's -snes_* tolerances, or a share of its -ts_rtol and -ts_atol."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
from mpi4py import MPI

from paradin_petsc.lanes.passes import MAXIMA, SUMS, Passes
from paradin_petsc.levels.acceptance import Measures
from paradin_petsc.levels.equation import Equation
from paradin_petsc.levels.error_norm import ROUND_OFF, ErrorNorm
from paradin_petsc.levels.fields import Fields, fields_by_block, find_fields
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.operator import StepOperator

NEWTON_SHARE = 0.1  # of the error that a step may make, or that -snes_rtol allows, Newton may leave this
LOOSE = 1e-4  # from this -snes_rtol on, Newton may leave all of it
CLOSEST_SOLVE = 1e-3  # no iterative solver is asked for more: the next update does the rest
GROWTH_COLOURS = 4  # fields whose growth is told apart; further ones share their products
_HUGE = 1e150  # stands for any larger size, so that only a NaN or an overflow in the update is infinite


class Tolerance(ABC):
    """Gives each unknown the error that Newton may leave in it, and measures updates against that."""

    linear_rtol = CLOSEST_SOLVE  # what an iterative solver must gain
    judges_moves = False  # else a step that passes its error test stays near its guess
    of_move = 0.0  # the share of a step's move that is allowed
    fields: Fields  # only if it `judges_moves`
    _takes_maximum = True  # and not the root mean square

    def __init__(self, equation: Equation, passes: Passes) -> None:
        self._equation = equation
        self._space = equation.space
        self._passes = passes

    @abstractmethod
    def weigh(self, level: Level, allowed: np.ndarray) -> None:
        """Writes the error that is allowed in each unknown."""

    def learn(self, operator: StepOperator, level: Level) -> None:  # noqa: B027
        """Looks at a Jacobian that has just been made."""

    def is_settled(self, level: Level, update: np.ndarray) -> bool:
        """Tells whether an update that no longer shrinks is small enough to end on."""
        return False

    def measure(
        self,
        update: np.ndarray,
        residual: np.ndarray,
        compliance: tuple[np.ndarray, float],
        allowed: np.ndarray,
    ) -> Measures:
        """`compliance` is the inverse of the lumped mass, and the step's leading coefficient."""
        inverse_mass, alpha = compliance
        found = self._passes.measure(update, residual, inverse_mass, allowed)
        if not self._space.alone:
            self._space.reduced(found[MAXIMA], MPI.MAX)
            self._space.reduced(found[SUMS])
        size, bound, massless, squares, bound_squares, residual_squares = found.tolist()
        if not self._takes_maximum:
            size = math.sqrt(squares / self._equation.size)
            bound = math.sqrt(bound_squares / self._equation.size)
        if squares < math.inf:
            return Measures(size, bound / alpha, massless, math.sqrt(residual_squares))
        size = _HUGE if self._space.largest(update) < math.inf else math.inf
        return Measures(size, bound / alpha, massless, math.sqrt(residual_squares))


class SolverTolerance(Tolerance):
    """Holds every field to -snes_rtol of its largest move in the step, as if it were alone."""

    judges_moves = True

    def __init__(self, equation: Equation, passes: Passes) -> None:
        super().__init__(equation, passes)
        self.steps_ahead = 1.0  # for how long an error can grow
        self.fields = fields_by_block(self._space, equation.x.getLocalSize(), equation.x.getBlockSize())
        self._stol = 0.0
        self._lessons = self._next_search = 0
        self._growth: tuple[np.ndarray, float] | None = None  # see `_find_growth`

    def set(self, rtol: float, stol: float) -> None:
        # Programs count on Newton to overshoot a tight tolerance, which a chord iteration does not.
        share = min(max((rtol / LOOSE) ** 0.25, NEWTON_SHARE), 1)
        self.of_move = max(share * rtol, ROUND_OFF)
        self._stol = stol
        self.linear_rtol = min(max(10 * math.sqrt(rtol), CLOSEST_SOLVE), NEWTON_SHARE)

    def learn(self, operator: StepOperator, level: Level) -> None:
        """The fields are looked for again less and less often."""
        self._lessons += 1
        if self._lessons >= self._next_search:
            self._next_search = 4 * self._lessons
            self._find_fields(operator)
        self._growth = self._find_growth(operator, level)

    def _find_fields(self, operator: StepOperator) -> None:
        equation = self._equation
        is_declared = equation.x.getBlockSize() > 1 or equation.ts.getDM().getType() == "da"
        if not is_declared and (matrix := operator.entries()) is not None:
            massless = operator.mass.inverse_lumped == 0
            self.fields = find_fields(self._space, matrix.csr, matrix.first_row, 1, massless)

    def _find_growth(self, operator: StepOperator, level: Level) -> tuple[np.ndarray, float] | None:
        """Finds where an even error in a field grows tenfold in the rest of the run.

        It gives the inverse of each unknown's growth, and the mean gain a step of those that grow.
        """
        least = math.log(10) / self.steps_ahead
        gain = self._gain(operator, level, transpose=False)
        grows = gain > least
        total, count = self._space.reduced(np.array([gain[grows].sum(), np.count_nonzero(grows)]))
        if not count:
            return None
        # The rows bound the growth of an error's maximum, and the columns that of its integral. A conserved
        # quantity can gather in one place, but only by what it loses elsewhere.
        if not self._equation.matrix_free:
            if self._space.everywhere((self._gain(operator, level, transpose=True) <= least).all()):
                return None
        return np.exp(-np.where(grows, self.steps_ahead * gain, 0)), total / count

    def _gain(self, operator: StepOperator, level: Level, transpose: bool) -> np.ndarray:
        """Gives the sums of -dF/du over each unknown's field, for one step and one unit of mass."""
        formula = level.step.formula
        labels = self.fields.labels
        mass = operator.mass
        colours = int(self._space.reduced(np.array([min(self.fields.count, GROWTH_COLOURS)]), MPI.MAX)[0])
        gain = np.zeros(len(labels))
        for colour in range(colours if mass.is_exact else 0):
            even = 1.0 * (labels % GROWTH_COLOURS == colour)
            stiffness = operator.times(even, formula.shift, transpose) / formula.theta
            stiffness -= formula.shift * mass.times(even, transpose)
            gain -= even * stiffness * mass.inverse_lumped * level.step.size
        return gain

    def weigh(self, level: Level, allowed: np.ndarray) -> None:
        passes = self._passes
        fields = self.fields
        of_move = self.of_move
        scales = passes.field_scales(
            level.u, level.before, (of_move, ROUND_OFF), fields.pattern, fields.count
        )
        passes.spread(fields.spread_maxima(scales), fields.pattern, allowed)
        if self._growth is not None:
            # Ahead of a front, values far below the field's size decide where the front will be.
            part, gain = self._growth
            gain = min(1.0, gain * level.span)
            passes.tighten(level.u, level.before, (of_move, of_move * gain + ROUND_OFF), part, allowed)

    def is_settled(self, level: Level, update: np.ndarray) -> bool:
        """It is -snes_stol, in every field."""
        return self._space.everywhere(
            (self.fields.norms(update) <= self._stol * self.fields.norms(level.u)).all()
        )


class StepTolerance(Tolerance):
    """Under error control, Newton stops where its error is small against the step's."""

    linear_rtol = 10 * CLOSEST_SOLVE  # a step that passes its error test starts a few tolerances away

    def __init__(self, equation: Equation, passes: Passes, norm: ErrorNorm) -> None:
        super().__init__(equation, passes)
        self.norm = norm
        self._takes_maximum = norm.largest

    def weigh(self, level: Level, allowed: np.ndarray) -> None:
        np.multiply(self.norm.allowed_to_newton(level.u, level.step.formula.shift), NEWTON_SHARE, out=allowed)
