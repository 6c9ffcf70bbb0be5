"""-pc_type paradin_circulant on a program's own matrix."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as tm
from linear_solves import PC_FAILED, WORLD, Solver, distance, random_cuts, random_rhs, refused, to_mat

CIRCULANT = "-pc_type paradin_circulant -ksp_type gmres"
ACCURATE = f"{CIRCULANT} -ksp_rtol 1e-11"


def crank_nicolson(levels, mass, operator, tau=0.01):
    return tm.uniform(levels, mass + tau / 2 * operator, tau / 2 * operator - mass)


def centred(n):
    return sp.diags([1.0, -1.0, 1.0, -1.0], [1 - n, -1, 1, n - 1], (n, n)) * n / 2


def advection(levels, n=31):
    return crank_nicolson(levels, sp.eye(n), centred(n))


def wave(levels, n=15):
    m, k = tm.mass(n), tm.stiffness(n)
    return crank_nicolson(levels, sp.block_diag([m, m]), sp.bmat([[None, -m], [k, None]]))


def schroedinger(levels, n=15):
    h = tm.laplacian(n) + sp.diags(100 * np.linspace(-1, 1, n) ** 2)
    return crank_nicolson(levels, sp.eye(2 * n), sp.bmat([[None, -h], [h, None]]))


def with_corner(matrix, levels, weight=1.0):
    n = matrix.shape[0] // levels
    return sp.csr_matrix(matrix + weight * sp.kron(sp.eye(levels, k=levels - 1), matrix[n : 2 * n, :n]))


def periodic_heat(levels, n=31):
    return with_corner(tm.finite_elements(levels, n, 0.1 / levels), levels)


PROBLEMS = [advection, wave, schroedinger, periodic_heat]


def assert_few_iterations(matrix, text=""):
    with Solver(matrix, f"{CIRCULANT} -ksp_rtol 1e-8 {text}") as solver:
        assert solver.error() < 1e-7
        assert solver.iterations <= 6


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize(
    "levels", [16, pytest.param(97, marks=pytest.mark.slow), pytest.param(480, marks=pytest.mark.slow)]
)
def test_waves_and_transport_take_few_iterations(levels):
    for problem in PROBLEMS:
        assert_few_iterations(problem(levels))


@pytest.mark.parallel(4)
@pytest.mark.parametrize(
    "levels", [16, pytest.param(97, marks=pytest.mark.slow), pytest.param(480, marks=pytest.mark.slow)]
)
def test_time_groups_by_space_ranks(levels):
    for problem in PROBLEMS:
        assert_few_iterations(problem(levels), "-pc_paradin_space_ranks 2")


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("transpose", [False, True])
def test_one_application_inverts_the_matrix_with_a_corner(transpose):
    for levels in (2, 3, 4, 7):
        matrix = wave(levels, 4)
        tied, rhs = with_corner(matrix, levels, -0.1).toarray(), random_rhs(matrix.shape[0])
        text = f"{CIRCULANT} -pc_paradin_alpha 0.1 -pc_paradin_time_levels {levels}"
        with Solver(matrix, text, to_mat(matrix, random_cuts(matrix.shape[0], levels))) as solver:
            expected = np.linalg.solve(tied.T if transpose else tied, rhs)
            assert distance(solver.apply(rhs, transpose), expected) < 1e-12


@pytest.mark.parallel([1, 3])
def test_a_corner_makes_it_exact():
    for levels, weight in ((7, 1.0), (8, 1.0), (8, -1.0), (7, 0.5)):
        with Solver(with_corner(tm.heat(levels), levels, weight), f"{CIRCULANT} -ksp_type preonly") as solver:
            assert solver.error() < 1e-11
            assert f"periodic, with a corner of {weight:g}" in solver.view


@pytest.mark.parallel([1, 3])
def test_matrices_that_do_not_change_in_time():
    scaled = sp.diags(np.repeat(np.geomspace(1, 1e6, 12), 10)) @ tm.heat()
    starting = tm.bdf2().tolil()
    starting[:10, :10] = tm.heat()[:10, :10]
    builders = (
        tm.bdf2,
        tm.wave,
        tm.initial_condition,
        tm.saddle_point,
        tm.dirichlet_rows,
        tm.scalar,
        tm.explicit,
    )
    for matrix in (scaled, starting, *(build() for build in builders)):
        with Solver(matrix, ACCURATE) as solver:
            for transpose in (False, True):
                assert solver.error(transpose) < 1e-9
                assert solver.iterations <= 4


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", tm.BIDIAGONAL)
def test_any_matrix_is_solved(name):
    with Solver(tm.BIDIAGONAL[name](), f"{ACCURATE} -ksp_type fgmres -ksp_gmres_restart 200") as solver:
        assert solver.error() < 1e-8


@pytest.mark.parallel([1, 2])
def test_factors_are_kept_until_the_mean_moves():
    with Solver(tm.varying(), ACCURATE) as solver:
        assert solver.error() < 1e-9
        for strength, factors in ((0.301, "kept"), (0.6, "new")):
            solver.change(tm.varying(strength=strength))
            assert solver.error() < 1e-9
            assert f"7 Fourier modes, whose factors are {factors}" in solver.view


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["lu", "pbjacobi", "gamg"])
def test_any_solver_for_the_modes(kind):
    space_ranks = 1 if kind == "lu" else WORLD.size  # not every PETSc has a parallel LU
    text = f"{ACCURATE} -paradin_mode_pc_type {kind} -pc_paradin_space_ranks {space_ranks}"
    with Solver(tm.heat(5, 30, 0.001), text) as solver:
        assert solver.error() < 1e-9
        assert solver.iterations <= 4
        assert f"type: {kind}" in solver.view.split("(paradin_mode_)", 1)[1]


@pytest.mark.parallel([1, 3])
def test_a_singular_mode_is_a_failure_with_its_cause(capfd):
    growing = tm.uniform(3, -0.5 * sp.eye(4), -sp.eye(4))  # its third mode has the shift -0.125 ** (1 / 3)
    conserving = with_corner(advection(12), 12)
    for matrix, cause in ((growing, "Another -pc_paradin_alpha"), (conserving, "no unique solution")):
        with Solver(matrix, f"{CIRCULANT} -pc_paradin_alpha 0.125") as solver:
            solver.solve()
            assert solver.reason == PC_FAILED
            assert cause in solver.view and "singular" in solver.view
    assert ("failed at Fourier mode" in capfd.readouterr().err) == (WORLD.rank == 0)
    with Solver(growing, ACCURATE) as solver:
        assert solver.error() < 1e-9


@pytest.mark.parallel([1, 2])
def test_uneven_steps_are_solved_or_explained(capfd):
    def graded(shortest):
        steps = np.geomspace(shortest, 0.1, 24)
        return tm.banded([sp.eye(30) + tau * tm.laplacian(30) for tau in steps], [-sp.eye(30)] * 24)

    with Solver(graded(0.03), ACCURATE) as solver:
        assert solver.error() < 1e-9
    with Solver(
        graded(1e-5), "-uneven_pc_type paradin_circulant -uneven_ksp_max_it 40", prefix="uneven_"
    ) as solver:
        solver.solve()
        assert solver.reason < 0
    assert ("uneven steps or a changing Jacobian" in capfd.readouterr().err) == (WORLD.rank == 0)


@pytest.mark.parallel([1, 2])
def test_round_off_of_a_tiny_alpha_is_not_taken_for_convergence():
    with Solver(advection(16), f"{ACCURATE} -pc_paradin_alpha 1e-30") as solver:
        rhs = random_rhs(solver.matrix.shape[0])
        found = solver.solve(rhs)
        assert solver.reason < 0 or distance(solver.matrix @ found, rhs) < 1e-8
    with refused("-pc_paradin_alpha must be"), Solver(tm.heat(), f"{CIRCULANT} -pc_paradin_alpha 0"):
        pass


def varying_speed(levels, n=31):
    speeds = 1 + 0.02 * np.sin(np.linspace(0, 2 * np.pi, levels + 1))
    steps = [0.005 * speed * centred(n) for speed in speeds]
    return tm.banded([sp.eye(n) + step for step in steps[1:]], [step - sp.eye(n) for step in steps[:-1]])


def growing_diffusion(levels, n=31):
    a = [tm.mass(n) + 0.1 / levels * nu * tm.stiffness(n) for nu in np.geomspace(0.1, 10, levels)]
    return tm.banded(a, [-tm.mass(n)] * levels)


MANUAL = {
    "heat": lambda levels: tm.finite_elements(levels, 31, 0.1 / levels),
    "heat, diffusivity growing 100-fold": growing_diffusion,
    "advection": advection,
    "advection, speed varying by 2%": varying_speed,
    "wave": wave,
    "Schroedinger": schroedinger,
    "time-periodic heat": periodic_heat,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MANUAL)
def test_the_manuals_iteration_counts(name):
    def count(kind, levels):
        text = f"-pc_type {kind} -pc_paradin_blocks 32 -ksp_rtol 1e-8 -ksp_gmres_restart 100 -ksp_max_it 100"
        with Solver(MANUAL[name](levels), text) as solver:
            solver.solve()
            return solver.iterations if solver.reason > 0 else 100

    found = [count(f"paradin{kind}", n) for kind in ("", "_parareal", "_circulant") for n in (97, 480)]
    print(name, found)
    page = (Path(__file__).parents[2] / "docs/preconditioner.md").read_text()
    (row,) = [line for line in page.splitlines() if line.startswith(f"| {name} |")]
    listed = [int(word.strip(" >")) for cell in row.split("|")[2:5] for word in cell.split(",")]
    assert found == pytest.approx(listed, abs=1, rel=0.1)
