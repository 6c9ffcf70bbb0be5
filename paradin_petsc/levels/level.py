"""One time level of a window."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.fields import Fields
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.schemes.formulas import Formula, Step

SLIGHT_DRIFT = 0.01  # of the shift: the error that it leaves is not worth another solve


class Convergence(NamedTuple):
    """Says how Newton has lately converged with one Jacobian."""

    rate: float | None = None  # of its corrections
    age: float = 0.0  # the Jacobian's, in the program's time, at which that rate held
    proven_on: np.ndarray | None = None  # the sizes of the last first residual that it was seen to answer


class Jacobian(ABC):
    """Holds a step's matrix A = dG/du at one point and shift, with its solver: ours or the program's.

    `b` is the matrix B through which the levels before enter the step's equation G, where it is assembled.
    """

    def __init__(
        self,
        step: Step,
        inverse_mass: np.ndarray,
        b: LevelMatrix | None,
        stands_in: bool,
        old: Jacobian | None,
    ) -> None:
        """One that `stands_in` for the function has a mass matrix. `old` is the same at another shift."""
        self.formula, self.inverse_mass, self.b, self.stands_in = step.formula, inverse_mass, b, stands_in
        self.compliance = inverse_mass / step.formula.alpha
        self.time: float = old.time if old else step.time
        self.convergence: Convergence = old.convergence if old and stands_in else Convergence()

    @cached_property
    def row_weights(self) -> np.ndarray | float:
        """These factors put all rows on one scale."""
        a = self.entries()
        return 1.0 if a is None else 1 / np.maximum(a.row_norms, np.finfo(float).tiny)

    @cached_property
    def norm(self) -> float:
        """Gives the largest sum of the sizes in a row of A, or 0 if it has no entries. Collective."""
        a = self.entries()
        return 0.0 if a is None else float(a.comm.allreduce(a.row_norms.max(initial=0), MPI.MAX))

    @property
    def can_solve(self) -> bool:
        """A window's PC may have done without the levels' own solvers."""
        return True

    @abstractmethod
    def entries(self) -> LevelMatrix | None:
        """Gives A as an assembled matrix, if it has entries."""

    @abstractmethod
    def times(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Gives the product of A, or of its transpose, with x."""

    @abstractmethod
    def inertia(self, x: np.ndarray) -> np.ndarray:
        """Gives the part of A x that comes from the time derivative."""

    @abstractmethod
    def solve(self, rhs: np.ndarray, level: Level, transpose: bool = False) -> np.ndarray:
        """Solves with A, or its transpose, as closely as `level` needs. It gives NaNs after a failure."""


class Verdict(NamedTuple):
    """Says what the acceptance test has found out about an iterate."""

    passed: bool = False
    residual_passes: bool = False
    distance: float = math.inf  # from passing, as a multiple of what is allowed
    contraction: float = 0.0  # of that distance in the last iteration
    start_norm: float = 0.0  # of the residual that a time stepper starts from, as last estimated
    linearized: np.ndarray | None = None  # A (u - u1)
    correction_size: float | None = None
    in_vain: bool = False  # the last iteration only showed that the one before had been enough
    convergence: Convergence | None = None  # to be expected of this Jacobian from now on


class Judge(Protocol):
    """This is the acceptance test, as a level sees it. acceptance.py says what these do."""

    def judge(self, level: Level) -> Verdict: ...

    def foresee(self, level: Level) -> Verdict | None: ...

    def is_negligible(self, level: Level, residual: np.ndarray) -> bool: ...

    def linear_rtol(self, level: Level, rhs: np.ndarray) -> float: ...

    def fields(self, level: Level) -> Fields | None: ...


