"""The kernel as the default solver of the levels: what it shares, what it hands back, and where it yields."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import PC_FAILED, PC_TYPES, WORLD, Solver, random_rhs

from paradin_petsc.blocks import level_solver, patterns, streaming
from paradin_petsc.lanes.build import FORMS, Kernel, kernel
from paradin_petsc.lanes.lu import Analysis
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.preconditioners.cycles import grids_of

DIRECT = "-pc_type paradin -ksp_type preonly"
SPACE = sp.kronsum(matrices.laplacian(6), matrices.upwind(1, 6), "csr")
UNIT = sp.eye(36)


def all_at_once(steps):
    return sp.block_diag(steps, "csr") - sp.eye(36 * len(steps), k=-36)


def varying(levels):
    return [UNIT + 0.01 * (1 + n / levels) * SPACE for n in range(levels)]


def levels_of(solver):
    return grids_of(context_of(solver.ksp.pc).method)[0].system.a


@pytest.fixture
def work(monkeypatch):
    """The analyses made, and the number of matrices in each call of the kernel's factorization."""
    found, analyse, factor = {"analyses": 0, "batches": []}, patterns.analyse, Analysis._factor

    def counted_analyse(*arguments):
        found["analyses"] += 1
        return analyse(*arguments)

    def counted_factor(self, values, *rest):
        found["batches"].append(len(values))
        factor(self, values, *rest)

    monkeypatch.setattr(patterns, "_known", type(patterns._known)())
    monkeypatch.setattr(patterns, "analyse", counted_analyse)
    monkeypatch.setattr(Analysis, "_factor", counted_factor)
    return found


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("width", FORMS)
@pytest.mark.parametrize("pc", [*PC_TYPES, "paradin_circulant"])
@pytest.mark.parametrize("levels, blocks", [(2, 2), (29, 5), (75, 23)])
def test_every_pc_in_every_width(monkeypatch, width, pc, levels, blocks):
    chosen = Kernel(width)
    monkeypatch.setattr(level_solver, "agreed_kernel", lambda comm: chosen)
    with Solver(all_at_once(varying(levels)), f"-pc_type {pc} -pc_paradin_blocks {blocks}") as solver:
        assert solver.error() < 1e-10 and solver.error(transpose=True) < 1e-10
        assert f"{chosen.width} vector lanes ({FORMS[chosen.width][0]})" in solver.view


@pytest.mark.parallel([1, 3])
def test_one_analysis_serves_all_levels_grids_and_set_ups(work):
    with Solver(all_at_once(varying(48)), "-pc_type paradin_parareal -pc_paradin_blocks 12") as solver:
        assert solver.error() < 1e-10
        solver.change(all_at_once(varying(49)[1:]))
        assert solver.error() < 1e-10
    assert work["analyses"] == 1 and sum(work["batches"]) == 2 * (48 + 12) // WORLD.size
    assert max(work["batches"]) == kernel().width


def test_equal_levels_share_their_factors(work):
    with Solver(all_at_once(varying(1) * 40), "-pc_type paradin_jacobi -pc_paradin_blocks 9") as solver:
        assert solver.error() < 1e-10 and work["batches"] == [1]


@pytest.mark.parametrize(
    "text", ["-pc_type paradin_jacobi -pc_paradin_blocks 8", "-pc_type paradin_circulant"]
)
def test_blocks_and_modes_lie_side_by_side(text):
    with Solver(all_at_once(varying(32)), text) as solver:
        assert solver.error() < 1e-10
        assert "side by side" in solver.view or kernel().width == 2


def test_patterns_that_differ_a_little_share_an_analysis(work):
    steps = [step + sp.coo_matrix(([0.1], ([n], [35 - n])), (36, 36)) for n, step in enumerate(varying(11))]
    with Solver(all_at_once(steps), DIRECT) as solver:
        assert solver.error() < 1e-13 and work["analyses"] == 1


@pytest.mark.parallel([1, 3])
def test_patterns_that_have_nothing_in_common():
    steps = [3 * UNIT + sp.random(36, 36, 0.02 * (n % 5), random_state=n) for n in range(14)]
    with Solver(all_at_once(steps), f"{DIRECT} -pc_paradin_time_levels 14") as solver:
        assert solver.error() < 1e-12 and solver.error(transpose=True) < 1e-12


