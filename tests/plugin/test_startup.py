"""Importing the package at any point registers the types and loses no options."""

import sys

import pytest
from plugin.programs import PARADIN, assert_refused, script

INIT = "import sys, petsc4py; petsc4py.init(sys.argv)\n"
NOTHING_STARTED = "import sys; assert not {'petsc4py.PETSc', 'mpi4py.MPI', 'scipy'} & set(sys.modules)\n"
USE = """
from petsc4py import PETSc
pc = PETSc.PC().create()
pc.setFromOptions()
print("type", pc.getType())
"""


@pytest.mark.parametrize(
    "opening",
    [
        "from paradin_petsc import set_time_levels\n" + NOTHING_STARTED + INIT,
        INIT + "import paradin_petsc\n",
        "import paradin_petsc.preconditioners\n" + INIT,
    ],
    ids=["before", "after", "a module that starts PETSc"],
)
def test_import_order(opening, launch, tmp_path):
    done = launch(
        [sys.executable, script(tmp_path, opening + USE), "-pc_type", "paradin_jacobi", "-log_view"]
    )
    assert done.returncode == 0, done.stderr
    assert "type paradin_jacobi" in done.stdout and "Event Stage" in done.stdout


@pytest.mark.parametrize("opening", ["", "import petsc4py; petsc4py.init(['app', '-its_own'])\n"])
def test_exec_runs_a_script_as_python_would_and_hands_petsc_the_options(opening, launch, tmp_path):
    (tmp_path / "neighbour.py").write_text("")
    text = opening + USE + "import neighbour, sys\nprint(__name__, sys.argv[1:])\nraise SystemExit(7)"
    done = launch([*PARADIN, "exec", script(tmp_path, text), "--help", "-pc_type", "paradin"], cwd="/")
    assert "type paradin\n__main__ ['--help', '-pc_type', 'paradin']\n" in done.stdout, done.stderr
    assert done.returncode == 7


def test_exec_names_a_missing_script(launch, tmp_path):
    assert_refused(launch([*PARADIN, "exec", tmp_path / "absent.py"]), "absent.py: No such file")
