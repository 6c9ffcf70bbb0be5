"""Finds the fields of a state: the sets of unknowns that are in the same units and of like size.

Programs seldom say what their fields are. But unknowns that pull on one another, directly or along a chain,
cannot differ much in scale, and that can be read from the Jacobian whatever the scale of its rows.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.rows import row_of_entries
from paradin_petsc.lazy import connected_components, csr_matrix
from paradin_petsc.levels.space import Space

STRONG = 1e-4  # of the diagonal entry
PATTERN = 32  # unknowns of each field that a pass takes at a time
LONG_RUN = 16  # of unknowns of one field, which are quicker to add up first


class Fields:
    """`labels` gives each local unknown's field. The first `shared` fields have one number on all ranks."""

    def __init__(self, space: Space, labels: np.ndarray, shared: int) -> None:
        self._space = space
        self.labels = labels.astype(np.intc)
        self._shared = shared
        self.count = max(shared, int(labels.max(initial=0)) + 1)
        starts = np.flatnonzero(np.diff(labels, prepend=-1))
        self._runs = starts if 0 < LONG_RUN * len(starts) < len(labels) else None

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The local unknowns of each field."""
        return [np.flatnonzero(self.labels == field) for field in range(self.count)]

    @cached_property
    def pattern(self) -> np.ndarray:
        """The first labels, if all others repeat them, and else all. Passes over a level are then quicker."""
        first = self.labels[: self.count * PATTERN]
        return first if np.array_equal(self.labels, np.resize(first, len(self.labels))) else self.labels

    def spread_maxima(self, maxima: np.ndarray) -> np.ndarray:
        """Turns this rank's largest value in each field into that of all ranks, in place."""
        if self._shared:
            self._space.reduced(maxima[: self._shared], MPI.MAX)
        return maxima

    def norms(self, vector: np.ndarray) -> np.ndarray:
        if self.count == 1:
            squares = np.array([vector.dot(vector)])
        elif self._runs is not None:
            squares = np.bincount(
                self.labels[self._runs], np.add.reduceat(vector * vector, self._runs), self.count
            )
        else:
            squares = np.bincount(self.labels, vector * vector, self.count)
        if self._shared:
            self._space.reduced(squares[: self._shared])
        return np.sqrt(squares)


def fields_by_block(space: Space, rows: int, block_size: int) -> Fields:
    return Fields(space, np.arange(rows) % block_size, block_size)


def _components(count: int, tails: np.ndarray, heads: np.ndarray, connection: str) -> np.ndarray:
    graph = csr_matrix((np.ones(len(tails)), (tails, heads)), (count, count))
    return np.asarray(connected_components(graph, connection=connection)[1]) if count else tails[:0]


def find_fields(
    space: Space, csr: csr_matrix, first_row: int, block_size: int, algebraic: np.ndarray
) -> Fields:
    count, rows, columns = csr.shape[0], row_of_entries(csr), csr.indices - first_row
    sizes, diagonal = np.abs(csr.data), np.zeros(count)
    on_diagonal = rows == columns
    diagonal[rows[on_diagonal]] = sizes[on_diagonal]
    strong = (sizes > STRONG * diagonal[rows]) & ~on_diagonal
    # Boundary values pull on their neighbours and feel no pull, but they belong to the field all the same.
    pinned = algebraic & (np.bincount(rows[strong], minlength=count) == 0)
    strong &= (diagonal > 0)[rows]
    if block_size > 1:
        strong &= (rows - columns) % block_size == 0
    rows, columns = rows[strong], columns[strong]
    local = (columns >= 0) & (columns < count)
    tails, heads = rows[local], columns[local]
    labels = _components(count, tails, heads, "strong")
    if pinned.any():
        labels[heads[pinned[heads]]] = labels[tails[pinned[heads]]]
        labels = np.unique(labels, return_inverse=True)[1]
    if space.alone:
        return Fields(space, labels, 0)
    return _joined(space, labels + first_row, first_row, rows[~local], columns[~local] + first_row, pinned)


def _joined(
    space: Space,
    labels: np.ndarray,
    first_row: int,
    rows: np.ndarray,
    columns: np.ndarray,
    pinned: np.ndarray,
) -> Fields:
    """Join the fields of neighbouring ranks where local `rows` and foreign `columns` pull both ways."""
    comm = space.comm
    owners = np.searchsorted(comm.allgather(first_row), columns, "right") - 1
    edges = np.column_stack([rows + first_row, columns, labels[rows]])
    mine = set(zip((rows + first_row).tolist(), columns.tolist(), strict=True))
    links = {
        (label, int(labels[head - first_row]))
        for part in comm.alltoall([edges[owners == rank] for rank in range(comm.size)])
        for tail, head, label in part.tolist()
        if (head, tail) in mine or pinned[head - first_row]
    }
    pairs = np.array([link for part in comm.allgather(sorted(links)) for link in part], int).reshape(-1, 2)
    linked, ends = np.unique(pairs.ravel(), return_inverse=True)
    merged = _components(len(linked), ends[::2], ends[1::2], "weak")
    shared, crosses = int(merged.max(initial=-1)) + 1, np.isin(labels, linked)
    numbers = np.empty(len(labels), int)
    numbers[crosses] = merged[np.searchsorted(linked, labels[crosses])]
    numbers[~crosses] = shared + np.unique(labels[~crosses], return_inverse=True)[1]
    return Fields(space, numbers, shared)
