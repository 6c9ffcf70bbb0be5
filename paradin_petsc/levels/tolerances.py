"""What a level is held to: the program's -snes_* tolerances, or a share of its -ts_rtol and -ts_atol."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from paradin_petsc.levels.acceptance import ROUND_OFF, Gauge, Tolerance, convergence_now, unresisted
from paradin_petsc.levels.fields import Fields, fields_by_block, find_fields
from paradin_petsc.levels.jacobians import NO_MASS
from paradin_petsc.levels.level import Jacobian, Level, Verdict
from paradin_petsc.levels.space import Space

# Newton overshoots its tolerance by far, and an iteration with old Jacobians does not. This makes up for it.
STALE_MARGIN = 0.01
LEAST_MOVE = 1e-3  # of a field's size: one that moves less in a step is judged as if it moved this much
NEWTON_SHARE = 0.1  # of the error that a step may make, or that a level may keep, an inner solver gets this
ROUNDING_SHARE = 1e-5  # of a tolerance of 1e-8 or more, generously
LIKE = 8.0  # residuals within this factor of each other are alike
_HUGE = 1e100  # PETSC_INFINITY is a finite number
LAST_PLACES = 5e-16  # of the terms of a row: no iteration takes its residual below their rounding
_TINY = float(np.finfo(float).tiny)


class SolverTolerance(Tolerance):
    """Every level gets what a time stepper asks of it, and every field gets it as if it were alone."""

    def __init__(self) -> None:
        self._rtol = self._atol = self._stol = 0.0
        self.steps_ahead = 1.0  # for how long an error can grow
        self._fields: Fields | None = None
        self._found_at = 0
        self._growth: WeakKeyDictionary[Jacobian, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()

    def set(self, rtol: float, atol: float, stol: float) -> None:
        self._rtol, self._atol, self._stol = rtol, atol, stol

    def _allowed(self, start_norm: float, fresh: bool) -> float:
        return max(self._atol, self._rtol * start_norm * (1 if fresh else STALE_MARGIN))

    def judge_residual(self, level: Level) -> Verdict:
        norm, start = level.equation.space.norm, level.verdict.start_norm
        # A guess is worth judging only if it would have passed in the window before.
        if not level.iterations and level.norm > self._allowed(start, False):
            return Verdict(start_norm=start)
        linearized, excess = level.jacobian.times(level.u - level.earlier[-1]), level.norm
        finite = math.isfinite(estimate := norm(linearized))
        start = estimate if finite else start
        allowed = self._allowed(start, level.fresh)
        passes = finite and excess <= allowed
        if finite and level.iterations and not passes:
            if level.norm <= LAST_PLACES * level.jacobian.norm * norm(level.u):  # the bound spares a product
                excess = norm(np.maximum(np.abs(level.residual) - LAST_PLACES * level.term_sizes, 0))
            passes = excess <= allowed or self._settled(level)
        if passes:
            return Verdict(residual_passes=True, start_norm=start, linearized=linearized)
        distance = excess / max(self._allowed(start, False), _TINY)
        return Verdict(False, False, distance, level.norm / max(level.norm_before, _TINY), start, linearized)

    def _settled(self, level: Level) -> bool:
        """-snes_stol. A small update proves little unless what it leaves is small too, or is all rounding."""
        norm = level.equation.space.norm
        change, limit = norm(level.correction), self._stol * norm(level.u)
        if not 0 < change <= limit:
            return False
        stalled = level.norm > level.norm_before / 2
        if stalled and not level.fresh:
            return False
        if not stalled and change * level.norm > 1e-6 * limit * level.norm_before:
            return False
        # A linear solver that does next to nothing gives small updates too.
        return norm(level.jacobian.times(level.correction) - level.rhs) <= norm(level.rhs) / 2

    def fields(self, level: Level) -> Fields:
        """They are looked for again less and less often."""
        equation, jacobian = level.equation, level.jacobian
        if self._fields is None or equation.assemblies >= 4 * self._found_at:
            self._found_at, block_size = equation.assemblies, equation.x.getBlockSize()
            if (a := jacobian.entries()) is None:
                self._fields = fields_by_block(equation.space, len(level.u), block_size)
            else:
                algebraic = jacobian.inverse_mass == NO_MASS
                self._fields = find_fields(equation.space, a.csr, a.first_row, block_size, algebraic)
        return self._fields

    def _growing(self, level: Level, fields: Fields, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns at which an error can grow tenfold in the rest of the run, and by how much."""
        jacobian = level.jacobian
        if jacobian not in self._growth:
            even = sizes.take(fields.labels, mode="clip")
            gain = unresisted(level, jacobian.inertia(even) - jacobian.times(even))  # in one step
            where = np.flatnonzero(gain > math.log(10) / self.steps_ahead * even)
            where = where[jacobian.inverse_mass[where] < NO_MASS]
            self._growth[jacobian] = (
                where,
                np.exp(np.minimum(self.steps_ahead * gain[where] / even[where], 300)),
            )
        return self._growth[jacobian]

    def gauge(self, level: Level) -> Gauge:
        fields, rtol, u = self.fields(level), max(self._rtol, self._stol), level.u
        move, sizes = u - level.earlier[-1], fields.norms(u)
        allowed = rtol * fields.norms(move) + (rtol * LEAST_MOVE + ROUND_OFF) * sizes + _TINY
        where, growth = self._growing(level, fields, sizes)
        if not len(where):
            return lambda change: fields.norms(change) / allowed
        # Ahead of a front, values far below the field's size decide where the front will be.
        own = (rtol + ROUND_OFF) * (np.abs(u[where]) + np.abs(move[where]))
        each = own + allowed[fields.labels[where]] / growth + _TINY
        return lambda change: np.concatenate([fields.norms(change) / allowed, np.abs(change[where]) / each])

    def error_share(self, level: Level, gauge: Gauge, bound: np.ndarray, rate: float | None) -> np.ndarray:
        """After a true Newton update, a field passes by -snes_stol. A Krylov method may have neglected it."""
        unanswered = gauge(unresisted(level, level.jacobian.times(level.correction) - level.rhs))
        answered = unanswered <= np.maximum(1, gauge(unresisted(level, level.rhs)) / 2)
        return np.where(answered, LEAST_MOVE if level.fresh else 1, np.inf)

    def round_off(self, level: Level) -> np.ndarray | float:
        return ROUND_OFF * level.term_sizes

    def linear_rtol(self, level: Level, rhs: np.ndarray) -> float:
        if level.verdict.residual_passes and not level.passed:
            return 0.0
        enough = NEWTON_SHARE * self._allowed(level.verdict.start_norm, level.age == 0)
        return min(NEWTON_SHARE, enough / max(level.equation.space.norm(rhs), _TINY))


