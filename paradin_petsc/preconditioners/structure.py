"""Finds the time levels of a matrix from where its entries are."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import product

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.rows import row_norms, with_values
from paradin_petsc.errors import ParadinError
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.preconditioners.ordering import (
    IN_TURN,
    Ordering,
    along_axes,
    backwards,
    dm_of,
    from_indices,
    given_levels,
    interleaved,
    level_by_level,
    rank_by_rank,
)

LONGEST_MEMORY = 6  # levels that a multistep method looks back
SAMPLE = 500  # entries on which most candidates already fail
# The most that older levels may weigh against the one before. BDF2 has 1/4 and BDF3 7/18. A wave
# equation has 1/2, and does better with two steps to a level, which makes it bidiagonal.
OLDER_SHARES = (0.45, 1.0)


class _Entries:
    """The nonzero entries of this rank's rows. `bounds` are the ranks' first rows."""

    def __init__(self, comm: MPI.Intracomm, csr: csr_matrix) -> None:
        self.comm, self.bounds = comm, np.cumsum([0, *comm.allgather(csr.shape[0])])
        self._first_row, self._csr = int(self.bounds[comm.rank]), csr
        sampled = np.arange(0, len(csr.data), len(csr.data) // SAMPLE + 1, csr.indptr.dtype)
        sampled = sampled[csr.data[sampled] != 0]
        self._sample = (
            np.searchsorted(csr.indptr, sampled, "right") + (self._first_row - 1),
            csr.indices[sampled],
        )

    @cached_property
    def _nonzero(self) -> slice | np.ndarray:
        return slice(None) if self._csr.data.all() else np.asarray(self._csr.data != 0)

    @cached_property
    def rows(self) -> np.ndarray:
        rows = np.arange(*self.bounds[self.comm.rank : self.comm.rank + 2], dtype=PETSc.IntType)
        return np.asarray(np.repeat(rows, np.diff(self._csr.indptr))[self._nonzero])

    @cached_property
    def values(self) -> np.ndarray:
        """Each equation has its own unit. A bidiagonal matrix is recognized without them."""
        finite = with_values(self._csr, np.nan_to_num(self._csr.data, nan=1.0, posinf=1.0, neginf=-1.0))
        return np.asarray(finite.data[self._nonzero] / row_norms(finite)[self.rows - self._first_row])

    def _lags(self, ordering: Ordering, sample: bool = False) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self._sample if sample else (self.rows, self._csr.indices[self._nonzero])
        level = ordering.locate(rows) // ordering.size
        return level, level - ordering.locate(columns) // ordering.size

    def _plausible(self, ordering: Ordering) -> bool:
        _, lag = self._lags(ordering, sample=True)
        return bool(self.comm.allreduce(bool((lag % ordering.levels <= LONGEST_MEMORY).all()), MPI.LAND))

    def _is_bidiagonal(self, levels: int, size: int) -> bool:
        """For levels that follow one another. It is the usual case, and needs no number for each entry."""
        csr, found = self._csr, np.zeros(levels, np.int8)  # 1 if a level looks back, 2 if it looks elsewhere
        starts = csr.indptr[np.clip(np.arange(levels + 1) * size - self._first_row, 0, csr.shape[0])]
        for n in np.flatnonzero(np.diff(starts)).tolist():
            columns, values = (part[starts[n] : starts[n + 1]] for part in (csr.indices, csr.data))
            if columns.min() < (n - 1) * size or columns.max() >= (n + 1) * size:
                found[n] = 2
                break
            found[n] = any(
                values[part][columns[part] < n * size].any() for part in (slice(SAMPLE), slice(None))
            )
        self.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        return bool(found[0] == 0 and (found[1:] == 1).all())

    def fit(self, ordering: Ordering, older_share: float = OLDER_SHARES[-1]) -> bool:
        """Whether each level looks back to the one before, to few others, and never ahead.

        The first levels of a time-periodic problem may look back to the last ones.
        """
        levels = ordering.levels
        if not self._plausible(ordering):
            return False
        if (
            ordering.name == IN_TURN
            and 1 < levels <= ordering.size
            and self._is_bidiagonal(levels, ordering.size)
        ):
            return True
        level, lag = self._lags(ordering)
        reach = np.array([lag.max(initial=0), (lag[lag < 0] + levels).max(initial=0)])
        self.comm.Allreduce(MPI.IN_PLACE, reach, MPI.MAX)
        memory, wrapped = reach
        if not 1 <= memory <= LONGEST_MEMORY or wrapped > memory or (wrapped and levels <= 2 * memory):
            return False
        coupled = np.zeros(levels, dtype=np.int8)
        coupled[level[lag == 1]] = 1
        self.comm.Allreduce(MPI.IN_PLACE, coupled, MPI.MAX)
        return bool(coupled[1:].all()) and (memory == 1 or self._is_multistep(lag, older_share))

    def _is_multistep(self, lag: np.ndarray, older_share: float) -> bool:
        """Levels cut in the wrong places also look back by two, but then in other rows than by one."""
        rows = self.rows - self._first_row
        last, older, reaches = (
            np.abs(np.bincount(rows, weights))
            for weights in (self.values * (lag == 1), self.values * (lag > 1), lag > 1)
        )
        counts = np.array([np.count_nonzero(older > older_share * last), np.count_nonzero(reaches)])
        misfits, reaching = self.comm.allreduce(counts)
        return bool(4 * misfits <= reaching)

    def shares(self, ordering: Ordering) -> tuple[float, float]:
        """The summed size of the entries that look ahead in time, and of those that look back."""
        _, lag = self._lags(ordering)
        sizes = np.abs(self.values)
        ahead, back = self.comm.allreduce(np.array([sizes[lag < 0].sum(), sizes[lag > 0].sum()]))
        return float(ahead), float(back)


def _divisors(number: int) -> list[int]:
    """Those above 1, the largest first."""
    small = [d for d in range(1, math.isqrt(number) + 1) if number % d == 0]
    return sorted({*small, *(number // d for d in small)} - {1}, reverse=True)


def _candidates(bounds: np.ndarray, counts: list[int], dm: PETSc.DM | None) -> Iterator[Ordering]:
    """The commonest orderings first."""
    total = int(bounds[-1])
    shared = math.gcd(*bounds.tolist()) if np.count_nonzero(np.diff(bounds)) > 1 else 1
    on_each_rank = [levels for levels in counts if shared % levels == 0]
    yield from (ordering for ordering in along_axes(dm, total) if ordering.levels in counts)
    for levels in counts:  # side by side, as the ranks of an upwind scheme also follow one another
        yield level_by_level(levels, total // levels)
        if levels in on_each_rank:
            yield rank_by_rank(bounds, levels)
    for family in (interleaved, backwards):
        yield from (family(levels, total // levels) for levels in counts)
    yield from (rank_by_rank(bounds, levels, reverse=True) for levels in on_each_rank)
    for levels in counts:
        yield from (interleaved(levels, total // levels, run) for run in _divisors(total // levels)[1:])
        if levels in on_each_rank:
            yield from (rank_by_rank(bounds, levels, fields) for fields in _divisors(shared // levels))


def _search(entries: _Entries, total: int, dm: PETSc.DM | None) -> Ordering | None:
    """The most levels first: two merged levels fit too, but offer less to do in parallel."""
    for share in OLDER_SHARES:
        for ordering in _candidates(entries.bounds, _divisors(total), dm):
            if entries.fit(ordering, share):
                return ordering
    return None


def _from_nest(mat: PETSc.Mat, entries: _Entries, levels: int | None) -> Ordering | None:
    """A level is one block row or several: neighbours, or one from each field's run of levels."""
    index_sets = mat.getNestISs()[0] if mat.getType() == "nest" else []
    if len(index_sets) < 2:
        return None
    parts, sizes = [rows.getIndices() for rows in index_sets], np.array([rows.size for rows in index_sets])
    blocks = np.arange(len(parts))
    for share, count in product(OLDER_SHARES, _divisors(len(parts))):
        groupings = blocks.reshape(count, -1), blocks.reshape(-1, count).T
        for groups in (*groupings, *(grouping[::-1] for grouping in groupings)):
            if levels in (None, count) and (sizes[groups] == sizes[groups[0]]).all():
                rows = [np.concatenate([parts[block] for block in group]) for group in groups]
                ordering = from_indices(entries.comm, "the blocks of a MatNest", rows, mat)
                if entries.fit(ordering, share):
                    return ordering
    return None


