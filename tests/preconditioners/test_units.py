"""The units of equations and unknowns change neither the levels that are found nor the answer."""

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import Solver, random_rhs
from scipy.sparse.linalg import spsolve

DIRECT = "-pc_type paradin -ksp_type preonly"
# As many iterations as blocks are exact, so no norm has to judge unknowns of different units.
FOUR_ITERATIONS = "-pc_paradin_blocks 4 -ksp_type richardson -ksp_norm_type none -ksp_max_it 4"


def one_way():
    """The first species feeds the second, and gets nothing back."""
    space = sp.kron(matrices.laplacian(6), np.diag([1, 0.1])) + sp.kron(sp.eye(6), [[1.0, 0], [-20.0, 0]])
    return matrices.uniform(12, sp.eye(12) + 0.02 * space, -sp.eye(12))


def stokes():
    """Some velocities meet no multiplier."""
    divergence = sp.kron(sp.eye(3), [[1.0, -2.0, 0, 0]])
    a = sp.bmat([[100 * matrices.mass(12) + matrices.stiffness(12), divergence.T], [divergence, None]])
    return matrices.uniform(12, a, sp.block_diag([-100 * matrices.mass(12), sp.csr_matrix((3, 3))]))


# The matrix, and the field of each unknown of a level.
SYSTEMS = {
    "two species": (matrices.two_species, [0, 1] * 6),
    "one way": (one_way, [0, 1] * 6),
    "Stokes": (stokes, [0] * 12 + [1] * 3),
    "Dirichlet rows": (matrices.dirichlet_rows, [1] + [0] * 8 + [2]),
    "initial condition": (matrices.initial_condition, [0] * 10),
    "graded": (matrices.graded, [0] * 10),
}


def check(name, text, seed):
    make, fields = SYSTEMS[name]
    matrix, random = sp.csr_matrix(make()), np.random.default_rng(seed)
    size = matrix.shape[0]
    units, by_field = (np.tile(10 ** random.uniform(-20, 20, 3)[fields], 12) for _ in range(2))
    rows = by_field if seed % 2 else 10 ** random.uniform(-20, 20, size)
    rhs = random_rhs(size, seed)
    with Solver(sp.diags(rows) @ matrix @ sp.diags(units), text) as solver:
        found = solver.solve(rows * rhs) * units
        assert solver.reason > 0 and "12 time levels" in solver.view, seed
        transposed = solver.solve(units * rhs, transpose=True) * rows
        assert solver.reason > 0, seed
    for x, expected in ((found, spsolve(matrix, rhs)), (transposed, spsolve(matrix.T.tocsr(), rhs))):
        assert np.abs(x - expected).max() < 1e-9 * np.abs(expected).max(), seed


SEEDS = pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 20), marks=pytest.mark.slow)])


@pytest.mark.slow
@SEEDS
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_factored_form(name, seeds):
    for seed in seeds:
        check(name, DIRECT, seed)
        check(name, f"-pc_type paradin_parareal {FOUR_ITERATIONS}", seed)
        check(name, f"-pc_type paradin_jacobi {FOUR_ITERATIONS}", seed)


@SEEDS
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", ["two species", "one way"])
def test_the_product_form(name, seeds):
    for seed in seeds:
        check(name, f"{DIRECT} -pc_paradin_form product", seed)


@SEEDS
@pytest.mark.parallel([3])
@pytest.mark.parametrize("name", SYSTEMS)
def test_levels_that_ranks_share(name, seeds):
    for seed in seeds:
        check(name, f"{DIRECT} -pc_paradin_space_ranks 3", seed)
