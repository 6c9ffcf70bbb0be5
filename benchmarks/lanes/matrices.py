"""All-at-once matrices, solved at once and by stepping. This runs inside the worker."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from benchmarks.cases import Record
from benchmarks.solving import in_database
from paradin_petsc.app.job.report import peak_memory
from paradin_petsc.blocks.rows import to_petsc

PACKAGES = {"petsc": "", "umfpack": "suitesparse", "mumps": "mumps"}  # and what PETSc needs for each


@dataclass
class Steps:
    """A_n u_n = B u_(n-1): backward Euler for advection and diffusion, or Crank-Nicolson for a wave."""

    side: int
    levels: int
    dimensions: int = 2
    fields: int = 1
    varying: bool = True
    wave: bool = False

    @cached_property
    def _operator(self) -> sparse.csr_matrix:
        # A quicker flow would empty the domain, and leave only round-off to compare.
        drift = 0 if self.wave else 1 / self.side
        line = sparse.diags([-1 - drift, 2, -1 + drift], [-1, 0, 1], (self.side,) * 2) * self.side**2
        grid = reduce(sparse.kronsum, [line] * self.dimensions)
        if self.wave:
            return sparse.bmat([[None, -sparse.identity(grid.shape[0])], [grid, None]], "csr") / 2
        return 0.1 * sparse.kron(grid, 0.9 * np.eye(self.fields) + 0.1, "csr")

    @property
    def initial(self) -> np.ndarray:
        return np.random.default_rng(0).random(self._operator.shape[0])

    def a(self, level: int) -> sparse.csr_matrix:
        weight = (1 + self.varying * level / self.levels) / self.levels
        return (sparse.identity(self._operator.shape[0]) + weight * self._operator).tocsr().sorted_indices()

    @property
    def b(self) -> sparse.csr_matrix:
        unit = sparse.identity(self._operator.shape[0], format="csr")
        return (unit - self._operator / self.levels).sorted_indices() if self.wave else unit


def _lu(mat: PETSc.Mat, package: str) -> PETSc.PC:
    pc = PETSc.PC().create(mat.comm)
    pc.setType("lu")
    pc.setFactorSolverType(package)
    pc.setOperators(mat)
    return pc


def _installed() -> list[str]:
    return [name for name, need in PACKAGES.items() if not need or PETSc.Sys.hasExternalPackage(need)]


def _step(steps: Steps, package: str, count: int) -> tuple[float, np.ndarray]:
    blocks = [to_petsc(steps.a(level), MPI.COMM_SELF) for level in range(count if steps.varying else 1)]
    mat, b = blocks[0].copy(), to_petsc(steps.b, MPI.COMM_SELF)
    pc, (u, rhs) = _lu(mat, package), mat.createVecs()
    u.array[:] = steps.initial
    start = time.perf_counter()
    for level in range(count):
        if steps.varying:
            blocks[level].copy(mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        b.mult(u, rhs)
        pc.apply(rhs, u)
    return time.perf_counter() - start, u.array_r.copy()


def stepping(shape: Record) -> Record:
    """With the quickest LU package: one analysis, and a factorization for each level that differs."""
    steps = Steps(**shape)
    trial = min(steps.levels, 6) if steps.varying else steps.levels
    package = min(_installed(), key=lambda name: _step(steps, name, trial)[0])
    seconds, u = _step(steps, package, steps.levels)
    return {"converged": True, "seconds": seconds, "package": package, "answer": u[:: len(u) // 50].tolist()}


def at_once(shape: Record, options: Record) -> Record:
    """Two solves, each by a new KSP, with finding the levels and all set-up.

    Only the first pays for memory that the machine has not handed out lately.
    """
    steps, world = Steps(**shape), MPI.COMM_WORLD
    mine, place = (
        np.array_split(np.arange(steps.levels), world.size)[world.rank],
        sparse.eye(steps.levels).tocsr(),
    )
    rows = sparse.vstack([sparse.kron(place[n], steps.a(n), "csr") for n in mine], "csr")
    rows = rows - sparse.kron(sparse.eye(steps.levels, k=-1, format="csr")[mine], steps.b, "csr")
    mat = to_petsc(rows.sorted_indices(), world)
    del rows
    u, b = mat.createVecs()
    b.array[:] = np.outer(mine == 0, steps.b @ steps.initial).ravel()
    seconds, reasons = [], []
    for _ in range(2):
        with in_database(options):
            ksp = PETSc.KSP().create()
            ksp.setOperators(mat)
            ksp.setFromOptions()
            world.Barrier()
            start = time.perf_counter()
            ksp.solve(b, u)
            seconds.append(world.allreduce(time.perf_counter() - start, MPI.MAX))
        reasons.append(ksp.getConvergedReason())
        ksp.destroy()
    last = u.array_r.reshape(len(mine), -1)[-1]
    record = {
        "converged": min(reasons) > 0,
        "seconds": seconds[0],
        "again": seconds[1],
        "rank_bytes": peak_memory(world)["rank"],
        "answer": world.bcast(last[:: len(last) // 50].tolist(), world.size - 1),
    }
    for item in (mat, u, b):
        item.destroy()
    return record
