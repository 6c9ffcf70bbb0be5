"""The forward sweep through the levels of a block, and what each level carries to the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from paradin_petsc.blocks.level import LevelMatrix


class Link(Protocol):
    """Stands for one level's row of the all-at-once system."""

    def right_side(self, earlier: np.ndarray) -> np.ndarray:
        """It is given the solution on the levels before, a row for each, the latest last."""

    def solve(self, rhs: np.ndarray) -> np.ndarray: ...


def carried(b: LevelMatrix, memory: Sequence[float], earlier: np.ndarray) -> np.ndarray:
    """B_n (memory[0] x_(n-1) + memory[1] x_(n-2) + ...)"""
    return b.times(earlier[-1] if len(memory) == 1 else np.dot(memory[::-1], earlier[-len(memory) :]))


def forward_sweep(links: Sequence[Link], x: np.ndarray) -> None:
    """x_n = A_n^-1 (r_n + what is carried). `x` has rows for some levels before `links`, then for them."""
    depth = len(x) - len(links)
    for i, link in enumerate(links):
        x[depth + i] = link.solve(link.right_side(x[i : depth + i]))