def step_residual(equation: Equation, step: Step, u: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    formula = step.formula
    with equation.shown(step):
        residual = equation.residual(step.time, formula.state(u, earlier), formula.rate(u, earlier))
        if formula.explicit:
            residual += formula.explicit * equation.residual(step.start, earlier[-1], 0.0)
    return residual


class Level:
    """Holds one step's iterate, residual, Jacobian and verdict. It knows no other time group.

    `states` and `updates` are views, with a row for each of some levels before this one and then its own.
    Whoever drives it keeps the earlier rows up to date.
    """

    jacobian: Jacobian

    def __init__(
        self,
        number: int,
        states: np.ndarray,
        updates: np.ndarray,
        equation: Equation,
        tolerance: Judge,
        faults: Faults,
    ) -> None:
        self.number, self.equation, self.tolerance, self._faults = number, equation, tolerance, faults
        self.earlier, self.u = states[:-1], states[-1]
        self.earlier_updates, self.update = updates[:-1], updates[-1]
        self.step = Step(0.0, 1.0, Formula((1.0,)))
        self.residual = self.residual_before = self.correction = self.update
        self.norm = self.norm_before = math.inf
        self.has_jacobian = False
        self.age = 0  # the updates that its Jacobian has made, counting another level's or window's as one
        self.iterations = 0
        self._rhs: np.ndarray | None = None
        self._term_sizes: np.ndarray | None = None
        self.fresh = False  # its last update came from a new Jacobian, or only followed one that passed
        self.correction_size: float | None = None  # of the last one, if the next can be compared with it
        self.verdict = Verdict()
        self.unchecked = self.update  # how far it has moved since the function was last called
        self._sample: tuple[Point, np.ndarray] | None = None  # that call, while the residual is an estimate

    @property
    def passed(self) -> bool:
        return self.verdict.passed

    def begin(self, step: Step) -> None:
        self.step, self.iterations, self.norm = step, 0, math.inf
        self.fresh = self.has_jacobian = False
        self._sample = None
        self.verdict, self.correction_size = Verdict(start_norm=self.verdict.start_norm), None

    def take(self, jacobian: Jacobian, fresh: bool) -> None:
        self.jacobian, self.has_jacobian, self.age = jacobian, True, 0 if fresh else 1
        self.correction_size = self._term_sizes = None

    @property
    def term_sizes(self) -> np.ndarray | float:
        """Gives |A| |u|, whose rounding blurs the residual."""
        if self._term_sizes is None and (a := self.jacobian.entries()) is not None:
            self._term_sizes = a.absolute_times(self.u)
        return 0.0 if self._term_sizes is None else self._term_sizes

    def point(self) -> Point:
        formula, u, earlier = self.step.formula, self.u, self.earlier
        return Point(self.step.time, formula.state(u, earlier), formula.rate(u, earlier), formula.shift)

    def residual_at(self, u: np.ndarray) -> np.ndarray:
        """It gives NaNs if the program fails; `faults` then has the cause."""
        step = self.step
        found = self._faults.attempt(
            "function", step.time, lambda: step_residual(self.equation, step, u, self.earlier)
        )
        return np.full(len(u), np.nan) if found is None else found

    def change_of_function(self) -> np.ndarray:
        """Gives what the function now adds to what it gave in its last call."""
        if self._sample is None:
            return np.asarray(self.residual_at(self.u) - self.residual)
        point, before = self._sample
        with self.equation.shown(self.step):
            now = self._faults.attempt("function", point.time, lambda: self.equation.residual(*point[:3]))
        return np.asarray((np.nan if now is None else now) - before)

    def _linearized(self, x: np.ndarray, earlier: np.ndarray | float = 0.0) -> np.ndarray:
        """Gives the residual's change if u moves by `x`, and the weighted levels before by `earlier`."""
        jacobian, ratio = self.jacobian, self.step.formula.alpha / self.jacobian.formula.alpha
        return np.asarray(jacobian.times(x) + jacobian.inertia((ratio - 1) * x - ratio * earlier))

    def _follow(self) -> np.ndarray:
        """Gives the move that goes with those of the levels before, and takes the residual there."""
        formula, earlier, move = self.step.formula, self.earlier_updates, np.zeros(1)
        if formula.predictor:
            # A guess follows the predictor. A solved level follows the scheme, but for stiff modes.
            weights = formula.memory if self.iterations else formula.predictor
            move = np.dot(weights[::-1], earlier[-len(weights) :])
        if self.is_linearized:
            carried = np.dot(formula.memory[::-1], earlier[-len(formula.memory) :])
            self.residual = self.residual + self._linearized(move, carried)
        else:
            self.residual = self.residual_at(self.u + move)
        if self.passed or self.iterations > 1 or not self.is_linearized:
            self.correction_size = None  # the next is not what Newton left of the last
        return move

    @property
    def is_linearized(self) -> bool:
        """Tells whether products with its matrices take the place of calls to the function where they can."""
        return self.jacobian.stands_in and bool(self.step.formula.predictor)

    def solve(self) -> None:
        """Takes one Newton update, once the levels before it have moved by `earlier_updates`."""
        formula, b, earlier = self.step.formula, self.jacobian.b, self.earlier_updates
        move: np.ndarray | float = 0.0
        if b is not None and not formula.predictor:
            rhs = b.carried(formula.memory, earlier) - self.residual
        else:
            if not self.equation.space.everywhere(not earlier[-1].any()):  # it moves if any before it does
                move = self._follow()
            rhs = -self.residual
        self.correction = self.jacobian.solve(rhs, self)
        # A matrix for another step size is off by this ratio on smooth modes, and not at all on stiff ones.
        if (ratio := formula.alpha / self.jacobian.formula.alpha) != 1:
            self.correction *= 2 / (1 + ratio)
            if self.is_linearized and abs(ratio - 1) > SLIGHT_DRIFT:
                rest = rhs - self._linearized(self.correction)
                self.correction += 2 / (1 + ratio) * self.jacobian.solve(rest, self)
        np.add(self.correction, move, out=self.update)
        self.u += self.update
        self.was_updated(rhs)

    def was_updated(self, rhs: np.ndarray | None = None) -> None:
        """Without `rhs`, a solver of the whole window has left its answer in `update`."""
        if rhs is None:
            self.correction, self.correction_size = self.update, None
        self._rhs, self.iterations = rhs, self.iterations + 1
        self.fresh = self.age == 0 or (self.fresh and self.passed)
        self.age += 1
        if self.is_linearized:
            self.unchecked = self.unchecked + self.update

    @property
    def rhs(self) -> np.ndarray:
        """Gives what the last correction had to answer."""
        if self._rhs is None:
            assert self.jacobian.b is not None
            memory = self.step.formula.memory
            self._rhs = self.jacobian.b.carried(memory, self.earlier_updates) - self.residual_before
        return self._rhs

    def assess(self, residual: np.ndarray | None = None) -> None:
        """Judges the present iterate. Unless its `residual` is given, it does without one where it can."""
        self.residual_before, self.norm_before, self._term_sizes = self.residual, self.norm, None
        if residual is None and (verdict := self.tolerance.foresee(self)):
            self.residual, self.norm = np.zeros_like(self.u), 0.0
        else:
            self.residual = self.residual_at(self.u) if residual is None else residual
            self.norm = self.equation.space.norm(self.residual)
            verdict, self.unchecked = self.tolerance.judge(self), np.zeros(1)
            if self.equation.has_costly_function and self.step.formula.predictor:
                self._sample = self.point()._replace(u=self.u.copy()), self.residual
        self.verdict = verdict
        if verdict.convergence is not None:
            self.correction_size, self.jacobian.convergence = verdict.correction_size, verdict.convergence
