"""A discretized equation as a PETSc TS client, and the same equation on coarser grids."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import ParadinError
from .conservation import ConservationScheme
from .fractional import FractionalScheme
from .slab import Slab
from .spec import AXIS_NAMES, Array, ConservationLaw, ProblemSpec
from .transfer import GridTransfer, coarsen

_MATRIX_FREE = ("mffd", "shell", "python")


class Problem:
    """One rank's part of a problem. Ranks own contiguous slabs of the unknowns, in natural order."""

    def __init__(self, spec: ProblemSpec, space_comm: MPI.Comm) -> None:
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise ParadinError("the built-in problems need a PETSc with real, double-precision scalars")
        self.spec = spec
        self.shape = spec.shape
        self.axes = tuple(axis.coordinates() for axis in spec.grid)
        self._comm = space_comm
        self._slab = Slab(spec.grid, space_comm)
        self.rows = self._slab.rows
        self._scheme: ConservationScheme | FractionalScheme
        if isinstance(spec.law, ConservationLaw):
            self._scheme = ConservationScheme(spec.law, self._slab, spec.unknowns)
        else:
            self._scheme = FractionalScheme(spec.law, self._slab, spec.unknowns)
        self._created: list[PETSc.Object] = []

    def create_ts(self, end: float, steps: int) -> PETSc.TS:
        """A TS ready to take `steps` equal steps from 0 to `end`. Its type and options are not set."""
        initial = self.spec.initial.sample(0.0, self._slab.mesh).ravel()
        self._require_finite(initial)
        ts = self._create_ts(initial)
        ts.setTimeStep(end / steps)
        ts.setMaxTime(end)
        ts.setMaxSteps(steps)
        return ts

    def _create_ts(self, initial: Array) -> PETSc.TS:
        jacobian = self._scheme.create_matrix()
        solution, residual = jacobian.createVecs()
        solution.setArray(initial)
        ts = PETSc.TS().create(self._comm)
        ts.setIFunction(self._ifunction, residual)
        ts.setIJacobian(self._ijacobian, jacobian, jacobian)
        ts.setSolution(solution)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        self._created += [ts, jacobian, solution, residual]
        return ts

    def _require_finite(self, initial: Array) -> None:
        bad = np.flatnonzero(~np.isfinite(initial))
        first = self._comm.allreduce(self.rows[bad[0]] if bad.size else self.spec.unknowns, op=MPI.MIN)
        if first < self.spec.unknowns:
            node = np.unravel_index(first, self.shape)[::-1]
            point = ", ".join(f"{AXIS_NAMES[k]} = {self.axes[k][i]:g}" for k, i in enumerate(node))
            raise ParadinError(f"the initial value is not a finite number at {point}: check its formula")

    def _ifunction(self, ts: PETSc.TS, time: float, u: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
        with out as values:
            self._scheme.residual(time, u.array_r, rate.array_r, values)

    def _ijacobian(
        self,
        ts: PETSc.TS,
        time: float,
        u: PETSc.Vec,
        rate: PETSc.Vec,
        shift: float,
        operator: PETSc.Mat,
        preconditioning: PETSc.Mat,
    ) -> None:
        for matrix in [operator] if operator == preconditioning else [preconditioning, operator]:
            if matrix.getType() in _MATRIX_FREE:
                matrix.assemble()
            else:
                self._scheme.jacobian(time, u.array_r, shift, matrix)

    def exact(self, time: float) -> Array | None:
        """This rank's rows of the exact solution, if there is one."""
        return self.spec.exact.sample(time, self._slab.mesh).ravel() if self.spec.exact else None

    def coarsened(self, factor: int) -> CoarseGrid:
        """The same equation with about `factor` times fewer intervals each way. Not collective."""
        if factor < 1:
            raise ParadinError(f"a coarsening factor must be at least 1, not {factor}")
        return CoarseGrid(self.spec, factor)

    def destroy(self) -> None:
        """Destroy each TS made here, with its Mat and Vecs. Collective."""
        for created in self._created:
            created.destroy()
        self._created.clear()


class CoarseGrid:
    """A rediscretized problem on one rank, with transfers of whole levels to and from the fine grid."""

    def __init__(self, fine: ProblemSpec, factor: int) -> None:
        spec = replace(fine, grid=tuple(coarsen(axis, factor) for axis in fine.grid))
        self._problem = Problem(spec, MPI.COMM_SELF)
        self._transfer = GridTransfer(fine.grid, spec.grid)
        self.shape = spec.shape
        self.ts = self._problem._create_ts(spec.initial.sample(0.0, self._problem._slab.mesh).ravel())

    def restrict(self, fine: Array) -> Array:
        """Injection, or the cubic spline's values where the nodes do not coincide."""
        return self._transfer.restrict(fine)

    def interpolate(self, coarse: Array, time: float | None = None) -> Array:
        """Cubic splines through the Dirichlet data of `time`, or through zero (a correction) if None."""
        return self._transfer.interpolate(coarse, time)

    def destroy(self) -> None:
        self._problem.destroy()
