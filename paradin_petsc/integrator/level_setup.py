"""Puts together what a time group solves its levels with, and sizes it up for the controller."""

from __future__ import annotations

import math
from functools import partial
from typing import cast

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.level_choice import Choice, LevelChoice, Method, unanalysed
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.integrator.forecast import ASSEMBLY_ENTRY, Costs, function_cost
from paradin_petsc.integrator.options import SolverChoices
from paradin_petsc.integrator.program import Program
from paradin_petsc.levels.fallback import FallbackSolver
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.operator import SAME_SHIFT, StepOperator
from paradin_petsc.levels.own_operator import OwnOperator
from paradin_petsc.levels.program_operator import ProgramOperator
from paradin_petsc.levels.second_order import mass_of
from paradin_petsc.levels.tolerances import Tolerance
from paradin_petsc.newton.chord import Chord
from paradin_petsc.newton.coarse import COARSE_RTOL, CoarsePropagator
from paradin_petsc.newton.jacobians import Jacobians

FACTOR_SHARE = 0.4  # of a rank's memory, one level's LU may take this
ITERATIVE_RTOL = 1e-5
SOLVES_A_COARSE_FACTOR = 16


class LevelSetup:
    """Owns the mass matrix, the operators and the coarse propagator, for one choice of the levels' solver."""

    def __init__(
        self,
        program: Program,
        choices: SolverChoices,
        solvers: LevelSolvers,
        tolerance: Tolerance,
        fallback: FallbackSolver,
        memory: float,
        drift: float,
    ) -> None:
        self._program = program
        self._choices = choices
        equation = program.equation
        self._mass = mass_of(equation, converts=not choices.programs_solver)
        # Where -pc_type lu has asked for the kernel, an LU it is.
        may_iterate = not choices.for_levels
        self._fine = LevelChoice(solvers, FACTOR_SHARE * memory, tolerance.linear_rtol, may_iterate)
        prefix = solvers.prefix.replace("paradin_fine_", "paradin_coarse_")
        self._coarse_solvers = LevelSolvers(prefix, program.faults, ITERATIVE_RTOL)
        self._coarse: CoarsePropagator | None = None
        lu_prefix = solvers.prefix.replace("paradin_fine_", "paradin_lu_")  # which no option reaches
        self._lu_solvers = LevelSolvers(lu_prefix, program.faults, ITERATIVE_RTOL)
        self._by_lu: Chord | None = None
        self.jacobians = Jacobians(self._make_operator, solvers, tolerance, drift)
        self.chord = Chord(self.jacobians, tolerance, program.passes, fallback)

    def _make_operator(self) -> StepOperator:
        equation = self._program.equation
        if self._choices.programs_solver:
            return ProgramOperator(equation, self._mass, self._fine.solvers)
        return OwnOperator(equation, self._mass, self._fine)

    def coarse(self) -> CoarsePropagator:
        """Gives the coarse propagator. PETSc cannot copy the program's PC, so its solver is always ours."""
        if self._coarse is None:
            chooser = LevelChoice(self._coarse_solvers, self._fine.memory, COARSE_RTOL)
            chooser.solves_a_factor = SOLVES_A_COARSE_FACTOR
            chooser.expected_solves = self._fine.expected_solves
            self.jacobians.coarse = OwnOperator(self._program.equation, self._mass, chooser)
            self._coarse = CoarsePropagator(self.chord, self.jacobians.coarse)
        return self._coarse

    def surest_chord(self, level: Level) -> Chord:
        """Gives the levels' chord if its solver is direct, and else one with an LU, where that fits."""
        chord, equation = self.chord, self._program.equation
        first = self.jacobians.first
        cannot_factor = equation.matrix_free or equation.has_null_space or not equation.has_matrix
        if cannot_factor or not first.is_assembled or first.is_direct:
            return chord
        if self._by_lu is None:
            chooser = LevelChoice(self._lu_solvers, self._fine.memory, ITERATIVE_RTOL, may_iterate=False)
            make = partial(OwnOperator, equation, mass_of(equation, converts=True), chooser)
            jacobians = Jacobians(make, self._lu_solvers, chord.tolerance, SAME_SHIFT)
            self._by_lu = Chord(jacobians, chord.tolerance, chord.passes, chord.fallback)
        if self._by_lu.jacobians.renew([level]) is None:
            return chord
        needed = cast(OwnOperator, self._by_lu.jacobians.first).choice.bytes
        return self._by_lu if equation.space.everywhere(needed <= self._fine.memory) else chord

    def expect(self, steps: float) -> None:
        """Tells the choice of a solver how many steps this group has, and how closely they are solved."""
        self._fine.expected_solves = int(min(steps, 1e9))
        self._fine.rtol = self.chord.tolerance.linear_rtol

    def distrust_iterations(self) -> None:
        self._fine.trusts_iterations = False

    def choice(self) -> Choice:
        """Tells how the first operator solves. Of the program's solver, only a guess can be made."""
        equation, operator = self._program.equation, self.jacobians.first
        if isinstance(operator, OwnOperator) and operator.is_assembled:
            return operator.choice
        return unanalysed(equation.x.getLocalSize(), equation.size, self._entries())

    def _entries(self) -> int:
        operator = self.jacobians.first
        matrix = operator.entries() if operator.is_assembled else None
        return 0 if matrix is None else len(matrix.csr.indices)

    def sizes(self) -> tuple[float, Costs | None]:
        """Gives an operator's bytes, and a level's costs if there can be blocks. Collective."""
        equation, choice, ranks = self._program.equation, self.choice(), self._program.ranks
        entries = self._entries()
        has_elements = equation.implicit and not self._mass.is_diagonal
        # The coarse matrix is stiffer, so it takes more fill, or an LU.
        coarse_solve = choice.solve_cost * (1 if choice.method is Method.LU else 2)
        mine = [choice.bytes, function_cost(entries, has_elements), choice.solve_cost, choice.lane_cost]
        mine += [coarse_solve, ASSEMBLY_ENTRY * entries + 2 * choice.factor_cost]
        mine += [equation.x.getLocalSize(), -choice.lanes, not self._mass.is_exact]
        agreed = np.array(mine, float)
        ranks.world.Allreduce(MPI.IN_PLACE, agreed, MPI.MAX)
        size, function, solve, lane_solve, coarse_solve, renewal, rows, lanes, lacks_mass = agreed.tolist()
        costs = Costs(
            rows=int(rows),
            function=function,
            solve=solve,
            lane_solve=lane_solve,
            coarse_solve=coarse_solve,
            renewal=renewal,
            lanes=int(-lanes),
        )
        can_block = equation.has_matrix and not (lacks_mass or equation.has_null_space or equation.has_bounds)
        return size, costs if not ranks.on_any_rank(not (can_block and math.isfinite(solve)))[0] else None

    def destroy(self) -> None:
        if self._by_lu is not None:
            self._by_lu.jacobians.destroy()
            self._by_lu.jacobians.first.mass.destroy()
        self.jacobians.destroy()
        self._mass.destroy()
