"""The program's equation F(t, u, du/dt) = 0 and its Jacobians, however the program stated them."""

from __future__ import annotations

import ctypes

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from paradin_petsc.blocks.rows import RowReader, has_entries, same_pattern, with_values
from paradin_petsc.integrator.internals import domain_error_flag
from paradin_petsc.parallel import capi

MASS_SHIFT = 1024.0  # a second shift this much larger separates the mass matrix from a stiff Jacobian
MASS_CHECK_PERIOD = 16


def _callback(getter: str, owner: PETSc.Object, before: int) -> int | None:
    function = ctypes.c_void_p()
    capi.call(getter, owner, *[None] * before, ctypes.byref(function), None)
    return function.value


class Equation:
    """Evaluates on one time group. Every method is collective over the TS's communicator.

    It also supplies the function of the TS's own SNES, G(x) = F(t, x, shift (x - anchor) + rate) + offset,
    through which PETSc computes finite-difference Jacobians and solves single steps.
    The owner sets `ts` only while it works: a lasting reference would keep the TS from being destroyed.
    """

    def __init__(self, ts: PETSc.TS) -> None:
        self.ts: PETSc.TS = ts
        self.comm: MPI.Intracomm = ts.comm.tompi4py()
        self.u, self._rate, self._f, self._stage_rate = (ts.getSolution().duplicate() for _ in range(4))
        self._borrowed: list[PETSc.Object] = []
        self.first_row = self.u.getOwnershipRange()[0]
        self._check_mass = False
        self._reader = RowReader()
        self._mass: csr_matrix | None = None
        self._mass_varies, self._assemblies = False, 0
        self.set_stage(0.0, 1.0, 0.0, 0.0)

    @property
    def snes(self) -> PETSc.SNES:
        return self.ts.getSNES()

    def prepare(self) -> None:
        """Have PETSc create the Jacobian matrices, and choose a way to fill them, if the program did not."""
        self._implicit, self._mass = _callback("TSGetIFunction", self.ts, 1) is not None, None
        for item in self._borrowed:
            item.destroy()
        self.snes.setSolution(self.u)
        self.snes.setUp()
        self._analytic = _callback("SNESGetJacobian", self.snes, 2) == capi.address("SNESTSFormJacobian")
        self._operator, self._preconditioner = self.snes.getJacobian()[:2]
        self._snes_residual = self.snes.getFunction()[0]
        self._outside_domain = domain_error_flag(self.snes)
        self._borrowed = [self._operator, self._preconditioner, self._snes_residual]
        self.matrix_free = not has_entries(self._operator)
        self.is_dense = self._operator.getType().endswith("dense")
        self.has_matrix = has_entries(self._preconditioner)

    @property
    def has_null_space(self) -> bool:
        return any(capi.pointer("MatGetNullSpace", mat) for mat in (self._operator, self._preconditioner))

    def residual(self, time: float, u: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
        """Valid until the next call."""
        self.u.array_w[:] = u
        self._rate.array_w[:] = rate
        self._outside_domain.value = False
        self.ts.computeIFunction(time, self.u, self._rate, self._f)
        if self._outside_domain:
            self._f.array_w[:] = np.inf
        return np.asarray(self._f.array_r)

    def jacobian(self, time: float, u: np.ndarray, rate: np.ndarray | float, shift: float) -> csr_matrix:
        """dF/du + shift dF/d(du/dt)"""
        self.u.array_w[:] = u
        if self._analytic:
            self._rate.array_w[:] = rate
            self.ts.computeIJacobian(time, self.u, self._rate, shift, self._operator, self._preconditioner)
        else:
            self.set_stage(time, shift, u, rate)
            # Colouring takes differences from the residual that the SNES holds.
            self.snes.computeFunction(self.u, self._snes_residual)
            lag = capi.get("SNESGetLagJacobian", capi.Int, self.snes)
            capi.call("SNESSetLagJacobian", self.snes, capi.Int(1))
            self.snes.computeJacobian(self.u, self._operator, self._preconditioner)
            capi.call("SNESSetLagJacobian", self.snes, capi.Int(lag))
        return self._reader(self._preconditioner if self.matrix_free else self._operator)

    def begin_assembly(self, doubt: bool = False) -> None:
        """A mass matrix that has been constant so far is looked at less and less often."""
        self._assemblies += 1
        count = self._assemblies
        self._check_mass = doubt or count & (count - 1) == 0 or count % MASS_CHECK_PERIOD == 0

    def mass(
        self, time: float, u: np.ndarray, rate: np.ndarray | float, shift: float, jacobian: csr_matrix
    ) -> csr_matrix:
        """dF/d(du/dt), given the `jacobian` at the same point."""
        if self._mass is not None and not (self._implicit and (self._mass_varies or self._check_mass)):
            return self._mass
        rows, size = jacobian.shape
        if not self._implicit:
            self._mass = csr_matrix(
                (np.ones(rows), np.arange(rows) + self.first_row, np.arange(rows + 1)), (rows, size)
            )
            return self._mass
        raised = self.jacobian(time, u, rate, MASS_SHIFT * shift)
        noise = 1e-14 if self._analytic else 1e-6
        if same_pattern(raised, jacobian):
            change = raised.data - jacobian.data
            kept = np.flatnonzero(np.abs(change) > noise * np.abs(jacobian.data))
            mass = with_values(raised, change[kept])
            mass.indices = raised.indices[kept]
            mass.indptr = np.searchsorted(kept, raised.indptr).astype(raised.indptr.dtype)
        else:
            mass = raised - jacobian
            mass.eliminate_zeros()
        mass.data /= (MASS_SHIFT - 1) * shift
        if self._mass is not None and not self._mass_varies:
            same = same_pattern(mass, self._mass) and np.allclose(mass.data, self._mass.data, 1e4 * noise, 0)
            self._mass_varies, self._check_mass = not self.comm.allreduce(same, MPI.LAND), False
        if self._mass is None or self._mass_varies:
            self._mass = mass
        return self._mass

    def set_stage(
        self,
        time: float,
        shift: float,
        anchor: np.ndarray | float,
        rate: np.ndarray | float,
        offset: np.ndarray | None = None,
    ) -> None:
        self._stage = (time, shift, anchor, rate, offset)

    def _set_stage_rate(self, x: PETSc.Vec) -> None:
        _, shift, anchor, rate, _ = self._stage
        self._stage_rate.array_w[:] = shift * (x.array_r - anchor) + rate

    def stage_function(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._set_stage_rate(x)
        self.ts.computeIFunction(self._stage[0], x, self._stage_rate, f)
        if self._stage[4] is not None:
            f.array_w[:] += self._stage[4]

    def stage_jacobian(self, x: PETSc.Vec, operator: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
        self._set_stage_rate(x)
        self.ts.computeIJacobian(
            self._stage[0], x, self._stage_rate, self._stage[1], operator, preconditioner
        )

    def destroy(self) -> None:
        for item in (self.u, self._rate, self._f, self._stage_rate, *self._borrowed):
            item.destroy()
