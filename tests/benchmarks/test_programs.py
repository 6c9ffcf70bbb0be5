"""The benchmark on PETSc's programs: its searches, and the options that it keeps."""

import math
from types import SimpleNamespace

import pytest

from benchmarks.programs.catalog import PROGRAMS, Sized
from benchmarks.programs.stock import Search, Setting, load_winners
from benchmarks.programs.timing import loosest
from paradin_petsc.app.trial.runs import Run


@pytest.mark.parametrize("start", [0.1, 3e-4, 1e-8])
def test_the_loosest_tolerance_is_found_from_either_side(start):
    tolerance, record = loosest(lambda tol: {"valid": tol < 5e-4, "stopped": False}, start)
    assert (tolerance, record["valid"]) == (3e-4, True)


def test_the_search_finds_the_quickest_options_that_keep_the_error():
    def run(options, *_, **limits):
        text = " ".join(options)
        tolerance = float(options[options.index("-ts_rtol") + 1])
        seconds = (1 - math.log10(tolerance)) / (1 + ("bcgs" in text) + 9 * ("ksponly" in text))
        return Run(0, text, time=math.inf if "ksponly" in text else tolerance, cpu_seconds=seconds)

    sized = SimpleNamespace(name="made-up", end=1, allowed_error=2e-3, run=run, error=lambda run, _: run.time)
    search = Search(sized, 1)
    search.enter(Setting("-ts_type bdf", 9), 99)
    search.descend([], 99)
    assert " ".join(search.best.options(1)) == (
        "-ts_type bdf -ts_rtol 0.001 -ts_atol 0.001 -ts_max_snes_failures -1 -ksp_type bcgs"
    )


def test_the_kept_options_are_for_the_programs_as_they_are_sized():
    kept = {name: winners["arguments"] for name, winners in load_winners().items()}
    assert kept == {name: Sized(name).arguments for name in PROGRAMS}
