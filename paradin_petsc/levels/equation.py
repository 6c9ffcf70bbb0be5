"""The program's equation F(t, u, du/dt) = 0 and its Jacobians, however the program stated them."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.level_solver import set_up, use_lu
from paradin_petsc.blocks.rows import RowReader, has_entries, same_pattern, with_values
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.completion import widened
from paradin_petsc.levels.space import Space
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.capi import assign, values_of
from paradin_petsc.parallel.options import option_as
from paradin_petsc.plugin.accessors import accessors
from paradin_petsc.schemes.formulas import Step

MASS_SHIFT = 1024.0  # a second shift this much larger separates the mass matrix from a stiff Jacobian
MASS_CHECK_PERIOD = 16
MASS_MISMATCH = 1e-3  # what differences and rounding may leave of a true mass matrix
PATIENT_ITERATIONS = 500
SMALLEST_COSTLY = 64  # unknowns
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
        self.first_row, self.size = self.x.getOwnershipRange()[0], self.x.getSize()
        self.snes: PETSc.SNES = ts.getSNES()
        self.operator: PETSc.Mat = PETSc.Mat()
        self.preconditioner: PETSc.Mat = PETSc.Mat()
        self._snes_residual = PETSc.Vec()
        self.implicit = self.matrix_free = self.has_matrix = self._analytic = False
        self.by_differences = False  # in the place of a Jacobian that the program gives
        self._spare = PETSc.Mat()  # of the program's matrix and that for differences, the one not in use
        self.assemblies = 0
        self._accessors, self._reader = accessors(), RowReader()
        self._mass: csr_matrix | None = None
        self._mass_varies = self.mass_is_due = False
        self._stage = Point(0.0, np.zeros(1), 0.0, 1.0)
        self._offset: np.ndarray | None = None
        self._coarse_anchors: dict[int, np.ndarray] = {}

    def prepare(self, dense_fits: bool = True) -> None:
        """Have PETSc create the Jacobian matrices, and choose a way to fill them, if the program did not."""
        snes = self.snes
        self._give_back()
        self.implicit, self._mass = callback("TSGetIFunction", self.ts) is not None, None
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
    def has_costly_function(self) -> bool:
        """An IFunction of some size is taken to assemble finite elements, at more cost than a solve."""
        return self.implicit and self.size >= SMALLEST_COSTLY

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
        self.by_differences, self._mass = not self.by_differences, None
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
        """The program's callbacks find the TS as a stepper would have it in this step, but for its state."""
        ts = self.ts
        number, time, size = ts.getStepNumber(), ts.getTime(), ts.getTimeStep()
        ts.setStepNumber(number if step.number is None else step.number)
        ts.setTime(step.start)
        ts.setTimeStep(step.size)
        try:
            yield
        finally:
            ts.setStepNumber(number)
            ts.setTime(time)
            ts.setTimeStep(size)

    def residual(self, time: float, u: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
        assign(self._u, u)
        assign(self._rate, rate)
        self.ts.computeIFunction(time, self._u, self._rate, self._f)
        outside = self._accessors.take_domain_error(self.snes)
        return np.full(len(u), np.inf) if outside else values_of(self._f)

    def assemble(self, point: Point) -> None:
        """Fill the program's own matrices."""
        self.set_stage(point)
        assign(self.x, point.u)
        if self._analytic and not (self.by_differences or self.matrix_free):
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

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """With the matrices as they are, at a shift that the program's solver may not be made for.

        If that solver fails, an LU takes its place where there can be one. NaN after a failure.
        """
        ksp = self.linear_solver()
        most = ksp.getTolerances()[3]
        ksp.setTolerances(max_it=min(most, PATIENT_ITERATIONS))
        found = self._solved_by(ksp, rhs)
        ksp.setTolerances(max_it=most)
        ksp.destroy()
        if found is None and self.operator.getType().endswith("aij") and not self.has_null_space:
            use_lu(ksp := PETSc.KSP().create(self.operator.comm))
            ksp.setOperators(self.operator)
            found = self._solved_by(ksp, rhs)
            ksp.destroy()
        return np.full(len(rhs), np.nan) if found is None else found

    def _solved_by(self, ksp: PETSc.KSP, rhs: np.ndarray) -> np.ndarray | None:
        if not self.space.everywhere(np.isfinite(rhs).all()):
            return np.full(len(rhs), np.nan)
        if not self.space.everywhere(set_up(ksp)):
            return None
        assign(self._f, rhs)
        ksp.solve(self._f, self._u)
        return values_of(self._u) if ksp.getConvergedReason() > 0 else None

    def entries(self, copy: PETSc.Mat | None = None) -> csr_matrix:
        return self._reader(copy or (self.preconditioner if self.matrix_free else self.operator))

    def jacobian(self, point: Point) -> csr_matrix:
        self.assemble(point)
        return self.entries()

    def begin_assembly(self, doubt: bool = False) -> None:
        """A mass matrix that has been constant so far is looked at less and less often."""
        self.assemblies = count = self.assemblies + 1
        self.mass_is_due = doubt or count & (count - 1) == 0 or count % MASS_CHECK_PERIOD == 0

    def mass(self, point: Point, jacobian: csr_matrix) -> csr_matrix:
        """dF/d(du/dt), given the `jacobian` at the same point."""
        if self._mass is not None and not (self.implicit and (self._mass_varies or self.mass_is_due)):
            return self._mass
        if self._mass is not None and self.has_costly_function and not self._mass_varies:
            self.mass_is_due = False
            if self.is_mass(point, partial(self._times, self._mass)):
                return self._mass
        rows, size = jacobian.shape
        if not self.implicit:
            columns = np.arange(rows) + self.first_row
            self._mass = csr_matrix((np.ones(rows), columns, np.arange(rows + 1)), (rows, size))
            return self._mass
        raised = self.jacobian(point._replace(shift=MASS_SHIFT * point.shift))
        noise = 1e-14 if self._analytic and not self.by_differences else 1e-6
        if same_pattern(raised, jacobian):
            change = raised.data - jacobian.data
            kept = np.flatnonzero(np.abs(change) > noise * np.abs(jacobian.data))
            mass = with_values(raised, change[kept])
            mass.indices = raised.indices[kept]
            mass.indptr = np.searchsorted(kept, raised.indptr).astype(raised.indptr.dtype)
        else:
            mass = raised - jacobian
            mass.eliminate_zeros()
        mass.data /= (MASS_SHIFT - 1) * point.shift
        if self._mass is not None and not self._mass_varies:
            same = same_pattern(mass, self._mass) and np.allclose(mass.data, self._mass.data, 1e4 * noise, 0)
            self._mass_varies, self.mass_is_due = not self.space.everywhere(same), False
        if self._mass is None or self._mass_varies:
            self._mass = mass
        return self._mass

    def _times(self, csr: csr_matrix, x: np.ndarray) -> np.ndarray:
        matrix = LevelMatrix(self.space.comm, self.first_row, csr)
        product = matrix.times(x)
        matrix.destroy()
        return product

    def is_mass(self, point: Point, times: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Asks the function whether `times` multiplies by dF/d(du/dt). That costs less than a Jacobian."""
        trial, norm = self.trial(point.u), self.space.norm
        for _ in range(2):
            found = self.inertia(point, trial) / point.shift
            sizes, gaps = np.abs(found), np.abs(times(trial) - found)
            # Rows may be in any units, but those of a penalty are all rounding.
            wrong, rows = self.space.reduced(np.count_nonzero([gaps > MASS_MISMATCH * sizes, sizes], axis=1))
            if norm(gaps) <= MASS_MISMATCH * norm(sizes) and wrong <= rows / 10:
                return True
            trial = trial * (found != 0)  # FEniCS and others clear a Dirichlet unknown's column with its row
        return False

    def trial(self, u: np.ndarray) -> np.ndarray:
        """A vector of the size of `u`, on which to try the function."""
        return (self.space.largest(u) or 1.0) * uneven(len(u))

    def inertia(self, point: Point, change: np.ndarray) -> np.ndarray:
        """shift dF/d(du/dt) times `change`, with no matrix."""
        if not self.implicit:
            return point.shift * change
        time, u, rate, shift = point
        return np.asarray(self.residual(time, u, rate + shift * change) - self.residual(time, u, rate))

    def lumped_mass(self, point: Point, times: Callable[[np.ndarray], np.ndarray] | None) -> np.ndarray:
        """The rough size of each row of dF/d(du/dt). `times` multiplies by that, if it is at hand."""
        if not self.implicit:
            return np.ones(len(point.u))
        trial = self.trial(point.u)
        return np.asarray(np.abs(times(trial) if times else self.inertia(point, trial) / point.shift) / trial)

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
