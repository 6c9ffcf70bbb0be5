"""A failure ends every rank, with its cause printed once."""

import sys
from pathlib import Path

import pytest
from plugin.programs import EXAMPLES, PARADIN, assert_refused, script

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
RANK_1_FAILS = """
import sys, petsc4py, paradin_petsc
petsc4py.init(sys.argv)
from mpi4py import MPI
try:
    sys.exit(9)
except SystemExit as caught:
    assert caught.code == 9
if MPI.COMM_WORLD.rank == 1:
    {failure}
MPI.COMM_WORLD.barrier()
"""
CONTEXTS = """
from mpi4py import MPI
from petsc4py import PETSc
from paradin_petsc import ParadinError

class Lonely:
    def setFromOptions(self, pc):
        if MPI.COMM_WORLD.rank == 0:
            raise ParadinError("only rank 0 is unhappy")

class Nested:
    def setFromOptions(self, pc):
        try:
            PETSc.Vec().create(PETSc.COMM_SELF).setType("no_such_vector")
        except PETSc.Error as error:
            raise ParadinError(f"handled {error}") from None
"""


@pytest.mark.parametrize(
    "runner, failure, status, cause",
    [
        ([sys.executable], "1 / 0", 1, "ZeroDivisionError"),
        ([sys.executable], "sys.exit('gave up')", 1, "gave up"),
        ([*PARADIN, "exec"], "print('leaving', file=sys.stderr); raise SystemExit(5)", 5, "leaving"),
    ],
    ids=["exception", "sys.exit", "SystemExit under exec"],
)
def test_a_script_that_fails_on_one_rank(runner, failure, status, cause, launch, tmp_path):
    path = script(tmp_path, RANK_1_FAILS.format(failure=failure))
    done = launch([*runner, path, "-paradin_time_ranks", "2"], ranks=2, timeout=60)
    assert done.returncode == status
    assert done.stderr.count(cause) == 1, done.stderr


def test_a_c_program_shows_the_message_alone(launch, compile_program, loader):
    options = ["-dll_append", loader, "-pc_type", "paradin", "-pc_paradin_time_levels", "7"]
    done = launch([compile_program(EXAMPLES / "all_at_once.c"), *options], ranks=3, timeout=60)
    assert_refused(done, "-pc_paradin_time_levels 7")
    assert "MPI_ABORT" not in done.stderr


def test_a_fortran_program_cannot_ignore_it(launch, compile_program, loader):
    options = ["-dll_append", loader, "-pc_type", "paradin", "-pc_paradin_blocks", "many"]
    done = launch([compile_program(HERE / "unchecked.F90"), *options], timeout=60)
    assert_refused(done, "-pc_paradin_blocks")
    assert done.stdout == "started\n"


@pytest.mark.parametrize(
    "context, ranks, message", [("Lonely", 2, "only rank 0 is unhappy"), ("Nested", None, "no_such_vector")]
)
def test_a_context_that_raises_under_c(context, ranks, message, launch, compile_program, loader, tmp_path):
    options = ["-pc_type", "python", "-pc_python_type", f"{script(tmp_path, CONTEXTS)}:{context}"]
    done = launch(
        [compile_program(HERE / "groups.c"), "-dll_append", loader, *options], ranks=ranks, timeout=60
    )
    assert_refused(done, message)


def test_other_errors_still_reach_the_handler_of_petsc(launch, compile_program, loader):
    options = ["-dll_append", loader, "-pc_type", "paradin", "-ksp_type", "no_such_method"]
    done = launch([compile_program(HERE / "groups.c"), *options], timeout=60)
    assert done.returncode != 0
    assert "PETSC ERROR" in done.stderr and "KSP type no_such_method" in done.stderr