def _inverted(tolerances: np.ndarray) -> np.ndarray:
    """An unknown with no tolerance at all does not count."""
    if not tolerances.min(initial=1) > 0:
        tolerances[~(tolerances > 0)] = np.inf
    return np.asarray(np.reciprocal(tolerances, out=tolerances))


@dataclass(frozen=True)
class ErrorNorm:
    """The TS's weighted norm of a step's error, and the norm in which Newton's error is measured."""

    space: Space
    atol: np.ndarray | float
    rtol: np.ndarray | float
    largest: bool  # the maximum norm, and not the root mean square
    size: int
    ignored_below: float = 0.0  # -ts_adapt_max_ignore
    # How far each unknown of index 2 moves, times dt, when the others move by their tolerance; else 0.
    index_two: np.ndarray | None = None

    def weights(self, u: np.ndarray) -> np.ndarray:
        """Of a step's error. An unknown of index 2 has none, since a shorter step makes its error larger."""
        tolerances = self.atol + self.rtol * np.abs(u)
        if self.ignored_below > 0:
            tolerances[np.abs(u) < self.ignored_below] = 0
        if self.index_two is not None:
            tolerances[self.index_two > 0] = 0
        return _inverted(tolerances)

    def newton_tolerances(self, u: np.ndarray) -> np.ndarray:
        """An unknown that a huge tolerance takes out of the error test must still be solved for."""
        atol, rtol, sizes = self.atol, self.rtol, np.abs(u)
        if isinstance(rtol, np.ndarray):
            rtol = np.where(rtol < 1, rtol, self._least(rtol))
        if isinstance(atol, np.ndarray) or atol > _HUGE:
            scale, least = self.space.largest(u), self._least(atol)
            instead = least + ROUND_OFF * scale if least < _HUGE else rtol * scale
            atol = np.where(atol <= max(scale, min(least, _HUGE)), atol, instead)
        tolerances = atol + rtol * sizes
        if self.ignored_below > 0:
            tolerances[sizes < self.ignored_below] += self.ignored_below
        return np.asarray(tolerances)

    def _least(self, tolerances: np.ndarray | float) -> float:
        return float(self.space.reduced(np.array([np.min(tolerances, initial=np.inf)]), MPI.MIN)[0])

    def _norm(self, weights: np.ndarray, count: float) -> Callable[[np.ndarray], float]:
        if self.largest:
            return lambda error: self.space.largest(error * weights)
        return lambda error: self.space.norm(error * weights) / math.sqrt(max(1, count))

    def near(self, u: np.ndarray) -> Callable[[np.ndarray], float]:
        """As PETSc does, it takes the mean over the unknowns that are not ignored."""
        count = self.size
        if self.ignored_below > 0:
            count = self.space.reduced(np.array([np.count_nonzero(np.abs(u) >= self.ignored_below)]))[0]
        return self._norm(self.weights(u), count)

    def for_newton(self, u: np.ndarray, shift: float) -> Callable[[np.ndarray], float]:
        """In a short step, the rounding of the other unknowns blurs those of index 2."""
        tolerances = self.newton_tolerances(u)
        if self.index_two is not None:
            tolerances += ROUNDING_SHARE * shift * self.index_two
        return self._norm(_inverted(tolerances), self.size)


