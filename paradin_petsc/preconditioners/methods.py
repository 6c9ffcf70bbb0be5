"""The three PC types. docs/options.md lists their options."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks import conditioning, costs
from paradin_petsc.blocks.coarsening import Coarsening
from paradin_petsc.blocks.forms import BlockSolver
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.blocks.transfer import Transfer
from paradin_petsc.errors import ParadinError
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.layout import place_blocks
from paradin_petsc.preconditioners.context import TimePC
from paradin_petsc.preconditioners.cycles import Cycle
from paradin_petsc.preconditioners.grids import given_transfer, transfer_from_dm
from paradin_petsc.preconditioners.ordering import dm_of


class Direct(TimePC):
    """`-pc_type paradin`: an exact solve, for any number of levels.

    `-pc_paradin_blocks` only bounds the length of the products; the blocks are chained exactly.
    """

    title = "ParaDIn direct solver"

    def build(self, pc: PETSc.PC, system: Bidiagonal) -> BlockSolver:
        blocks = self.settings["blocks"]
        return self.block_solver(system, blocks and min(blocks, system.layout.count), True, "fine")

    def expect_exact(self, expected: bool) -> None:
        if expected and self.outside:
            raise ParadinError(
                f"{self.outside} entries of the matrix lie outside its block bidiagonal, "
                "so -ksp_type preonly would not solve it: use -ksp_type gmres"
            )
        super().expect_exact(expected)


class BlockJacobi(TimePC):
    """`-pc_type paradin_jacobi`: every block by itself. It ends in as many iterations as it has blocks."""

    title = "ParaDIn block Jacobi"

    def blocks(self, system: Bidiagonal, grid: str, preferred: int) -> int:
        """The user's count on the fine grid; else `preferred`, or more if products need them."""
        if grid == "fine" and self.settings["blocks"]:
            return int(min(self.settings["blocks"], system.layout.count))
        if self.form(grid) == "product":
            return conditioning.estimate(system).safe_blocks(preferred)
        return min(preferred, system.layout.count)

    def build(self, pc: PETSc.PC, system: Bidiagonal) -> BlockSolver | Cycle:
        return self.block_solver(
            system, self.blocks(system, "fine", system.layout.ranks.groups), False, "fine"
        )


class Parareal(BlockJacobi):
    """`-pc_type paradin_parareal`: block Jacobi with a coarse solve that tells each block where to start."""

    title = "ParaDIn-Parareal"

    def build(self, pc: PETSc.PC, system: Bidiagonal) -> BlockSolver | Cycle:
        layout = system.layout
        load = np.bincount(layout.owners, minlength=layout.ranks.groups)
        return self._cycle(system, 0, self._transfer(pc, layout.level_size), load)

    def _cycle(
        self, system: Bidiagonal, depth: int, transfer: Transfer | None, load: np.ndarray
    ) -> BlockSolver | Cycle:
        levels, grids = system.layout.count, self.settings["cycle_levels"] - depth
        if depth and (grids == 1 or levels <= 2):
            return self.block_solver(system, None, True, "coarse")
        if self.settings["cycle_levels"] == 2:
            preferred = costs.quickest_blocks(levels, system.layout.ranks.groups)
        else:
            preferred = max(1, round(levels / max(2, levels ** (1 / grids))))
        grid = "coarse" if depth else "fine"
        fine = self.block_solver(system, self.blocks(system, grid, preferred), False, grid)
        hosts = place_blocks(system.layout.owners, fine.bounds, load)
        with logged("Assembly"):
            coarsening = Coarsening(system, fine.bounds, hosts, transfer, self._stores, depth, self.faults)
        coarse = self._cycle(coarsening.system, depth + 1, None, load)
        return Cycle(fine, coarsening, coarse, self.settings["relaxation"] == "fcf")

    def _transfer(self, pc: PETSc.PC, level_size: int) -> Transfer | None:
        factor = self.settings["spatial_coarsening"]
        if factor == 1:
            return None
        if self._source is not None:
            return self._source.transfer(factor) if factor else None
        assert self._extraction is not None
        mat, axis = pc.getOperators()[1], self._extraction.ordering.axis
        given = given_transfer(level_size, pc, mat)
        return given or (transfer_from_dm(dm_of(pc, mat), level_size, factor, axis) if factor else None)
