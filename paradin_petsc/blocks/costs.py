"""Rough costs, in units of one triangular solve of a level. The controller chooses a PC by them."""

from __future__ import annotations

import math

SPARSE_FACTOR_SOLVES = 20.0  # a sparse LU on a 2-D grid
COMPLEX_COST = 2.0  # of an LU or a solve, over that of a real one
TRANSFORM_SOLVES = 1.0  # a level's part in the FFTs and their transposes


def parareal_sweep(levels: int, blocks: int, groups: int) -> float:
    """The solves that follow one another in one Parareal iteration."""
    return math.ceil(levels / min(blocks, groups)) + blocks


def circulant_cost(levels: int, groups: int, iterations: float) -> float:
    """Factoring the modes, and then the iterations."""
    modes = math.ceil(levels / 2 / groups)
    sweep = COMPLEX_COST * modes + TRANSFORM_SOLVES * math.ceil(levels / groups)
    return COMPLEX_COST * modes * SPARSE_FACTOR_SOLVES + iterations * sweep


def quickest_blocks(levels: int, groups: int) -> int:
    """The block count with the shortest Parareal iteration."""
    return min(levels, max(2, min(groups, round(math.sqrt(levels)))))
