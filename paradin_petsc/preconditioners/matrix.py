"""A program's own all-at-once Mat, followed from one set-up to the next."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.rows import RowReader, has_entries, row_norms, same_pattern
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.errors import ParadinError
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.faults import explain, notice
from paradin_petsc.parallel.options import misspelt_options
from paradin_petsc.preconditioners.extraction import Extraction, Source
from paradin_petsc.preconditioners.ordering import given_levels, of_layout
from paradin_petsc.preconditioners.settings import FAMILY, PCOptions
from paradin_petsc.preconditioners.structure import find_ordering


class ForeignMatrix:
    """Finds the levels once, and again only when the pattern or the index sets change."""

    def __init__(self, pc: PETSc.PC, settings: PCOptions) -> None:
        comm, space_ranks = pc.comm.tompi4py(), settings.space_ranks or 1
        self._prefix, self._levels = pc.getOptionsPrefix() or "", settings.time_levels
        if comm.size % space_ranks:
            raise ParadinError(
                f"-{self._prefix}pc_paradin_space_ranks {space_ranks} does not divide the {comm.size} ranks: "
                "choose a divisor"
            )
        self.ranks = RankGrid(comm, space_ranks)
        self._reader = RowReader()
        self._extraction: Extraction | None = None
        self._index_sets: list[PETSc.IS] = []

    @property
    def extraction(self) -> Extraction:
        assert self._extraction is not None
        return self._extraction

    def row_norms(self, pc: PETSc.PC) -> np.ndarray:
        return row_norms(self._read(pc.getOperators()[1]))

    def load(self, pc: PETSc.PC, source: Source | None) -> Bidiagonal:
        mat = pc.getOperators()[1]
        csr = self._read(mat)
        if plan := self._extraction:
            known = same_pattern(csr, plan.pattern) and given_levels(pc, mat) == self._index_sets
            if self.ranks.world.allreduce(known, MPI.LAND):
                outside, system = plan.outside, plan.load(csr)
                if outside or not plan.outside:  # stored zeros that have become entries can mean other levels
                    return system
        elif source is None:
            for message in misspelt_options(self._prefix, (FAMILY,)):
                notice(self.ranks.world, message)
        self._plan(pc, mat, csr, source)
        return self.extraction.load(csr)

    def _read(self, mat: PETSc.Mat) -> csr_matrix:
        kind, (rows, columns) = mat.getType(), mat.getSize()
        if not has_entries(mat):
            raise ParadinError(
                f"this Mat of type {kind}{' has a block that' if kind == 'nest' else ''} has no entries "
                "to factor: give KSPSetOperators an assembled Pmat"
            )
        if rows != columns or rows == 0:
            raise ParadinError(f"the matrix is {rows} x {columns}, but it must be square and not empty")
        try:
            return self._reader(mat)
        except PETSc.Error as error:
            raise ParadinError(
                f"cannot read the entries of this Mat of type {kind} ({explain(error)}): "
                "give KSPSetOperators an assembled AIJ Pmat"
            ) from error

    def _plan(self, pc: PETSc.PC, mat: PETSc.Mat, csr: csr_matrix, source: Source | None) -> None:
        self._drop_plan()
        self._index_sets = given_levels(pc, mat)
        if source is None:
            ordering = find_ordering(self.ranks.world, pc, mat, csr, self._levels)
        else:
            ordering = of_layout(source.system.layout)
        if ordering.size < self.ranks.space_ranks:
            raise ParadinError(
                f"a level has {ordering.size} unknowns: lower -{self._prefix}pc_paradin_space_ranks"
            )
        self._extraction = Extraction(mat, csr, ordering, self.ranks)

    def _drop_plan(self) -> None:
        if self._extraction is not None:
            self._extraction.destroy()
        self._extraction = None

    def destroy(self) -> None:
        self._drop_plan()
        self.ranks.destroy()
