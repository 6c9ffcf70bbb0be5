"""Keeps dF/d(du/dt) apart from the program's Jacobian, so that another shift needs no call to the program."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from paradin_petsc.levels.equation import MASS_SHIFT, Equation, Point
from paradin_petsc.parallel import capi

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
# These read nothing but the matrix. Others may hold parts that the program's callback makes for each shift.
_ALGEBRAIC = "none jacobi pbjacobi sor ilu icc lu cholesky bjacobi asm gamg hypre ml redundant".split()


class ProgramMass:
    """Holds the mass matrix, and a copy of the Jacobian for the solver.

    The program's own matrix is never shifted: PETSc and programs count on finding it as they left it.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation, self._mass, self.shifted = equation, PETSc.Mat(), PETSc.Mat()
        self._vectors = equation.x.duplicate(), equation.x.duplicate()
        self._pattern: tuple[int, int] | None = None
        self._refuted = self._varies = False

    def __bool__(self) -> bool:
        return bool(self._mass)

    def times(self, x: np.ndarray) -> np.ndarray:
        return capi.product(self._mass, self._vectors, x)

    def _suits(self) -> bool:
        equation, operator = self._equation, self._equation.operator
        plain = operator == equation.preconditioner and operator.getType().endswith(("aij", "dense"))
        algebraic = equation.snes.getKSP().pc.getType() in (None, *_ALGEBRAIC)
        return equation.has_costly_function and plain and algebraic and not self._refuted

    def assemble(self, point: Point) -> None:
        """Has the program fill its matrix at `point`, and brings the mass and the copy up to date."""
        equation = self._equation
        equation.assemble(point)
        if not self._suits():
            self.forget()
            return
        if not equation.space.everywhere(self._pattern == capi.pattern_stamp(equation.operator)):
            self.forget()
            self.shifted = equation.operator.duplicate()
            self._pattern = capi.pattern_stamp(equation.operator)
        equation.operator.copy(self.shifted, SAME)
        for kind in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
            capi.call(f"MatSet{kind}", self.shifted, capi.pointer(f"MatGet{kind}", equation.operator))
        if not self or self._varies or equation.mass_is_due:
            self._check(point)

    def _check(self, point: Point) -> None:
        """The function is the judge, as a Jacobian need not be exact, nor linear in its shift."""
        equation = self._equation
        if self and equation.is_mass(point, self.times):
            return
        self._varies = bool(self)
        self._mass.destroy()
        equation.assemble(point._replace(shift=MASS_SHIFT * point.shift))
        if equation.space.everywhere(self._pattern == capi.pattern_stamp(equation.operator)):
            self._mass = equation.operator.duplicate(copy=True)
            self._mass.axpy(-1, self.shifted, SAME)
            self._mass.scale(1 / ((MASS_SHIFT - 1) * point.shift))
        if not (self and equation.is_mass(point, self.times)):
            self.forget()
            self._refuted = True
            equation.assemble(point)

    def add(self, shift: float) -> None:
        self.shifted.axpy(shift, self._mass, SAME)

    def forget(self) -> None:
        self._pattern = None
        for mat in (self._mass, self.shifted):
            mat.destroy()

    def destroy(self) -> None:
        self.forget()
        for vec in self._vectors:
            vec.destroy()
