"""Room for the entries that an incomplete Jacobian lacks, so that differences can fill them in."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.rows import petsc_arrays, with_values
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.space import Space

PROBES = 16
MOST_DIAGONALS = 32  # a function that reaches further is not a stencil


def _missing_diagonals(
    space: Space, csr: csr_matrix, first_row: int, u: np.ndarray, function: Callable[[np.ndarray], np.ndarray]
) -> list[int]:
    """Move a few unknowns, one at a time, and see which rows answer that have no entry for them."""
    size, before, nudge, found = csr.shape[1], function(u), 1e-6 * (space.largest(u) or 1.0), set()
    by_columns = csr.tocsc()
    for column in sorted({0, size - 1, *(int(size * (0.618 * k % 1)) for k in range(PROBES))}):
        moved = u + nudge * (np.arange(len(u)) + first_row == column)
        known = by_columns.indices[by_columns.indptr[column] : by_columns.indptr[column + 1]]
        found.update(
            (column - first_row - np.setdiff1d(np.flatnonzero(function(moved) != before), known)).tolist()
        )
    offsets = sorted(set().union(*space.comm.allgather(found)))
    return offsets if len(offsets) <= MOST_DIAGONALS else []


def widened(
    space: Space,
    model: PETSc.Mat,
    csr: csr_matrix,
    u: np.ndarray,
    function: Callable[[np.ndarray], np.ndarray],
) -> PETSc.Mat:
    """An AIJ matrix with the pattern of `model`, whose rows are `csr`, and the diagonals that it misses."""
    first_row, pattern = model.getOwnershipRange()[0], with_values(csr, np.ones(len(csr.indices)))
    for offset in _missing_diagonals(space, csr, first_row, u, function):
        columns = np.arange(len(u)) + first_row + offset
        rows = np.flatnonzero((columns >= 0) & (columns < csr.shape[1]))
        pattern = pattern + csr_matrix((np.ones(len(rows)), (rows, columns[rows])), csr.shape)
    pattern.sort_indices()
    mat = PETSc.Mat().createAIJ(
        model.getSizes(), model.getBlockSize(), csr=petsc_arrays(pattern), comm=model.comm
    )
    mat.assemble()
    return mat
