"""-paradin_time_ranks, by each way into the package."""

import sys
from pathlib import Path

import pytest
from plugin.programs import EXAMPLES, PARADIN, assert_refused, notices, printed_error, script

pytestmark = pytest.mark.slow

INIT = "import sys, petsc4py; petsc4py.init(sys.argv)\n"
IDLE = "no TS of paradin took a step"
IMPORT = "import paradin_petsc\n"
REPORT = """
from mpi4py import MPI
from petsc4py import PETSc
rank = MPI.COMM_WORLD.rank
group = PETSc.COMM_WORLD.tompi4py()
assert PETSc.Vec().create().comm.tompi4py().allgather(rank) == group.allgather(rank)
sys.stdout.write(f"rank {rank}: {group.size} ranks from {group.allreduce(rank, MPI.MIN)}\\n")
PETSc.Sys.Print("printed by PETSc")
"""


@pytest.fixture
def command(request, tmp_path, compile_program, loader):
    if request.param == "loader":
        return [compile_program(Path(__file__).with_name("groups.c")), "-dll_append", loader]
    if request.param == "exec":
        return [*PARADIN, "exec", script(tmp_path, INIT + REPORT)]
    opening = IMPORT + INIT if request.param == "import before" else INIT + IMPORT
    return [sys.executable, script(tmp_path, opening + REPORT)]


@pytest.mark.parametrize("command", ["loader", "exec", "import before", "import after"], indirect=True)
def test_each_group_gets_its_own_world_and_petsc_prints_once(command, launch):
    options = ["-paradin_time_ranks", "2", "-log_view", "-options_left", "-pc_type", "paradin"]
    done = launch([*command, *options], ranks=4)
    assert done.returncode == 0, done.stderr
    for rank, first in enumerate([0, 0, 2, 2]):
        assert f"rank {rank}: 2 ranks from {first}\n" in done.stdout
    assert done.stdout.count("printed by PETSc") == 1
    assert done.stdout.count("Summary of Stages") == 1
    assert done.stdout.count("unused options.") + done.stdout.count("one unused database option") == 1
    assert "name:-paradin_time_ranks" not in done.stdout
    (notice,) = notices(done)
    assert IDLE in notice and "-ts_type paradin" in notice


@pytest.mark.parametrize("groups, writers", [(1, [0, 1, 2, 3]), (2, [0, 1]), (4, [0])])
def test_only_the_first_group_writes_files(launch, tmp_path, groups, writers):
    asking = "writes = paradin_petsc.writes_files()\nfrom mpi4py import MPI\n"
    writing = "if writes: open(f'{MPI.COMM_WORLD.rank}.txt', 'w').close()\n"
    command = [*PARADIN, "exec", script(tmp_path, IMPORT + asking + writing), "-paradin_time_ranks", groups]
    assert launch(command, ranks=4, cwd=tmp_path).returncode == 0
    assert sorted(int(file.stem) for file in tmp_path.glob("*.txt")) == writers


@pytest.mark.parametrize("command", ["loader", "exec"], indirect=True)
def test_help_lists_the_option_once(command, launch):
    done = launch([*command, "-help", "-pc_type", "paradin"], ranks=2)
    assert done.stdout.count("-paradin_time_ranks <1>") == 1
    assert notices(done) == []


def test_help_of_a_config_run_lists_it_too(launch):
    small = ["--set", "grid.nx=4", "--set", "grid.ny=4", "--set", "time.steps=2"]
    done = launch([*PARADIN, "run", EXAMPLES.parent / "configs/heat.yaml", *small, "-help"])
    assert done.stdout.count("-paradin_time_ranks <1>") == 1, done.stderr


@pytest.mark.parametrize("name", ["heat_ts.c", "heat_ts.py"])
@pytest.mark.parametrize("kind", ["paradin", "beuler"])
def test_only_groups_that_solved_nothing_together_get_a_notice(name, kind, launch, compile_program):
    program = EXAMPLES / name if name.endswith(".py") else compile_program(EXAMPLES / name)
    options = ["-paradin_time_ranks", "2", "-ts_type", kind, "-ts_max_steps", "4"]
    done = launch([*PARADIN, "exec", program, *options], ranks=2)
    assert [IDLE in notice for notice in notices(done)] == [True] * (kind == "beuler")


def test_fortran_sees_the_group_as_its_world(launch, compile_program, loader):
    options = ["-dll_append", loader, "-paradin_time_ranks", "2", "-ksp_view"]
    done = launch([compile_program(EXAMPLES / "all_at_once.F90"), *options], ranks=2)
    assert printed_error(done) < 1e-10
    assert done.stdout.startswith("KSP Object: 1 MPI process")
    assert [IDLE in notice for notice in notices(done)] == [True]


@pytest.mark.parametrize("command", ["loader", "import before"], indirect=True)
@pytest.mark.parametrize(
    "value, ranks, message",
    [
        ("2", 3, "-paradin_time_ranks 2 does not divide the number of ranks, 3"),
        ("0", None, "must be a positive integer, not '0'"),
        ("1.5", None, "must be a positive integer, not '1.5'"),
    ],
)
def test_a_bad_count_is_refused_in_one_line(command, value, ranks, message, launch):
    done = launch([*command, "-paradin_time_ranks", value], ranks=ranks)
    assert_refused(done, message)
    assert done.stdout == ""
