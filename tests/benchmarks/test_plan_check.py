"""The check of the planner against a trace, on a tiny grid."""

import sys

import pytest

from benchmarks.cases import ROOT


@pytest.mark.slow
def test_the_planned_run_is_traced(launch):
    done = launch([sys.executable, "-m", "benchmarks", "plan", "--small"], cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert "% |" in done.stdout and "invalid" not in done.stdout
