"""The step operator on the program's own matrices and KSP.

PETSc cannot copy a PC, so a time group has only one of these.
"""

from __future__ import annotations

import ctypes

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level import LevelMatrix, LevelStore
from paradin_petsc.blocks.level_solver import LevelSolvers, set_up
from paradin_petsc.blocks.pivoting import ZeroPivot
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.mass import Mass
from paradin_petsc.levels.operator import LABEL, StepOperator
from paradin_petsc.levels.own_operator import scaled
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Breakdown
from paradin_petsc.parallel.options import option_text

PETSC_RTOL = 1e-5  # a KSP with this tolerance has been given none
_DIRECT = ("lu", "cholesky")
_SLOW_TO_SET_UP = (*_DIRECT, "redundant", "gamg", "hypre")  # these PCs take as long as many solves
# These read nothing but the matrix. Others may hold parts that the program's callback makes for each shift.
_ALGEBRAIC = (None, *_SLOW_TO_SET_UP, *"none jacobi pbjacobi sor ilu icc bjacobi asm ml".split())


class ProgramOperator(StepOperator):
    """Gives the KSP a copy of the Jacobian where it may shift that.

    The program's own matrix is never shifted: PETSc and programs count on finding it as they left it.
    """

    def __init__(self, equation: Equation, mass: Mass, solvers: LevelSolvers, shifts: bool = True) -> None:
        """`solvers` only runs the solves, and names their failures. Unless it `shifts`, it needs no copy."""
        super().__init__(equation, mass)
        self._shifts = shifts
        self._solvers = solvers
        self.comm = equation.space.comm
        self.ksp: PETSc.KSP = equation.snes.getKSP()
        self.vectors = equation.x.duplicate(), equation.x.duplicate()
        self._has_rtol = option_text(f"{self.ksp.getOptionsPrefix() or ''}ksp_rtol") is not None
        self._copy = PETSc.Mat()
        self._pattern: tuple[int, int] | None = None  # of the matrix that was copied
        self._point: Point | None = None
        self._ready: tuple[int, ...] | None = None  # the `_stamp` for which the KSP was set up
        self._store = LevelStore(self.comm, equation.first_row)
        self._entries: LevelMatrix | None = None

    @property
    def is_direct(self) -> bool:
        return self.ksp.pc.getType() in _DIRECT and self.equation.operator == self.equation.preconditioner

    @property
    def _can_shift(self) -> bool:
        return bool(self._copy)

    @property
    def sets_up_quickly(self) -> bool:
        return self.ksp.pc.getType() not in _SLOW_TO_SET_UP

    def _load(self, point: Point) -> None:
        self._point = point._replace(u=point.u.copy(), rate=np.array(point.rate))
        self._entries = None
        if self._shifts:
            self._copy_matrix()
        self._set_up()

    def _copy_matrix(self) -> None:
        equation, operator = self.equation, self.equation.operator
        is_plain = operator == equation.preconditioner and operator.getType().endswith(("aij", "dense"))
        has_mass = bool(self.mass.matrix) and self.mass.is_exact
        if not (is_plain and has_mass and self.ksp.pc.getType() in _ALGEBRAIC):
            self._copy.destroy()
            return
        if not equation.space.everywhere(self._copy and self._pattern == capi.pattern_stamp(operator)):
            self._copy.destroy()
            self._copy = operator.duplicate()
            self._pattern = capi.pattern_stamp(operator)
        operator.copy(self._copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        for kind in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
            capi.call(f"MatSet{kind}", self._copy, capi.pointer(f"MatGet{kind}", operator))

    def _shift_to(self, shift: float) -> None:
        same = self.equation.space.everywhere(self._pattern and self.mass.pattern == self._pattern)
        structure = PETSc.Mat.Structure
        kind = structure.SAME_NONZERO_PATTERN if same else structure.DIFFERENT_NONZERO_PATTERN
        self._copy.axpy(shift - self.shift, self.mass.matrix, kind)
        self._pattern = self._pattern if same else None
        self._entries = self._ready = None

    def _stamp(self) -> tuple[int, ...]:
        """Changes when the fallback, or a linear function, has used the matrices or the KSP."""
        if self._copy:
            held = ctypes.c_void_p()
            capi.call("KSPGetOperators", self.ksp, ctypes.byref(held), None)
            return (held.value or 0,)
        return self.equation.operator.stateGet(), self.equation.preconditioner.stateGet()

    def _fill(self) -> None:
        if self._ready != self._stamp():
            if not self._copy:
                assert self._point is not None
                self.equation.assemble(self._point)
            self._set_up()

    def factor(self) -> None:
        self._solvers.faults.attempt("Jacobian", self.time, self._fill)

    def _set_up(self) -> None:
        equation = self.equation
        ksp = equation.linear_solver(self._copy)
        lagged = capi.get("KSPGetReusePreconditioner", ctypes.c_int, ksp)
        capi.call("KSPSetReusePreconditioner", ksp, ctypes.c_int(0))
        try:
            with logged("Factor"):
                sound = set_up(ksp)
        finally:
            capi.call("KSPSetReusePreconditioner", ksp, ctypes.c_int(lagged))
        if not equation.space.everywhere(sound):
            raise ZeroPivot("zero pivot in the program's preconditioner")
        self._ready = self._stamp()
        # A solver answers an infinite entry with a correction of zero, which looks like convergence.
        ones = np.ones(equation.x.getLocalSize())
        if not equation.matrix_free and equation.space.largest(self._product(ones, False)) == np.inf:
            raise Breakdown("the Jacobian has a NaN or an infinite entry")

    def entries(self) -> LevelMatrix | None:
        if self._entries is None and self.equation.has_matrix:
            self.factor()
            (self._entries,) = self._store.load([scaled(self.equation.entries(self._copy), self.theta)])
        return self._entries

    def _product(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        return capi.product(self._copy or self.equation.operator, self.vectors, x, transpose)

    def _times(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        self.factor()
        return self.theta * self._product(x, transpose)

    def _solve(self, rhs: np.ndarray, rtol: float, transpose: bool, out: np.ndarray) -> None:
        self.factor()
        ksp = self.ksp
        own_rtol = ksp.getTolerances()[0]
        if own_rtol == PETSC_RTOL and not self._has_rtol:
            ksp.setTolerances(rtol=rtol)
        for side, solution in zip(np.atleast_2d(rhs), np.atleast_2d(out), strict=True):
            solution[:] = self._solvers.solve(self, side, transpose, LABEL, self.time)
            self.linear_iterations += ksp.getIterationNumber()
        ksp.setTolerances(rtol=own_rtol)
        if self.theta != 1:
            out /= self.theta

    def destroy(self) -> None:
        for item in (*self.vectors, self._store, self._copy, self.ksp):
            item.destroy()
