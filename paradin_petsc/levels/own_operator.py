"""The step operator on our own copy of the matrices, with the kernel or a KSP of ours."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.level_choice import Choice, LevelChoice, Method
from paradin_petsc.blocks.level_solver import use_gmres
from paradin_petsc.blocks.rows import places_in, same_pattern, with_values
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.mass import Mass
from paradin_petsc.levels.operator import LABEL, StepOperator
from paradin_petsc.parallel.events import logged

CHOICE_PERIOD = 8  # changes of a matrix, after which the solvers are compared again


def scaled(csr: csr_matrix, factor: float) -> csr_matrix:
    return csr if factor == 1 else with_values(csr, factor * csr.data)


class OwnOperator(StepOperator):
    """Any number of these can be factored at once, by `LevelSolvers.use_kernel` on their matrices."""

    jacobian: csr_matrix  # K + shift M, as the program gave it
    mass_entries: csr_matrix  # at the same point

    def __init__(self, equation: Equation, mass: Mass, chooser: LevelChoice) -> None:
        super().__init__(equation, mass)
        self._chooser = chooser
        self._solvers = chooser.solvers
        self._matrix: LevelMatrix | None = None
        self._given_shift = 0.0
        self._placed: tuple[csr_matrix, csr_matrix, np.ndarray | None] | None = None
        self._choice: Choice | None = None  # of a solver for the matrix as it is
        self._last_choice: Choice | None = None
        self._chosen_shift = 0.0
        self.changes = 0  # of the matrix
        self._compared_at = 0  # that count, when the solvers were compared

    @property
    def matrix(self) -> LevelMatrix:
        assert self._matrix is not None
        return self._matrix

    def entries(self) -> LevelMatrix:
        return self.matrix

    def _load(self, point: Point) -> None:
        self.jacobian = self.equation.entries()
        self.mass_entries = self.mass.entries(self.jacobian)
        self._given_shift = point.shift
        self._hold(self.jacobian)

    def copy_from(self, other: OwnOperator, shift: float) -> None:
        """Becomes K + shift M at the point of `other`, with no call to the program."""
        self.jacobian = other.jacobian
        self.mass_entries = other.mass_entries
        self._given_shift = other._given_shift
        self._version = other._version
        self.time = other.time
        self.theta = 1.0
        self.shift = shift
        self._shift_to(shift)

    @property
    def _can_shift(self) -> bool:
        return self.mass.is_exact

    @property
    def sets_up_quickly(self) -> bool:
        return False

    def _shift_to(self, shift: float) -> None:
        jacobian = self.jacobian
        mass = self.mass_entries
        more = shift - self._given_shift
        if (places := self._places_of_mass()) is None:
            self._hold((jacobian + scaled(mass, more)).sorted_indices())
            return
        values = jacobian.data.copy()
        values[places] += more * mass.data
        self._hold(with_values(jacobian, values))

    def _places_of_mass(self) -> np.ndarray | None:
        """Finds the mass's entries among the Jacobian's, unless both patterns are those of the last time."""
        jacobian = self.jacobian
        mass = self.mass_entries
        if not (self._placed and self._placed[1] is mass and same_pattern(self._placed[0], jacobian)):
            self._placed = with_values(jacobian, np.empty(0)), mass, places_in(jacobian, mass)
        return self._placed[2]

    def _hold(self, jacobian: csr_matrix) -> None:
        """A matrix that has not changed keeps its factors."""
        csr = scaled(jacobian, self.theta)
        if self._matrix is None:
            self._matrix = LevelMatrix(self.equation.space.comm, self.equation.first_row, csr)
        elif not self._matrix.update(csr):
            return
        self.changes += 1
        self._choice = None

    @property
    def choice(self) -> Choice:
        """Tells how it is going to solve and at what cost, before any factors are allocated."""
        if self._choice is None:
            is_recent = self.changes < self._compared_at + CHOICE_PERIOD
            is_alike = is_recent and abs(self.shift - self._chosen_shift) < self.shift / 4
            self._choice = self._chooser.choose(self.matrix, self._last_choice, is_alike)
            if self._choice is not self._last_choice:
                self._last_choice = self._choice
                self._chosen_shift = self.shift
                self._compared_at = self.changes
        return self._choice

    @property
    def is_direct(self) -> bool:
        return self._solvers.chosen_pc in (None, "lu") and (
            self.matrix.factors is not None or self.choice.method is Method.LU
        )

    @property
    def _iterates(self) -> bool:
        """A window's PC may have factored the matrix already."""
        return not self.matrix.factored and self.choice.method is Method.RICHARDSON

    def factor(self) -> None:
        if not (self.matrix.factored or self._iterates):
            by_gmres = self.choice.method is Method.GMRES
            if by_gmres != (self.matrix.ksp is not None and self.matrix.ksp.getType() == "gmres"):
                self._drop_default_solver()
            with logged("Factor"):
                self._solvers.factor(self.matrix, LABEL, self.time, use_gmres if by_gmres else None)
                self.matrix.prepare()

    def _drop_default_solver(self) -> None:
        if self._solvers.chosen_pc is None and self._chooser.may_iterate:
            self.matrix.drop_solver()

    def _times(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        return self.matrix.times(x, transpose)

    def _solve(self, rhs: np.ndarray, rtol: float, transpose: bool, out: np.ndarray) -> None:
        matrix, solvers = self.matrix, self._solvers
        if not matrix.factored:
            if self._iterates:
                choice = self.choice
                assert choice.incomplete is not None
                choice.incomplete.solve(rhs, choice.iterations(rtol), transpose, out)
                return
            self.factor()
        if matrix.ksp is None and matrix.factors is not None and matrix.factors.lanes == 1:
            matrix.factors.solve(rhs, transpose, out)
            return
        if solvers.adjustable or (solvers.chosen_pc is None and not self.is_direct):
            solvers.aim(matrix, rtol)
        for side, solution in zip(np.atleast_2d(rhs), np.atleast_2d(out), strict=True):
            solution[:] = solvers.solve(matrix, side, transpose, LABEL, self.time)
            if matrix.ksp is not None and matrix.ksp.getType() != "preonly":
                self.linear_iterations += matrix.ksp.getIterationNumber()

    def describe(self) -> tuple[str, str]:
        """Names its KSP and PC, or gives empty names if it has not had to solve."""
        if self._matrix is None:
            return "", ""
        if (ksp := self._matrix.ksp) is not None:
            return ksp.getType(), "kernel" if self._matrix.factors else ksp.pc.getType()
        if self._matrix.factored:
            return "preonly", "kernel"
        iterates = self._choice is not None and self._choice.method is Method.RICHARDSON
        return ("richardson", "ilu") if iterates else ("", "")

    def view(self, viewer: PETSc.Viewer) -> None:
        if self.describe() == ("richardson", "ilu") and self.matrix.ksp is None:
            viewer.printfASCII(f"{self.choice.incomplete}\n")
        else:
            self.matrix.view_solver(viewer)

    def destroy(self) -> None:
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = None
        self.forget()
