"""A checkpoint goes on to another time.end."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from runs import (
    BEULER,
    CHECKPOINTED,
    HEAT,
    assert_refused,
    assert_same_results,
    read_series,
    run_alone,
    run_here,
    sets,
    shared_folder,
)

COMM = MPI.COMM_WORLD
FIXTURES = Path(__file__).parents[2] / "fixtures"
FILES = "output: {file: out.vtk.series}\ncheckpoint: {file: run.checkpoint}\n"


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("method", [BEULER, ["-ts_paradin_scheme", "bdf3"]], ids=["beuler", "bdf3"])
@pytest.mark.parametrize("steps", [26, 10], ids=["in proportion", "end alone"])
def test_a_finished_run_goes_on_with_its_step_size(tmp_path, method, steps):
    whole, legs = (shared_folder(tmp_path / name, CHECKPOINTED) for name in ("whole", "legs"))
    run_alone(whole, *method, *sets("time.end=1.3", "time.steps=26"))
    run_alone(legs, *method)
    later = [*method, *sets("time.end=1.3", f"time.steps={steps}")]
    assert run_here(legs, *later, "-ts_max_steps", "17")[1]["resumed_from_step"] == 10
    status, report = run_here(legs, *later)
    assert (status, report["resumed_from_step"], report["steps"]) == (0, 17, 26)
    assert_same_results(legs, whole)
    assert run_here(legs, *later)[1]["newton_iterations"] == 0


def test_a_built_in_problem_keeps_its_error_sums(tmp_path):
    whole, legs = (shared_folder(tmp_path / name, HEAT + FILES) for name in ("whole", "legs"))
    run_here(legs, *sets("time.end=0.25", "time.steps=15"))
    assert run_here(legs)[1]["error"] == pytest.approx(run_here(whole)[1]["error"], rel=1e-4)


@pytest.mark.parametrize("method", [BEULER, []], ids=["beuler", "paradin"])
def test_an_end_between_two_steps_is_met(tmp_path, method, capsys):
    folder = shared_folder(tmp_path, CHECKPOINTED)
    run_here(folder, *method)
    run_here(folder, *method, *sets("time.end=0.62"))
    assert "the steps keep their size of 0.05" in capsys.readouterr().err
    run_here(folder, *method, *sets("time.end=0.72"))
    times = [time for time, _ in read_series(folder / "out.vtk.series").values()]
    assert times[10:] == pytest.approx([0.5, 0.54, 0.58, 0.62, 0.67, 0.72], abs=1e-13)


@pytest.mark.parallel([1, 2])
def test_an_earlier_end_must_not_be_before_the_checkpoint(tmp_path):
    whole, legs = (shared_folder(tmp_path / name, CHECKPOINTED) for name in ("whole", "legs"))
    run_here(legs, "-ts_max_steps", "6")
    assert_refused(legs, "at t = 0.3, past the end at 0.25", *sets("time.end=0.25", "time.steps=5"))
    assert_refused(legs, "keep time.end / time.steps at 0.05", *sets("time.end=0.4"))
    assert_refused(legs, "steps of 0.1 and not 0.05", *sets("time.end=2", "time.steps=20"))
    for folder in (whole, legs):
        run_here(folder, *sets("time.end=0.4", "time.steps=8"))
    assert_same_results(legs, whole)


def test_another_period_is_another_problem(tmp_path):
    folder = shared_folder(tmp_path, CHECKPOINTED.replace("sin(3*t)", "sin(4*pi*t)"))
    run_here(folder, *sets("time.periodic=true"))
    longer = sets("time.periodic=true", "time.end=1", "time.steps=20")
    assert_refused(folder, "another problem .time.end is 0.5 there and 1.0 here", *longer)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("name", "steps"), [("format-1", 16), ("format-2/bdf3", 24)])
def test_released_checkpoints_go_on_to_a_later_end(tmp_path, name, steps):
    whole = shared_folder(tmp_path / "whole", (FIXTURES / name / "run.yaml").read_text())
    old = COMM.bcast(shutil.copytree(FIXTURES / name, tmp_path / "old") if COMM.rank == 0 else None)
    run_here(whole, *sets("time.end=1", f"time.steps={steps}"))
    assert run_here(old, *sets("time.end=1"))[1]["resumed_from_step"] == steps // 4
    assert_same_results(old, whole)


@pytest.mark.parallel([1, 3])
def test_a_run_under_tolerances_goes_on_from_its_end(tmp_path):
    source = FIXTURES / "format-2/adaptive"
    folder = COMM.bcast(shutil.copytree(source, tmp_path / "old") if COMM.rank == 0 else None)
    _, first = run_alone(folder, *sets("time.end=2"))
    _, second = run_here(folder, *sets("time.end=3"))
    assert (first["resumed_from_step"], second["resumed_from_step"]) == (24, first["steps"])
    assert second["time"] == 3 and second["error"]["linf"] < 1e-5
    times = [time for time, _ in read_series(folder / "out.vtk.series").values()]
    assert {0, 2, 3} < set(times) and (np.diff(times) > 0).all()
