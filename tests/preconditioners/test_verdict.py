"""The check of the true residual, and the notice of a tiny alpha."""

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import WORLD, Solver, distance, random_rhs

from paradin_petsc.preconditioners import verdict


def insulated(cells, seed):
    """Diffusion with no flux through the ends: its rows and its columns add up to zero."""
    differences = sp.diags([-1.0, 1.0], [0, 1], (cells - 1, cells))
    return differences.T @ sp.diags(1 + np.random.default_rng(seed).random(cells - 1)) @ differences


def conserving_cycle(levels=12, cells=9):
    blocks = [sp.eye(cells) + 3 * insulated(cells, level) for level in range(levels)]
    return sp.block_diag(blocks) - sp.kron(np.roll(np.eye(levels), 1, 0), sp.eye(cells))


@pytest.mark.parametrize("pc", ["paradin", "paradin_jacobi", "paradin_parareal", "paradin_circulant"])
@pytest.mark.parametrize("stop", ["-ksp_rtol 1e-9", "-ksp_rtol 0 -ksp_atol 1e-8"])
@pytest.mark.parametrize("method", ["gmres", "fgmres", "bcgs"])
@pytest.mark.parallel([1, 3])
def test_a_system_without_a_solution_never_converges(pc, stop, method):
    """No x changes the residual's mean."""
    matrix = conserving_cycle()
    with Solver(matrix, f"-pc_type {pc} -ksp_type {method} {stop} -ksp_max_it 60") as solver:
        for seed, mean in enumerate([1, 1e-2, 1e-4]):
            rhs = random_rhs(matrix.shape[0], seed)
            solver.solve(rhs - rhs.mean() + mean, transpose=seed == 1 and method != "bcgs")
            assert solver.reason < 0, mean


@pytest.mark.parallel([1, 3])
def test_a_huge_solution_of_a_singular_system_is_named(capfd):
    with Solver(conserving_cycle(), "-pc_type paradin_jacobi -ksp_initial_guess_nonzero") as solver:
        solver.ksp.setConvergenceTest(lambda ksp, iteration, norm: ksp.ConvergedReason.CONVERGED_RTOL)
        x, b = solver.mat.createVecs()
        x.set(1e15)
        b.set(1)
        solver.ksp.solve(b, x)
        x.destroy()
        b.destroy()
        assert solver.reason < 0
    assert ("The matrix is singular" in capfd.readouterr().err) == (WORLD.rank == 0)


@pytest.mark.parametrize("method", ["preonly", "gmres"])
@pytest.mark.parallel([1, 3])
def test_a_solution_that_really_is_huge_passes(method):
    """It grows by 1e18, so its round-off is far larger than the right-hand side."""
    levels, factor = 40, 2.9
    rhs = np.eye(1, 2 * levels)[0] + np.eye(1, 2 * levels, 1)[0]
    matrix = matrices.uniform(levels, sp.eye(2) / factor, -sp.eye(2))
    with Solver(matrix, f"-pc_type paradin -ksp_type {method} -ksp_rtol 1e-10") as solver:
        found = solver.solve(rhs)
        assert solver.reason > 0
    assert distance(found, np.repeat(factor ** np.arange(1, levels + 1), 2)) < 1e-12


@pytest.mark.parallel([1, 3])
def test_an_ill_conditioned_system_passes_with_the_digits_that_it_has():
    """The constant is the exact solution of a level whose condition number is about 1e10."""
    cells, levels = 8, 6
    stiffness = sp.diags([-1.0, 1.0], [0, 1], (cells - 1, cells))
    matrix = matrices.uniform(levels, sp.eye(cells) + 3e9 * stiffness.T @ stiffness, -sp.eye(cells))
    with Solver(matrix, "-pc_type paradin -ksp_type preonly -ksp_rtol 1e-13") as solver:
        found = solver.solve(np.full(cells * levels, 0.7))
        assert solver.reason > 0
    assert distance(found, np.repeat(0.7 * np.arange(1, levels + 1), cells)) < 1e-5


@pytest.mark.parametrize("method", ["gmres", "fgmres", "richardson", "preonly"])
@pytest.mark.parametrize("alpha, named", [(1e-3, False), (1e-11, True), (1e-18, True), (1e-200, True)])
@pytest.mark.parallel([1, 3])
def test_a_tiny_alpha_is_named(method, alpha, named, capfd, monkeypatch):
    monkeypatch.setattr(verdict, "_told_of_alpha", set())
    text = f"-own_pc_type paradin_circulant -own_pc_paradin_alpha {alpha} -own_ksp_type {method}"
    with Solver(matrices.heat(), f"{text} -own_ksp_rtol 1e-10 -own_ksp_max_it 40", prefix="own_") as solver:
        solver.solve()
    assert capfd.readouterr().err.count("-own_pc_paradin_alpha") == named * (WORLD.rank == 0)
