"""Under a limit on the address space, a run ends: with its answer, or with the limit's name."""

import re
import sys

import pytest
from plugin.programs import EXAMPLES, PARADIN, assert_refused

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
ANY_THREADS = {"OPENBLAS_NUM_THREADS": None, "OMP_NUM_THREADS": None}
SHOWS_ITS_SIZE = "from petsc4py import PETSc; print(open('/proc/self/status').read())"
FILLS_THE_ROOM = """
import paradin_petsc
from petsc4py import PETSc
import numpy as np, scipy.linalg
from paradin_petsc.limits import room

ballast = np.empty(int(room()) - 20 * 2**20, np.uint8)
matrix = np.eye(300) + 1
print((matrix @ scipy.linalg.inv(matrix)).trace().round(6))
"""


def limited(flag, megabytes):
    return ["sh", "-c", 'ulimit "$0" "$1" && shift && exec "$@"', flag, megabytes * 1024]


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_blas_works_when_the_room_has_run_out(flag, launch):
    done = launch([*limited(flag, 1500), sys.executable, "-c", FILLS_THE_ROOM], timeout=30, env=ANY_THREADS)
    assert done.stdout == "300.0\n", done.stderr


@pytest.mark.parametrize("flag, measure", [("-v", "VmSize"), ("-d", "VmData")])
def test_too_low_a_limit_is_named(flag, measure, launch, compile_program, loader):
    """It holds this installation's libraries, but no work space beside them."""
    status = launch([sys.executable, "-c", SHOWS_ITS_SIZE]).stdout
    megabytes = int(re.search(rf"{measure}:\s*(\d+) kB", status)[1]) // 1024 + 100
    for command in (
        [*PARADIN, "exec", EXAMPLES / "heat_ts.py"],
        [compile_program(EXAMPLES / "heat_ts.c"), "-dll_append", loader],
    ):
        done = launch([*limited(flag, megabytes), *command, "-ts_type", "paradin"], timeout=30)
        assert_refused(done, f"ulimit {flag} {megabytes * 1024}")


@pytest.mark.slow
@pytest.mark.parametrize("megabytes", range(500, 1001, 100))
def test_a_run_ends_under_any_limit(megabytes, launch):
    command = [*limited("-v", megabytes), *PARADIN, "run", "heat.yaml", "--set", "time.steps=60"]
    done = launch(command, ranks=2, timeout=60, env=ANY_THREADS, cwd=EXAMPLES.parent / "configs")
    assert "L2 = " in done.stdout if done.returncode == 0 else re.search("paradin: .*memory", done.stderr)
