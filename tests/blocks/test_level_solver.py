"""Any PETSc solver on a level, on one rank or several."""

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import Solver
from petsc4py import PETSc

from paradin_petsc.blocks import level_solver

SPACE = sp.kronsum(matrices.laplacian(8), matrices.laplacian(8))
HEAT = matrices.uniform(6, sp.eye(64) + 0.01 * SPACE, -sp.eye(64))


@pytest.mark.parallel([4])
@pytest.mark.parametrize("space", [2, 4])
@pytest.mark.parametrize(
    "solver_options, shown",
    [
        ("", "type: preonly"),
        ("pc_type lu -paradin_fine_pc_factor_mat_solver_type mumps", "mumps"),
        ("pc_type gamg", "type: gamg"),
        ("pc_type hypre", "type: hypre"),
        ("pc_type bjacobi -paradin_fine_ksp_type cg -paradin_fine_ksp_rtol 1e-2", "type: cg"),
    ],
)
def test_parallel_level_solvers(space, solver_options, shown):
    for package in ("mumps", "hypre"):
        if package in solver_options and not PETSc.Sys.hasExternalPackage(package):
            pytest.skip(f"this PETSc has no {package}")
    text = f"-pc_type paradin_parareal -ksp_type fgmres -pc_paradin_space_ranks {space}"
    with Solver(HEAT, text + (solver_options and f" -paradin_fine_{solver_options}")) as solver:
        assert solver.error() < 1e-10
        assert f"{4 // space} time groups of {space} space ranks" in solver.view and shown in solver.view


@pytest.mark.parallel([4])
@pytest.mark.parametrize("packages", [True, False])
@pytest.mark.parametrize("make", [matrices.varying, matrices.saddle_point, matrices.dirichlet_rows])
def test_the_default_on_space_ranks_needs_no_parallel_lu(make, packages, monkeypatch):
    if not packages:
        monkeypatch.setattr(level_solver, "parallel_lu", lambda: None)
    with Solver(make(), "-pc_type paradin -ksp_type preonly -pc_paradin_space_ranks 2") as solver:
        assert solver.error() < 1e-11 and solver.error(transpose=True) < 1e-11


@pytest.mark.parametrize("pc", ["ilu", "gamg", "sor", "cholesky", "lu", "svd"])
def test_a_preconditioner_named_alone_solves_even_a_small_full_level(pc):
    text = f"-pc_type paradin -ksp_type preonly -paradin_fine_pc_type {pc}"
    with Solver(matrices.heat(6, 5), text) as solver:
        assert solver.error() < 1e-10 and f"type: {pc}" in solver.view


@pytest.mark.parallel([1, 3])
def test_fine_and_coarse_solvers_have_their_own_prefixes():
    text = (
        "-pc_type paradin_parareal -ksp_type fgmres -paradin_fine_pc_type ilu -paradin_fine_ksp_max_it 2 "
        "-paradin_coarse_pc_type jacobi -paradin_coarse_ksp_type cg"
    )
    with Solver(HEAT, text) as solver:
        assert solver.error() < 1e-10
        fine, coarse = solver.view.split("coarse grid:")
        assert "type: ilu" in fine and "type: cg" in coarse


def test_a_tiny_pivot_behind_a_healthy_diagonal():
    """Every 2 x 2 minor on the diagonal is all but singular, and the level is well conditioned."""
    block = np.array([[1, 1, 1], [1, 1 + 1e-12, -1], [1, -1, 1 + 1e-12]]) * 1e3
    block[1, 2], block[2, 1], block[0, 2], block[2, 0] = 3e3, 1e3 / 3, 7e3, 1e3 / 7
    step = sp.kron(sp.eye(8), block, format="csr")
    assert np.linalg.cond(block) < 1e3
    with Solver(matrices.uniform(3, step, -sp.eye(24)), "-pc_type paradin -ksp_type preonly") as solver:
        assert solver.error() < 1e-11
