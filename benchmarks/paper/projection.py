"""Speedups on one core a level, projected from measured iteration counts and the flops of dense solves.

Messages are free, and so are assembly and residuals. The study's README states the model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.cases import Case
from benchmarks.paper import published

STENCIL = 5


def factorization(intervals: int) -> float:
    return 2 / 3 * (intervals - 1) ** 6


def triangular_solve(intervals: int) -> float:
    return 2.0 * (intervals - 1) ** 4


@dataclass(frozen=True)
class Counts:
    case: Case
    blocks: int
    spatial_coarsening: int
    parareal: Sequence[int]  # kP in each Newton iteration
    sequential_newton: int  # over all steps

    @property
    def _coarse_intervals(self) -> int:
        return math.ceil(self.case.intervals / self.spatial_coarsening)

    def _speedup(self, critical_path: float) -> float:
        case, factor = self.case, published.GUESS_COARSENING[self.case.equation]
        guess = self.sequential_newton / factor * factorization(math.ceil(case.intervals / factor))
        return self.sequential_newton * factorization(case.intervals) / (guess + critical_path)

    def _products(self) -> float:
        """A core multiplies 1/J of the rows of J full products by sparse factors; fine and coarse."""
        return STENCIL * (triangular_solve(self.case.intervals) + triangular_solve(self._coarse_intervals))

    def refactoring(self) -> float:
        """The paper's accounting: each of the 2 kP + 1 solves costs a factorization."""
        fine, coarse = factorization(self.case.intervals), factorization(self._coarse_intervals)
        return self._speedup(sum(self._products() + k * fine + (k + 1) * coarse for k in self.parareal))

    def keeping_factors(self) -> float:
        """As this product works: one fine and one coarse factorization for each Newton iteration."""
        grids = (self.case.intervals, self._coarse_intervals)
        # An application takes a strip of every right-hand side, and then one triangular solve.
        set_up, application = sum(map(factorization, grids)), 2 * sum(map(triangular_solve, grids))
        return self._speedup(sum(self._products() + set_up + (k + 1) * application for k in self.parareal))

    def sequential_propagators(self) -> float:
        """Plain Parareal: kP sweeps over a block and kP + 1 over the coarse grid, a factorization a step."""
        length = self.case.steps / self.blocks
        steps = sum(k * length + (k + 1) * self.blocks for k in self.parareal)
        return self._speedup(steps * factorization(self.case.intervals))
