"""One period of equal steps: all that the search knows of the program and of the forward solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from paradin_petsc.errors import ParadinError
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.schemes.formulas import Formula, Step

SAMPLES = 3

Visitor = Callable[[int, np.ndarray], None]
"""Sees the number of a step within the period and the state after it, on the time group that solved it."""


class NoPeriodicState(ParadinError):
    pass


class StepFailure(NoPeriodicState):
    pass


@dataclass(frozen=True)
class Period:
    """`advance` gives the next start, with steps solved to an rtol, or raises StepFailure.

    A start has a row for each level that the scheme looks back on, and is the same on all time groups.
    """

    equation: Equation
    faults: Faults
    prefix: str  # of the TS's options
    time: float  # of its start
    step_size: float
    count: int
    formula: Formula
    advance: Callable[[np.ndarray, Visitor, float], np.ndarray]
    may_factor: Callable[[], bool]  # tells whether a solver of ours may be made for a level's matrix

    @property
    def ranks(self) -> RankGrid:
        return self.faults.ranks

    @property
    def length(self) -> float:
        return self.count * self.step_size

    @property
    def sampled(self) -> list[int]:
        """Gives the numbers of a few steps that are spread evenly."""
        count = min(SAMPLES, self.count)
        return [(2 * index + 1) * self.count // (2 * count) for index in range(count)]

    def step(self, number: int) -> Step:
        return Step(self.time + number * self.step_size, self.step_size, self.formula)

    def function(self, time: float, u: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
        """Evaluates on this time group. A failure gives NaNs, and is raised at the next agreement."""
        found = self.faults.attempt("function", time, partial(self.equation.residual, time, u, rate))
        return np.full(len(u), np.nan) if found is None else found

    def jacobian(self, point: Point) -> csr_matrix:
        """Evaluates on this time group. A failure gives no entries, and is raised at the next agreement."""
        found = self.faults.attempt("Jacobian", point.time, partial(self.equation.jacobian, point))
        return csr_matrix((len(point.u), self.equation.size)) if found is None else found.copy()

    def linearized(self, point: Point) -> tuple[csr_matrix, csr_matrix]:
        """Gives dF/du and dF/d(du/dt). The program's matrices are left at the shift of `point`."""
        steady = self.jacobian(point._replace(shift=0.0))
        return steady, (self.jacobian(point) - steady) / point.shift
