"""A failure on one rank is the same failure on all, and is never called convergence."""

import ctypes

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import PC_FAILED, PC_TYPES, WORLD, Solver, options, random_rhs, refused, to_mat
from petsc4py import PETSc

from paradin_petsc.parallel import capi, contexts
from paradin_petsc.plugin.toolchain import find_toolchain
from paradin_petsc.preconditioners import verdict

pytestmark = pytest.mark.parallel([3])


def spoilt(row, column, value, n=10):
    matrix = matrices.heat(12, n).tolil()
    matrix[row, column] = value
    return matrix.tocsr()


def with_repeated_row(n):
    matrix, level = matrices.heat(12, n).tolil(), slice(7 * n, 8 * n)
    matrix[7 * n + 2, level] = matrix[7 * n + 1, level] / 3 + matrix[7 * n + 3, level] / 7
    return matrix.tocsr()


@pytest.mark.parametrize(
    "matrix, cause",
    [
        (spoilt(73, slice(70, 80), 0), "zero pivot"),
        (spoilt(29, slice(28, 32), 0, n=4), "zero pivot"),
        (with_repeated_row(10), "zero pivot"),
        (with_repeated_row(5), "zero pivot"),
        (spoilt(73, 73, np.nan), "the matrix has a NaN"),
        (spoilt(73, 63, np.inf), "the matrix has a NaN"),
    ],
    ids=["empty row", "dense level", "dependent rows", "dependent dense rows", "NaN in A", "infinity in B"],
)
@pytest.mark.parametrize(
    "text",
    [
        "-pc_type paradin -ksp_type preonly",
        "-pc_type paradin_parareal",
        "-pc_type paradin_parareal -ksp_type parareal -pc_paradin_space_ranks 3",
        "-pc_type paradin_jacobi -ksp_type richardson -pc_paradin_form product",
    ],
)
def test_a_broken_level_is_a_failed_reason_that_names_it(matrix, cause, text, capfd):
    with Solver(matrix, text) as solver:
        solver.solve()
        assert solver.reason == PC_FAILED and capi.get("PCGetFailedReason", ctypes.c_int, solver.ksp.pc)
        assert f"failed at time level 7: {cause}" in solver.view
        assert (f"time level 7: {cause}" in capfd.readouterr().err) == (WORLD.rank == 0)
        solver.change(matrices.heat(12, matrix.shape[0] // 12))
        assert solver.error() < 1e-10


@pytest.mark.parametrize("pc", PC_TYPES)
@pytest.mark.parametrize("form", ["product", "factored"])
def test_a_nan_in_the_right_hand_side(pc, form):
    rhs = random_rhs(120)
    rhs[95] = np.nan
    with Solver(matrices.heat(), f"-pc_type {pc} -pc_paradin_form {form} -ksp_type preonly") as solver:
        solver.solve(rhs)
        assert solver.reason == PC_FAILED
        assert "failed at time level 9: the right-hand side has a NaN" in solver.view
        solver.ksp.setType("gmres")
        assert solver.error() < 1e-10


def test_a_singular_coarse_level_says_what_to_change():
    growth = matrices.uniform(12, sp.eye(1) * 0.75, -sp.eye(1))
    with Solver(growth, "-pc_type paradin_parareal -pc_paradin_blocks 3") as solver:
        solver.solve()
        assert solver.reason == PC_FAILED
        assert "coarse time level 0: zero pivot" in solver.view and "another block count" in solver.view


class FailsInSetUp:
    def setUp(self, pc):
        if WORLD.rank == 1:
            raise RuntimeError("out of luck")

    def apply(self, pc, x, y):
        x.copy(y)


class FailsInApply:
    def apply(self, pc, x, y):
        if WORLD.rank == 1:
            raise RuntimeError("out of luck")
        x.copy(y)


@pytest.mark.parametrize(
    "level_pc, space, level", [(FailsInSetUp, 1, "[4-7]"), (FailsInApply, 1, "[4-7]"), (FailsInSetUp, 3, ".")]
)
@pytest.mark.parametrize("form", ["product", "factored"])
def test_an_exception_on_one_rank_is_an_error_that_names_the_level(level_pc, space, level, form, monkeypatch):
    toolchain = find_toolchain()
    if (
        space > 1
        and "PETSC_USE_DEBUG " in (toolchain.directory / toolchain.arch / "include/petscconf.h").read_text()
    ):
        pytest.skip("a debug build waits for the failed rank inside PCSetUp, so only the abort ends it")
    monkeypatch.setattr(contexts, "LevelPC", level_pc, raising=False)  # a name that PETSc can import
    text = (
        f"-pc_type paradin_jacobi -pc_paradin_blocks 3 -pc_paradin_space_ranks {space} "
        f"-pc_paradin_form {form} -paradin_fine_ksp_type preonly -paradin_fine_pc_type python "
        f"-paradin_fine_pc_python_type {contexts.__name__}.LevelPC"
    )
    with Solver(matrices.heat(), text) as solver, refused(f"time level {level}: .*out of luck"):
        solver.solve()


@pytest.mark.parametrize(
    "text, message",
    [
        ("-pc_paradin_blocks 0", "-pc_paradin_blocks must be a whole number of at least 1, not '0'"),
        ("-pc_paradin_blocks -3", "-pc_paradin_blocks must be"),
        ("-pc_paradin_time_levels many", "-pc_paradin_time_levels must be"),
        ("-pc_paradin_form fast", "one of auto, product, factored, not 'fast'"),
        ("-pc_paradin_relaxation", "one of f, fcf"),
        ("-pc_paradin_cycle_levels 1", "from 2 to 30"),
        ("-pc_paradin_drop_tolerance nan", "from 0 to 1"),
        ("-pc_paradin_space_ranks 2", "does not divide the 3 ranks: choose a divisor"),
        ("-paradin_fine_pc_type nonsense", "time level 0: .*nonsense"),
        ("-paradin_coarse_ksp_type nonsense", "coarse time level 0: .*nonsense"),
        ("-ksp_type pipelcg", "pipelcg restarts without end"),
        ("-ksp_type parareal -ksp_parareal_norm max", "one of l1, l2"),
        ("-pc_paradin_form product -pc_paradin_product_memory 0.0001", "will not fit in memory: raise"),
    ],
)
def test_bad_options(text, message):
    with refused(message), Solver(matrices.heat(), f"-pc_type paradin_parareal {text}") as solver:
        solver.solve()


@pytest.mark.parametrize(
    "matrix, text, message",
    [
        (matrices.scalar(), "-pc_paradin_space_ranks 3", "a level has 1 unknowns: lower"),
        (matrices.periodic(), "-ksp_type preonly", "10 entries .* outside .* use -ksp_type gmres"),
        (matrices.finite_elements(), "-pc_paradin_form product", "diagonal B_n.*-pc_paradin_form factored"),
    ],
)
def test_options_that_do_not_suit_the_matrix(matrix, text, message):
    with Solver(matrix, f"-pc_type paradin {text}") as solver, refused(message):
        solver.solve()


def test_an_operator_without_entries():
    shell = PETSc.Mat().createPython((120, 120), object())
    shell.setUp()
    with Solver(matrices.heat(), "-pc_type paradin", shell) as solver, refused("an assembled Pmat"):
        solver.solve()


@pytest.mark.parametrize("nested", [False, True])
def test_a_nest_with_a_block_without_entries(nested):
    a, shell = to_mat(matrices.heat(1, 12)), PETSc.Mat().createPython((12, 12), object())
    shell.setUp()
    mat = PETSc.Mat().createNest([[a, None], [shell, a]])
    mat = PETSc.Mat().createNest([[mat]]) if nested else mat
    mat.assemble()
    with Solver(matrices.heat(2, 12), "-pc_type paradin_parareal", mat) as solver:
        with refused("has a block that has no entries.*an assembled Pmat"):
            solver.solve()


def test_a_refused_matrix_stays_refused():
    """PETSc does not call a set-up again for the same matrix, even if it raised."""
    with Solver(matrices.heat(), "-pc_type paradin -ksp_type preonly") as solver:
        assert solver.error() < 1e-12
        solver.ksp.setOperators(to_mat(matrices.laplacian(120)))
        for _ in range(2):
            with refused("no time structure"):
                solver.solve()


def test_preonly_notices_entries_that_appear_outside_the_bidiagonal():
    with Solver(matrices.heat(), "-pc_type paradin -ksp_type preonly") as solver:
        assert solver.error() < 1e-12
        solver.change(matrices.periodic())
        with refused("outside its block bidiagonal"):
            solver.solve()


def test_preonly_does_not_accept_unfinished_level_solves():
    text = "-pc_type paradin -ksp_type preonly -paradin_fine_pc_type jacobi -paradin_fine_ksp_max_it 2"
    with Solver(matrices.heat(), text) as solver:
        solver.solve()
        assert solver.reason == PC_FAILED and "check the -paradin_fine_* options" in solver.view


def test_preonly_does_not_accept_a_level_solver_that_is_wrong(capfd):
    """Cholesky reads one triangle."""
    text = "-pc_type paradin -ksp_type preonly -paradin_fine_pc_type cholesky"
    with Solver(matrices.varying(), text) as solver:
        solver.solve()
        assert solver.reason == PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN
        assert ("the true relative residual is" in capfd.readouterr().err) == (WORLD.rank == 0)


@pytest.mark.parametrize("pc", ["paradin_jacobi", "paradin_parareal"])
def test_more_iterations_than_blocks_get_one_notice(pc, capfd, monkeypatch):
    monkeypatch.setattr(verdict, "_told_of_iterations", set())
    text = f"-pc_type {pc} -pc_paradin_blocks 3 -ksp_rtol 1e-10"
    for matrix, notices in ((matrices.heat(), 0), (matrices.bdf2(), 1)):
        with Solver(matrix, text) as solver:
            assert solver.error() < 1e-8 and solver.error() < 1e-8
            assert (solver.iterations > 3) == notices
        assert capfd.readouterr().err.count("use -pc_type paradin\n") == notices * (WORLD.rank == 0)


def test_the_windows_of_a_ts_share_that_notice(capfd, monkeypatch):
    monkeypatch.setattr(verdict, "_told_of_iterations", set())
    mat = to_mat(-matrices.laplacian(12))
    u = mat.createVecRight()
    u.set(1)
    ts = PETSc.TS().create()
    ts.setRHSFunction(lambda ts, t, u, f: mat.mult(u, f), u.duplicate())
    ts.setRHSJacobian(lambda ts, t, u, jacobian, pmat: mat.copy(pmat), mat.copy())
    text = "-ts_type paradin -ts_paradin_scheme bdf2 -ts_paradin_window 8 -ts_dt 0.01 -ts_max_steps 22"
    with options(f"{text} -ts_exact_final_time stepover -pc_type paradin_parareal -pc_paradin_blocks 2"):
        ts.setFromOptions()
        ts.solve(u)
    ts.destroy()
    assert capfd.readouterr().err.count("iterations on 2 blocks") == (WORLD.rank == 0)


def test_loose_level_solves_cannot_fool_gmres(capfd):
    text = (
        "-pc_type paradin_parareal -ksp_rtol 1e-10 -paradin_fine_pc_type jacobi -paradin_fine_ksp_rtol 1e-2"
    )
    with Solver(matrices.heat(12, 30), text) as solver:
        solver.solve()
        assert solver.reason == PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN
        assert ("use -ksp_type fgmres" in capfd.readouterr().err) == (WORLD.rank == 0)
        solver.ksp.setType("fgmres")
        solver.ksp.setPCSide(PETSc.PC.Side.RIGHT)
        solver.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        assert solver.error() < 1e-8


def test_an_unstable_coarse_sweep_cannot_fool_gmres():
    """Growth of 5 a block, which the coarse grid turns into 1,000."""
    growth = matrices.uniform(24, sp.eye(1) * (1 - 0.999 / 4), -sp.eye(1))
    with Solver(growth, "-pc_type paradin_parareal -pc_paradin_blocks 6 -ksp_rtol 1e-8") as solver:
        solver.solve()
        assert solver.reason < 0


def test_complex_scalars_are_refused_in_one_line(monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with refused("^paradin needs a PETSc with real double-precision scalars; this one has complex128$"):
        contexts.require_real_double()
