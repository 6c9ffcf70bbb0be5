"""Output at given times, under fixed and adaptive steps."""

import re

import numpy as np
import pytest
from mpi4py import MPI
from runs import assert_refused, read_series, run_alone, run_here, sets, shared_folder

# Linear in space, so all the error is that of the steps. T is given on sides that c does not cross.
TEXT = """\
problem:
  equation: custom
  viscosity: 1
  manufactured: true
  fields:
    T: {source: c^2, exact: (1 + x)*sin(3*t)}
    c: {source: -T*c, exact: 2*cos(2*t), boundary: {neumann: 0}}
grid: {nx: 6}
time: {end: 1, steps: 50}
output: {file: out.vtk.series}
"""
ADAPTIVE = sets("time.steps=", "time.rtol=1e-6", "time.atol=1e-6")
METHODS = {
    "bdf3": ["-ts_paradin_scheme", "bdf3"],
    "theta": ["-ts_paradin_scheme", "theta"],
    "beuler": ["-ts_type", "beuler"],
    "cn": ["-ts_type", "cn"],
    "given steps": ["-ts_paradin_time_steps", "0.01,0.03"],
    "bdf on fixed steps": ["-ts_type", "paradin_bdf", "-ts_adapt_type", "none"],
    "paradin_bdf": ADAPTIVE,
    "bdf": [*ADAPTIVE, "-ts_type", "bdf"],
    "arkimex": [*ADAPTIVE, "-ts_type", "arkimex"],
}


def times_and_error(folder):
    times, errors = [], []
    for time, mesh in read_series(folder / "out.vtk.series").values():
        x, data = mesh.points[:, 0], mesh.point_data
        assert (x[0], x[-1]) == (0, 1)
        times.append(time)
        errors += [data["T"].ravel() - (1 + x) * np.sin(3 * time), data["c"].ravel() - 2 * np.cos(2 * time)]
    return times, np.abs(errors).max()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", METHODS)
def test_levels_are_saved_at_the_times_with_the_accuracy_of_the_run(tmp_path, method):
    _, plain = run_here(shared_folder(tmp_path / "plain", TEXT), *METHODS[method], *sets("output="))
    for key, value, expected in [
        ("interval", "0.13", [*(0.13 * np.arange(8)), 1]),
        ("times", "[0.9, 1/3, 0.3, 3*0.1, 0.3001, 0.007]", [0.007, 0.3, 0.3001, 1 / 3, 0.9]),
    ]:
        folder = shared_folder(tmp_path / key, TEXT)
        status, report = run_here(folder, *METHODS[method], *sets(f"output.{key}={value}"))
        times, error = times_and_error(folder)
        assert status == 0 and [*times, report["time"]] == pytest.approx([*expected, 1], abs=1e-12)
        assert error < 2 * plain["error"]["linf"] and report["steps"] < 1.3 * plain["steps"] + 10


def test_times_that_the_steps_meet_change_nothing(tmp_path, capsys):
    folder = shared_folder(tmp_path, TEXT)
    _, report = run_here(folder, "-ts_paradin_window", "all", *sets("output.interval=0.3"))
    assert list(read_series(folder / "out.vtk.series")) == [0, 15, 30, 45, 50]
    assert report["windows"] == 1 and capsys.readouterr().err == ""


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("method", ["bdf3", "beuler", "paradin_bdf", "bdf on fixed steps"])
def test_each_time_is_saved_once_across_restarts(tmp_path, method):
    words = [*METHODS[method], *sets("output.interval=0.13", "checkpoint.file=run.checkpoint")]
    whole, legs = (shared_folder(tmp_path / name, TEXT) for name in ("whole", "legs"))
    run_here(whole, *words)
    at_a_time = list(read_series(whole / "out.vtk.series"))[2]
    run_here(legs, *words, "-ts_max_steps", str(at_a_time))
    run_alone(legs, *words, "-ts_max_steps", str(at_a_time + 3))
    run_here(legs, *words)
    assert times_and_error(legs)[1] < 2 * times_and_error(whole)[1]
    run_here(legs, *words, *sets("time.end=1.2"))
    series = read_series(legs / "out.vtk.series")
    if series[at_a_time + 3][0] < 0.389:
        del series[at_a_time + 3]  # it was saved as the last level of its leg
    saved = [time for time, _ in series.values()]
    assert saved == pytest.approx([*(0.13 * np.arange(8)), 1, 1.04, 1.17, 1.2], abs=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("method", "first", "later", "missed"),
    [
        ("paradin_bdf", "times=[0.3]", "times=[0.3, 0.6, 1, 1.2]", "t = 0.6"),
        ("paradin_bdf", "times=[0, 0.3]", "times=[0, 3*0.1, 1, 1.1]", None),
        ("beuler", "interval=0.3", "interval=0.15", "t = 0.15, 0.45, 0.75"),
        ("bdf3", "interval=0.1", "interval=0.3", None),
        ("bdf3", "levels=[7]", "levels=[0, 7, 9, 50, 55]", "step 0, 9"),
        ("bdf3", "every=10", "every=4", "step 4, 8, 12, 16, 24 and more"),
        ("beuler", "every=5", "every=10", None),
    ],
)
def test_a_resumed_run_names_the_output_that_it_has_passed(tmp_path, capsys, method, first, later, missed):
    folder, words = shared_folder(tmp_path, TEXT), [*METHODS[method], *sets("checkpoint.file=run.checkpoint")]
    run_here(folder, *words, *sets(f"output.{first}"))
    longer = sets("time.end=1.2") + sets("time.steps=60") * (method != "paradin_bdf")
    status, _ = run_here(folder, *words, *longer, *sets(f"output.{later}"))
    named = re.findall(r"paradin: cannot give the output at (.*?):", capsys.readouterr().err)
    assert status == 0 and MPI.COMM_WORLD.bcast(named) == ([missed] if missed else [])


def test_times_that_cannot_be_met_are_refused(tmp_path):
    folder, words = shared_folder(tmp_path, TEXT), sets("output.interval=0.13")
    assert_refused(folder, "must be multiples of 0.02", *words, *sets("time.periodic=true"))
    assert_refused(folder, "-ts_time_span: drop it", *words, "-ts_time_span", "0,0.5,1")
