"""Solves with a step operator as a derivative must: once, and as well as an LU would in every field."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import cast

import numpy as np

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.level_choice import LevelChoice, Method, unanalysed
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.mass import Mass
from paradin_petsc.levels.operator import LABEL, StepOperator
from paradin_petsc.levels.own_operator import OwnOperator
from paradin_petsc.levels.program_operator import PETSC_RTOL, ProgramOperator
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Breakdown, Faults
from paradin_petsc.parallel.options import option_text
from paradin_petsc.sensitivity.refinement import SLACK, Refiner, System

TIGHTEST = 1e-12  # that a solver is asked for
MOST_SWEEPS = 24  # of Jacobi's method, for all right-hand sides: any preconditioner takes as long to make


class ExactSolves:
    """Makes the operators of one time group, and solves with them. All groups make it at once."""

    def __init__(self, equation: Equation, faults: Faults, mass: Mass, copies: bool, room: float) -> None:
        """It solves with `copies` of the program's matrix, or by the program's KSP, within `room` bytes."""
        prefix = equation.ts.getOptionsPrefix() or ""
        self._equation = equation
        self._faults = faults
        self._mass = mass
        self._copies = copies
        self._rtol = max(equation.snes.getTolerances()[0], TIGHTEST)  # as closely as the steps were solved
        self._solvers = self._level_solvers(prefix + ("paradin_fine_" if copies else "ksp_"))
        self._chooser = LevelChoice(self._solvers, room, self._rtol)
        lu_solvers = self._level_solvers(prefix + "paradin_lu_")  # which no option reaches
        self._lu_chooser = LevelChoice(lu_solvers, room, self._rtol, may_iterate=False)
        self._refiner = Refiner(equation)
        self._sweeps: dict[StepOperator, int] = {}  # for those that need no factors
        self._sides = 1  # of the last solve
        self.lanes = self._solvers.kernel.width if copies and self._solvers.kernel else 1

    def _level_solvers(self, prefix: str) -> LevelSolvers:
        solvers = LevelSolvers(prefix, self._faults, self._rtol)
        solvers.must_converge = True
        solvers.probes = True
        solvers.model = lambda: self._equation.preconditioner
        return solvers

    def new_operator(self) -> StepOperator:
        if self._copies:
            return OwnOperator(self._equation, self._mass, self._chooser)
        return ProgramOperator(self._equation, self._mass, self._solvers, shifts=False)

    def choose_solver(self, operator: StepOperator) -> float:
        """Comes after each assembly. It gives the bytes that the operator is going to take."""
        self._sweeps.pop(operator, None)
        if not isinstance(operator, OwnOperator):
            return math.inf
        if sweeps := self._sweeps_for(operator.matrix):
            self._sweeps[operator] = sweeps
            return unanalysed(
                len(operator.matrix.diagonal), self._equation.size, operator.matrix.csr.nnz
            ).bytes
        return operator.choice.bytes

    def _sweeps_for(self, matrix: LevelMatrix) -> int:
        """A short step's matrix is so dominant that this many sweeps are sure to do. Else it gives 0."""
        if self._solvers.is_watched:
            return 0
        with np.errstate(all="ignore"):
            rate = max(self._equation.space.largest(matrix.row_norms / np.abs(matrix.diagonal) - 1), TIGHTEST)
        count = math.ceil(math.log(self._rtol / SLACK, rate)) if rate < 1 else 0
        return count if count * self._sides <= MOST_SWEEPS else 0

    def factor(self, operators: Sequence[StepOperator]) -> None:
        """Those that take the kernel's LU share its lanes."""
        hard = [one for one in operators if isinstance(one, OwnOperator) and one not in self._sweeps]
        if not hard:
            return
        with logged("Factor"):
            direct = [one.matrix for one in hard if one.choice.method is Method.LU]
            self._solvers.use_kernel(direct, LABEL, hard[0].time)
        for operator in hard:
            operator.factor()

    def solve(self, operator: StepOperator, point: Point, rows: np.ndarray, transpose: bool) -> np.ndarray:
        """Solves for each row with the `operator` that was assembled at `point`, or with its transpose."""
        self._sides = len(rows)
        if operator in self._sweeps or not operator.is_direct:
            found = self._iterate(operator, point, rows, transpose)
        else:
            found = operator.solve(rows, point.shift, self._rtol, transpose)
        if not self._equation.space.everywhere(np.isfinite(found.sum())):
            raise Breakdown("the solution has a NaN or an infinite entry")
        return found

    def _iterate(self, operator: StepOperator, point: Point, rows: np.ndarray, transpose: bool) -> np.ndarray:
        if operator not in self._sweeps:
            operator.factor()  # which may call the program, whose failures must count
        system = self._system(operator, point.shift, transpose)
        found = np.empty_like(rows)
        for rhs, solution in zip(rows, found, strict=True):
            with self._failures_aside():
                x = self._refiner.solve(system, rhs)
            if x is None:
                return self._by_lu(point, rows, transpose, partial(system.solve, rhs))
            solution[:] = x
        return found

    def _system(self, operator: StepOperator, shift: float, transpose: bool) -> System:
        times = partial(operator.times, shift=shift, transpose=transpose)
        # A matrix-free operator's entries are only those of its preconditioner.
        entries = (lambda: None) if self._equation.matrix_free else operator.entries
        system = partial(System, times=times, entries=entries, transpose=transpose)
        if operator in self._sweeps:
            sweep = partial(self._sweep, operator, transpose)
            return system(sweep, rtol=self._rtol, is_linear=True, is_sure=True)
        solve = partial(operator.solve, shift=shift, rtol=self._rtol, transpose=transpose)
        ksp = (
            operator.ksp if isinstance(operator, ProgramOperator) else cast(OwnOperator, operator).matrix.ksp
        )
        if ksp is None or ksp.getType() == "preonly":
            return system(solve, rtol=self._rtol, is_linear=True, is_sure=False)
        rtol = ksp.getTolerances()[0]
        if rtol == PETSC_RTOL and option_text(f"{ksp.getOptionsPrefix() or ''}ksp_rtol") is None:
            rtol = self._rtol
        return system(solve, rtol=SLACK * rtol, is_linear=False, is_sure=True)

    def _sweep(self, operator: StepOperator, transpose: bool, rhs: np.ndarray) -> np.ndarray:
        matrix = operator.entries()
        assert matrix is not None
        x = rhs / matrix.diagonal
        for _ in range(self._sweeps[operator] - 1):
            x += (rhs - matrix.times(x, transpose)) / matrix.diagonal
        return np.asarray(x)

    @contextmanager
    def _failures_aside(self) -> Iterator[None]:
        """A Krylov method may break down on fields of unlike sizes, and is not the last resort."""
        self._solvers.faults = Faults(self._faults.ranks)
        try:
            yield
        finally:
            self._solvers.faults = self._faults

    @cached_property
    def _lu(self) -> OwnOperator:
        return OwnOperator(self._equation, self._mass, self._lu_chooser)

    def _by_lu(
        self, point: Point, rows: np.ndarray, transpose: bool, retry: Callable[[], object]
    ) -> np.ndarray:
        """Where there can be no LU, the iterative solver gets a `retry`, in order to name its failure."""
        if not self._equation.matrix_free:
            self._lu.assemble(point)
            if self._equation.space.everywhere(self._lu.choice.bytes <= self._lu_chooser.memory):
                return self._lu.solve(rows, point.shift, self._rtol, transpose)
        retry()
        raise Breakdown(
            "the linear solver leaves a field unsolved: use a better preconditioner or like units"
        )

    def destroy(self) -> None:
        if "_lu" in vars(self):
            self._lu.destroy()
