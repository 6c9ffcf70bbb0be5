"""The all-at-once system of one window of time levels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.parallel.layout import Layout


@dataclass
class Bidiagonal:
    """A_n x_n - B_n x_(n-1) = r_n. `a` and `b` hold the local levels; B_0 couples to nothing.

    A multistep scheme has memory[n][0] x_(n-1) + memory[n][1] x_(n-2) + ... in place of x_(n-1). Only `times`
    and the exact factored solve include that; the other solvers leave it to the Krylov method.
    `corner` times the last levels come before the first. Only the circulant solver includes that.
    """

    layout: Layout
    a: list[LevelMatrix]
    b: list[LevelMatrix]
    label: str = "time level"
    memory: list[tuple[float, ...]] | None = None
    corner: float = 0.0

    @cached_property
    def depth(self) -> int:
        return max(map(len, self.memory or [(1,)]))

    def _remembered(self, x: np.ndarray, by: int) -> np.ndarray:
        """The weighted sum of the levels before each or, for by = -1, its transpose."""
        layout = self.layout
        if self.memory is None:
            return layout.shifted(x, by)
        weights = np.zeros((self.depth, len(x), 1))
        for i, n in enumerate(layout.levels):
            weights[: len(self.memory[n]), i, 0] = self.memory[n]
        total = np.zeros_like(x)
        for weight in weights[::by]:
            if by == 1:
                x = layout.shifted(x, 1)
                total += weight * x
            else:
                total = layout.shifted(total + weight * x, -1)
        return total

    def times(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The product of the whole matrix, or of its transpose, with x."""
        if transpose:
            coupled = np.reshape([b.times(level, True) for b, level in zip(self.b, x, strict=True)], x.shape)
        result = self._remembered(coupled, -1) if transpose else self._remembered(x, 1)
        for a, b, level, row in zip(self.a, self.b, x, result, strict=True):
            np.subtract(a.times(level, transpose), row if transpose else b.times(row), out=row)
        return result

    def coupling(self, x: np.ndarray, levels: np.ndarray, transpose: bool = False) -> np.ndarray:
        """B_n x_(n-1) on the local levels in the mask `levels`, zero on the rest; or its transpose."""
        result = np.zeros_like(x)
        source = x if transpose else self.layout.shifted(x, 1)
        for i in np.flatnonzero(levels):
            result[i] = self.b[i].times(source[i], transpose)
        return self.layout.shifted(result, -1) if transpose else result

    def block_starts(self, bounds: np.ndarray) -> np.ndarray:
        """A mask of the local levels that open a block."""
        starts = set(bounds.tolist())
        return np.array([level in starts for level in self.layout.levels], dtype=bool)

    @cached_property
    def row_scales(self) -> list[np.ndarray]:
        """The size of each row of B_n. Dividing by it puts all levels on one scale.

        An algebraic row has none, and uses its row of A_n. Level 0 infers its scale from level 1,
        unless it only states the initial condition. Levels that share their matrices share one array.
        """
        layout = self.layout

        def of_a(a: LevelMatrix) -> np.ndarray:
            return np.where(a.row_norms == 0, 1, a.row_norms)

        pairs = list(zip(self.a, self.b, strict=True))
        found = {(a, b): np.where(b.row_norms > 0, b.row_norms, of_a(a)) for a, b in set(pairs)}
        scales, ratio = [found[pair] for pair in pairs], np.ones(len(layout.rows))
        if 1 in layout.levels:
            ratio = scales[1 - layout.levels.start] / of_a(self.a[1 - layout.levels.start])
            if 0 not in layout.levels:
                layout.send(ratio, 0).Wait()
        if 0 in layout.levels:
            a, b = pairs[0]
            ratio = layout.receive(1) if layout.levels.stop == 1 < layout.count else ratio
            identity = (of_a(a) == 1) & (a.diagonal == 1)
            scales[0] = np.where((b.row_norms > 0) | identity, scales[0], ratio * of_a(a))
        return scales
