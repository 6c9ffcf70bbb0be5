"""Finds the time levels of a matrix from where its entries are."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from paradin_petsc.blocks.level import row_of_entries
from paradin_petsc.errors import ParadinError
from paradin_petsc.preconditioners.ordering import (
    Ordering,
    backwards,
    from_index_sets,
    given_levels,
    interleaved,
    level_by_level,
)

LONGEST_MEMORY = 6  # levels that a multistep method looks back
SAMPLE = 2000  # entries on which most candidates already fail
_FAMILIES = (level_by_level, interleaved, backwards)


class _Entries:
    """The nonzero entries of this rank's rows."""

    def __init__(self, comm: MPI.Intracomm, csr: csr_matrix, first_row: int) -> None:
        self.comm = comm
        nonzero = csr.data != 0
        self.rows = row_of_entries(csr)[nonzero] + first_row
        self.columns = csr.indices[nonzero].astype(np.int64)
        self.sizes = np.nan_to_num(np.abs(csr.data[nonzero]), nan=1.0, posinf=1.0)

    def _lags(self, ordering: Ordering, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
        level = ordering.locate(self.rows[::stride]) // ordering.size
        return level, level - ordering.locate(self.columns[::stride]) // ordering.size

    def _plausible(self, ordering: Ordering, stride: int) -> bool:
        _, lag = self._lags(ordering, stride)
        return bool(self.comm.allreduce(bool((lag % ordering.levels <= LONGEST_MEMORY).all()), MPI.LAND))

    def fit(self, ordering: Ordering) -> bool:
        """Whether each level looks back to the one before, to few others, and never ahead.

        The first levels of a time-periodic problem may look back to the last ones.
        """
        if not self._plausible(ordering, max(1, len(self.rows) // SAMPLE)):
            return False
        levels = ordering.levels
        level, lag = self._lags(ordering)
        reach = np.array([lag.max(initial=0), (lag[lag < 0] + levels).max(initial=0)])
        self.comm.Allreduce(MPI.IN_PLACE, reach, MPI.MAX)
        memory, wrapped = reach
        if not 1 <= memory <= LONGEST_MEMORY or wrapped > memory or (wrapped and levels <= 2 * memory):
            return False
        coupled = np.zeros(levels, dtype=np.int8)
        coupled[level[lag == 1]] = 1
        self.comm.Allreduce(MPI.IN_PLACE, coupled, MPI.MAX)
        # Fields that feed one another within a level can pass for levels, but couple weakly.
        weights = self.comm.allreduce(np.array([self.sizes[lag == 1].sum(), self.sizes[lag > 1].sum()]))
        return bool(coupled[1:].all() and 4 * weights[0] >= weights[1])

    def shares(self, ordering: Ordering) -> tuple[float, float]:
        """The summed size of the entries that look ahead in time, and of those that look back."""
        _, lag = self._lags(ordering)
        ahead, back = self.comm.allreduce(np.array([self.sizes[lag < 0].sum(), self.sizes[lag > 0].sum()]))
        return float(ahead), float(back)


def _candidates(total: int) -> Iterator[Ordering]:
    """The most levels first: two merged levels fit too, but offer less to do in parallel."""
    small = [d for d in range(1, math.isqrt(total) + 1) if total % d == 0]
    counts = sorted({*small, *(total // d for d in small)} - {1}, reverse=True)
    return (family(levels, total // levels) for family in _FAMILIES for levels in counts)


def _from_nest(mat: PETSc.Mat, entries: _Entries) -> Ordering | None:
    index_sets = mat.getNestISs()[0] if mat.getType() == "nest" else []
    if len(index_sets) < 2 or len({rows.getSize() for rows in index_sets}) > 1:
        return None
    ordering = from_index_sets("the blocks of a MatNest", index_sets, mat)
    return ordering if entries.fit(ordering) else None


def find_ordering(pc: PETSc.PC, mat: PETSc.Mat, csr: csr_matrix, levels: int | None) -> Ordering:
    """The time levels of `mat`, whose local rows are `csr`. `levels` is the user's count, if given."""
    total = mat.getSize()[0]
    option = f"-{pc.getOptionsPrefix() or ''}pc_paradin_time_levels"
    if index_sets := given_levels(pc, mat):
        if levels not in (None, len(index_sets)):
            raise ParadinError(
                f"{option} {levels} contradicts the {len(index_sets)} index sets: drop the option"
            )
        return from_index_sets("given by index sets", index_sets, mat)
    entries = _Entries(mat.comm.tompi4py(), csr, mat.getOwnershipRange()[0])
    nested = _from_nest(mat, entries)
    if nested and levels in (None, nested.levels):
        return nested
    asked = (
        [family(levels, total // levels) for family in _FAMILIES] if levels and total % levels == 0 else []
    )
    for ordering in asked:
        if levels == 1 or entries.fit(ordering):
            return ordering
    for ordering in asked[:1]:
        if entries.shares(ordering)[0] == 0:
            return ordering
    found = nested or next((ordering for ordering in _candidates(total) if entries.fit(ordering)), None)
    if levels is None and found:
        return found
    if found:
        raise ParadinError(
            f"{option} {levels} does not fit this matrix of {total} rows, "
            f"which has {found.levels} time levels: "
            "correct the option or drop it"
        )
    if levels and not asked:
        raise ParadinError(
            f"{option} {levels} does not divide the {total} rows of the matrix: correct the option"
        )
    for ordering in asked:
        ahead, back = entries.shares(ordering)
        if ahead < back / 2 or (levels == 2 and back):
            return ordering
    raise ParadinError(
        f"the matrix has no time structure{f' with {levels} levels' if levels else ''}: "
        "it is not block lower "
        f"bidiagonal. Give the levels with {option} or as index sets (set_time_levels), "
        "or use another -pc_type"
    )
