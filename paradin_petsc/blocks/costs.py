"""Rough costs, in units of one triangular solve of a level. They choose between methods."""

from __future__ import annotations

import math

BLAS_SPEEDUP = 12.0  # flop rate of dense matrix products over that of a triangular solve
SPARSE_FACTOR_SOLVES = 20.0  # a sparse LU on a 2-D grid
EXPECTED_APPLIES = 10  # solves with one set-up: a few iterations on each of a few right-hand sides
CALL_FLOPS = 40_000  # what one solve or product costs in calls and messages, however small
FORMING_CALLS = 25  # calls that form one product and move it to its owner


def factored_cost(size: int, length: int, groups: int, applies: float = EXPECTED_APPLIES) -> float:
    """A block of `length` dense levels of `size` unknowns on `groups` time groups."""
    return math.ceil(length / groups) * size / 3 / BLAS_SPEEDUP + applies * length * _solve(size)


def product_cost(size: int, length: int, groups: int, applies: float = EXPECTED_APPLIES) -> float:
    owned, overhead = math.ceil(length / groups), _solve(size) - 1
    # Every group reads each factor once, and multiplies its own strip by it.
    forming = (length - 1) * (size / groups / BLAS_SPEEDUP + 1) + length * FORMING_CALLS * overhead
    set_up = owned * size / 3 / BLAS_SPEEDUP + forming
    # Each level solves, is checked with one product, and takes a strip of every right-hand side.
    return set_up + applies * (2 * owned * _solve(size) + (length - 1) * (1 / groups + overhead))


def _solve(size: int) -> float:
    return 1 + CALL_FLOPS / (2 * size * size)


def parareal_sweep(levels: int, blocks: int, groups: int) -> float:
    """The solves that follow one another in one Parareal iteration."""
    return math.ceil(levels / min(blocks, groups)) + blocks


def quickest_blocks(levels: int, groups: int) -> int:
    """The block count with the shortest Parareal iteration."""
    return min(levels, max(2, min(groups, round(math.sqrt(levels)))))
