"""Backward Euler for the heat equation as one all-at-once matrix. This runs inside the worker."""

from __future__ import annotations

import time

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from benchmarks.cases import Record

END = 0.1
SAME = 1e-7


class Heat:
    """sin(pi x) sin(pi y) is an eigenvector of every level's matrix, which gives the exact answer."""

    def __init__(self, size: int, levels: int, varying: bool) -> None:
        h = 1 / (size + 1)
        line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size)) / h**2
        self._laplacian, self.unit = (
            sparse.kronsum(line, line, "csr"),
            sparse.identity(size * size, format="csr"),
        )
        self._weights = END / levels * (1 + varying * np.arange(levels) / levels)
        wave = np.sin(np.pi * h * np.arange(1, size + 1))
        self.initial = np.outer(wave, wave).ravel()
        self.decay = np.cumprod(1 / (1 + self._weights * 4 * (1 - np.cos(np.pi * h)) / h**2))

    def block(self, level: int) -> sparse.csr_matrix:
        return (self.unit + self._weights[level] * self._laplacian).tocsr()


def _mat(rows: sparse.csr_matrix) -> PETSc.Mat:
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr)


def _solver(mat: PETSc.Mat, pc_type: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create()
    ksp.setType("preonly")
    ksp.pc.setType(pc_type)
    ksp.setOperators(mat)
    return ksp


def _record(seconds: float, error: float) -> Record:
    seconds, error = (MPI.COMM_WORLD.allreduce(float(value), MPI.MAX) for value in (seconds, error))
    return {"converged": error < SAME, "failure": f"error {error:.1e}", "seconds": seconds}


def stepping(size: int, levels: int, varying: bool) -> Record:
    """One symbolic factorization, and a numeric one for each level that differs."""
    heat = Heat(size, levels, varying)
    blocks = [_mat(heat.block(level)) for level in range(levels if varying else 1)]
    mat = blocks[0].copy()
    ksp, (u, before) = _solver(mat, "lu"), mat.createVecs()
    u.array[:] = heat.initial
    start = time.perf_counter()
    for level in range(levels):
        if varying:
            blocks[level].copy(mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        u.copy(before)
        ksp.solve(before, u)
    return _record(time.perf_counter() - start, abs(u.array - heat.decay[-1] * heat.initial).max())


def at_once(size: int, levels: int, varying: bool) -> Record:
    """The set-up is timed too."""
    heat, world = Heat(size, levels, varying), MPI.COMM_WORLD
    mine = np.array_split(np.arange(levels), world.size)[world.rank]
    place = sparse.identity(levels, format="csr")
    rows = sparse.vstack([sparse.kron(place[n], heat.block(n), "csr") for n in mine], "csr")
    mat = _mat(rows - sparse.kron(sparse.eye(levels, k=-1, format="csr")[mine], heat.unit, "csr"))
    ksp, (u, b) = _solver(mat, "paradin"), mat.createVecs()
    b.array[:] = np.outer(mine == 0, heat.initial).ravel()
    world.Barrier()
    start = time.perf_counter()
    ksp.solve(b, u)
    seconds = time.perf_counter() - start
    error = abs(u.array - np.outer(heat.decay[mine], heat.initial).ravel()).max()
    for item in (ksp, mat, u, b):
        item.destroy()
    return _record(seconds, error)
