"""The factored form: all levels factor at once, then one triangular solve follows another."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.blocks.system import Bidiagonal


class FactoredSolver:
    """Solves each block of `bounds` by itself, with nothing coming in from the block before."""

    def __init__(self, system: Bidiagonal, bounds: np.ndarray, solvers: LevelSolvers) -> None:
        self.system, self.solvers = system, solvers
        self.segments = system.layout.segments(bounds)
        self.includes_momentum = system.momentum is not None and len(bounds) == 2
        solvers.factor_all(system)

    @property
    def matrices(self) -> list[LevelMatrix]:
        return self.system.a

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._backward(rhs) if transpose else self._forward(rhs)

    def _forward(self, rhs: np.ndarray) -> np.ndarray:
        """x_n = A_n^-1 (r_n + B_n x_(n-1))"""
        system, layout = self.system, self.system.layout
        if self.includes_momentum:
            return self._forward_with_momentum(rhs)
        x, sends = np.empty_like(rhs), []
        # Last segment first: the next group waits for it, and only the first one has to wait itself.
        for segment in reversed(self.segments):
            earlier = None if segment.opens else layout.receive(segment.levels.start - 1)
            for n in segment.levels:
                i = n - layout.levels.start
                r = rhs[i] if earlier is None else rhs[i] + system.b[i].times(earlier)
                x[i] = self.solvers.solve(system.a[i], r, False, system.label, n)
                earlier = x[i]
            if not segment.closes:
                sends.append(layout.send(x[i], segment.levels.stop))
        MPI.Request.Waitall(sends)
        return x

    def _forward_with_momentum(self, rhs: np.ndarray) -> np.ndarray:
        """x_n = A_n^-1 (r_n + B_n (x_(n-1) + momentum_n (x_(n-1) - x_(n-2))))"""
        system, layout = self.system, self.system.layout
        assert system.momentum is not None
        x, mine, width = np.empty_like(rhs), layout.levels, 2 * len(layout.rows)
        waits = bool(mine) and mine.start > 0
        older, earlier = (layout.receive(mine.start - 1, width) if waits else np.zeros(width)).reshape(2, -1)
        for i, n in enumerate(mine):
            r = rhs[i] + system.b[i].times(earlier + system.momentum[n] * (earlier - older))
            x[i] = self.solvers.solve(system.a[i], r, False, system.label, n)
            older, earlier = earlier, x[i]
        if mine and mine.stop < layout.count:
            layout.send(np.concatenate([older, earlier]), mine.stop).Wait()
        return x

    def _backward(self, rhs: np.ndarray) -> np.ndarray:
        """x_n = A_n^-T (r_n + B_(n+1)^T x_(n+1))"""
        system, layout = self.system, self.system.layout
        x, sends = np.empty_like(rhs), []
        for segment in self.segments:
            carried = np.zeros(len(layout.rows)) if segment.closes else layout.receive(segment.levels.stop)
            for n in reversed(segment.levels):
                i = n - layout.levels.start
                x[i] = self.solvers.solve(system.a[i], rhs[i] + carried, True, system.label, n)
                carried = system.b[i].times(x[i], transpose=True)
            if not segment.opens:
                sends.append(layout.send(carried, segment.levels.start - 1))
        MPI.Request.Waitall(sends)
        return x

    def destroy(self) -> None:
        """The factors belong to the level matrices, which outlive this solver."""
