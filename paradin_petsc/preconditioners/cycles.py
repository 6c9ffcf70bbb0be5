"""One Parareal iteration as a linear operator, on two time grids or, by recursion, on more.

Parareal is due to Lions, Maday and Turinici (2001). Its use on Newton's linear system, with ParaDIn for the
block solves, is ParaDIn-Parareal (arXiv:2506.10820).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from paradin_petsc.blocks.circulant import CirculantSolver
from paradin_petsc.blocks.coarsening import Coarsening
from paradin_petsc.blocks.forms import BlockSolver


@dataclass
class Cycle:
    """`fine` solves every block by itself; `coarse` solves the system with one level for each block."""

    fine: BlockSolver
    coarsening: Coarsening
    coarse: BlockSolver | Cycle
    fcf: bool

    def solve(self, residual: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._backward(residual) if transpose else self._forward(residual)

    def _jumps(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        """The residual that a fine solve leaves: what each block did not get from the one before."""
        system = self.fine.system
        return system.coupling(x, system.block_starts(self.fine.bounds), transpose)

    def _forward(self, residual: np.ndarray) -> np.ndarray:
        rhs = residual
        if self.fcf:
            residual = self._jumps(self.fine.solve(rhs), False)
            rhs = rhs + residual
        starts = self.coarse.solve(self.coarsening.restrict(residual))
        return self.fine.solve(self.coarsening.start_blocks(starts, rhs))

    def _backward(self, residual: np.ndarray) -> np.ndarray:
        relaxed = self.fine.solve(residual, True)
        coarse = self.coarse.solve(self.coarsening.start_blocks_transpose(relaxed), True)
        corrected = relaxed + self.coarsening.restrict_transpose(coarse)
        return relaxed + self.fine.solve(self._jumps(corrected, True), True) if self.fcf else corrected


Method = BlockSolver | Cycle | CirculantSolver


def grids_of(method: Method) -> list[BlockSolver | CirculantSolver]:
    """The solver of each time grid, finest first."""
    return [method.fine, *grids_of(method.coarse)] if isinstance(method, Cycle) else [method]
