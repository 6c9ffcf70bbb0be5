"""The life of a PC: new values, patterns and options; inside other solvers; its end."""

import gc
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import PC_TYPES, WORLD, Solver, options, to_mat
from mpi4py import MPI
from petsc4py import PETSc

EXAMPLE = Path(__file__).parents[2] / "examples" / "all_at_once.py"


def calls(event):
    return PETSc.Log.Event(event).getPerfInfo()["count"]


@pytest.mark.parallel([1, 3])
def test_new_values_keep_the_symbolic_work():
    PETSc.Log.begin()
    text = (
        "-pc_type paradin_parareal -pc_paradin_blocks 3 -paradin_fine_pc_type lu -paradin_coarse_pc_type lu"
    )
    with Solver(matrices.varying(12, 12), text) as solver:
        assert solver.error() < 1e-10
        symbolic, numeric = calls("MatLUFactorSym"), calls("MatLUFactorNum")
        solver.change(matrices.varying(12, 12, seed=1))
        assert solver.error() < 1e-10 and solver.iterations <= 3
        assert calls("MatLUFactorSym") == symbolic > 0
        assert calls("MatLUFactorNum") == numeric + (12 + 3) // WORLD.size


def test_equal_levels_are_factored_once():
    PETSc.Log.begin()
    before = calls("MatLUFactorNum")
    with Solver(matrices.heat(), "-pc_type paradin -paradin_fine_pc_type lu") as solver:
        assert solver.error() < 1e-12 and calls("MatLUFactorNum") == before + 1


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("text", ["", "-pc_paradin_space_ranks {ranks}", "-paradin_fine_pc_type sor"])
def test_a_sequence_of_matrices_in_one_mat(text):
    text = f"-pc_type paradin -ksp_type preonly {text.format(ranks=WORLD.size)}"
    with Solver(matrices.heat(), text) as solver:
        for matrix in (
            matrices.heat(),
            matrices.varying(12, 10),
            matrices.heat(tau=0.02),
            matrices.finite_elements(),
            matrices.varying(24, 5),
            matrices.varying(24, 5, seed=1),
            matrices.heat(),
        ):
            solver.change(matrix)
            assert solver.error() < 1e-10


@pytest.mark.parallel([1, 3])
def test_an_operator_of_another_size():
    with Solver(matrices.heat(), "-pc_type paradin_parareal") as solver:
        assert solver.error() < 1e-10
        solver.ksp.reset()
        solver.matrix = matrices.varying(7, 5)
        solver.mat = to_mat(solver.matrix)
        solver.ksp.setOperators(solver.mat)
        assert solver.error() < 1e-10 and "7 time levels of 5" in solver.view


@pytest.mark.parallel([1, 3])
def test_options_changed_between_solves():
    with Solver(matrices.varying(), "-pc_type paradin_jacobi -pc_paradin_blocks 3") as solver:
        assert solver.error() < 1e-10 and solver.iterations == 3
        for text, shown in [
            ("-pc_paradin_blocks 5", "5 blocks"),
            ("-pc_paradin_blocks auto", f"{WORLD.size} blocks"),
            ("-paradin_fine_pc_type ilu", "type: ilu"),
            (f"-pc_paradin_space_ranks {WORLD.size}", f"1 time groups of {WORLD.size} space ranks"),
            ("-pc_type paradin_parareal", "2 time grids"),
        ]:
            with options(text):
                solver.ksp.setFromOptions()
                assert solver.error() < 1e-10 and shown in solver.view


@pytest.mark.parallel([1, 3])
def test_a_prefix_keeps_options_apart():
    text = (
        "-my_pc_type paradin_jacobi -my_pc_paradin_blocks 4 -pc_paradin_blocks 2 -my_paradin_fine_pc_type ilu"
    )
    with Solver(matrices.varying(), text, prefix="my_") as solver:
        assert solver.error() < 1e-10 and solver.iterations == 4
        assert "(my_paradin_fine_)" in solver.view and "type: ilu" in solver.view


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "text, most",
    [
        ("-pc_type python -pc_python_type paradin_petsc.preconditioners.Parareal -pc_paradin_blocks 3", 3),
        ("-pc_type composite -pc_composite_type multiplicative -pc_composite_pcs jacobi,paradin", 1),
        ("-pc_type bjacobi -sub_pc_type paradin", 3),
        ("-pc_type bjacobi -pc_bjacobi_blocks 1 -sub_pc_type paradin", 1),
        ("-pc_type ksp -ksp_type fgmres -ksp_pc_type paradin_parareal -ksp_ksp_rtol 1e-8", 2),
        ("-pc_type redundant -redundant_pc_type paradin", 1),
    ],
)
def test_inside_other_preconditioners(text, most):
    with Solver(matrices.varying(12), text) as solver:
        assert solver.error() < 1e-10 and solver.iterations <= most
        assert "time levels of 9 unknowns" in solver.view


