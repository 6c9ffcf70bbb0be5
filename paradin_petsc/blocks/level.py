"""One A_n or B_n: this rank's rows of it, with its PETSc Mat and its solver."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.rows import (
    DENSE_SHARE,
    petsc_arrays,
    row_norms,
    row_of_entries,
    same_pattern,
    same_values,
    to_petsc,
    with_values,
)
from paradin_petsc.lanes.lu import Factors
from paradin_petsc.lazy import csr_matrix


class LevelMatrix:
    """A square matrix on one time group. `csr` holds this rank's rows, with sorted global columns.

    Levels with equal matrices share one object, and so one factorization.
    """

    def __init__(self, comm: MPI.Intracomm, first_row: int, csr: csr_matrix) -> None:
        self.comm = comm
        self.first_row = first_row
        self.ksp: PETSc.KSP | None = None
        self.factors: Factors | None = None  # the kernel's, in the place of a KSP
        self.lane = 0  # in those factors
        self.factored = False
        self._mat: PETSc.Mat | None = None
        self._vectors: tuple[PETSc.Vec, ...] = ()
        self._absolute: LevelMatrix | None = None
        self._adopt(csr)

    def _adopt(self, csr: csr_matrix) -> None:
        self.csr = with_values(csr, csr.data.copy())
        rows, size = csr.shape
        diagonal = len(csr.indices) <= rows and np.array_equal(
            csr.indices, row_of_entries(csr) + self.first_row
        )
        self.is_diagonal = bool(self.comm.allreduce(diagonal, MPI.LAND))
        self.entries = int(self.comm.allreduce(len(csr.indices)))
        self.is_dense = self.comm.size == 1 and self.entries > DENSE_SHARE * size * size
        self._diagonal: np.ndarray | None = None
        self._norms: np.ndarray | None = None

    def update(self, csr: csr_matrix) -> bool:
        """Takes new entries, and returns whether any changed. The same pattern keeps its Mat and analysis."""
        kept = same_pattern(csr, self.csr)
        change = 2 if not kept else 0 if same_values(csr.data, self.csr.data) else 1
        if self.comm.size > 1:
            change = self.comm.allreduce(change, MPI.MAX)
        if change == 2:
            self.destroy()
            self._adopt(csr)
        elif change == 1:
            self.csr.data[:] = csr.data
            self.factored = False
            self._diagonal = None
            self._norms = None
            self._drop_absolute()
            if self._mat is not None:
                if self.is_dense:
                    self._mat.getDenseArray()[:] = self.csr.toarray()
                elif self.comm.size > 1:
                    self._mat.setValuesCSR(*petsc_arrays(self.csr))
                self._mat.assemble()
        return bool(change)

    def equals(self, csr: csr_matrix) -> bool:
        equal = same_values(csr.data, self.csr.data) and same_pattern(csr, self.csr)
        return bool(equal if self.comm.size == 1 else self.comm.allreduce(equal, MPI.LAND))

    @property
    def diagonal(self) -> np.ndarray:
        if self._diagonal is None:
            self._diagonal = self.csr.diagonal(self.first_row) if self.csr.shape[0] else np.empty(0)
        return self._diagonal

    @property
    def row_norms(self) -> np.ndarray:
        if self._norms is None:
            self._norms = row_norms(self.csr)
        return self._norms

    @property
    def mat(self) -> PETSc.Mat:
        if self._mat is None:
            self._mat = to_petsc(self.csr, self.comm, self.is_dense)
        return self._mat

    @property
    def vectors(self) -> tuple[PETSc.Vec, ...]:
        """An input and an output Vec for products and solves."""
        if not self._vectors:
            self._vectors = self.mat.createVecs()
        return self._vectors

    def prepare(self) -> None:
        """Make now what products and solves need."""
        if self.is_diagonal:
            self._diagonal = self.diagonal
        if self.ksp is not None or not (self.is_diagonal or self.factors):
            self._vectors = self.vectors

    def times(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self.is_diagonal:
            return np.multiply(self.diagonal, x)
        source, result = self.vectors
        source.array_w[:] = x
        (self.mat.multTranspose if transpose else self.mat.mult)(source, result)
        return np.array(result.array_r)

    def carried(self, memory: Sequence[float], earlier: np.ndarray) -> np.ndarray:
        """B_n (memory[0] x_(n-1) + memory[1] x_(n-2) + ...), where `earlier` has the latest level last."""
        return self.times(earlier[-1] if len(memory) == 1 else np.dot(memory[::-1], earlier[-len(memory) :]))

    def absolute_times(self, x: np.ndarray) -> np.ndarray:
        """|A| |x|: the size of the terms that a product adds up."""
        if self._absolute is None:
            self._absolute = LevelMatrix(self.comm, self.first_row, with_values(self.csr, abs(self.csr.data)))
        return self._absolute.times(np.abs(x))

    def _drop_absolute(self) -> None:
        if self._absolute is not None:
            self._absolute.destroy()
        self._absolute = None

    def make_sparse(self) -> None:
        if self.is_dense:
            self.destroy()
            self.is_dense = False

    def view_solver(self, viewer: PETSc.Viewer) -> None:
        if self.ksp is not None:
            self.ksp.view(viewer)
        elif self.factors:
            viewer.printfASCII(f"{self.factors}\n")

    def drop_solver(self) -> None:
        if self.ksp is not None:
            self.ksp.destroy()
        self.ksp = None
        self.factors = None
        self.factored = False

    def destroy(self) -> None:
        self.drop_solver()
        self._drop_absolute()
        for item in (*self._vectors, self._mat):
            if item is not None:
                item.destroy()
        self._mat = None
        self._vectors = ()


class LevelStore:
    """Recycles LevelMatrix objects from one set-up to the next: fresh solvers are what is slow."""

    def __init__(self, comm: MPI.Intracomm, first_row: int, share_equal: bool = True) -> None:
        self._comm = comm
        self._first_row = first_row
        self._share_equal = share_equal
        self._matrices: list[LevelMatrix] = []

    def load(self, matrices: Iterable[csr_matrix]) -> list[LevelMatrix]:
        loaded: list[LevelMatrix] = []
        used = 0
        before = None
        for csr in matrices:
            same = csr is before and self._comm.size == 1
            before = csr
            if not (self._share_equal and loaded and (same or loaded[-1].equals(csr))):
                if used == len(self._matrices):
                    self._matrices.append(LevelMatrix(self._comm, self._first_row, csr))
                else:
                    self._matrices[used].update(csr)
                used += 1
            loaded.append(self._matrices[used - 1])
        return loaded

    def destroy(self) -> None:
        for matrix in self._matrices:
            matrix.destroy()
        self._matrices = []
