"""The benchmark of long runs: what counts, its ladder, its search, its tables, and a tiny real race."""

import json
import math
import re
import sys
from types import SimpleNamespace

import pytest

from benchmarks.cases import ROOT
from benchmarks.jobs import Store
from benchmarks.long_runs import race, stock, tables
from benchmarks.long_runs.contenders import Contender, attempt, counts
from benchmarks.long_runs.programs import HARD, RACED, SMOOTH, LongRun
from paradin_petsc.app.trial.runs import Run


def entry(seconds, converged=True):
    return {
        "runs": [{"converged": converged, "seconds": seconds, "solve_seconds": seconds, "failure": "off"}]
    }


def ladder_with(monkeypatch, midway, end):
    """A solver that counts up to those tolerances. Gives the list to which its runs are added."""
    runs = []

    def attempt(long_run, contender, to_midway):
        rtol = float(contender.options.split()[-1])
        runs.append((rtol, to_midway))
        excess = rtol / (midway if to_midway else end)
        times = dict.fromkeys(("seconds", "solve_seconds", "cpu_seconds"), 1)
        return {"converged": excess <= 1, "excess": excess} | times, None

    monkeypatch.setattr(race, "attempt", attempt)
    return runs


MADE_UP = SimpleNamespace(name="made-up", options=list, steps=4096, program=SMOOTH["heat2d"])


@pytest.mark.parametrize("start", [1e-3, 1e-7])
@pytest.mark.parametrize(("midway", "end"), [(2e-5, 1), (2e-4, 2e-5)])
def test_the_loosest_tolerance_must_count_midway_and_at_the_end(monkeypatch, start, midway, end):
    runs = ladder_with(monkeypatch, midway, end)
    found = race.settle_ours(MADE_UP, Contender("", 1), {}, start)
    assert found["rtol"] == 1e-5 and found["runs"][0]["converged"]
    runs.clear()
    assert race.settle_ours(MADE_UP, Contender("", 1), found, start) == found
    assert runs == [(1e-5, False)]  # the same code is only timed again


@pytest.mark.parametrize(("midway", "end"), [(1e-9, 1), (1, 1e-9)])
def test_a_solver_that_never_counts_is_invalid(monkeypatch, midway, end):
    ladder_with(monkeypatch, midway, end)
    assert not race.settle_ours(MADE_UP, Contender("", 1), {}, 1e-4)["runs"][0]["converged"]


def test_the_search_finds_the_longest_lag_of_the_quickest_solver_that_counts():
    def run(words, midway=False, **limits):
        lag = int(words[words.index("-snes_lag_jacobian") + 1])
        seconds = {"crude": 1, "good": 2, "exact": 9}[words[1]]
        return Run(0, "", time=5 if "crude" in words or lag < 0 else lag / 100, cpu_seconds=seconds)

    long_run = SimpleNamespace(**vars(MADE_UP), run=run, excess=lambda run, midway=False: run.time)
    (best,) = stock.leaders(long_run, ["exact", "crude", "good"])
    assert "good -snes_lag_jacobian 90 " in best


@pytest.mark.parametrize("name", RACED)
def test_the_kept_options_are_for_the_programs_as_they_are_sized(name):
    kept = json.loads(stock.LEADERS.read_text())[name]
    assert kept["arguments"] == " ".join(LongRun(name).options()) and kept["rival"]


def test_a_row_is_judged_only_when_all_its_programs_count():
    def row(**ours):
        programs = {name: {"own_error": 1e-3, "rival": entry(8), "2": entry(*ours[name])} for name in ours}
        return tables.tables({"programs": programs, "others": {}})["long-runs-groups"].splitlines()[2]

    three = {"heat2d": (1,), "heat3d": (4,), "ex5": (4,)}
    assert "**2.83x**" in (met := row(**three, ex45=(4,))) and met.endswith(": met |")
    assert row(**three, ex45=(9,)).endswith(": missed |")
    assert "**invalid**" in (invalid := row(**three, ex45=(1, False))) and invalid.endswith(": missed |")
    assert "on 3 of 4" in (partial := row(**three)) and partial.endswith("none under 1x |")


def test_counts_come_from_our_view():
    run = Run(0, "", steps=10, view="after 10 steps\n  15 function calls, 12 solves\n")
    assert counts(run) == {"functions": 1.5, "solves": 1.2}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heat2d", "heat3d", *HARD])
def test_our_programs_have_exact_jacobians(name):
    output = LongRun(name, small=True).run("-snes_test_jacobian -ts_dt 0.02 -ts_max_steps 3".split()).output
    gaps = [float(gap) for gap in re.findall(r"/\|\|J\|\|_F = (\S+),", output)]
    assert gaps and max(gaps) < 1e-7


@pytest.mark.slow
def test_only_the_same_steps_count():
    long_run = LongRun("heat2d", small=True)
    same, _ = attempt(long_run, Contender("-snes_type ksponly -pc_type lu -ksp_type preonly -log_view"))
    assert same["converged"] and (same["functions"], same["solves"]) == (1, 1)
    longer, _ = attempt(long_run, Contender(f"-ts_dt {2 * long_run.program.step}"))
    assert not longer["converged"] and longer["excess"] == pytest.approx(10, rel=0.01)
    assert math.isinf(long_run.excess(long_run.run(["-ts_max_steps", "63"])))


@pytest.mark.slow
def test_rows_that_are_run_apart_make_one_table(launch, tmp_path):
    code = """
import sys, pathlib
from benchmarks import jobs, report
from benchmarks.long_runs import race
store = jobs.Store(pathlib.Path(sys.argv[1]))
race.measure(store, sys.argv[2:], ["ex45"], 1, True)
report.draw_long_runs(store, store.folder)
"""
    for row in ("rival", "1"):
        done = launch([sys.executable, "-c", code, tmp_path, row], cwd=ROOT)
        assert done.returncode == 0, done.stderr
    assert tables.ratios(Store(tmp_path).load(race.PART), "1")["ex45"] > 0
    assert (tmp_path / "long-runs.png").exists()
