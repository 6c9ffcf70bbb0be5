"""One time level of a window."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Protocol

import numpy as np

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.sweep import carried
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.schemes.formulas import Formula, Step


class Jacobian(ABC):
    """A = dG/du of a step's equation G, and B, through which the levels before it enter."""

    def __init__(self, formula: Formula, inverse_mass: np.ndarray, b: LevelMatrix | None) -> None:
        self.formula, self.inverse_mass, self.b = formula, inverse_mass, b
        self.compliance = inverse_mass / formula.alpha
        self.contraction: float | None = None  # of Newton's updates, as last seen
        self.growing: tuple[np.ndarray, np.ndarray] | None = None  # kept here for the acceptance test

    @cached_property
    def row_weights(self) -> np.ndarray | float:
        """They put all rows on one scale."""
        a = self.entries()
        return 1.0 if a is None else 1 / np.maximum(a.row_norms, np.finfo(float).tiny)

    @abstractmethod
    def entries(self) -> LevelMatrix | None: ...

    @abstractmethod
    def times(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def inertia(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def solve(self, rhs: np.ndarray, level: Level) -> np.ndarray:
        """NaN after a failure."""


class Judge(Protocol):
    """acceptance.py says what these do."""

    def judge(self, level: Level) -> None: ...

    def is_negligible(self, level: Level, residual: np.ndarray) -> bool: ...

    def linear_rtol(self, level: Level, rhs: np.ndarray) -> float: ...


def step_residual(equation: Equation, step: Step, u: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    formula = step.formula
    with equation.in_step(step.size):
        residual = equation.residual(step.time, formula.state(u, earlier), formula.rate(u, earlier))
        if formula.explicit:
            residual += formula.explicit * equation.residual(step.start, earlier[-1], 0.0)
    return residual


class Level:
    """Its step, iterate, residual and Jacobian, and how far it is from solved. It knows no other time group.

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
        self._predicted: np.ndarray | None = None
        # What the acceptance test found:
        self.passed = self.residual_passes = False
        self.fresh = False  # its last update came from a new Jacobian, or only followed one that passed
        self.start_norm = 0.0  # of the residual that a time stepper starts from, as last estimated
        self.linearized: np.ndarray | None = None  # A (u - u1)
        self.correction_size: float | None = None
        self.distance, self.contraction = math.inf, 0.0

    def begin(self, step: Step) -> None:
        self.step, self.iterations, self.norm = step, 0, math.inf
        self.passed = self.residual_passes = self.fresh = self.has_jacobian = False
        self.linearized = self.correction_size = None

    def take(self, jacobian: Jacobian, fresh: bool) -> None:
        self.jacobian, self.has_jacobian, self.age = jacobian, True, 0 if fresh else 1
        self.correction_size = None

    def point(self) -> Point:
        formula, u, earlier = self.step.formula, self.u, self.earlier
        return Point(self.step.time, formula.state(u, earlier), formula.rate(u, earlier), formula.shift)

    def residual_at(self, u: np.ndarray) -> np.ndarray:
        """NaN if the program fails; `faults` then has the cause."""
        step = self.step
        found = self._faults.attempt(
            "function", step.time, lambda: step_residual(self.equation, step, u, self.earlier)
        )
        return np.full(len(u), np.nan) if found is None else found

    def right_side(self, earlier: np.ndarray) -> np.ndarray:
        """Of its linear system, once the levels before it have moved by `earlier`."""
        formula, b, self._predicted = self.step.formula, self.jacobian.b, None
        if b is not None and not formula.predictor:
            return np.asarray(carried(b, formula.memory, earlier) - self.residual)
        if self.equation.space.everywhere(not earlier[-1].any()):  # it moves if any before it does
            return -self.residual
        self.correction_size = None  # the next is not what Newton left of the last
        if formula.predictor:
            # A guess follows the predictor. A solved level follows the scheme, but for its stiff modes.
            weights = formula.memory if self.iterations else formula.predictor
            self._predicted = np.dot(weights[::-1], earlier[-len(weights) :])
        self.residual = self.residual_at(self.u if self._predicted is None else self.u + self._predicted)
        return -self.residual

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Take one Newton update, and return it."""
        update = self.jacobian.solve(rhs, self)
        ratio = self.step.formula.alpha / self.jacobian.formula.alpha
        # A matrix for another step size is off by this ratio on smooth modes, and not at all on stiff ones.
        if ratio != 1:
            update *= 2 / (1 + ratio)
        self.correction = update
        if self._predicted is not None:
            update = update + self._predicted
        self.u += update
        self.was_updated(rhs)
        return np.asarray(update)

    def was_updated(self, rhs: np.ndarray | None = None) -> None:
        """Without `rhs`, a solver of the whole window has left its answer in `update`."""
        if rhs is None:
            self.correction, self.correction_size = self.update, None
        self._rhs, self.iterations = rhs, self.iterations + 1
        self.fresh = self.age == 0 or (self.fresh and self.passed)
        self.age += 1

    @property
    def rhs(self) -> np.ndarray:
        """What the last correction had to answer."""
        if self._rhs is None:
            assert self.jacobian.b is not None
            memory = self.step.formula.memory
            self._rhs = carried(self.jacobian.b, memory, self.earlier_updates) - self.residual_before
        return self._rhs

    def assess(self, residual: np.ndarray) -> None:
        """Take the residual of the present iterate, and judge it."""
        self.residual_before, self.residual = self.residual, residual
        self.norm_before, self.norm = self.norm, self.equation.space.norm(residual)
        self.tolerance.judge(self)
