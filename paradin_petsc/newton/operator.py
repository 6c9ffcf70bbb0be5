"""A window's Jacobian as a distributed Mat."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.rows import petsc_arrays
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.blocks.transfer import Transfer
from paradin_petsc.lazy import csr_matrix, vstack
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.preconditioners.extraction import SOURCE_ATTRIBUTE


class _Levels:
    """What our preconditioners read from the Mat. Also the context of a Mat that is not assembled."""

    system: Bidiagonal

    def __init__(self, make_transfer: Callable[[int], Transfer]) -> None:
        self.outside = 0
        self._make_transfer = make_transfer

    def transfer(self, factor: int) -> Transfer:
        return self._make_transfer(factor)

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        y.array_w[:] = self.system.times(x.array_r.reshape(self.system.layout.shape), transpose).ravel()

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.mult(mat, x, y, True)

    def view(self, mat: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getFormat() not in (viewer.Format.ASCII_INFO, viewer.Format.ASCII_INFO_DETAIL):
            copy = SpaceTimeOperator(self.system.layout, True, self._make_transfer)
            copy.load(self.system)
            copy.mat.view(viewer)
            copy.destroy()


class SpaceTimeOperator:
    """An AIJ matrix if `assembled`. Our preconditioners need no such second copy of the level matrices."""

    def __init__(self, layout: Layout, assembled: bool, make_transfer: Callable[[int], Transfer]) -> None:
        self._layout, self._assembled, self._filled = layout, assembled, False
        self._levels = _Levels(make_transfer)
        size = ((layout.shape[0] * layout.shape[1], layout.count * layout.level_size),) * 2
        if assembled:
            self.mat = PETSc.Mat().createAIJ(size, nnz=1, comm=layout.ranks.world)
        else:
            self.mat = PETSc.Mat().createPython(size, self._levels, comm=layout.ranks.world)
        self.mat.setUp()
        self.mat.setAttr(SOURCE_ATTRIBUTE, self._levels)

    def _placed(self, block: csr_matrix, level: int) -> csr_matrix:
        """`block` in the columns of `level`. Unknowns are numbered by rank, then by level."""
        layout = self._layout
        first, stop = np.searchsorted(layout.owners, layout.owner(level) + np.arange(2))
        place = np.searchsorted(layout.row_bounds, block.indices, side="right") - 1
        start, length = layout.row_bounds[place], np.diff(layout.row_bounds)[place]
        columns = (
            first * layout.level_size
            + (stop - first) * start
            + (level - first) * length
            + block.indices
            - start
        )
        return csr_matrix(
            (block.data, columns, block.indptr), (block.shape[0], layout.count * layout.level_size)
        )

    def _rows(self, system: Bidiagonal) -> csr_matrix:
        layout = self._layout
        strips = [csr_matrix((0, layout.count * layout.level_size))]
        for n, a, b in zip(layout.levels, system.a, system.b, strict=True):
            bands = [a.csr, *(-weight * b.csr for weight in (system.memory[n] if system.memory else (1,)))]
            entries = [self._placed(band, n - lag).tocoo() for lag, band in enumerate(bands[: n + 1])]
            data, row, col = (
                np.concatenate([getattr(e, name) for e in entries]) for name in ("data", "row", "col")
            )
            strips.append(csr_matrix((data, (row, col)), entries[0].shape))
        return vstack(strips, format="csr")

    def load(self, system: Bidiagonal) -> None:
        self._levels.system = system
        if system.memory is not None:
            mine = sum(
                len(b.csr.indices) for n, b in zip(self._layout.levels, system.b, strict=True) if n > 1
            )
            self._levels.outside = self._layout.ranks.world.allreduce(mine)
        if self._assembled and self._filled:
            self.mat.zeroEntries()
            self.mat.setValuesCSR(*petsc_arrays(self._rows(system)))
        elif self._assembled:
            self.mat.setPreallocationCSR(petsc_arrays(self._rows(system)))
            for option in (
                PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR,
                PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR,
            ):
                self.mat.setOption(option, False)
        self._filled = True
        self.mat.assemble()

    def destroy(self) -> None:
        self.mat.destroy()
