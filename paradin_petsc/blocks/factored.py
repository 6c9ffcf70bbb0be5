"""The factored form: all levels factor at once, then one triangular solve follows another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.blocks.sweep import carried, forward_sweep
from paradin_petsc.blocks.system import Bidiagonal


@dataclass(slots=True)
class _Row:
    solver: FactoredSolver
    level: int
    rhs: np.ndarray
    opens_block: bool

    def right_side(self, earlier: np.ndarray) -> np.ndarray:
        if self.opens_block:
            return self.rhs
        system = self.solver.system
        memory = system.memory[self.level] if system.memory and self.solver.includes_memory else (1.0,)
        return self.rhs + carried(system.b[self.level - system.layout.levels.start], memory, earlier)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        system = self.solver.system
        a = system.a[self.level - system.layout.levels.start]
        return self.solver.solvers.solve(a, rhs, False, system.label, self.level)


class FactoredSolver:
    """Solves each block of `bounds` by itself, with nothing coming in from the block before."""

    def __init__(self, system: Bidiagonal, bounds: np.ndarray, solvers: LevelSolvers) -> None:
        self.system, self.solvers = system, solvers
        self.segments = system.layout.segments(bounds)
        self.includes_memory = system.memory is not None and len(bounds) == 2
        solvers.factor_all(system)

    @property
    def matrices(self) -> list[LevelMatrix]:
        return self.system.a

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._backward(rhs) if transpose else self._forward(rhs)

    def _forward(self, rhs: np.ndarray) -> np.ndarray:
        layout, depth = self.system.layout, self.system.depth if self.includes_memory else 1
        first, sends = layout.levels.start, []
        x = np.zeros((depth + len(rhs), len(layout.rows)))
        # Last segment first: the next group waits for it, and only the first one has to wait itself.
        for segment in reversed(self.segments):
            part = x[segment.levels.start - first : depth + segment.levels.stop - first]
            if not segment.opens:
                layout.ranks.time.Recv(part[:depth], layout.owner(segment.levels.start - 1))
            forward_sweep(
                [_Row(self, n, rhs[n - first], n == segment.whole.start) for n in segment.levels], part
            )
            if not segment.closes:
                sends.append(layout.send(part[-depth:], segment.levels.stop))
        MPI.Request.Waitall(sends)
        return x[depth:]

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
