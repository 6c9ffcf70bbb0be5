"""The LU that pivots, on matrices that are hard to scale."""

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from blocks.scaled_matrices import KINDS, drift, ladder, units, with_negligible_entries
from linear_solves import Solver

from paradin_petsc.blocks import checked_lu
from paradin_petsc.blocks.checked_lu import CheckedLU


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("negligible, unlike_units", [(True, False), (False, True), (True, True)])
def test_neither_negligible_entries_nor_units_change_the_solution(kind, negligible, unlike_units):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        level = kind(rng, int(rng.integers(8, 120)))
        if negligible:
            level = with_negligible_entries(rng, level)
        size = len(level)
        rows, columns = (units(rng, size) if unlike_units else np.ones(size) for _ in range(2))
        lu = CheckedLU(sp.csr_matrix(rows[:, None] * level * columns))
        for rhs in (rng.normal(size=size), np.eye(size)[size // 2], np.zeros(size)):
            for found, right in (
                (lu.solve(rows * rhs) * columns, np.linalg.solve(level, rhs)),
                (lu.solve(columns * rhs, transpose=True) * rows, np.linalg.solve(level.T, rhs)),
            ):
                np.testing.assert_allclose(found, right, rtol=0, atol=1e-10 * abs(right).max())


@pytest.mark.parametrize("kind", KINDS)
def test_no_scaling_makes_a_singular_matrix_regular(kind):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        level = kind(rng, int(rng.integers(8, 120)))
        size = len(level)
        first, *others = rng.permutation(size)[: 1 + seed % 4]
        level[first] = rng.normal(size=len(others)) @ level[others]
        assert CheckedLU(sp.csr_matrix(units(rng, size)[:, None] * level * units(rng, size))).is_singular


def test_a_solution_may_decay_to_nothing():
    line = sp.diags([-1, 4.0, -1], [-1, 0, 1], (3000, 3000), "csr")
    found = CheckedLU(line[::-1]).solve(np.eye(1, 3000, 2999)[0])
    np.testing.assert_allclose(found, (2 - 3**0.5) ** np.arange(1.0, 3001), rtol=1e-9, atol=1e-30)


def test_factors_that_do_not_solve_give_no_answer(monkeypatch):
    lu = CheckedLU(sp.csr_matrix(ladder(np.random.default_rng(0), 9)))
    monkeypatch.setattr(checked_lu._ScaledLU, "solve", lambda self, rhs, transpose: 0.1 * rhs)
    assert np.isnan(lu.solve(np.ones(10))).all()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", [ladder, drift])
def test_levels_with_negligible_entries_are_solved(kind):
    level = kind(np.random.default_rng(1), 50) + 1e-20 * np.eye(51, k=-2)
    step = sp.block_diag([sp.csr_matrix(level), [[0, 1], [1, 0]]] * 10, "csr")  # which only pivoting solves
    whole = matrices.uniform(4, step, -0.1 * sp.eye(step.shape[0]))
    with Solver(whole, "-pc_type paradin -ksp_type preonly -pc_paradin_time_levels 4") as solver:
        assert solver.error() < 1e-11 and solver.error(transpose=True) < 1e-11
