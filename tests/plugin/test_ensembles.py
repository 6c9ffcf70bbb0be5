"""Programs that set PETSC_COMM_WORLD to some of their ranks get their time groups inside it."""

import re
import sys
from pathlib import Path

import pytest
from plugin.programs import PARADIN, notices, script

HERE = Path(__file__).parent
TWO_GROUPS = ["-ts_type", "paradin", "-paradin_time_ranks", "2", "-ts_view"]
ENSEMBLE = """
import sys, petsc4py, paradin_petsc
from mpi4py import MPI

world = MPI.COMM_WORLD
k = 1 + world.rank // 2
member = world.Split(k)
petsc4py.init(sys.argv, comm=member)
from petsc4py import PETSc

def rate(ts, time, state, out):
    {in_function}
    out.array[:] = -k * state.array_r

assert paradin_petsc.writes_files() == (member.rank == 0 or "-paradin_time_ranks" not in sys.argv)
u = PETSc.Vec().createMPI(3, comm={comm})
u.set(1)
ts = PETSc.TS().create({comm})
ts.setRHSFunction(rate, u.duplicate())
ts.setTimeStep(0.1)
ts.setMaxSteps(7 * k)
ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
ts.setFromOptions()
{before_solve}
ts.solve(u)
PETSc.Sys.Print(f"member {{k}} ends at {{u.max()[1]:.12f}}")
{at_end}
"""


def ensemble(folder, **parts):
    plain = {"in_function": "", "before_solve": "", "comm": "None", "at_end": "world.barrier()"}
    return script(folder, ENSEMBLE.format(**(plain | parts)))


def assert_both_members_solve(done, runs=1):
    assert notices(done) == []
    ends = sorted(re.findall(r"member (\d) ends at (\S+)", done.stdout))
    right = [pytest.approx((1 + k / 10) ** (-7 * k), rel=1e-6) for k in (1, 2) for _ in range(runs)]
    assert [float(end) for _, end in ends] == right
    assert done.stdout.count("2 time groups") >= 2 * runs, done.stdout


def assert_ends_the_job(done, cause):
    assert done.returncode == 1, done.stdout + done.stderr
    assert done.stderr.count(cause) == 1, done.stderr


def test_two_members_of_two_groups_each(launch, tmp_path):
    assert_both_members_solve(launch([*PARADIN, "exec", ensemble(tmp_path), *TWO_GROUPS], ranks=4))


@pytest.mark.slow
@pytest.mark.parametrize("with_loader", [False, True])
def test_a_script_that_only_imports_the_package(launch, tmp_path, loader, with_loader):
    loading = ["-dll_append", loader] if with_loader else []
    assert_both_members_solve(launch([sys.executable, ensemble(tmp_path), *loading, *TWO_GROUPS], ranks=4))


@pytest.mark.slow
def test_a_c_program_beside_a_code_without_petsc(launch, compile_program):
    command = [*PARADIN, "exec", compile_program(HERE / "ensemble.c"), *TWO_GROUPS, "-log_view"]
    assert_both_members_solve(launch(command, ranks=5, env={"MEMBER_RANKS": 2}), runs=2)


@pytest.mark.slow
def test_a_fortran_program_whose_members_interleave(launch, compile_program):
    command = [*PARADIN, "exec", compile_program(HERE / "ensemble.F90"), *TWO_GROUPS]
    assert_both_members_solve(launch(command, ranks=4))


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts, cause",
    [
        ({"in_function": "if world.rank == 3 and time > 0.5: raise OSError('too hot')"}, "OSError: too"),
        ({"before_solve": "if world.rank == 2: sys.exit('gave up')", "at_end": ""}, "gave up"),
        ({"comm": "member if k == 2 else None"}, "needs a TS on PETSC_COMM_WORLD"),
    ],
    ids=["in a function", "while the other member has ended", "on the member's own communicator"],
)
def test_a_failure_in_one_member_of_a_script_ends_the_job(launch, tmp_path, parts, cause):
    done = launch([sys.executable, ensemble(tmp_path, **parts), *TWO_GROUPS], ranks=4, timeout=90)
    assert_ends_the_job(done, cause)


@pytest.mark.slow
def test_members_that_all_fail_leave_in_order(launch, tmp_path):
    path = ensemble(tmp_path, at_end="world.barrier(); sys.exit(f'member {k} gave up')")
    done = launch([sys.executable, path, *TWO_GROUPS], ranks=4, timeout=90)
    assert_ends_the_job(done, "member 1 gave up")
    assert_ends_the_job(done, "member 2 gave up")
    assert "MPI_ABORT" not in done.stderr.upper()


@pytest.mark.slow
def test_a_failure_in_a_member_without_groups_ends_the_job(launch, tmp_path):
    path = ensemble(tmp_path, before_solve="if k == 2: 1 / (world.rank - 3)")
    assert_ends_the_job(launch([sys.executable, path], ranks=4, timeout=90), "ZeroDivisionError")


@pytest.mark.slow
@pytest.mark.parametrize(
    "option, value, cause",
    [
        ("-paradin_time_ranks", 5, "does not divide the number of ranks, 2"),
        ("-ts_paradin_window", "wide", "-ts_paradin_window"),
    ],
)
def test_a_failure_in_one_member_of_a_c_program_ends_the_job(launch, compile_program, option, value, cause):
    sound = [*PARADIN, "exec", compile_program(HERE / "ensemble.c"), *TWO_GROUPS]
    command = [*sound, ":", "-n", 2, *sound, option, value]
    assert_ends_the_job(launch(command, ranks=3, env={"MEMBER_RANKS": 2}, timeout=90), cause)