@pytest.mark.parallel([1, 3])
def test_state_and_adjoint_in_a_fieldsplit():
    state = matrices.heat()
    order = np.arange(240).reshape(2, -1).T.ravel()
    matrix = sp.bmat([[state, None], [0.1 * sp.eye(120), state.T]], format="csr")[order][:, order]
    text = (
        "-pc_type fieldsplit -pc_fieldsplit_block_size 2 -fieldsplit_0_pc_type paradin "
        "-fieldsplit_1_pc_type paradin_parareal -fieldsplit_1_pc_paradin_blocks 3"
    )
    with Solver(matrix, text) as solver:
        assert solver.error() < 1e-10 and solver.iterations <= 3
        assert "last level first" in solver.view


@pytest.mark.parallel([3])
def test_a_view_before_set_up_and_a_misspelt_option(capfd):
    with Solver(matrices.heat(), "-pc_type paradin -pc_paradin_block 3") as solver:
        assert "not set up yet" in solver.view
        solver.solve()
        assert ("did you mean -pc_paradin_blocks?" in capfd.readouterr().err) == (WORLD.rank == 0)


def next_communicator():
    """Fortran handles are dealt lowest first, so leaked communicators push these up."""
    made = [MPI.COMM_SELF.Dup() for _ in range(20)]
    highest = max(comm.py2f() for comm in made)
    for comm in made:
        comm.Free()
    return highest


def resident_megabytes():
    return int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


@pytest.mark.parallel([2])
@pytest.mark.slow
def test_500_cycles_leak_neither_memory_nor_communicators():
    matrix = matrices.varying(6, 12)
    mat = to_mat(matrix, [0, 5, 72])
    x, b = mat.createVecs()
    b.set(1)

    def cycles(count):
        for cycle in range(count // 2):
            with options(
                f"-pc_paradin_fine_form {'factored' if cycle % 5 else 'product'} -pc_paradin_blocks 2"
            ):
                ksp = PETSc.KSP().create()
                ksp.setOperators(mat)
                ksp.pc.setType(PC_TYPES[cycle % 3])
                ksp.setFromOptions()
            for _ in range(2):
                mat.scale(-1)
                ksp.solve(b, x)
                assert ksp.getConvergedReason() > 0
            ksp.destroy()
        gc.collect()
        sys._clear_type_cache()  # it keeps up to 4,096 of the names that petsc4py looks up
        return np.array([next_communicator(), sys.getallocatedblocks(), resident_megabytes()])

    before = cycles(30)
    communicators, python_blocks, megabytes = cycles(500) - before
    assert communicators <= 0 and python_blocks < 500 and megabytes < 2


@pytest.mark.slow
def test_help_views_unused_options_and_the_log_of_a_script_that_destroys_nothing(launch):
    text = (
        "-pc_type paradin_parareal -ksp_type parareal -pc_paradin_blocks 8 -pc_paradin_fine_form product "
        "-paradin_coarse_pc_type ilu -pc_paradin_unheard_of 1 -help -ksp_view -options_left -log_view"
    )
    done = launch(
        [sys.executable, "-m", "paradin_petsc", "exec", EXAMPLE, *text.split()], ranks=3, timeout=60
    )
    assert done.returncode == 0, done.stderr
    out = done.stdout
    assert float(re.search(r"^error (\S+)", out, re.M)[1]) < 1e-10
    for option in ("pc_paradin_blocks", "pc_paradin_form", "ksp_parareal_norm", "paradin_fine_ksp_type"):
        assert out.count(f"  -{option} <") == 1
    assert "type: parareal" in out and "type: paradin_parareal" in out and "product form: as asked" in out
    assert re.findall(r"Option left: name:(\S+)", out) == ["-pc_paradin_unheard_of"]
    for event in ("Assembly", "Products", "Factor", "FineSolve", "CoarseSolve"):
        assert re.search(rf"^Paradin{event} +[1-9]", out, re.M)
