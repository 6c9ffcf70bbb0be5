"""A direct solve that keeps no factors, for a system that may be solved only once.

Writing the factors of all levels to fresh memory can cost more than finding them. So the levels are dealt to
the groups in rounds of one batch each, and every round factors into the memory of the one before.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.factored import FactoredSolver
from paradin_petsc.blocks.level import LevelMatrix, LevelStore
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.blocks.patterns import by_pattern
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.parallel.layout import Layout, deal_levels

FEWEST_ENTRIES = 500_000  # of a rank's levels: the factors of fewer take too little memory to matter


def may_stream(system: Bidiagonal, solvers: LevelSolvers) -> bool:
    """Whether each group has several batches of different levels, with no factors yet. Collective."""
    distinct = [a for a in set(system.a) if solvers.suits_kernel(a) and not a.factors]
    batch = solvers.kernel.width if solvers.kernel else 0
    many = (
        len(distinct) > max(batch, len(system.a) / 2) and sum(a.entries for a in distinct) >= FEWEST_ENTRIES
    )
    return bool(system.layout.ranks.world.allreduce(many, MPI.LAND))


class StreamingSolver:
    """Factors nothing before it is asked to solve, and keeps the factors unless `once` is set.

    `stores` hold the A_n and B_n of a round.
    """

    def __init__(self, system: Bidiagonal, solvers: LevelSolvers, stores: list[LevelStore]) -> None:
        self.system, self._solvers, self._stores = system, solvers, stores
        self.once = False
        self._streamed = False
        self._kept: FactoredSolver | None = None
        self.matrices: list[LevelMatrix] = system.a

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self.once and not (self._streamed or self._kept):
            self._streamed = True
            return self._stream(rhs.copy(), transpose)
        self.matrices, bounds = self.system.a, np.array([0, self.system.layout.count])
        self._kept = self._kept or FactoredSolver(self.system, bounds, self._solvers)
        return self._kept.solve(rhs, transpose)

    def _stream(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        """`x` has the right-hand sides, which give way to the solution."""
        layout, kernel = self.system.layout, self._solvers.kernel
        assert kernel is not None
        with self._solvers.faults.at(self.system.label, layout.levels.start):
            patterns = by_pattern(kernel, [a.csr for a in self.system.a])  # they live while we hold them
        self._solvers.faults.agree()
        batch = kernel.width if any(pattern.fits_lanes for pattern in patterns) else 1
        length = layout.ranks.groups * layout.ranks.world.allreduce(batch, MPI.MAX)
        for start in range(0, layout.count, length)[:: -1 if transpose else 1]:
            stop = min(start + length, layout.count)
            if 0 < (later := stop if transpose else start) < layout.count:
                self._carry(x, later, transpose)
            self._solve_round(x, start, stop, transpose)
        return x

    def _carry(self, x: np.ndarray, later: int, transpose: bool) -> None:
        """Couple the level `later` with the one before it, of which one is solved and the other is next."""
        layout = self.system.layout
        first, (solved, coming) = layout.levels.start, (later, later - 1) if transpose else (later - 1, later)
        if solved in layout.levels:
            values = (
                self.system.b[later - first].times(x[solved - first], True)
                if transpose
                else x[solved - first]
            )
            if coming not in layout.levels:
                layout.send(values, coming).Wait()
        elif coming in layout.levels:
            values = layout.receive(solved)
        if coming in layout.levels:
            x[coming - first] += values if transpose else self.system.b[later - first].times(values)

    def _solve_round(self, x: np.ndarray, start: int, stop: int, transpose: bool) -> None:
        system, layout = self.system, self.system.layout
        held, dealt = (
            Layout(layout.ranks, np.concatenate([np.full(start, -1), owners]), layout.row_bounds)
            for owners in (layout.owners[start:stop], deal_levels(stop - start, layout.ranks.groups))
        )
        mine = [n - layout.levels.start for n in held.levels]
        parts = held.handed_to(dealt, [(system.a[i].csr, system.b[i].csr, x[i]) for i in mine])
        a, b = (store.load(part[i] for part in parts) for i, store in enumerate(self._stores))
        solver = FactoredSolver(Bidiagonal(dealt, a, b, system.label), np.array([start, stop]), self._solvers)
        solved = solver.solve(np.reshape([part[2] for part in parts], dealt.shape), transpose)
        for i, values in zip(mine, dealt.handed_to(held, list(solved)), strict=True):
            x[i] = values
        self.matrices = a or self.matrices

    def destroy(self) -> None:
        """The factors belong to the level matrices, which outlive this solver."""
