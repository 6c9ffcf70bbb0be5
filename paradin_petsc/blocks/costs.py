"""Rough costs, in units of one triangular solve of a level. They choose between methods."""

from __future__ import annotations

import math

# `scripts/benchmark crossover` measures most of these.
BLAS_SPEEDUP = 3.3  # flop rate of dense products and LU over that of a triangular solve
SPARSE_FACTOR_SOLVES = 20.0  # a sparse LU on a 2-D grid
COMPLEX_COST = 2.0  # of an LU or a solve, over that of a real one
TRANSFORM_SOLVES = 1.0  # a level's part in the FFTs and their transposes
CALL_FLOPS = 170_000  # what one solve or product costs in calls and messages, however small
FORMING_SOLVES = 56.0  # converting and moving one factor and its product
PASSES = 2  # of a product solve: one, and a step of refinement


def factored_cost(size: int, length: int, groups: int, solves: float) -> float:
    """Setting up a block of `length` dense levels of `size` unknowns on `groups` time groups, and solving."""
    return math.ceil(length / groups) * size / 3 / BLAS_SPEEDUP + solves * length * _solve(size)


def product_cost(size: int, length: int, groups: int, solves: float) -> float:
    owned, call = math.ceil(length / groups), _solve(size) - 1
    forming = (length - 1) * size / groups / BLAS_SPEEDUP + length * FORMING_SOLVES * _solve(size)
    # Each level solves, is checked with one product, and takes a strip of every right-hand side.
    one_pass = 2 * owned * _solve(size) + (length - 1) * (1 / groups + 2 * call)
    return factored_cost(size, length, groups, 0) + forming + solves * PASSES * one_pass


def solves_to_repay_products(size: int, length: int, groups: int) -> float:
    """After this many solves, quicker ones have made up for forming the products. It may be infinite."""
    factored, product = (
        cost(size, length, groups, 1) - cost(size, length, groups, 0)
        for cost in (factored_cost, product_cost)
    )
    return product_cost(size, length, groups, 0) / (factored - product) if product < factored else math.inf


def _solve(size: int) -> float:
    return 1 + CALL_FLOPS / (2 * size * size)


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
