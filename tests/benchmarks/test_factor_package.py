"""The benchmark of the factor package, on a tiny cavity."""

import re
import sys

import pytest

from benchmarks import factor_package
from benchmarks.cases import ROOT
from benchmarks.jobs import failed
from paradin_petsc.plugin.toolchain import find_toolchain


@pytest.mark.slow
def test_ours_and_petscs_lu_end_alike_in_petscs_cavity(launch):
    if not (find_toolchain().directory / "share/petsc/examples/src/snes/tutorials/ex19.c").exists():
        pytest.skip("this PETSc has no tutorials")
    done = launch([sys.executable, "-m", "benchmarks", "factor", "--small", "--repeats", "1"], cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert re.search(r"^\| petsc \|.*\dx \| 3x \|$", done.stdout, re.MULTILINE), done.stdout


def test_a_run_with_another_answer_gets_no_ratio():
    good = {"converged": True, "seconds": 2.0, "factor": 1.0, "solve": 0.1}
    runs = {"paradin": [good], "petsc": [good | {"seconds": 7.0}], "mumps": [good, failed("differs")]}
    _, stock, off = factor_package.tables({"side": 9, "runs": runs})["factor"].splitlines()[2:]
    assert "3.50x" in stock and "invalid: differs" in off and "x |" not in off