class StepTolerance(Tolerance):
    """Under error control, Newton stops where its error is small against the step's."""

    def __init__(self, norm: ErrorNorm) -> None:
        self.norm = norm

    def judge_residual(self, level: Level) -> Verdict:
        """The step's error is estimated from what Newton adds to the prediction, so it must add something."""
        return Verdict(residual_passes=level.iterations > 0)

    def gauge(self, level: Level) -> Gauge:
        size = self.norm.for_newton(level.u, level.step.formula.shift)
        return lambda change: np.array([size(change) / NEWTON_SHARE])

    def _sizes(self, level: Level, gauge: Gauge, residual: np.ndarray) -> np.ndarray:
        """Measures it in its own units, and by the change that it causes in the rows with mass."""
        has_mass = level.jacobian.inverse_mass < NO_MASS
        return np.append(gauge(unresisted(level, residual * has_mass)), level.equation.space.norm(residual))

    def judge(self, level: Level) -> Verdict:
        verdict = super().judge(level)
        if verdict.convergence and level.is_linearized:
            gauge = self.gauge(level)
            if level.iterations > 1:
                return verdict._replace(in_vain=verdict.passed and gauge(level.update)[0] <= 1)
            before, after = (self._sizes(level, gauge, residual) for residual in (level.rhs, level.residual))
            proven_on = before if (after <= before / 2).all() else None
            return verdict._replace(convergence=verdict.convergence._replace(proven_on=proven_on))
        return verdict

    def foresee(self, level: Level) -> Verdict | None:
        """As in CVODE and IDA, a known rate of convergence tells what error an update leaves.

        The rate holds only for residuals like one that this Jacobian was seen to answer. One that has become
        far too stiff, as after a penalty ends, would make a small correction to any other.
        """
        if not (level.iterations and level.is_linearized):
            return None
        gauge = self.gauge(level)
        rate, _, proven_on = convergence = convergence_now(level, size := float(gauge(level.unchecked)[0]))
        if rate is None or proven_on is None or not rate * max(2, size + 1) <= 1:
            return None
        sizes = self._sizes(level, gauge, level.rhs)
        alike = (sizes <= LIKE * proven_on) & ((proven_on <= LIKE * sizes) | (level.iterations > 1))
        if not alike.all():
            return None
        return Verdict(True, True, in_vain=gauge(level.update)[0] <= 1, convergence=convergence)

    def bounds_error(self, level: Level) -> bool:
        """Not for an IFunction, whose rows may be in any order, or add up to one that has no mass.

        Nor if the residual stands still: any residual is small against the mass of a short enough step.
        """
        return not level.equation.implicit and level.norm <= level.equation.space.norm(level.rhs) / 2

    def error_share(self, level: Level, gauge: Gauge, bound: np.ndarray, rate: float | None) -> float:
        """Updates shrink as they were last seen to, and no faster than the residual."""
        if rate is None:
            return 1.0
        of_residual = np.nan_to_num(bound / gauge(unresisted(level, level.rhs)), nan=1)
        rate = min(0.5, max(rate, of_residual[0]))
        return rate / (1 - rate)

    def round_off(self, level: Level) -> float:
        return 0.0

    def linear_rtol(self, level: Level, rhs: np.ndarray) -> float:
        return NEWTON_SHARE**3
