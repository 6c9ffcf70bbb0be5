"""Takes an all-at-once Mat as it was built, and moves each level's rows to the ranks that solve it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from itertools import pairwise
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.averaging import Bands
from paradin_petsc.blocks.gather import Gather
from paradin_petsc.blocks.level import LevelStore
from paradin_petsc.blocks.rows import same_values, with_values
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.blocks.transfer import Transfer
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.layout import Layout, even_bounds
from paradin_petsc.preconditioners.ordering import IN_TURN, Ordering
from paradin_petsc.preconditioners.structure import LONGEST_MEMORY

SOURCE_ATTRIBUTE = "paradin_source"


class Source(Protocol):
    """What the integrator attaches to its Mat, so that the PC need not take the Mat apart."""

    system: Bidiagonal
    outside: int
    blocks: int  # that the TS has planned, or 0

    def transfer(self, factor: int) -> Transfer: ...


class _Picked:
    """A level matrix as a fixed choice of entries from the received values. Repeated entries add up."""

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, sources: np.ndarray, shape: tuple[int, int]
    ) -> None:
        keys = rows * shape[1] + columns
        self._sources = sources
        self._slots = None
        self._offset = 0
        if (np.diff(keys) <= 0).any():
            keys, self._slots = np.unique(keys, return_inverse=True)
            rows, columns = np.divmod(keys, shape[1])
        indptr = np.cumsum(np.bincount(rows + 1, minlength=shape[0] + 1))
        self._pattern = with_values(csr_matrix((np.empty(len(keys)), columns, indptr), shape), np.empty(0))

    def moved(self, offset: int) -> _Picked:
        """The same choice from the values that lie `offset` further on."""
        twin = copy(self)
        twin._offset += offset
        return twin

    def shares_plan(self, other: _Picked) -> bool:
        return self._sources is other._sources

    def __call__(self, values: np.ndarray) -> csr_matrix:
        picked = values[self._offset :].take(self._sources)
        return with_values(self._pattern, picked if self._slots is None else np.bincount(self._slots, picked))


def _without_zeros(csr: csr_matrix) -> csr_matrix:
    if csr.data.all():
        return csr
    csr = csr.copy()
    csr.eliminate_zeros()
    return csr


class Extraction:
    """The plan for one nonzero pattern. `load` then moves values only.

    The bands of a multistep method are added to B_n, which keeps the sweep consistent and stable.
    """

    def __init__(self, mat: PETSc.Mat, csr: csr_matrix, ordering: Ordering, ranks: RankGrid) -> None:
        self.ordering = ordering
        self.pattern = with_values(csr, np.empty(0))
        self.outside = 0
        self.layout = layout = Layout.balanced(
            ranks, ordering.levels, even_bounds(ordering.size, ranks.space_ranks)
        )
        self.further: list[Bands] = []
        """Each local level's blocks that look further back, and the first level's block for the last."""
        self._further: list[dict[int, _Picked]] = []
        self._world = world = ranks.world
        self._send_order: np.ndarray | slice = slice(None)
        first = mat.getOwnershipRange()[0]
        lengths = np.diff(csr.indptr)
        original: np.ndarray | range
        if ordering.name == IN_TURN and ranks.space_ranks == 1:  # rows move in runs, and keep their order
            firsts = np.searchsorted(layout.owners, np.arange(world.size + 1)) * ordering.size
            cuts = np.clip(firsts - first, 0, len(lengths))
            self._stays = world.allreduce(cuts[world.rank + 1] - cuts[world.rank] == len(lengths), MPI.LAND)
            row_counts, self._entry_counts = (
                self._counts(np.diff(cuts)),
                self._counts(np.diff(csr.indptr[cuts])),
            )
            lengths, original = (
                self._exchange(lengths, row_counts),
                range(*firsts[world.rank : world.rank + 2]),
            )
            starts = np.cumsum(lengths) - lengths
            in_place = self._stays
        else:
            starts, lengths, original = self._route(csr, first, lengths)
            in_place = world.allreduce(
                np.array_equal(original, np.arange(*mat.getOwnershipRange())), MPI.LAND
            )
        columns = ordering.locate(csr.indices).astype(PETSc.IntType, copy=False)
        self._spans: list[
            slice | None
        ] = []  # of the values of each level that has the plan of the one before
        self._a, self._b, self._outside_sources = self._plan_levels(
            self._exchange(columns[self._send_order], self._entry_counts),
            starts.reshape(layout.shape),
            lengths.reshape(layout.shape),
        )
        self._gather = None if in_place else Gather(world, csr.shape[0], np.array(original))
        self._stores = [LevelStore(ranks.space, layout.rows.start) for _ in "ab"]

    def _route(
        self, csr: csr_matrix, first: int, lengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row that this rank solves: where its entries arrive, their count, and its old number."""
        layout = self.layout
        size = self._world.size
        original = np.arange(first, first + len(lengths))
        located = self.ordering.locate(original)
        level = located // layout.level_size
        place = np.searchsorted(layout.row_bounds, located - level * layout.level_size, "right") - 1
        target = layout.owners[level] * layout.ranks.space_ranks + place
        self._stays = self._world.allreduce(bool((target == self._world.rank).all()), MPI.LAND)
        order = np.argsort(target, kind="stable")
        if (np.diff(target) < 0).any():
            self._send_order = _runs(csr.indptr[order], lengths[order])
        row_counts = self._counts(np.bincount(target, minlength=size))
        self._entry_counts = self._counts(np.bincount(target, lengths, size).astype(np.int64))
        original, located, lengths = (
            self._exchange(part[order], row_counts) for part in (original, located, lengths)
        )
        arrival = np.argsort(located, kind="stable")
        return (np.cumsum(lengths) - lengths)[arrival], lengths[arrival], original[arrival]

    def _counts(self, sent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return sent, np.array(self._world.alltoall(sent.tolist()))

    def _exchange(self, values: np.ndarray, counts: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        if self._stays:
            return values
        received = np.empty(counts[1].sum(), values.dtype)
        self._world.Alltoallv((np.ascontiguousarray(values), counts[0]), (received, counts[1]))
        return received

    def _plan_levels(
        self, columns: np.ndarray, starts: np.ndarray, lengths: np.ndarray
    ) -> tuple[list[_Picked], list[_Picked], np.ndarray]:
        """Which received values make up each A_n and B_n, and which lie outside the bidiagonal."""
        layout = self.layout
        shape = (len(layout.rows), layout.level_size)
        a: list[_Picked] = []
        b: list[_Picked] = []
        outside = [np.empty(0, np.int64)]
        sources: np.ndarray | slice = outside[0]
        for i, (n, row_starts, row_lengths) in enumerate(zip(layout.levels, starts, lengths, strict=True)):
            # Most levels repeat the pattern of the one before, and can have its plan.
            offset = int(row_starts[0] - starts[i - 1, 0])
            if (
                i
                and offset > 0
                and not len(outside[-1])
                and np.array_equal(row_lengths, lengths[i - 1])
                and np.array_equal(row_starts - offset, starts[i - 1])
                and np.array_equal(columns[offset:][sources] - layout.level_size, columns[sources])
            ):
                for plans in (a, b):
                    plans.append(plans[-1].moved(offset))
                self._further.append({})
                sources = _moved(sources, offset)
                self._spans.append(sources if isinstance(sources, slice) else None)
                continue
            sources = _runs(row_starts, row_lengths)
            rows = np.repeat(np.arange(shape[0]), row_lengths)
            level = columns[sources] // layout.level_size
            lag = n - level
            position = columns[sources] - level * layout.level_size
            for plans, chosen in ((a, lag == 0), (b, (lag > 0) & (lag <= LONGEST_MEMORY))):
                plans.append(_Picked(rows[chosen], position[chosen], sources[chosen], shape))
            outside.append(sources[(lag < 0) | (lag > 1)])
            further = lag[((lag > 1) & (lag <= LONGEST_MEMORY)) | ((lag < 0) & (lag == 1 - layout.count))]
            masks = {k: lag == k for k in np.unique(further).tolist()}
            self._further.append(
                {k: _Picked(rows[m], position[m], sources[m], shape) for k, m in masks.items()}
            )
            if len(sources) and (np.diff(sources) == 1).all():
                sources = slice(int(sources[0]), int(sources[-1]) + 1)
            self._spans.append(sources if isinstance(sources, slice) else None)
        return a, b, np.concatenate(outside)

    def load(self, csr: csr_matrix) -> Bidiagonal:
        values = self._exchange(csr.data[self._send_order], self._entry_counts)
        self.outside = self._world.allreduce(np.count_nonzero(values[self._outside_sources]))
        repeats = [
            one.shares_plan(before) and span and last and same_values(values[span], values[last])
            for (before, one), (last, span) in zip(pairwise(self._a), pairwise(self._spans), strict=True)
        ]

        def matrices(
            plans: list[_Picked], finish: Callable[[csr_matrix], csr_matrix]
        ) -> Iterator[csr_matrix]:
            for pick, repeated in zip(plans, [False, *repeats], strict=False):
                if not repeated:
                    matrix = finish(pick(values))
                yield matrix

        a = self._stores[0].load(matrices(self._a, lambda csr: csr))
        b = self._stores[1].load(matrices(self._b, lambda csr: _without_zeros(with_values(csr, -csr.data))))
        self.further = [{lag: pick(values) for lag, pick in picks.items()} for picks in self._further]
        return Bidiagonal(self.layout, a, b)

    def to_levels(self, values: np.ndarray) -> np.ndarray:
        return self._gather.forward(values) if self._gather else values

    def from_levels(self, values: np.ndarray) -> np.ndarray:
        return self._gather.reverse(values) if self._gather else values

    def destroy(self) -> None:
        for store in self._stores:
            store.destroy()
        if self._gather:
            self._gather.destroy()


def _moved(sources: np.ndarray | slice, offset: int) -> np.ndarray | slice:
    return (
        slice(sources.start + offset, sources.stop + offset)
        if isinstance(sources, slice)
        else sources + offset
    )


def _runs(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges [start, start + length), one after another."""
    return np.asarray(np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum()))
