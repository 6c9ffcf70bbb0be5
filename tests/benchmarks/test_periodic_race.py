"""The benchmark of the periodic state, on tiny programs."""

import sys

import pytest

from benchmarks.cases import ROOT
from benchmarks.jobs import failed
from benchmarks.periodic import race


@pytest.mark.slow
def test_every_stepper_settles_on_the_orbit_of_a_c_program(launch):
    done = launch([sys.executable, "-m", "benchmarks", "periodic", "--small", "--repeats", "1"], cwd=ROOT)
    assert done.returncode == 0, done.stderr
    rows = sum(len(program.steppers) + len(race.OURS) for program in race.PROGRAMS.values())
    assert done.stdout.count("x |") == rows, done.stdout
    assert done.stdout.count("over its best stepper") == len(race.PROGRAMS)


def test_a_run_that_misses_the_orbit_gets_no_ratio():
    good = {"converged": True, "seconds": 2.0, "error": 1e-6, "periods": 9}
    record = {"slow": [good | {"seconds": 5.0}], "off": [good, failed("error 1e-3")], race.TWO: [good]}
    table, verdict = race.tables({"cable": record}).values()
    slow, off, _ = table.splitlines()[2:]
    assert "gains 2.5x over its best stepper, so its goal of 5x is missed" in verdict
    assert "2.50x" in slow and "invalid: error 1e-3" in off and "x |" not in off
