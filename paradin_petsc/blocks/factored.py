"""The factored form: all levels factor at once, then one triangular solve follows another."""

from __future__ import annotations

from collections import Counter

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.in_lanes import FULL_ENOUGH
from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.parallel.layout import Segment


def _teams(segments: list[Segment], width: int) -> list[list[Segment]]:
    """The blocks that lie whole on this group go in lockstep, as many at a time as there are lanes."""
    whole = [segment for segment in segments if segment.opens and segment.closes]
    return [team for start in range(0, len(whole), width) if len(team := whole[start : start + width]) > 1]


def _in_step(team: list[Segment]) -> list[list[int]]:
    """The first level of each block, then the second of each that has one, and so on."""
    longest = max(len(segment.levels) for segment in team)
    return [[s.levels[step] for s in team if step < len(s.levels)] for step in range(longest)]


class FactoredSolver:
    """Solves each block of `bounds` by itself, with nothing coming in from the block before."""

    def __init__(self, system: Bidiagonal, bounds: np.ndarray, solvers: LevelSolvers) -> None:
        self.system, self.solvers = system, solvers
        self.segments = system.layout.segments(bounds)
        self.includes_memory = system.memory is not None and len(bounds) == 2
        self._teams = _teams(self.segments, solvers.kernel.width if solvers.kernel else 1)
        self._alone = [s for s in self.segments if not any(s in team for team in self._teams)]
        solvers.factor_all(system, self._abreast(solvers.kernel.width) if solvers.kernel else ())

    def _abreast(self, width: int) -> list[list[LevelMatrix]]:
        """The matrices that a team solves at once, where they differ and are enough to fill the lanes."""
        a, first, found = self.system.a, self.system.layout.levels.start, []
        blocks = Counter(m for segment in self.segments for m in {a[n - first] for n in segment.levels})
        for team in self._teams:
            for levels in _in_step(team):
                matrices = [a[n - first] for n in levels if blocks.pop(a[n - first], 0) == 1]
                found += [matrices] * (len(matrices) >= FULL_ENOUGH * width)
        return found

    def _in_lockstep(self, team: list[Segment], rhs: np.ndarray, x: np.ndarray, transpose: bool) -> None:
        system, first, steps = self.system, self.system.layout.levels.start, _in_step(team)
        for step, levels in list(enumerate(steps))[:: -1 if transpose else 1]:
            rows = [n - first for n in levels]
            right = rhs[rows]
            for row, i in zip(right, rows, strict=True):
                if transpose and step + 1 < len(steps) and first + i + 1 in steps[step + 1]:
                    row += system.b[i + 1].times(x[i + 1], True)
                elif step and not transpose:
                    row += system.b[i].times(x[i - 1])
            x[rows] = self.solvers.solve_many(
                [system.a[i] for i in rows], right, transpose, system.label, levels
            )

    @property
    def matrices(self) -> list[LevelMatrix]:
        return self.system.a

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._backward(rhs) if transpose else self._forward(rhs)

    def _forward(self, rhs: np.ndarray) -> np.ndarray:
        """x_n = A_n^-1 (r_n + what the levels before carry). `x` starts with `depth` rows for those."""
        system, layout = self.system, self.system.layout
        first, sends, depth = layout.levels.start, [], system.depth if self.includes_memory else 1
        x = np.zeros((depth + len(rhs), len(layout.rows)))
        # Last segment first: the next group waits for it, and only the first one has to wait itself.
        for segment in reversed(self._alone):
            part = x[segment.levels.start - first : depth + segment.levels.stop - first]
            if not segment.opens:
                layout.ranks.time.Recv(part[:depth], layout.owner(segment.levels.start - 1))
            for n in segment.levels:
                right = rhs[i := n - first]
                if n != segment.whole.start:
                    memory = system.memory[n] if system.memory and self.includes_memory else (1.0,)
                    right = right + system.b[i].carried(memory, x[i : depth + i])
                x[depth + i] = self.solvers.solve(system.a[i], right, False, system.label, n)
            if not segment.closes:
                sends.append(layout.send(part[-depth:], segment.levels.stop))
        for team in self._teams:
            self._in_lockstep(team, rhs, x[depth:], False)
        MPI.Request.Waitall(sends)
        return x[depth:]

    def _backward(self, rhs: np.ndarray) -> np.ndarray:
        """x_n = A_n^-T (r_n + B_(n+1)^T x_(n+1))"""
        system, layout = self.system, self.system.layout
        x, sends = np.empty_like(rhs), []
        for segment in self._alone:
            carried = np.zeros(len(layout.rows)) if segment.closes else layout.receive(segment.levels.stop)
            for n in reversed(segment.levels):
                i = n - layout.levels.start
                x[i] = self.solvers.solve(system.a[i], rhs[i] + carried, True, system.label, n)
                carried = system.b[i].times(x[i], transpose=True)
            if not segment.opens:
                sends.append(layout.send(carried, segment.levels.start - 1))
        for team in self._teams:
            self._in_lockstep(team, rhs, x, True)
        MPI.Request.Waitall(sends)
        return x

    def destroy(self) -> None:
        """The factors belong to the level matrices, which outlive this solver."""
