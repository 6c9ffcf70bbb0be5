"""A discretized equation as a PETSc TS client, and the same equation on coarser grids."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError

from .conservation import ConservationScheme
from .fractional import FractionalScheme
from .slab import Slab
from .spec import AXIS_NAMES, Array, Formula, FractionalDiffusion, ProblemSpec
from .transfer import GridTransfer, coarsen

_MATRIX_FREE = ("mffd", "shell", "python")


class Problem:
    """One rank's part of a problem. Ranks own contiguous slabs of the unknowns, in natural order.

    A node's fields lie side by side, and their number is the block size of the Vecs and Mats.
    """

    def __init__(self, spec: ProblemSpec, space_comm: MPI.Comm) -> None:
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise ParadinError("the built-in problems need a PETSc with real, double-precision scalars")
        self.spec = spec
        self.shape = spec.shape
        self.axes = tuple(axis.coordinates() for axis in spec.grid)
        self._comm = space_comm
        self._slab = Slab(spec.grid, space_comm)
        self.rows = range(self._slab.rows.start * len(spec.fields), self._slab.rows.stop * len(spec.fields))
        self._scheme: ConservationScheme | FractionalScheme
        if isinstance(law := spec.fields[0].law, FractionalDiffusion):
            self._scheme = FractionalScheme(law, self._slab, spec.unknowns)
        else:
            self._scheme = ConservationScheme(spec.fields, self._slab, spec.unknowns)
        self._created: list[PETSc.Object] = []

    def create_ts(self, end: float, steps: int) -> PETSc.TS:
        """A TS ready to take `steps` equal steps from 0 to `end`. Its type and options are not set."""
        initial = self._initial()
        self._require_finite(initial)
        ts = self._create_ts(initial)
        ts.setTimeStep(end / steps)
        ts.setMaxTime(end)
        ts.setMaxSteps(steps)
        return ts

    def _sample(self, formulas: Sequence[Formula], time: float) -> Array:
        state = np.stack([formula.sample(time, self._slab.mesh) for formula in formulas], axis=-1).ravel()
        return self._pinned(state, None)

    def _pinned(self, state: Array, time: float | None) -> Array:
        if isinstance(self._scheme, ConservationScheme):
            self._scheme.pin(state, time)
        return state

    def completed(self, time: float, state: Array) -> Array:
        """A copy to show, with the Dirichlet data where a state has only placeholders."""
        return self._pinned(state.copy(), time)

    def _initial(self) -> Array:
        return self._sample([field.initial for field in self.spec.fields], 0.0)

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
            field, *node = np.unravel_index(first, (*self.shape, len(self.spec.fields)))[::-1]
            point = ", ".join(f"{AXIS_NAMES[k]} = {self.axes[k][i]:g}" for k, i in enumerate(node))
            raise ParadinError(
                f"the initial value of {self.spec.names[field]} is not a finite number at {point}: "
                "check its formula"
            )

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
        return self._sample(self.spec.exact, time) if self.spec.exact else None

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
        self._transfer = GridTransfer(fine.grid, spec.grid, spec.fields)
        self.shape = spec.shape
        self.ts = self._problem._create_ts(self._problem._initial())

    def restrict(self, fine: Array) -> Array:
        """Injection, or the cubic spline's values where the nodes do not coincide."""
        return self._transfer.restrict(fine)

    def interpolate(self, coarse: Array, time: float | None = None) -> Array:
        """Cubic splines through the Dirichlet data of `time`, or through zero (a correction) if None."""
        return self._transfer.interpolate(coarse, time)

    def destroy(self) -> None:
        self._problem.destroy()
