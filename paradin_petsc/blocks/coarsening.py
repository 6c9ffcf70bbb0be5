"""The coarse system of Parareal: one level for each block. It needs no knowledge of the equation."""

from __future__ import annotations

from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np

from paradin_petsc.blocks.level import LevelStore
from paradin_petsc.blocks.rows import same_pattern, scaled_rows, with_values
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.blocks.transfer import Galerkin, Rediscretized, Transfer
from paradin_petsc.errors import ParadinError
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.parallel.layout import Layout, even_bounds

Pair = tuple["csr_matrix", "csr_matrix"]


def _plus(first: csr_matrix, second: csr_matrix) -> csr_matrix:
    if same_pattern(first, second):
        return with_values(first, first.data + second.data)
    return first + second


def _add_pairs(first: Pair, second: Pair) -> Pair:
    return _plus(first[0], second[0]), _plus(first[1], second[1])


def _runs_alike(system: Bidiagonal, local: slice) -> list[range]:
    """The local levels in `local`, in runs that share their matrices and their scale."""
    scales = system.row_scales
    starts = [i for i in range(local.start + 1, local.stop) if scales[i] is not scales[i - 1]]
    return [range(*bounds) for bounds in pairwise([local.start, *starts, local.stop])]


class CoarseStores:
    """The coarse level matrices, kept from one set-up to the next."""

    def __init__(self) -> None:
        self._stores: dict[tuple[int, str, int], LevelStore] = {}

    def get(self, depth: int, name: str, layout: Layout) -> LevelStore:
        key = (depth, name, layout.level_size)
        return self._stores.setdefault(key, LevelStore(layout.ranks.space, layout.rows.start))

    def destroy(self) -> None:
        for store in self._stores.values():
            store.destroy()
        self._stores = {}


