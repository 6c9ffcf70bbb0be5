"""The PC types. docs/options.md lists their options."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks import conditioning
from paradin_petsc.blocks.circulant import CirculantSolver, Modes
from paradin_petsc.blocks.coarsening import Coarsening
from paradin_petsc.blocks.forms import BlockSolver
from paradin_petsc.blocks.streaming import StreamingSolver
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.blocks.transfer import Transfer
from paradin_petsc.errors import ParadinError
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Breakdown
from paradin_petsc.parallel.layout import place_blocks
from paradin_petsc.preconditioners.context import TimeGrids, TimePC
from paradin_petsc.preconditioners.cycles import Cycle, grids_of
from paradin_petsc.preconditioners.grids import given_transfer, transfer_from_dm
from paradin_petsc.preconditioners.ordering import dm_of
from paradin_petsc.preconditioners.verdict import notice_excess_iterations, notice_tiny_alpha

MANY_CIRCULANT_ITERATIONS = 30


class Direct(TimePC):
    """`-pc_type paradin`: an exact solve, for any number of levels.

    `-pc_paradin_blocks` only bounds the length of the products; the blocks are chained exactly.
    """

    title = "ParaDIn direct solver"
    exact = True

    def build(self, pc: PETSc.PC, system: Bidiagonal, grids: TimeGrids) -> BlockSolver:
        blocks = self.settings.blocks
        solver = grids.add(system, blocks and min(blocks, system.layout.count), True, "fine")
        if self._matrix:
            solver.round_stores = [self._stores.get(0, name, system.layout) for name in "ab"]
        return solver

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        super().preSolve(pc, ksp, rhs, solution)
        if isinstance(solver := getattr(self.method, "solver", None), StreamingSolver):
            solver.once = self._is_the_solver(ksp)
        if self.method and self.outside and self._is_the_solver(ksp):
            raise ParadinError(
                f"{self.outside} entries of the matrix lie outside its block bidiagonal, "
                "so -ksp_type preonly would not solve it: use -ksp_type gmres"
            )


class BlockJacobi(TimePC):
    """`-pc_type paradin_jacobi`: every block by itself."""

    title = "ParaDIn block Jacobi"

    def blocks(self, system: Bidiagonal, grid: str, preferred: int) -> int:
        """The user's count on the fine grid, or the TS's; else `preferred`, or more if products need them."""
        if grid == "fine" and self.settings.blocks:
            return min(self.settings.blocks, system.layout.count)
        if grid == "fine" and self._source is not None and self._source.blocks:
            return self._source.blocks
        if self.settings.form_on(grid) == "product":
            return conditioning.estimate(system).safe_blocks(preferred)
        return min(preferred, system.layout.count)

    def build(self, pc: PETSc.PC, system: Bidiagonal, grids: TimeGrids) -> BlockSolver | Cycle:
        return grids.add(system, self.blocks(system, "fine", system.layout.ranks.groups), False, "fine")

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        super().postSolve(pc, ksp, rhs, solution)
        if self.method and not self.failure:
            # Exact block solves end in as many iterations as there are blocks, which is a whole sweep.
            blocks = len(grids_of(self.method)[0].bounds) - 1
            why = f"on {blocks} blocks, so it is slower than solving the levels one after another"
            notice_excess_iterations(ksp, self.title, blocks, why)


class Parareal(BlockJacobi):
    """`-pc_type paradin_parareal`: block Jacobi with a coarse solve that tells each block where to start."""

    title = "ParaDIn-Parareal"

    def build(self, pc: PETSc.PC, system: Bidiagonal, grids: TimeGrids) -> BlockSolver | Cycle:
        layout = system.layout
        load = np.bincount(layout.owners, minlength=layout.ranks.groups)
        return self._cycle(grids, system, 0, self._transfer(pc, layout.level_size), load)

    def _cycle(
        self, grids: TimeGrids, system: Bidiagonal, depth: int, transfer: Transfer | None, load: np.ndarray
    ) -> BlockSolver | Cycle:
        levels, to_come = system.layout.count, self.settings.cycle_levels - depth
        if depth and (to_come == 1 or levels <= 2):
            return grids.add(system, None, True, "coarse")
        if self.settings.cycle_levels == 2:
            # An iteration takes a block's solves and then one for each block, so a square is the quickest.
            preferred = min(levels, max(2, min(system.layout.ranks.groups, round(math.sqrt(levels)))))
        else:
            preferred = max(1, round(levels / max(2, levels ** (1 / to_come))))
        grid = "coarse" if depth else "fine"
        fine = grids.add(system, self.blocks(system, grid, preferred), False, grid)
        hosts = place_blocks(system.layout.owners, fine.bounds, load)
        with logged("Assembly"):
            coarsening = Coarsening(system, fine.bounds, hosts, transfer, self._stores, depth, grids.faults)
        coarse = self._cycle(grids, coarsening.system, depth + 1, None, load)
        return Cycle(fine, coarsening, coarse, self.settings.relaxation == "fcf")

    def _transfer(self, pc: PETSc.PC, level_size: int) -> Transfer | None:
        factor = self.settings.spatial_coarsening
        if factor == 1:
            return None
        if self._source is not None:
            return self._source.transfer(factor) if factor else None
        assert self._matrix is not None
        mat, axis = pc.getOperators()[1], self._matrix.extraction.ordering.axis
        given = given_transfer(level_size, pc, mat)
        return given or (transfer_from_dm(dm_of(pc, mat), level_size, factor, axis) if factor else None)


class Circulant(TimePC):
    """`-pc_type paradin_circulant`: the levels' mean blocks, made periodic in time and solved by an FFT.

    This is the alpha-circulant preconditioner of ParaDiag (arXiv:2005.09158).
    """

    title = "alpha-circulant (ParaDiag)"

    def __init__(self) -> None:
        super().__init__()
        self._modes: Modes | None = None

    def build(self, pc: PETSc.PC, system: Bidiagonal, grids: TimeGrids) -> CirculantSolver:
        further = self._matrix.extraction.further if self._matrix else ()
        solver = CirculantSolver(system, further, self.settings.alpha, grids.level_solvers, self._modes)
        self._modes, self.outside = solver.modes, 0
        grids.block_solvers.append(solver)
        try:
            grids.set_up()
        except Breakdown as breakdown:
            prefix = pc.getOptionsPrefix() or ""
            advice = (
                f"Another -{prefix}pc_paradin_alpha shifts the modes, and -{prefix}pc_type paradin needs none"
            )
            if solver.periodic:
                advice = "A periodic problem has no unique solution if it conserves a quantity, or resonates"
            raise type(breakdown)(f"{breakdown}. {advice}") from None
        return solver

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        super().postSolve(pc, ksp, rhs, solution)
        if isinstance(self.method, CirculantSolver) and not self.method.periodic:
            notice_tiny_alpha(ksp, self.settings.alpha)
        if isinstance(self.method, CirculantSolver) and self._matrix and not self.failure:
            why = f"({self.method.variation}; uneven steps or a changing Jacobian do that)"
            notice_excess_iterations(ksp, self.title, MANY_CIRCULANT_ITERATIONS, why)

    def reset(self, pc: PETSc.Object) -> None:
        if self._modes:
            self._modes.destroy()
        self._modes = None
        super().reset(pc)
