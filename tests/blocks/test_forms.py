"""What -pc_paradin_form auto picks, and why."""

import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import Solver

from paradin_petsc.blocks import conditioning, costs
from paradin_petsc.parallel.contexts import context_of

DIRECT = "-pc_type paradin -ksp_type preonly"

ON_MANY_RANKS = """
import numpy as np
import paradin_petsc
from petsc4py import PETSc

n, level = 400, PETSc.COMM_WORLD.rank
step = np.eye(n) + np.random.default_rng(level).random((n, n)) / (4 * n)
own = np.broadcast_to(level * n + np.arange(n), (n, n))
columns = np.column_stack([own[0] - n, own]).astype(PETSc.IntType)[:, level == 0 :]
values = np.column_stack([-np.ones(n), step])[:, level == 0 :]
starts = np.arange(n + 1, dtype=PETSc.IntType) * values.shape[1]
mat = PETSc.Mat().createAIJ(((n, None),) * 2, csr=(starts, columns.ravel(), values.ravel()))
mat.assemble()
exact, b = mat.createVecs()
exact.array[:] = np.cos(level + np.arange(n))
mat.mult(exact, b)
x, ksp = b.duplicate(), PETSc.KSP().create()
ksp.setOperators(mat)
ksp.setType("preonly")
ksp.pc.setType("paradin")
ksp.solve(b, x)
ksp.view()
assert (x - exact).norm() < 1e-11 * exact.norm()
"""


def test_auto_picks_products_for_dense_mild_levels_on_many_ranks(launch):
    assert costs.product_cost(400, 12, 12) < costs.factored_cost(400, 12, 12)
    done = launch([sys.executable, "-c", ON_MANY_RANKS], ranks=12, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
    assert "product form: products of 12 levels lose up to" in done.stdout


def test_products_never_win_on_two_groups():
    for size in (10, 100, 1000):
        assert costs.product_cost(size, 16, 2) > costs.factored_cost(size, 16, 2)


@pytest.fixture
def free_calls(monkeypatch):
    """Small levels then cost what large ones do."""
    monkeypatch.setattr(costs, "CALL_FLOPS", 0)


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
def test_auto_says_why(free_calls, matrix, text, verdict):
    with Solver(matrix, f"{DIRECT} {text}") as solver:
        assert solver.error() < 1e-11
        assert all(part in solver.view for part in verdict.split(".*"))


@pytest.mark.parallel([5])
def test_auto_falls_back_when_the_estimate_was_too_hopeful(free_calls):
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
