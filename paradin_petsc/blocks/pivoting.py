"""LU with pivoting from SciPy, as Python PCs for the level solvers. PETSc's sparse LU does not pivot."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.checked_lu import SOUND_ERROR, CheckedLU, inverses
from paradin_petsc.blocks.rows import all_rows, per_row, row_norms, row_of_entries, scaled_rows
from paradin_petsc.lazy import csr_matrix, dgbtrf, dgbtrs
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import Context
from paradin_petsc.parallel.faults import ZERO_PIVOT_REASON, Breakdown


class ZeroPivot(Breakdown):
    """PETSc has a failed reason of its own for this."""


def bandwidth(csr: csr_matrix, first_row: int = 0) -> int:
    if not len(csr.indices):
        return 0
    rows = np.arange(csr.shape[0]) + first_row
    filled = np.diff(csr.indptr) > 0
    above = per_row(np.maximum, csr, csr.indices) - rows
    below = rows - per_row(np.minimum, csr, csr.indices)
    return int(np.maximum(above, below)[filled].max())


def _report(pc: PETSc.PC, singular: bool) -> None:
    capi.call("PCSetFailedReason", pc, ZERO_PIVOT_REASON if singular else 0)


class Factorization(Context):
    retire = ("PCSetType", b"none")

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        raise NotImplementedError

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        rhs = np.empty(x.getSize())
        pc.comm.tompi4py().Allgatherv(x.array_r, (rhs, np.diff(x.getOwnershipRanges())))
        y.array_w[:] = self.solve(rhs, transpose)[slice(*y.getOwnershipRange())]

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(pc, x, y, True)


class PivotedLU(Factorization):
    """SuperLU, for levels with zeros on the diagonal. Each rank of a group factors the whole level."""

    def __init__(self) -> None:
        self._lu: CheckedLU | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        self._lu = CheckedLU(all_rows(pc.getOperators()[1]))
        _report(pc, self._lu.is_singular)

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        assert self._lu is not None
        return self._lu.solve(rhs, transpose)


class ComplexLU(Factorization):
    """SuperLU in complex numbers, for the real form of a complex matrix: half the work and memory."""

    def __init__(self) -> None:
        self._rows = np.empty(0)
        self._factors: Any = None

    def setUp(self, pc: PETSc.PC) -> None:
        from scipy.sparse.linalg import splu

        upper = all_rows(pc.getOperators()[1])[
            ::2
        ]  # it has the real part of each entry, then minus the other
        size, self._factors = upper.shape[0], None
        whole = csr_matrix(
            (upper.data.view(complex).conj(), upper.indices[::2] // 2, upper.indptr // 2), (size, size)
        )
        self._rows = inverses(row_norms(whole))
        scaled, rhs = scaled_rows(whole, self._rows).tocsc(), np.cos(np.arange(size)) + 0j
        # Pivots on the diagonal allow an ordering with about half the fill.
        with suppress(RuntimeError):
            factors = splu(scaled, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            x = factors.solve(rhs)
            if (np.abs(scaled @ x - rhs) <= SOUND_ERROR * (abs(scaled) @ np.abs(x) + 1)).all():
                self._factors = factors
        with suppress(RuntimeError):
            self._factors = self._factors or splu(scaled)
        _report(pc, self._factors is None)

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        if transpose:
            return np.asarray(self._rows * self._factors.solve(rhs.view(complex), "H")).view(float)
        return np.asarray(self._factors.solve(self._rows * rhs.view(complex))).view(float)


class BandedLU(Factorization):
    """LAPACK's band LU, for products that have filled their band."""

    def __init__(self) -> None:
        self._width, self._band, self._pivots = 0, np.empty(0), np.empty(0)

    def setUp(self, pc: PETSc.PC) -> None:
        csr = all_rows(pc.getOperators()[1])
        self._width = width = bandwidth(csr)
        band = np.zeros((3 * width + 1, csr.shape[0]), order="F")
        band[2 * width + row_of_entries(csr) - csr.indices, csr.indices] = csr.data
        self._band, self._pivots, singular = dgbtrf(band, width, width, overwrite_ab=True)
        _report(pc, singular)

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        width = self._width
        return np.asarray(dgbtrs(self._band, width, width, rhs, self._pivots, trans=int(transpose))[0])
