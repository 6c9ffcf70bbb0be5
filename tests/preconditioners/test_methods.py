"""What the three methods compute, and how many iterations they take."""

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import PC_TYPES, WORLD, Solver, distance, random_rhs, to_mat
from mpi4py import MPI

from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.parallel.layout import even_bounds
from paradin_petsc.preconditioners.cycles import grids_of

FORMS = ["product", "factored"]


@pytest.mark.parallel([1, 2, 3, 5])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("levels, blocks", [(13, 1), (13, 4), (3, 2)])
def test_both_forms_equal_a_direct_solve(form, levels, blocks):
    text = f"-pc_type paradin -ksp_type preonly -pc_paradin_form {form} -pc_paradin_blocks {blocks}"
    with Solver(matrices.varying(levels), text) as solver:
        assert solver.error() < 1e-12 and solver.error(transpose=True) < 1e-12
        assert f"{form} form: as asked" in solver.view


@pytest.mark.parallel([1, 2, 3, 5])
@pytest.mark.parametrize("ksp", ["richardson", "gmres", "fgmres", "parareal"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_block_jacobi_needs_exactly_m_iterations_and_parareal_at_most(ksp, form):
    text = f"-ksp_type {ksp} -ksp_rtol 1e-11 -pc_paradin_form {form} -pc_paradin_blocks 4"
    with Solver(matrices.varying(), f"{text} -pc_type paradin_jacobi") as solver:
        assert solver.error() < 1e-10 and solver.iterations == 4
    with Solver(matrices.varying(), f"{text} -pc_type paradin_parareal") as solver:
        assert solver.error() < 1e-10 and solver.iterations <= 4
        assert solver.error(transpose=True) < 1e-10 and solver.iterations <= 4


@pytest.mark.parallel([2, 3, 5])
@pytest.mark.parametrize("levels", [3, 13])
@pytest.mark.parametrize("more", ["", "-pc_paradin_relaxation fcf -pc_paradin_form product"])
@pytest.mark.slow
def test_one_application_does_not_depend_on_the_ranks(levels, more):
    matrix, rhs = matrices.varying(levels), random_rhs(9 * levels)
    for pc in PC_TYPES:
        text = f"-pc_type {pc} -pc_paradin_blocks {min(levels, 6)} {more}"
        with Solver(matrix, text, to_mat(matrix, comm=MPI.COMM_SELF)) as alone:
            expected = alone.apply(rhs)
        for space in (1, WORLD.size):
            with Solver(matrix, f"{text} -pc_paradin_space_ranks {space}") as solver:
                assert distance(solver.apply(rhs), expected) < 1e-12


@pytest.mark.parallel([1, 3])
def test_richardson_gives_the_iterates_of_classical_parareal():
    blocks, length, n, tau = 5, 4, 10, 0.002
    start, operator = np.sin(np.arange(n) ** 2), matrices.laplacian(n).toarray()
    fine = np.linalg.matrix_power(np.linalg.inv(np.eye(n) + tau * operator), length)
    coarse = np.linalg.inv(np.eye(n) + length * tau * operator)
    starts = [np.linalg.matrix_power(coarse, m) @ start for m in range(blocks)]
    matrix, rhs = matrices.heat(blocks * length, n, tau), np.pad(start, (0, n * (blocks * length - 1)))
    with Solver(matrix, f"-pc_type paradin_parareal -pc_paradin_blocks {blocks}") as solver:
        x = np.zeros_like(rhs)
        for _ in range(3):
            x += solver.apply(rhs - matrix @ x)
            assert distance(x.reshape(blocks, length, n)[:, -1], np.array(starts) @ fine.T) < 1e-12
            old, starts = starts, [start]
            for m in range(blocks - 1):
                starts.append(coarse @ starts[m] + fine @ old[m] - coarse @ old[m])


@pytest.mark.parallel([1, 3, 4])
@pytest.mark.parametrize(
    "text",
    [
        "-pc_type paradin -pc_paradin_form product",
        "-pc_type paradin_jacobi",
        "-pc_type paradin_parareal",
        "-pc_type paradin_parareal -pc_paradin_relaxation fcf -pc_paradin_form product",
        "-pc_type paradin_parareal -pc_paradin_relaxation fcf -pc_paradin_cycle_levels 3",
    ],
)
def test_the_transposed_application_is_the_exact_adjoint(text):
    matrix = matrices.varying(19)
    u, v = random_rhs(171, 1), random_rhs(171, 2)
    space = 2 if WORLD.size == 4 else 1
    with Solver(matrix, f"{text} -pc_paradin_blocks 9 -pc_paradin_space_ranks {space}") as solver:
        assert v @ solver.apply(u) == pytest.approx(u @ solver.apply(v, transpose=True), rel=1e-11)


def gmres_iterations(levels, text, n=31):
    matrix = matrices.finite_elements(levels, n, 1 / levels)
    with Solver(matrix, f"-pc_type paradin_parareal -ksp_rtol 1e-8 {text}") as solver:
        assert solver.error() < 1e-6
        return solver.iterations


@pytest.mark.parametrize("blocks", [16, 32, 64])
@pytest.mark.slow
def test_iterations_on_finite_element_heat_do_not_grow_with_the_blocks(blocks):
    plain = gmres_iterations(256, f"-pc_paradin_blocks {blocks}")
    assert plain <= 12
    assert gmres_iterations(256, f"-pc_paradin_blocks {blocks} -pc_paradin_relaxation fcf") < plain


@pytest.mark.slow
def test_iterations_level_off_with_more_time_grids():
    short, long = (gmres_iterations(levels, "-pc_paradin_cycle_levels 3", 15) for levels in (256, 4096))
    assert long <= min(short + 2, 12)


def test_the_scale_of_an_initial_condition_costs_no_iteration():
    def error_of_one_application(matrix):
        rhs = matrix @ np.kron(0.9 ** np.arange(12), np.sin(np.pi * np.arange(1, 11) / 11))
        with Solver(matrix, "-pc_type paradin_parareal -pc_paradin_blocks 4") as solver:
            return distance(solver.apply(rhs), sp.linalg.spsolve(matrix.tocsc(), rhs))

    assert error_of_one_application(matrices.initial_condition()) < 0.1
    assert error_of_one_application(matrices.alternating_signs()) < 0.1


@pytest.mark.parallel(5)
@pytest.mark.parametrize("more", ["", "-pc_paradin_relaxation fcf -pc_paradin_cycle_levels 3"])
@pytest.mark.parametrize(("levels", "blocks"), [(2, 2), (3, 1), (4, 3), (7, 3)])
def test_coarse_levels_on_the_least_busy_ranks_change_nothing(levels, blocks, more):
    matrix, rhs = matrices.varying(levels), random_rhs(9 * levels)
    text = f"-pc_type paradin_parareal -pc_paradin_blocks {blocks} {more}"
    with Solver(matrix, text, to_mat(matrix, comm=MPI.COMM_SELF)) as alone, Solver(matrix, text) as solver:
        for transpose in (False, True):
            assert distance(solver.apply(rhs, transpose), alone.apply(rhs, transpose)) < 1e-12
        fine, coarse, *rest = (grid.system.layout for grid in grids_of(context_of(solver.ksp.pc).method))
        assert solver.view.count("type: lu") == 2 + len(rest)
        assert coarse.owners.tolist() != fine.owners[even_bounds(levels, blocks)[:-1]].tolist()
