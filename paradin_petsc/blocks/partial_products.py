"""The products P_n = A_1 ... A_n of one block, row-partitioned over the block's ranks.

Here A_n and r_n are already divided by the diagonal B_n, so the system reads A_n x_n - x_(n-1) = r_n,
and it decouples into P_n x_n = r_1 + P_1 r_2 + ... + P_(n-1) r_n.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.gather import Gather
from paradin_petsc.blocks.rows import DENSE_SHARE, RowReader, per_row, to_petsc
from paradin_petsc.lazy import csr_matrix, vstack
from paradin_petsc.parallel.communicators import subset
from paradin_petsc.parallel.layout import Layout, Segment, even_bounds


def _without_small_entries(csr: csr_matrix, tolerance: float) -> csr_matrix:
    sizes = np.abs(csr.data)
    small = sizes < tolerance * np.repeat(per_row(np.maximum, csr, sizes), np.diff(csr.indptr))
    if not small.any():
        return csr
    kept = np.concatenate([[0], np.cumsum(per_row(np.add, csr, (~small).astype(csr.indptr.dtype)))])
    return csr_matrix((csr.data[~small], csr.indices[~small], kept), shape=csr.shape)


class BlockProducts:
    """Every rank of the block holds a strip of rows of each product. All methods are collective on them."""

    def __init__(self, layout: Layout, segment: Segment) -> None:
        self.layout, self.segment = layout, segment
        self._groups = layout.groups_of(segment.whole)
        width = layout.ranks.space_ranks
        members = [group * width + place for group in self._groups for place in range(width)]
        # MPI has few communicators to give, and a group can hold thousands of blocks.
        shared = len(self._groups) > 1
        self.comm = subset(layout.ranks.world, members, segment.block % 2) if shared else layout.ranks.space
        self._strips = even_bounds(layout.level_size, self.comm.size)
        self._products: list[PETSc.Mat] = []
        strip = np.arange(*self._strips[self.comm.rank : self.comm.rank + 2])
        self._gather = Gather(self.comm, len(segment.levels) * len(layout.rows), self._places(strip).ravel())
        self._source = PETSc.Vec().createMPI((len(strip), layout.level_size), comm=self.comm)
        self._result = self._source.duplicate()

    def _places(self, rows: np.ndarray) -> np.ndarray:
        """Where `rows` of each level stand in a vector that has whole levels on their owners."""
        layout, whole = self.layout, self.segment.whole
        owners = layout.owners[whole.start : whole.stop]
        before = np.searchsorted(owners, owners)[:, None]
        owned = np.searchsorted(owners, owners, side="right")[:, None] - before
        place = np.searchsorted(layout.row_bounds, rows, side="right") - 1
        start, length = layout.row_bounds[place], np.diff(layout.row_bounds)[place]
        within = np.arange(len(whole))[:, None] - before
        return np.asarray(before * layout.level_size + owned * start + within * length + rows - start)

    def _level_bounds(self, level: int) -> np.ndarray:
        """Row bounds over the block's ranks that put all rows on the owners of `level`."""
        width, size = self.layout.ranks.space_ranks, self.layout.level_size
        before = self._groups.index(self.layout.owner(level)) * width
        after = self.comm.size - before - width
        return np.concatenate([np.zeros(before, int), self.layout.row_bounds, np.full(after, size)])

    def _move(self, rows: csr_matrix | None, have: np.ndarray, want: np.ndarray) -> csr_matrix:
        if self.comm.size == 1:
            return rows
        cuts = np.clip(want, have[self.comm.rank], have[self.comm.rank + 1]) - have[self.comm.rank]
        pieces = [
            rows[low:high] if rows is not None and high > low else None
            for low, high in zip(cuts[:-1], cuts[1:], strict=True)
        ]
        received = [piece for piece in self.comm.alltoall(pieces) if piece is not None]
        return vstack(received, format="csr") if received else csr_matrix((0, self.layout.level_size))

    def _multiply(self, product: PETSc.Mat, factor: csr_matrix) -> csr_matrix:
        if product.getType().endswith("dense"):
            # Parallel dense products need a package that PETSc may lack: multiply the strip with BLAS.
            strip = product.getDenseArray(readonly=True) if factor.shape[0] else np.zeros(factor.shape)
            return csr_matrix(strip @ np.vstack(self.comm.allgather(factor.toarray())))
        right = to_petsc(factor, self.comm)
        result = product.matMult(right)
        rows = RowReader()(result)
        right.destroy()
        result.destroy()
        return rows

    def form(
        self, factors: dict[int, csr_matrix], drop_tolerance: float
    ) -> Iterator[tuple[int, csr_matrix, int]]:
        """Yield for each level: its number, the owner's rows of its product, and the bytes kept here."""
        dense = False
        for level in self.segment.whole:
            at_owner = self._level_bounds(level)
            strip = self._move(factors.get(level), at_owner, self._strips)
            if self._products:
                strip = _without_small_entries(self._multiply(self._products[-1], strip), drop_tolerance)
            else:
                dense = self.comm.allreduce(len(strip.indices)) > DENSE_SHARE * self.layout.level_size**2
            kept = 0
            if level != self.segment.whole[-1]:
                self._products.append(to_petsc(strip, self.comm, dense))
                kept = 8 * strip.shape[0] * strip.shape[1] if dense else 12 * len(strip.indices)
            yield level, self._move(strip, self._strips, at_owner), kept

    def right_hand_sides(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        """r_1 + P_1 r_2 + ... + P_(n-1) r_n for each local level n; or the transpose of that map."""
        strips = np.array(self._gather.forward(values.ravel())).reshape(len(self.segment.whole), -1)
        if transpose:
            strips = np.cumsum(strips[::-1], axis=0)[::-1]
        for j, product in enumerate(self._products, start=1):
            self._source.array_w[:] = strips[j]
            (product.multTranspose if transpose else product.mult)(self._source, self._result)
            strips[j] = self._result.array_r
        sums = strips if transpose else np.cumsum(strips, axis=0)
        return np.array(self._gather.reverse(sums.ravel())).reshape(values.shape)

    def destroy(self) -> None:
        for item in (*self._products, self._gather, self._source, self._result):
            item.destroy()
        if len(self._groups) > 1:
            self.comm.Free()
