"""Solves with the matrix of a step that takes an instant, as the search for a DAE's constraints needs."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from paradin_petsc.blocks.level_choice import LevelChoice
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.mass import Mass
from paradin_petsc.levels.operator import StepOperator
from paradin_petsc.levels.own_operator import OwnOperator
from paradin_petsc.levels.program_operator import PETSC_RTOL, ProgramOperator
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.faults import Breakdown, Faults

PATIENT_ITERATIONS = 500


class InstantSolver:
    """The program's solver may not be made for such a shift. If it fails, an LU takes its place."""

    def __init__(self, equation: Equation, ranks: RankGrid) -> None:
        """All ranks make it at once. Its methods are collective over a group."""
        self._equation = equation
        self._faults = Faults(ranks)  # its own, as a failure here only calls for the LU
        solvers = LevelSolvers(
            f"{equation.ts.getOptionsPrefix() or ''}paradin_unused_", self._faults, PETSC_RTOL
        )
        solvers.must_converge = True
        self._mass = Mass(equation, converts=True)
        self._programs = ProgramOperator(equation, self._mass, solvers)
        self._lu = OwnOperator(
            equation, self._mass, LevelChoice(solvers, np.inf, PETSC_RTOL, may_iterate=False)
        )
        self._point: Point | None = None
        self._assembled: dict[StepOperator, bool] = {}  # at that point, and whether it could be set up

    def move_to(self, point: Point) -> None:
        self._point = point
        self._assembled = {}

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Gives NaNs if it cannot."""
        equation, ksp = self._equation, self._programs.ksp
        found = None
        if equation.space.everywhere(np.isfinite(rhs).all()):
            most = ksp.getTolerances()[3]
            ksp.setTolerances(max_it=min(most, PATIENT_ITERATIONS))
            found = self._solved_by(self._programs, rhs)
            ksp.setTolerances(max_it=most)
            if found is None and not (equation.matrix_free or equation.has_null_space):
                found = self._solved_by(self._lu, rhs)
        return np.full(len(rhs), np.nan) if found is None else found

    def _solved_by(self, operator: StepOperator, rhs: np.ndarray) -> np.ndarray | None:
        assert self._point is not None
        if operator not in self._assembled:
            self._assembled[operator] = False
            with suppress(Breakdown):
                operator.assemble(self._point)
                self._assembled[operator] = True
        if not self._assembled[operator]:
            return None
        found = operator.solve(rhs, self._point.shift, PETSC_RTOL)
        has_failed = self._faults.in_group()
        self._faults.forget()
        return None if has_failed else found

    def destroy(self) -> None:
        for item in (self._programs, self._lu, self._mass):
            item.destroy()
