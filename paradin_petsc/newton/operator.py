"""A window's Jacobian as a distributed Mat."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.rows import petsc_arrays, row_of_entries
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.blocks.transfer import Transfer
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.newton.banded import Banded
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.preconditioners.extraction import SOURCE_ATTRIBUTE

Option = PETSc.Mat.Option


def _numbers(layout: Layout, level: int, unknowns: np.ndarray) -> np.ndarray:
    """Gives the places of a level's unknowns in the window, which is numbered by rank and then by level."""
    first, stop = np.searchsorted(layout.owners, layout.owner(level) + np.arange(2))
    rank = np.searchsorted(layout.row_bounds, unknowns, side="right") - 1
    start, length = layout.row_bounds[rank], np.diff(layout.row_bounds)[rank]
    before_rank = first * layout.level_size + (stop - first) * start
    return np.asarray(before_rank + (level - first) * length + unknowns - start)


def _bands(system: Bidiagonal, i: int, level: int) -> list[tuple[float, csr_matrix]]:
    """Gives the weighted blocks of the i-th local level, for the levels before it."""
    if isinstance(system, Banded):
        return [(1.0, band) for band in system.bands[i]]
    return [(-weight, system.b[i].csr) for weight in (system.memory[level] if system.memory else (1,))]


def _local_rows(system: Bidiagonal) -> csr_matrix:
    layout, entries = system.layout, [(np.empty(0), np.empty(0, int), np.empty(0, int))]
    for i, (n, a) in enumerate(zip(layout.levels, system.a, strict=True)):
        bands = [(1.0, a.csr), *_bands(system, i, n)]
        for lag, (weight, band) in enumerate(bands[: n + 1]):
            rows = row_of_entries(band) + i * len(layout.rows)
            entries.append((weight * band.data, rows, _numbers(layout, n - lag, band.indices)))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return csr_matrix((values, (rows, columns)), (np.prod(layout.shape), layout.count * layout.level_size))


class _Levels:
    """Our preconditioners read this from the Mat. It is also the context of a Mat that is not assembled."""

    system: Bidiagonal

    def __init__(self, transfer: Callable[[int], Transfer]) -> None:
        self.outside = 0
        self.transfer = transfer
        self.blocks = 0  # that the TS has planned, if any

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        y.array_w[:] = self.system.times(x.array_r.reshape(self.system.layout.shape), transpose).ravel()

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.mult(mat, x, y, True)

    def view(self, mat: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getFormat() not in (viewer.Format.ASCII_INFO, viewer.Format.ASCII_INFO_DETAIL):
            copy = SpaceTimeOperator(self.system.layout, True, self.transfer)
            copy.load(self.system)
            copy.mat.view(viewer)
            copy.destroy()


class SpaceTimeOperator:
    """It is an AIJ matrix if `assembled`. Our preconditioners need no such copy of the level matrices."""

    def __init__(self, layout: Layout, assembled: bool, make_transfer: Callable[[int], Transfer]) -> None:
        self._assembled, self._filled, self._levels = assembled, False, _Levels(make_transfer)
        size = ((layout.shape[0] * layout.shape[1], layout.count * layout.level_size),) * 2
        if assembled:
            self.mat = PETSc.Mat().createAIJ(size, nnz=1, comm=layout.ranks.world)
        else:
            self.mat = PETSc.Mat().createPython(size, self._levels, comm=layout.ranks.world)
        self.mat.setUp()
        self.mat.setAttr(SOURCE_ATTRIBUTE, self._levels)

    def load(self, system: Bidiagonal, blocks: int = 0) -> None:
        self._levels.system = system
        self._levels.blocks = blocks
        layout = system.layout
        if isinstance(system, Banded) and not self._filled:
            self._name_levels(layout)
        if system.memory is not None:
            mine = sum(len(b.csr.indices) for n, b in zip(layout.levels, system.b, strict=True) if n > 1)
            self._levels.outside = layout.ranks.world.allreduce(mine)
        if self._assembled and self._filled:
            self.mat.zeroEntries()
            self.mat.setValuesCSR(*petsc_arrays(_local_rows(system)))
        elif self._assembled:
            self.mat.setPreallocationCSR(petsc_arrays(_local_rows(system)))
            self.mat.setOption(Option.NEW_NONZERO_LOCATION_ERR, False)
            self.mat.setOption(Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._filled = True
        self.mat.assemble()

    def _name_levels(self, layout: Layout) -> None:
        """Has the PC take the Mat apart, by an index set for each level."""
        self.mat.setAttr(SOURCE_ATTRIBUTE, None)
        for level in range(layout.count):
            mine = np.array(layout.rows if level in layout.levels else (), PETSc.IntType)
            numbers = _numbers(layout, level, mine).astype(PETSc.IntType)
            rows = PETSc.IS().createGeneral(numbers, comm=self.mat.comm)
            self.mat.compose(f"paradin_level_{level}", rows)
            rows.destroy()

    def destroy(self) -> None:
        self.mat.destroy()
