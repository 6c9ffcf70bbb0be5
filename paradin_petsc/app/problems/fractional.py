"""Nonlinear fractional diffusion by sine collocation. Its Jacobian is dense."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from scipy import fft

from .sampling import sampler
from .slab import Slab
from .spec import Array, FractionalDiffusion, open_mesh


def _fractional_laplacian_rows(slab: Slab, order: float) -> Array:
    """This rank's rows of S diag(eigenvalue^order) S, where S is the orthonormal sine transform."""
    waves = [np.pi * np.arange(1, axis.intervals) / (axis.stop - axis.start) for axis in slab.grid]
    eigenvalues = np.asarray(sum(wave**2 for wave in open_mesh(waves)))
    space = tuple(range(1, eigenvalues.ndim + 1))
    rows = np.eye(len(slab.rows), eigenvalues.size, slab.rows.start).reshape((-1, *eigenvalues.shape))
    rows = fft.dstn(rows, type=1, axes=space, norm="ortho", overwrite_x=True)
    rows *= eigenvalues**order
    rows = fft.dstn(rows, type=1, axes=space, norm="ortho", overwrite_x=True)
    return np.asfortranarray(rows.reshape(len(slab.rows), -1))  # PETSc stores dense matrices by columns


class FractionalScheme:
    """The residual and Jacobian on one slab. Both are collective."""

    def __init__(self, law: FractionalDiffusion, slab: Slab, unknowns: int) -> None:
        self._beta = law.beta
        self._slab = slab
        self._operator = _fractional_laplacian_rows(slab, law.order)
        self._operator *= law.kappa
        self._forcing = sampler(law.forcing, slab.mesh)
        self._whole = np.empty(unknowns)
        self._counts = np.diff(slab.row_starts).tolist()

    def create_matrix(self) -> PETSc.Mat:
        sizes = self._operator.shape
        matrix = PETSc.Mat().createDense((sizes, sizes), comm=self._slab.comm)
        matrix.setUp()
        matrix.assemble()
        return matrix

    def _whole_level(self, state: Array) -> Array:
        self._slab.comm.Allgatherv(state.copy(), (self._whole, self._counts))
        return self._whole

    def residual(self, time: float, state: Array, rate: Array, out: Array) -> None:
        u = self._whole_level(state)
        with np.errstate(all="ignore"):  # the solver reports a residual that is not finite
            out[:] = rate + self._operator @ (u + self._beta * u * u * u) - self._forcing(time).reshape(-1)

    def jacobian(self, time: float, state: Array, shift: float, matrix: PETSc.Mat) -> None:
        u, rows = self._whole_level(state), self._slab.rows
        in_place = matrix.getType() in ("seqdense", "mpidense")
        values = matrix.getDenseArray() if in_place else np.empty(self._operator.shape)
        with np.errstate(all="ignore"):
            np.multiply(self._operator, 1 + 3 * self._beta * u * u, out=values)
        own = np.arange(len(rows))
        values[own, own + rows.start] += shift
        if not in_place:
            columns = np.arange(len(u), dtype=PETSc.IntType)
            matrix.setValues(columns[rows.start : rows.stop], columns, values)
        matrix.assemble()