class Coarsening:
    """With all rows of a block on the scale of its first level,

        B^c = B_first,    A^c = B^c + sum over the block of (A_n - B_n),    r^c = sum of r_n.

    The group that opens a block collects its sums, and hands them to the block's group in `hosts`.
    """

    def __init__(
        self,
        fine: Bidiagonal,
        bounds: np.ndarray,
        hosts: np.ndarray,
        transfer: Transfer | None,
        stores: CoarseStores,
        depth: int,
        faults: Faults,
    ) -> None:
        self.fine, self._transfer = fine, transfer
        layout = fine.layout
        self._segments = layout.segments(bounds)
        first = layout.levels.start
        self._slices = [slice(part.levels.start - first, part.levels.stop - first) for part in self._segments]
        self._openers = np.flatnonzero(fine.block_starts(bounds))
        rows = layout.row_bounds if transfer is None else even_bounds(transfer.size, layout.ranks.space_ranks)
        self._at_openers = coarse = Layout(layout.ranks, layout.owners[bounds[:-1]], rows)
        hosted = Layout(layout.ranks, hosts, rows)
        self._weights: list[np.ndarray] = []
        self._runs: list[list[range]] = []  # of each segment's levels, those in a row that have equal weights
        for local in self._slices:
            self._runs.append(runs := _runs_alike(fine, local))
            for run in runs:
                scale = fine.row_scales[run.start]
                if not isinstance(transfer, Rediscretized):
                    # Equations that were written with opposite signs must not cancel.
                    scale = np.where(fine.a[run.start].diagonal < 0, -scale, scale)
                self._weights += [1 / scale] * len(run)
        self._scales = 1 / np.reshape(
            [self._weights[i] for i in self._openers], (len(self._openers), len(layout.rows))
        )
        if isinstance(transfer, Rediscretized):
            pairs = self._rediscretized(transfer, coarse, faults)
        else:
            pairs = self._summed()
            if transfer is not None:
                pairs = [
                    (self._projected(a, transfer, coarse), self._projected(b, transfer, coarse))
                    for a, b in pairs
                ]
        pairs = coarse.handed_to(hosted, pairs)
        for pair in pairs:
            for matrix in pair:
                matrix.sort_indices()
        a = stores.get(depth, "a", coarse).load(a for a, _ in pairs)
        b = stores.get(depth, "b", coarse).load(b for _, b in pairs)
        self.system = Bidiagonal(hosted, a, b, "coarse time level")

    def _summed(self) -> list[Pair]:
        fine, parts = self.fine, []
        for segment, runs in zip(self._segments, self._runs, strict=True):
            pairs = []
            for run in runs:
                a, b, weights = fine.a[run.start], fine.b[run.start], self._weights[run.start]
                inside = len(run) - (segment.opens and run is runs[0])
                pairs.append((scaled_rows(a.csr, len(run) * weights), scaled_rows(b.csr, inside * weights)))
            parts.append(reduce(_add_pairs, pairs))
        totals = fine.layout.sum_blocks(self._segments, parts, _add_pairs)
        return [
            (scaled_rows(a - b, scale), fine.b[i].csr)
            for (a, b), scale, i in zip(totals, self._scales, self._openers, strict=True)
        ]

    def _projected(self, matrix: csr_matrix, transfer: Galerkin, coarse: Layout) -> csr_matrix:
        rows = self.fine.layout.rows
        share = transfer.restriction[:, rows.start : rows.stop] @ (matrix @ transfer.interpolation)
        return coarse.ranks.space.allreduce(share)[coarse.rows.start : coarse.rows.stop]

    def _rediscretized(self, transfer: Rediscretized, coarse: Layout, faults: Faults) -> list[Pair]:
        """A^c = B + (levels in the block) (A - B), with the matrices of the block's last level."""
        parts: list[list[Pair]] = [[] for _ in self._segments]
        for segment, part in zip(self._segments, parts, strict=True):
            if segment.closes:
                with faults.at("the coarse grid at time level", segment.whole[-1]):
                    a, b = (
                        matrix[coarse.rows.start : coarse.rows.stop]
                        for matrix in transfer.level(segment.whole[-1])
                    )
                    weights = 1 / np.asarray(abs(b).sum(axis=1)).ravel()
                    part.append(
                        (scaled_rows(b + len(segment.whole) * (a - b), weights), scaled_rows(b, weights))
                    )
        faults.agree()
        # These matrices are on the unit scale, so the residual must stay on it too.
        self._scales = np.ones_like(self._scales)
        return [total[0] for total in self.fine.layout.sum_blocks(self._segments, parts, add)]

    def _to_coarse_grid(self, values: np.ndarray, transfer: Transfer | None) -> np.ndarray:
        """From the openers to the hosts."""
        coarse, levels = self.system.layout, list(values)
        if transfer is not None:
            rows = slice(coarse.rows.start, coarse.rows.stop)
            levels = [transfer.restrict(self.fine.layout.whole_level(v))[rows] for v in levels]
        return np.array(self._at_openers.handed_to(coarse, levels)).reshape(coarse.shape)

    def _to_fine_grid(self, values: np.ndarray, transfer: Transfer | None) -> np.ndarray:
        """From the hosts to the openers."""
        coarse, layout = self.system.layout, self.fine.layout
        levels = coarse.handed_to(self._at_openers, list(values))
        if transfer is not None:
            rows = slice(layout.rows.start, layout.rows.stop)
            levels = [transfer.interpolate(coarse.whole_level(v))[rows] for v in levels]
        return np.array(levels).reshape(self._scales.shape)

    def _transposed_transfer(self) -> Galerkin | None:
        if isinstance(self._transfer, Rediscretized):
            raise ParadinError(
                "a transposed solve needs transfer matrices: drop -pc_paradin_spatial_coarsening"
            )
        return None if self._transfer is None else self._transfer.transposed()

    def restrict(self, residual: np.ndarray) -> np.ndarray:
        """Sum the residual over each block."""
        parts = [
            reduce(
                add, (residual[run.start : run.stop].sum(axis=0) * self._weights[run.start] for run in runs)
            )
            for runs in self._runs
        ]
        totals = np.reshape(self.fine.layout.sum_blocks(self._segments, parts, add), self._scales.shape)
        return self._to_coarse_grid(totals * self._scales, self._transfer)

    def restrict_transpose(self, coarse: np.ndarray) -> np.ndarray:
        values = self._to_fine_grid(coarse, self._transposed_transfer()) * self._scales
        result = np.reshape(self._weights, self.fine.layout.shape)
        for local, value in zip(
            self._slices, self.fine.layout.spread_blocks(self._segments, values), strict=True
        ):
            result[local] *= value
        return result

    def start_blocks(self, coarse: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """The right-hand side with which each fine block starts from the coarse value before it."""
        starts = self._to_fine_grid(self.system.layout.shifted(coarse, 1), self._transfer)
        result = rhs.copy()
        for i, start in zip(self._openers, starts, strict=True):
            result[i] += self.fine.b[i].times(start)
        return result

    def start_blocks_transpose(self, fine: np.ndarray) -> np.ndarray:
        values = np.reshape([self.fine.b[i].times(fine[i], True) for i in self._openers], self._scales.shape)
        return self.system.layout.shifted(self._to_coarse_grid(values, self._transposed_transfer()), -1)