def find_ordering(
    comm: MPI.Intracomm, pc: PETSc.PC, mat: PETSc.Mat, csr: csr_matrix, levels: int | None
) -> Ordering:
    """The time levels of `mat`, whose local rows are `csr`. `levels` is the user's count, if given."""
    total = mat.getSize()[0]
    option = f"-{pc.getOptionsPrefix() or ''}pc_paradin_time_levels"
    index_sets = given_levels(pc, mat)
    if len(set(comm.allgather(len(index_sets)))) > 1:
        raise ParadinError("every rank must give an index set for every time level, if only an empty one")
    if index_sets:
        if levels not in (None, len(index_sets)):
            raise ParadinError(
                f"{option} {levels} contradicts the {len(index_sets)} index sets: drop the option"
            )
        return from_indices(comm, "given by index sets", [rows.getIndices() for rows in index_sets], mat)
    if levels == 1:
        return level_by_level(1, total)
    entries, dm = _Entries(comm, csr), dm_of(pc, mat)
    if nested := _from_nest(mat, entries, levels):
        return nested
    asked = list(_candidates(entries.bounds, [levels], dm)) if levels and total % levels == 0 else []
    for ordering in asked:
        if entries.fit(ordering):
            return ordering
    found = (_from_nest(mat, entries, None) if levels else None) or _search(entries, total, dm)
    if levels is None and found:
        return found
    # A long memory, or levels that start afresh: the search finds nothing there, or merged levels.
    if asked and (found is None or asked[0].levels % found.levels == 0) and entries.shares(asked[0])[0] == 0:
        return asked[0]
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
        f"it is not block lower bidiagonal. Give the levels with {option} or as index sets "
        "(set_time_levels), or use another -pc_type"
    )
