"""What -pc_paradin_form auto picks, and why."""

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import Solver

from paradin_petsc.blocks import conditioning, costs
from paradin_petsc.parallel.contexts import context_of

DIRECT = "-pc_type paradin -ksp_type preonly"


def test_products_pay_off_only_for_large_levels_on_many_groups():
    for size in (10, 100, 1000):
        assert costs.solves_to_repay_products(size, 16, 2) == np.inf
    assert costs.solves_to_repay_products(100, 32, 32) == np.inf
    solves = costs.solves_to_repay_products(1000, 32, 32)
    assert costs.product_cost(1000, 32, 32, solves) < costs.factored_cost(1000, 32, 32, solves)
    assert costs.product_cost(1000, 32, 32, solves / 2) > costs.factored_cost(1000, 32, 32, solves / 2)


@pytest.mark.parallel([5])
def test_auto_switches_to_products_once_they_pay_off(monkeypatch):
    monkeypatch.setattr(costs, "solves_to_repay_products", lambda *shape: 2)
    with Solver(matrices.varying(5, 6), DIRECT) as solver:
        for form in ("factored", "factored", "product", "product"):
            assert solver.error() < 1e-11
            assert f"{form} form: products of 5 levels" in solver.view
            assert "pay off after 2 solves" in solver.view


@pytest.fixture
def free_products(monkeypatch):
    """Small levels on few ranks then get products wherever those are possible."""
    monkeypatch.setattr(costs, "solves_to_repay_products", lambda *shape: 0)


@pytest.mark.parallel([5])
@pytest.mark.parametrize(
    "matrix, text, verdict",
    [
        (matrices.varying(5, 6), "", "product form: products of 5 levels"),
        (matrices.varying(5, 30), "", "factored form: the levels are sparse"),
        (matrices.finite_elements(5, 6), "", "factored form: products need an invertible diagonal"),
        (matrices.heat(5, 6, 100.0), "-pc_paradin_blocks 1", "factored form: products of 5 levels lose"),
        (matrices.varying(5, 6), "-pc_paradin_product_memory 1e-5", "factored form: .* not fit in memory"),
    ],
)
def test_auto_says_why(free_products, matrix, text, verdict):
    with Solver(matrix, f"{DIRECT} {text}") as solver:
        assert solver.error() < 1e-11
        assert all(part in solver.view for part in verdict.split(".*"))


@pytest.mark.parallel([5])
def test_auto_falls_back_when_the_estimate_was_too_hopeful(free_products):
    """Without diagonal dominance the estimate takes a step to be dissipative; this one is nearly singular."""
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    step = rotation @ np.diag([1e-4, 1, 1, 1, 1, 1]) @ rotation.T
    matrix = matrices.uniform(5, step, -sp.eye(6))
    with Solver(matrix, DIRECT) as solver:
        rhs = np.cos(np.arange(30))
        x = solver.solve(rhs)
        assert solver.reason > 0 and np.abs(matrix @ x - rhs).max() < 1e-13 * np.abs(x).max()
        assert "factored form: the product form has lost its accuracy" in solver.view


@pytest.mark.parametrize("tau", [1e-4, 1e-2, 1.0])
def test_the_estimate_bounds_the_condition_of_diffusion_closely(tau):
    matrix = matrices.heat(40, 20, tau)
    with Solver(matrix, DIRECT) as solver:
        solver.solve()
        estimate = conditioning.estimate(context_of(solver.ksp.pc).method.system)
    true = np.log10(np.linalg.cond(matrix[:20, :20].toarray()))
    assert true <= estimate.digits[5] <= true + 1.1
    assert np.ceil(40 / estimate.safe_blocks()) * true <= conditioning.SAFE_DIGITS
