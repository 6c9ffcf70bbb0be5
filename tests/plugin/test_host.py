"""Python inside a compiled program, at the start and the end of PETSc's runs."""

import re
from pathlib import Path

import pytest
from plugin.programs import EXAMPLES, notices, script

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
LEAVES_GARBAGE = """
from petsc4py import PETSc

kept = []

class DropsOnOneRank:
    def setFromOptions(self, pc):
        vec = PETSc.Vec().createMPI(4, comm=pc.comm)
        if pc.comm.rank > 0:
            kept.append(vec)
"""


@pytest.mark.parametrize(
    "ranks, groups, solver", [(3, 3, []), (4, 2, ["-pc_type", "paradin_parareal"])], ids=["3 x 1", "2 x 2"]
)
def test_petsc_may_run_several_times(ranks, groups, solver, launch, compile_program, loader):
    options = ["-ts_type", "paradin", "-paradin_time_ranks", groups, *solver, "-log_view", "-malloc_dump"]
    done = launch([compile_program(HERE / "runs.c"), "-dll_append", loader, *options], ranks=ranks)
    assert notices(done) == []
    runs = re.findall(r"^(\d) ranks, error (\S+)$", done.stdout, re.MULTILINE)
    assert [(int(size), float(error) < 1e-7) for size, error in runs] == [(ranks // groups, True)] * 3
    assert len(re.findall("^ParadinResidual ", done.stdout, re.MULTILINE)) == 3
    assert not re.search(r"^\[ *\d+\] *\d+ bytes", done.stdout, re.MULTILINE), "memory is left at the end"


@pytest.mark.parametrize("own, told", [("cn", 3), ("arkimex", 3), ("beuler", 0)])
def test_a_scheme_set_in_code_does_not_give_way_silently(own, told, launch, compile_program, loader):
    options = ["-type_in_code", own, "-ts_type", "paradin", "-ts_adapt_type", "none", "-malloc_dump"]
    done = launch([compile_program(HERE / "runs.c"), "-dll_append", loader, *options])
    assert [f"own scheme ({own}) gave way" in line for line in notices(done)] == [True] * told
    assert not re.search(r"^\[ *\d+\] *\d+ bytes", done.stdout, re.MULTILINE), "memory is left at the end"


def test_a_run_on_the_programs_solver_loads_nothing_heavy(launch, compile_program, loader):
    options = ["-dll_append", loader, "-ts_type", "paradin_bdf", "-paradin_time_ranks", 2]
    program = compile_program(EXAMPLES / "heat_ts.c")
    done = launch([program, *options], ranks=2, env={"PYTHONPROFILEIMPORTTIME": 1})
    assert notices(done) == []
    loaded = set(re.findall(r"^import time:.*\| +(\w+)", done.stderr, re.MULTILINE))
    assert "numpy" in loaded and not loaded & {"scipy", "sympy", "yaml", "matplotlib", "subprocess"}


def test_the_program_ends_with_garbage_on_one_rank(launch, compile_program, loader, tmp_path):
    options = ["-pc_type", "python", "-pc_python_type", f"{script(tmp_path, LEAVES_GARBAGE)}:DropsOnOneRank"]
    done = launch([compile_program(HERE / "groups.c"), "-dll_append", loader, *options], ranks=2, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")
