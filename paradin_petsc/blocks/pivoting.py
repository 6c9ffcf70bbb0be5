"""LU with pivoting from SciPy, as Python PCs for the level solvers. PETSc's sparse LU does not pivot."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import lapack
from scipy.sparse import csr_matrix, vstack

from paradin_petsc.blocks.rows import RowReader, per_row, row_norms, row_of_entries, scaled_rows
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import Context
from paradin_petsc.parallel.faults import ZERO_PIVOT_REASON

SMALLEST_PIVOT = 1e-14  # of an equilibrated matrix: below it, a pivot is round-off


def bandwidth(csr: csr_matrix, first_row: int = 0) -> int:
    if not len(csr.indices):
        return 0
    rows = np.arange(csr.shape[0]) + first_row
    filled = np.diff(csr.indptr) > 0
    above = per_row(np.maximum, csr, csr.indices) - rows
    below = rows - per_row(np.minimum, csr, csr.indices)
    return int(np.maximum(above, below)[filled].max())


def _or_one(norms: np.ndarray) -> np.ndarray:
    return np.where(norms > 0, norms, 1)


def _report(pc: PETSc.PC, singular: bool) -> None:
    capi.call("PCSetFailedReason", pc, ZERO_PIVOT_REASON if singular else 0)


class _Factorization(Context):
    retire = ("PCSetType", b"none")

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        raise NotImplementedError

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        comm: MPI.Intracomm = pc.comm.tompi4py()
        rhs = x.array_r if comm.size == 1 else np.concatenate(comm.allgather(x.array_r))
        y.array_w[:] = self.solve(rhs, transpose)[slice(*y.getOwnershipRange())]

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(pc, x, y, True)


class PivotedLU(_Factorization):
    """SuperLU, for levels with zeros on the diagonal. Each rank of a group factors the whole level."""

    def setUp(self, pc: PETSc.PC) -> None:
        from scipy.sparse.linalg import splu

        whole = vstack(pc.comm.tompi4py().allgather(RowReader()(pc.getOperators()[1])), format="csr")
        self._rows = 1 / _or_one(row_norms(whole))
        transposed = scaled_rows(whole, self._rows).T.tocsr()
        self._columns = 1 / _or_one(row_norms(transposed))
        try:
            self._factors = splu(scaled_rows(transposed, self._columns).T)
            singular = np.abs(self._factors.U.diagonal()).min() < SMALLEST_PIVOT
        except RuntimeError:
            singular = True
        _report(pc, singular)

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        if transpose:
            return np.asarray(self._rows * self._factors.solve(self._columns * rhs, "T"))
        return np.asarray(self._columns * self._factors.solve(self._rows * rhs))


class BandedLU(_Factorization):
    """LAPACK's band LU, for products that have filled their band."""

    def setUp(self, pc: PETSc.PC) -> None:
        csr = RowReader()(pc.getOperators()[1])
        self._width = width = bandwidth(csr)
        band = np.zeros((3 * width + 1, csr.shape[0]), order="F")
        band[2 * width + row_of_entries(csr) - csr.indices, csr.indices] = csr.data
        self._band, self._pivots, singular = lapack.dgbtrf(band, width, width, overwrite_ab=True)
        _report(pc, singular)

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        width = self._width
        return np.asarray(lapack.dgbtrs(self._band, width, width, rhs, self._pivots, trans=int(transpose))[0])
