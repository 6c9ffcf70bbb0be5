"""The program's equation F(t, u, du/dt) = 0 and its Jacobians, however the program stated them."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.rows import RowReader, has_entries
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.completion import widened
from paradin_petsc.levels.space import Space
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.capi import assign, values_of
from paradin_petsc.parallel.options import option_as
from paradin_petsc.plugin.accessors import accessors
from paradin_petsc.schemes.formulas import Step

# Solvers that take any matrix. Others may count on the symmetry of the part that the program left in.
_GENERAL_KSP = ("gmres", "fgmres", "lgmres", "bcgs", "preonly")
_SYMMETRIC_PC = ("cholesky", "icc")


class Point(NamedTuple):
    """Where F is evaluated, and the shift of dF/du + shift dF/d(du/dt) there."""

    time: float
    u: np.ndarray
    rate: np.ndarray | float
    shift: float


def callback(getter: str, owner: PETSc.Object, before: int = 1) -> int | None:
    function = ctypes.c_void_p()
    capi.call(getter, owner, *[None] * before, ctypes.byref(function), None)
    return function.value


@lru_cache(maxsize=1)
def uneven(count: int) -> np.ndarray:
    """Factors between 1 and 2 for a trial vector, so that no row of a matrix cancels on it."""
    return np.asarray(1.5 + np.sin(np.arange(count)) / 2)


def _holds_plain_array(vec: PETSc.Vec) -> bool:
    """Tells whether an array of its local size can take the place of its own. A ghosted one is longer."""
    if vec.getType() != "mpi":
        return bool(vec.getType() == "seq")
    local_form = capi.pointer("VecGhostGetLocalForm", vec)
    is_ghosted = bool(local_form)
    capi.call("VecGhostRestoreLocalForm", vec, ctypes.byref(local_form))
    return not is_ghosted


class Equation:
    """Evaluates on one time group. Every method is collective over it.

    It also supplies the function of the TS's own SNES, G(x) = F(t, x, shift (x - u) + rate) + offset, through
    which PETSc takes finite differences, evaluates on coarser grids and solves as the fallback.
    The owner sets `ts` only while it works: a lasting reference would keep the TS from being destroyed.
    """

    def __init__(self, ts: PETSc.TS, space: Space) -> None:
        self.ts: PETSc.TS = ts
        self.space = space
        self.x, self._u, self._rate, self._f = (ts.getSolution().duplicate() for _ in range(4))
        self._can_alias = _holds_plain_array(self.x)
        self.first_row: int = self.x.getOwnershipRange()[0]
        self.size: int = self.x.getSize()
        self.snes: PETSc.SNES = ts.getSNES()
        self.operator: PETSc.Mat = PETSc.Mat()
        self.preconditioner: PETSc.Mat = PETSc.Mat()
        self._snes_residual = PETSc.Vec()
        self.implicit = self.matrix_free = self.has_matrix = self._analytic = False
        self.by_differences = False  # in the place of a Jacobian that the program gives
        self._spare = PETSc.Mat()  # of the program's matrix and that for differences, the one not in use
        self.calls = 0  # of the function, but for those of PETSc's own differences
        self.assemblies = 0
        self.version = 0  # changes when the program may have given other callbacks or matrices
        self._accessors = accessors()
        self._reader = RowReader()
        self._shown: Step | None = None
        self._step_number = 0  # the TS's own, while another is shown
        self._stage = Point(0.0, np.zeros(1), 0.0, 1.0)
        self._offset: np.ndarray | None = None
        self._coarse_anchors: dict[int, np.ndarray] = {}

    def prepare(self, dense_fits: bool = True) -> None:
        """Have PETSc create the Jacobian matrices, and choose a way to fill them, if the program did not."""
        snes = self.snes
        self._give_back()
        self.version += not self.is_prepared
        self.implicit = callback("TSGetIFunction", self.ts) is not None
        self._release()
        snes.setSolution(self.x)
        snes.setUp()
        # A SNES type may need no Jacobian, but windows do.
        if not snes.getJacobian()[1] and (dense_fits or snes.getDM().getType() != "shell"):
            capi.call("SNESSetUpMatrices", snes)
        if (mat := snes.getJacobian()[1]) and not callback("SNESGetJacobian", snes, 2):
            way = "SNESComputeJacobianDefault" + ("" if mat.getType().endswith("dense") else "Color")
            capi.call("SNESSetJacobian", snes, None, None, ctypes.c_void_p(capi.address(way)), None)
        self._analytic = callback("SNESGetJacobian", snes, 2) == capi.address("SNESTSFormJacobian")
        self._snes_residual = snes.getFunction()[0]
        self.operator, self.preconditioner = snes.getJacobian()[:2]
        self.matrix_free = not (self.operator and has_entries(self.operator))
        self.has_matrix = bool(self.preconditioner) and has_entries(self.preconditioner)

    def _holds_matrices(self) -> bool:
        held = ctypes.c_void_p(), ctypes.c_void_p()
        capi.call("SNESGetJacobian", self.snes, *map(ctypes.byref, held), None, None)
        return [mat.value or 0 for mat in held] == [self.operator.handle, self.preconditioner.handle]

    @property
    def is_prepared(self) -> bool:
        """False once the program has given the TS other matrices, or its first IFunction."""
        return self._holds_matrices() and (self.implicit or callback("TSGetIFunction", self.ts) is None)

    @property
    def is_analytic(self) -> bool:
        """Tells whether the program computes the Jacobian, which then has no noise from differences."""
        return self._analytic and not self.by_differences

    @property
    def has_bounds(self) -> bool:
        return bool((self.snes.getType() or "").startswith("vinewton"))

    @property
    def has_null_space(self) -> bool:
        """A program may attach it only as it fills the matrix."""
        return any(
            mat and capi.pointer("MatGetNullSpace", mat) for mat in (self.operator, self.preconditioner)
        )

    @property
    def can_be_completed(self) -> bool:
        """Whether the Jacobian leaves out the RHSFunction, as IMEX programs' do, and differences can help."""
        if not (self._analytic and self.has_matrix and self.operator == self.preconditioner):
            return False
        if not callback("TSGetRHSFunction", self.ts) or callback("DMTSGetRHSJacobian", self.ts.getDM(), 0):
            return False
        ksp = self.snes.getKSP()
        general = ksp.getType() in (None, *_GENERAL_KSP) and ksp.pc.getType() not in _SYMMETRIC_PC
        return general and self.operator.getType() != "nest" and not self.has_null_space

    def switch_jacobian(self, point: Point) -> None:
        """From the program's Jacobian to one by differences, in a matrix of our own, or back."""
        if not self._spare:
            self._spare = widened(
                self.space,
                self.operator,
                self.jacobian(point),
                point.u,
                lambda u: self.residual(point.time, u, 0.0),
            )
        self._exchange_matrices()

    def _exchange_matrices(self) -> None:
        self.by_differences = not self.by_differences
        self.version += 1
        capi.call("SNESSetJacobian", self.snes, self._spare, self._spare, None, None)
        for held in (self._spare, self.preconditioner):
            held.destroy()
        self._spare = self.operator
        self.operator, self.preconditioner = self.snes.getJacobian()[:2]

    def _give_back(self) -> None:
        if self.by_differences and self._holds_matrices():
            self._exchange_matrices()
        self.by_differences = False
        self._spare.destroy()

    @contextmanager
    def shown(self, step: Step) -> Iterator[None]:
        """Shows the callbacks the TS as a stepper would have it in this step, but for its state."""
        ts, outer = self.ts, self._shown
        number = ts.getStepNumber()
        time = ts.getTime()
        size = ts.getTimeStep()
        if outer is None:
            self._step_number = number
        self.show(step)
        try:
            yield
        finally:
            self._shown = outer
            ts.setStepNumber(number)
            ts.setTime(time)
            ts.setTimeStep(size)

    def show(self, step: Step) -> None:
        """Goes on to another step, within `shown`."""
        if step is not self._shown:
            self._shown = step
            self.ts.setStepNumber(self._step_number if step.number is None else step.number)
            self.ts.setTime(step.start)
            self.ts.setTimeStep(step.size)

    def evaluate(self, time: float, u: np.ndarray, rate: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Has the program write F into `out`. Its Vecs stand on these arrays, which must have no gaps."""
        self.calls += 1
        if self._can_alias:
            self._u.placeArray(u)
            self._rate.placeArray(rate)
            self._f.placeArray(out)
            try:
                self.ts.computeIFunction(time, self._u, self._rate, self._f)
            finally:
                self._u.resetArray()
                self._rate.resetArray()
                self._f.resetArray()
        else:
            assign(self._u, u)
            assign(self._rate, rate)
            self.ts.computeIFunction(time, self._u, self._rate, self._f)
            out[:] = values_of(self._f)
        if self._accessors.take_domain_error(self.snes):
            out[:] = np.inf
        return out

    def residual(self, time: float, u: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
        """Gives F in a new array, from copies of the arguments."""
        return self.evaluate(time, np.array(u, float), np.full(len(u), rate, float), np.empty(len(u)))

    def assemble(self, point: Point) -> None:
        """Fills the program's own matrices."""
        self.assemblies += 1
        # A matrix-free Jacobian goes on taking differences at this point.
        self.set_stage(
            point._replace(u=point.u.copy(), rate=np.array(point.rate)) if self.matrix_free else point
        )
        assign(self.x, point.u)
        if self.is_analytic and not self.matrix_free:
            self.stage_jacobian(self.x, self.operator, self.preconditioner)
            return
        # Differences are taken from the residual that the SNES holds.
        self.snes.computeFunction(self.x, self._snes_residual)
        lag = capi.get("SNESGetLagJacobian", capi.Int, self.snes)
        capi.call("SNESSetLagJacobian", self.snes, capi.Int(1))
        self.snes.computeJacobian(self.x, self.operator, self.preconditioner)
        capi.call("SNESSetLagJacobian", self.snes, capi.Int(lag))

    def linear_solver(self, copy: PETSc.Mat | None = None) -> PETSc.KSP:
        """The SNES's, on the matrices as they are, or on a `copy` of them."""
        ksp = self.snes.getKSP()
        if self.has_bounds:
            ksp.reset()  # it may have been solving for the free unknowns alone
        ksp.setOperators(copy or self.operator, copy or self.preconditioner)
        return ksp

    def entries(self, copy: PETSc.Mat | None = None) -> csr_matrix:
        return self._reader(copy or (self.preconditioner if self.matrix_free else self.operator))

    def jacobian(self, point: Point) -> csr_matrix:
        self.assemble(point)
        return self.entries()

    def trial(self, u: np.ndarray) -> np.ndarray:
        """A vector of the size of `u`, on which to try the function."""
        return (self.space.largest(u) or 1.0) * uneven(len(u))

    def inertia(self, point: Point, change: np.ndarray) -> np.ndarray:
        """shift dF/d(du/dt) times `change`, with no matrix."""
        if not self.implicit:
            return point.shift * change
        time, u, rate, shift = point
        return np.asarray(self.residual(time, u, rate + shift * change) - self.residual(time, u, rate))

    def set_stage(self, point: Point, offset: np.ndarray | None = None) -> None:
        self._stage, self._offset = point, offset
        self._coarse_anchors.clear()

    @contextmanager
    def _stage_rate(self, x: PETSc.Vec) -> Iterator[PETSc.Vec]:
        """On a coarser grid of multigrid, the rate is taken to be zero at the first state asked about."""
        stage = self._stage
        if x.getSize() == self.size:
            with x.getBuffer(readonly=True) as state, self._rate as rate:
                np.subtract(state, stage.u, out=rate)
                rate *= stage.shift
                rate += stage.rate
            yield self._rate
            return
        with ExitStack() as coarse:
            rate, dm = x.duplicate(), capi.pointer("VecGetDM", x).value or 0
            coarse.callback(rate.destroy)
            coarse.callback(self._accessors.swap_dm, self.ts, self._accessors.swap_dm(self.ts, dm))
            state = values_of(x)
            assign(rate, stage.shift * (state - self._coarse_anchors.setdefault(dm, state)))
            yield rate

    def stage_function(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        with self._stage_rate(x) as rate:
            self.ts.computeIFunction(self._stage.time, x, rate, f)
        if self._offset is not None and x.getSize() == self.size:
            assign(f, values_of(f) + self._offset)

    def stage_jacobian(self, x: PETSc.Vec, operator: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
        if self.by_differences and x.getSize() == self.size:
            self._take_differences(x, operator)
            return
        with self._stage_rate(x) as rate:
            self.ts.computeIJacobian(self._stage.time, x, rate, self._stage.shift, operator, preconditioner)

    def _take_differences(self, x: PETSc.Vec, mat: PETSc.Mat) -> None:
        """The matrix is coloured and not the DM, whose stencil need not be the matrix's."""
        with option_as(f"{self.snes.getOptionsPrefix() or ''}snes_fd_color_use_mat", "true"):
            capi.call("SNESComputeJacobianDefaultColor", self.snes, x, mat, mat, None)

    def _release(self) -> None:
        for item in (self.operator, self.preconditioner, self._snes_residual):
            item.destroy()

    def destroy(self) -> None:
        self._give_back()
        self._release()
        for item in (self.x, self._u, self._rate, self._f, self.snes):
            item.destroy()
