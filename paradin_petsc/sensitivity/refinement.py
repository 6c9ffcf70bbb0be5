"""Makes an iterative solve as good as an LU in every field, whatever the units.

An iterative solver stops by one norm, in which a field of small numbers does not show. Newton's method
makes up for that, but a derivative takes a single solve. So its residual is judged by field, and what fails
is solved for again (iterative refinement; Skeel, Math. Comp. 35, 1980).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.rows import row_of_entries, with_values
from paradin_petsc.lazy import connected_components, csr_matrix
from paradin_petsc.levels.equation import Equation
from paradin_petsc.levels.fields import STRONG, Fields, fields_by_block, find_fields
from paradin_petsc.levels.space import Space

MOST_FIELDS = 64  # more are the cells of a grid, on which a flow pulls only one way
SLACK = 10  # between a solver's own norm, most often a preconditioned one, and a field's residual
MOST_ROUNDS = 50
PATIENCE = 4  # rounds with no gain
ROUNDING = 1e-14  # of a row's terms


class System(NamedTuple):
    """Is a matrix or its transpose, with a solver that is not exact."""

    solve: Callable[[np.ndarray], np.ndarray]
    times: Callable[[np.ndarray], np.ndarray]
    entries: Callable[[], LevelMatrix | None]  # of the matrix itself
    transpose: bool
    rtol: float  # of its terms, for the residual of each field
    is_linear: bool  # the solver, as a preconditioner alone is and a Krylov method is not
    is_sure: bool  # to reach `rtol` in one norm of all unknowns


def _fields_along_flow(space: Space, matrix: LevelMatrix, block_size: int) -> Fields:
    """Joins unknowns of which one pulls on the other with a like weight. Rows with no diagonal make one."""
    csr = matrix.csr
    rows = row_of_entries(csr)
    sizes = np.abs(csr.data)
    diagonal = np.abs(matrix.diagonal)
    alike = (sizes > STRONG * diagonal[rows]) & (STRONG * sizes < diagonal[rows])
    alike &= (rows - csr.indices) % block_size == 0
    graph = csr_matrix((np.ones(np.count_nonzero(alike)), (rows[alike], csr.indices[alike])), csr.shape)
    labels = np.where(diagonal > 0, connected_components(graph, connection="weak")[1], -1)
    return Fields(space, np.unique(labels, return_inverse=True)[1], 0)


def _term_sizes(matrix: LevelMatrix, x: np.ndarray, transpose: bool) -> np.ndarray:
    absolute = LevelMatrix(matrix.comm, matrix.first_row, with_values(matrix.csr, np.abs(matrix.csr.data)))
    sizes = absolute.times(np.abs(x), transpose)
    absolute.destroy()
    return sizes


class Refiner:
    """Knows the fields of one equation. Every method is collective over a time group."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._space = equation.space
        self._block_size = block_size = equation.x.getBlockSize()
        self._fields = fields_by_block(equation.space, equation.x.getLocalSize(), block_size)
        self._row_scales: np.ndarray | float = 1.0  # put the rows of a field in the same units
        self._is_even = True  # the diagonal, so that a preconditioner keeps the sizes within a field
        self._solves = 0

    def _look_at(self, matrix: LevelMatrix | None) -> None:
        if matrix is None:
            return
        space = self._space
        diagonal = np.abs(matrix.diagonal)
        self._row_scales = 1 / np.where(diagonal > 0, diagonal, np.inf)
        fields = find_fields(space, matrix.csr, matrix.first_row, self._block_size, diagonal == 0)
        if self._equation.size <= MOST_FIELDS:
            self._fields = Fields(space, np.arange(len(diagonal)), 0)  # each may have units of its own
        elif space.everywhere(fields.count <= MOST_FIELDS):
            self._fields = fields
        elif space.alone:
            self._fields = _fields_along_flow(space, matrix, self._block_size)
        spread = space.largest(diagonal) * space.largest(self._row_scales)
        self._is_even = STRONG * spread < 1
        self._row_scales = np.where(diagonal > 0, self._row_scales, 1)

    def _shows_all_fields(self, vector: np.ndarray) -> bool:
        sizes = self._fields.norms(vector)
        return self._space.everywhere((SLACK * sizes >= self._space.largest(sizes)).all())

    def solve(self, system: System, rhs: np.ndarray) -> np.ndarray | None:
        """Gives a solution that is good in each field, or None if the solver cannot find one."""
        self._solves += 1
        if self._solves.bit_count() == 1 and self._solves.bit_length() % 2:  # less and less often
            self._look_at(system.entries())
        x = system.solve(rhs)
        if system.is_sure and self._is_even and self._shows_all_fields(rhs) and self._shows_all_fields(x):
            return x
        rtol = max(system.rtol, ROUNDING)

        def norms(rows: np.ndarray) -> np.ndarray:
            return self._fields.norms(rows if system.transpose else self._row_scales * rows)

        terms = rhs
        least = np.inf
        idle = 0
        for count in range(MOST_ROUNDS):
            residual = rhs - system.times(x)
            sizes = norms(residual)
            if self._space.largest(sizes) == np.inf:
                break
            if not count and self._space.everywhere((sizes <= rtol * norms(rhs)).all()):
                return x
            if self._equation.has_null_space and system.is_sure:
                return x  # the solver has left out the part of the right-hand side that has no solution
            if (matrix := system.entries()) is not None:
                terms = np.abs(rhs) + _term_sizes(matrix, x, system.transpose)
            elif not count:
                terms = np.abs(rhs) + np.abs(residual)  # all that shows of the pull of other fields
            allowed = rtol * norms(terms)
            excess = self._space.largest(sizes / np.maximum(allowed, np.finfo(float).tiny))
            if excess <= 1:
                return x
            idle = 0 if excess < least else idle + 1
            least = min(least, excess)
            if idle == PATIENCE:
                break
            if not system.is_linear:
                # What has passed would hide the rest from the solver's norm again.
                residual *= (sizes > allowed)[self._fields.labels]
            x = x + system.solve(residual)
        return None
