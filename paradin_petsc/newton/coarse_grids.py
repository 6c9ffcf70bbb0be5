"""The program's coarser grids: for the first guess, and for Parareal's coarse propagator."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.level_solver import use_lu
from paradin_petsc.blocks.transfer import Rediscretized, Transfer
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.mass import Mass
from paradin_petsc.levels.space import Space
from paradin_petsc.newton.guesses import CoarseGrid
from paradin_petsc.newton.window import Window
from paradin_petsc.preconditioners.grids import transfer_from_dm

GUESS_RTOL = 1e-2  # a coarse grid's own error is larger


class CoarseGrids:
    def __init__(self, factory: Callable[[int], CoarseGrid] | None, prefix: str) -> None:
        self._factory, self._prefix = factory, prefix
        self._grids: dict[int, CoarseGrid] = {}
        self._equations: dict[int, tuple[Equation, Mass]] = {}
        self._from_dm: Transfer | None = None

    def __bool__(self) -> bool:
        return self._factory is not None

    def grid(self, factor: int) -> CoarseGrid:
        """Its TS is a backward Euler stepper under the prefix paradin_guess_."""
        if factor not in self._grids:
            assert self._factory is not None
            self._grids[factor] = self._factory(factor)
            ts = self._grids[factor].ts
            ts.setOptionsPrefix(f"{self._prefix}paradin_guess_")
            ts.setType("beuler")
            ts.setMaxTime(np.finfo(float).max / 2)
            ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
            ts.setErrorIfStepFails(False)
            snes = ts.getSNES()
            snes.setTolerances(rtol=GUESS_RTOL)
            use_lu(snes.getKSP())
            snes.setFromOptions()
            ts.setUp()
        return self._grids[factor]

    def transfer(self, factor: int, fine: Equation, window: Callable[[], Window]) -> Transfer:
        """`window` gives the one that is being solved."""
        if not self:
            self._from_dm = self._from_dm or transfer_from_dm(fine.ts.getDM(), fine.size, factor)
            return self._from_dm
        grid = self.grid(factor)
        if factor not in self._equations:
            equation = Equation(grid.ts, Space(MPI.COMM_SELF))
            equation.prepare()
            self._equations[factor] = equation, Mass(equation, converts=True)
        equation, mass = self._equations[factor]

        def level(n: int) -> tuple[csr_matrix, csr_matrix]:
            layout, step = window().layout, window().steps[n]
            state = grid.restrict(layout.whole_level(window().u[n - layout.levels.start]))
            mass.assemble(Point(step.end, state, 0.0, 1 / step.size))
            jacobian = equation.entries()
            return jacobian, mass.entries(jacobian) / step.size

        return Rediscretized(equation.size, grid.restrict, grid.interpolate, level)

    def destroy(self) -> None:
        for equation, mass in self._equations.values():
            mass.destroy()
            equation.destroy()
        for grid in self._grids.values():
            grid.destroy()
