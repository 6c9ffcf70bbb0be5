"""Chooses between an LU and an iterative solver for a level, from counts and before allocating factors.

Costs are in nanoseconds of a typical core. Only their ratios matter, and no clock is read.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.blocks.patterns import Pattern, pattern_of
from paradin_petsc.lanes.ilu import IncompleteLU

SMALLEST_TO_ITERATE = 2000  # unknowns; below, an LU takes less time than Python does
FACTOR_ENTRY, SPARSE_ENTRY = 0.7, 1.3  # the cost of an entry in a solve with the kernel, and with PETSc
FLOP = 0.1  # of a factorization
INCOMPLETE_ENTRY = 16.0  # what an incomplete one takes for each entry that it keeps
FURTHER_LANE = 0.15  # of a solve: what each right-hand side beside the first adds
SOLVES_A_FACTOR = 64  # that a factorization is expected to serve
SLOWEST_RICHARDSON = 0.7  # a contraction past this needs a Krylov method, and is not estimated well
KRYLOV_VECTORS = 36


class Method(Enum):
    LU = auto()  # or whatever the options name
    RICHARDSON = auto()  # with an incomplete LU, in lanes
    GMRES = auto()  # PETSc's, with its ILU


@dataclass(frozen=True)
class Choice:
    """Says how a matrix is solved with, and what that takes on a rank."""

    method: Method
    solve_cost: float
    factor_cost: float
    bytes: float  # of the matrix and its solver
    lanes: int = 1  # the right-hand sides that are worth solving at once
    incomplete: IncompleteLU | None = None
    lu_fits: bool = True
    contraction: float = 0.0  # of an error, in each of its iterations

    def iterations(self, rtol: float) -> int:
        return _iterations(self.contraction, rtol)

    @property
    def lane_cost(self) -> float:
        """Gives the cost of a solve for each right-hand side, when all lanes are full."""
        return self.solve_cost * (1 + FURTHER_LANE * (self.lanes - 1)) / self.lanes

    def total_cost(self, solves: int) -> float:
        return self.factor_cost + solves * self.solve_cost


def _iterations(contraction: float, rtol: float) -> int:
    return 1 if contraction <= rtol else max(1, round(math.log(rtol, contraction)))


def unanalysed(rows: int, size: int, entries: int, is_dense: bool = False) -> Choice:
    """Guesses at a solver that is not the kernel, which has the only analysis. It takes a 2-D grid's fill."""
    filled = entries if is_dense else entries + 6 * rows * math.log2(size + 1)
    cost = SPARSE_ENTRY * filled
    return Choice(Method.LU, cost, 20 * cost, 24 * entries + 12 * filled)


class LevelChoice:
    """Chooses for matrices whose solves aim at `rtol`, and which may each take `memory` bytes."""

    def __init__(self, solvers: LevelSolvers, memory: float, rtol: float, may_iterate: bool = True) -> None:
        self.solvers = solvers
        self.memory = memory
        self.rtol = rtol
        self.may_iterate = may_iterate
        self.trusts_iterations = True  # else they serve only where an LU does not fit
        self.solves_a_factor = SOLVES_A_FACTOR
        self.expected_solves = SOLVES_A_FACTOR  # in all: a better ordering takes many to repay it
        self._pattern: Pattern | None = None  # it lives for as long as someone holds it

    def choose(self, matrix: LevelMatrix, last: Choice | None = None, is_alike: bool = False) -> Choice:
        """An incomplete LU is made on the way. The `last` choice may stand, if its matrix `is_alike`."""
        old = last.incomplete if last else None
        if old is not None and not old.fits(matrix.csr.indptr, matrix.csr.indices):
            old = last = None
        if last and is_alike and (last.method is Method.LU or self.trusts_iterations):
            if old is not None:
                old.factor(matrix.csr.data)
            return last
        kernel, (rows, size) = self.solvers.kernel, matrix.csr.shape
        if kernel is None or not self.solvers.suits_kernel(matrix):
            return unanalysed(rows, size, len(matrix.csr.indices), matrix.is_dense)
        may_iterate = self.may_iterate and size >= SMALLEST_TO_ITERATE and not self.solvers.is_watched
        iterative = self._iterative(matrix, old) if may_iterate else None
        is_mild = iterative is not None and iterative.method is Method.RICHARDSON
        if iterative and is_mild and self.trusts_iterations and iterative.iterations(self.rtol) == 1:
            return iterative  # no LU has fewer entries
        self._pattern = pattern = pattern_of(kernel, matrix.csr, self.expected_solves // SOLVES_A_FACTOR + 1)
        direct = Choice(
            Method.LU,
            solve_cost=FACTOR_ENTRY * pattern.factor_entries,
            factor_cost=FLOP * pattern.flops + 4 * pattern.factor_entries,
            bytes=24 * matrix.entries + 8 * pattern.factor_entries,
            lanes=kernel.width,
        )
        if iterative is None:
            return direct
        if direct.bytes + pattern.work_bytes > self.memory:
            return replace(iterative, lu_fits=False)
        solves = self.solves_a_factor
        is_quicker = iterative.total_cost(solves) * (1 if is_mild else 2) < direct.total_cost(solves)
        return iterative if is_quicker and self.trusts_iterations else direct

    def _iterative(self, matrix: LevelMatrix, old: IncompleteLU | None) -> Choice:
        csr, kernel, entries = matrix.csr, self.solvers.kernel, matrix.entries
        assert kernel is not None
        incomplete = old or IncompleteLU(kernel, csr.indptr, csr.indices)
        incomplete.try_more_fill()
        incomplete.factor(csr.data)
        contraction = incomplete.contraction(csr.dot)
        set_up = INCOMPLETE_ENTRY * incomplete.entries
        if contraction <= SLOWEST_RICHARDSON:
            iterations = _iterations(contraction, self.rtol)
            return Choice(
                Method.RICHARDSON,
                solve_cost=FACTOR_ENTRY * (iterations * incomplete.entries + (iterations - 1) * entries),
                factor_cost=set_up,
                bytes=32 * entries + 24 * incomplete.entries,
                lanes=kernel.width,
                incomplete=incomplete,
                contraction=contraction,
            )
        # A Krylov method takes the square root of the gap, of which the power method sees only so much.
        gap = math.sqrt(max(1 - contraction, 0) / 4)
        cost = 4 * SPARSE_ENTRY * entries * -math.log(self.rtol) / (2 * gap) if gap else math.inf
        return Choice(Method.GMRES, min(cost, 1e30), set_up, 48 * entries + 8 * KRYLOV_VECTORS * csr.shape[0])