@pytest.mark.parametrize("text", [DIRECT, "-pc_type paradin_jacobi -pc_paradin_blocks 8"])
@pytest.mark.parametrize("pivot", [0.0, 1e-13, 1e-7])
def test_a_level_that_needs_pivoting_goes_alone(text, pivot):
    steps = varying(24)
    steps[10] = sp.kron(sp.eye(18), [[pivot, 1.3], [0.7, pivot]]) + 1e-3 * pivot * SPACE
    with Solver(all_at_once(steps), f"{text} -pc_paradin_time_levels 24") as solver:
        assert solver.error() < 1e-11 and solver.error(transpose=True) < 1e-11
        assert [n for n, a in enumerate(levels_of(solver)) if not a.factors] == [10]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("text", [DIRECT, "-pc_type paradin_jacobi -pc_paradin_blocks 24"])
@pytest.mark.parametrize("fault, cause", [(np.nan, "NaN"), (0.0, "singular")])
def test_a_broken_level_is_named(text, fault, cause):
    steps = varying(48)
    broken = steps[21].tolil()
    broken[5] = fault * broken[4].toarray() + broken[4].toarray()
    with Solver(all_at_once([*steps[:21], broken, *steps[22:]]), text) as solver:
        solver.solve()
        assert solver.reason == PC_FAILED and "time level 21" in solver.view and cause in solver.view
        solver.change(all_at_once(steps))
        assert solver.error() < 1e-10


@pytest.mark.parametrize("option", ["pc_type lu", "pc_factor_mat_ordering_type rcm", "ksp_type gmres"])
def test_any_option_of_the_levels_gives_petscs_solver(option):
    with Solver(all_at_once(varying(9)), f"{DIRECT} -paradin_fine_{option}") as solver:
        assert solver.error() < 1e-12 and "type: lu" in solver.view and "vector lanes" not in solver.view


def test_a_monitor_of_the_levels_shows_the_kernel_at_work(capfd):
    with Solver(all_at_once(varying(9)), f"{DIRECT} -paradin_fine_ksp_converged_reason") as solver:
        assert solver.error() < 1e-12 and "vector lanes" in solver.view
    assert capfd.readouterr().out.count("paradin_fine_ solve converged") == 9


@pytest.mark.parametrize("pc", [*PC_TYPES, "paradin_circulant"])
def test_without_a_compiler_petsc_serves(monkeypatch, pc):
    monkeypatch.setattr(level_solver, "agreed_kernel", lambda comm: None)
    with Solver(all_at_once(varying(20)), f"-pc_type {pc} -pc_paradin_blocks 9") as solver:
        assert solver.error() < 1e-10 and "vector lanes" not in solver.view


@pytest.fixture
def streams(monkeypatch):
    monkeypatch.setattr(streaming, "FEWEST_ENTRIES", 0)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("levels", [31, 48, 53])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_first_direct_solve_keeps_no_factors(streams, work, levels, transpose):
    def matrix(steps):
        return sp.block_diag(steps, "csr") - sp.kron(
            sp.diags(np.linspace(0.5, 1, levels - 1), -1), steps[0] / 9
        )

    with Solver(matrix(varying(levels)), DIRECT) as solver:
        assert solver.error(transpose) < 1e-12 and "vector lanes" in solver.view
        solver.change(matrix(varying(levels + 1)[1:]))
        assert solver.error(transpose) < 1e-12 and not any(a.factors for a in levels_of(solver))
        assert solver.error(not transpose) < 1e-12 and all(a.factors for a in levels_of(solver))
        assert solver.error(transpose) < 1e-12
    assert WORLD.allreduce(sum(work["batches"])) == 3 * levels and work["analyses"] == 1


def test_under_a_krylov_method_the_levels_are_factored_once(streams, work):
    with Solver(all_at_once(varying(40)), "-pc_type paradin") as solver:
        assert solver.error() < 1e-12 and sum(work["batches"]) == 40


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("text", [DIRECT, "-pc_type paradin"])
@pytest.mark.parametrize("fault, cause", [(np.nan, "NaN"), (0.0, "singular")])
def test_a_broken_level_is_named_in_a_solve_too(streams, text, fault, cause):
    test_a_broken_level_is_named(text, fault, cause)


def test_work_and_memory_grow_no_faster_than_the_levels(work):
    def cost(levels):
        work["batches"].clear()
        with Solver(all_at_once(varying(levels)), DIRECT) as solver:
            rhs = random_rhs(36 * levels)
            tracemalloc.start()
            solver.solve(rhs)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return np.array([peak, len(work["batches"])])

    assert (cost(160) <= 10 * cost(16)).all()
