"""Stopping, killing and resuming runs."""

import hashlib
import json
import os
import random
import shutil
import signal
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest
from mpi4py import MPI
from runs import (
    BEULER,
    CHECKPOINTED,
    METHOD_NAMES,
    METHODS,
    PARADIN,
    SYSTEM,
    assert_refused,
    assert_same_results,
    contents,
    messages,
    read_series,
    record_of,
    run_alone,
    run_here,
    shared_folder,
)

from paradin_petsc.app.storage import files
from paradin_petsc.app.storage.checkpoint import read_header
from paradin_petsc.errors import ParadinError
from paradin_petsc.schemes.formulas import SCHEMES

COMM = MPI.COMM_WORLD
WINDOWS = METHODS[1]
WITH_EXACT = CHECKPOINTED.replace("initial:", "exact:").replace("  boundary: x + 2*y**2\n", "")
VERSION_1 = Path(__file__).parents[2] / "fixtures" / "format-1"


@pytest.fixture
def uninterrupted(tmp_path):
    folder = shared_folder(tmp_path / "whole", CHECKPOINTED)
    run_alone(folder, *BEULER)
    return folder


@pytest.fixture
def halfway(tmp_path):
    folder = shared_folder(tmp_path / "half", CHECKPOINTED)
    run_alone(folder, *BEULER, "-ts_max_steps", "5")
    return folder


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("-ts_type beuler", "-ts_type paradin"),
        ("-ts_type paradin", "-ts_type beuler"),
        *(
            (f"-ts_paradin_scheme {name}", f"-ts_paradin_scheme {name} -paradin_time_ranks 1")
            for name in SCHEMES
        ),
        ("-ts_paradin_time_steps 0.01,0.02,0.03,0.04,0.1,0.05,0.05,0.1",) * 2,
    ],
)
def test_a_run_in_three_legs_on_changing_ranks_is_the_whole_run(tmp_path, first, second):
    whole, legs = (shared_folder(tmp_path / name, WITH_EXACT) for name in ("whole", "legs"))
    _, expected = run_alone(whole, *first.split())
    run_here(legs, *second.split(), "-ts_max_steps", "3")
    run_alone(legs, *first.split(), "-ts_max_steps", "7")
    assert record_of(legs / "out.vtk.series")["status"] == "stopped"
    status, report = run_here(legs, *second.split())
    assert (status, report["resumed_from_step"]) == (0, 7)
    assert report["error"] == pytest.approx(expected["error"], rel=1e-6)
    assert_same_results(legs, whole)
    assert [attempt["first_step"] for attempt in record_of(legs / "out.vtk.series")["attempts"]] == [0, 3, 7]


@pytest.mark.parallel([1, 3])
def test_a_run_under_tolerances_goes_on_with_its_order_and_step(tmp_path):
    """The exact solution is linear in space, so all the error is that of the steps."""
    text = """\
problem:
  equation: custom
  viscosity: 1
  manufactured: true
  fields:
    u: {source: v^2, exact: (1 + x)*sin(3*t)}
    v: {source: -u*v, exact: (2 - x)*cos(2*t)}
grid: {nx: 8}
time: {end: 3, rtol: 1e-6, atol: 1e-8}
output: {file: out.vtk.series}
checkpoint: {file: run.checkpoint}
"""
    whole, legs = (shared_folder(tmp_path / name, text) for name in ("whole", "legs"))
    _, expected = run_alone(whole)
    run_here(legs, "-ts_max_steps", "1")
    run_alone(legs, "-ts_max_steps", "50")
    header = read_header(legs / "run.checkpoint")
    assert header.order > 2 and len(header.times) > header.order
    assert_refused(legs, "-ts_rtol is 1e-06 there and 0.001 here", "-ts_rtol", "1e-3")
    assert_refused(legs, "from another problem", *BEULER, "-ts_dt", "0.1")
    _, report = run_here(legs)
    assert (report["method"]["ts"], report["resumed_from_step"], report["time"]) == ("paradin_bdf", 50, 3)
    assert report["error"]["linf"] < 1e-5 and report["steps"] < 1.25 * expected["steps"]
    series = read_series(legs / "out.vtk.series")
    assert list(series) == list(range(report["steps"] + 1))
    assert series[51][0] - series[50][0] == pytest.approx(header.next_size)
    assert run_here(legs)[1]["newton_iterations"] == 0


@pytest.mark.parametrize("method", METHODS, ids=METHOD_NAMES)
def test_a_finished_run_is_left_as_it_is(uninterrupted, method):
    before = contents(uninterrupted)
    status, report = run_here(uninterrupted, *method)
    assert (status, report["converged"], report["newton_iterations"]) == (0, True, 0)
    assert contents(uninterrupted) == before | {uninterrupted / "run.json": ANY}


def test_a_gap_in_the_results_is_pointed_out(halfway, capsys):
    shutil.rmtree(halfway / "out_levels")
    run_here(halfway)
    assert "has a gap: nothing was saved from step 0 to step 5" in capsys.readouterr().err
    assert list(read_series(halfway / "out.vtk.series")) == [5, 6, 7, 8, 9, 10]


@pytest.mark.slow
def test_every_state_that_the_disk_passes_through_can_be_resumed(tmp_path, uninterrupted, monkeypatch):
    folder = shared_folder(tmp_path / "live", CHECKPOINTED)
    snapshots = []

    def fsync(descriptor):  # called after each write and before its rename
        snapshots.append(shutil.copytree(folder, tmp_path / f"kill{len(snapshots)}"))

    monkeypatch.setattr(os, "fsync", fsync)
    run_here(folder, *WINDOWS)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    assert len(snapshots) > 30
    for snapshot in snapshots:
        if (snapshot / "out.vtk.series").exists():
            read_series(snapshot / "out.vtk.series")  # it names only whole files
        if (snapshot / "out_levels").exists():
            with open(snapshot / "out_levels/history.jsonl", "a") as history:
                history.write('{"step": 1')
        assert run_here(snapshot, *BEULER)[0] == 0
        assert_same_results(snapshot, uninterrupted)


# PETSc calls this monitor at each step, so the signal comes mid-run on any machine.
SIGNALLER = """
import os, signal, time
from mpi4py import MPI

def launcher():
    # MPICH puts a proxy between mpiexec and the ranks.
    stat = f"/proc/{{os.getppid()}}/stat"
    words = open(stat).read().split() if os.path.exists(stat) else []
    return int(words[3]) if "(hydra_pmi_proxy)" in words else os.getppid()

def monitor(ts, step, now, solution):
    if step == 6 and MPI.COMM_WORLD.rank == 0:
        {action}
"""


def run_with_signal(launch, folder, action, words, ranks):
    (folder.parent / "signaller.py").write_text(SIGNALLER.format(action=action))
    monitor = ["-ts_monitor_python", f"{folder.parent / 'signaller.py'}:monitor"]
    return launch([*PARADIN, "run", "run.yaml", *words, *monitor], ranks=ranks, cwd=folder)


@pytest.mark.slow
def test_a_run_killed_with_sigkill_resumes_on_other_ranks(launch, tmp_path, uninterrupted):
    folder = shared_folder(tmp_path / "killed", CHECKPOINTED)
    killed = run_with_signal(launch, folder, "os.kill(os.getpid(), signal.SIGKILL)", WINDOWS, ranks=2)
    assert killed.returncode in (128 + signal.SIGKILL, signal.SIGKILL)
    assert record_of(folder / "out.vtk.series")["status"] == "running"
    resumed = launch([*PARADIN, "run", "run.yaml", *WINDOWS], ranks=3, cwd=folder)
    assert resumed.returncode == 0 and "resuming from step 4" in messages(resumed)[0]
    assert_same_results(folder, uninterrupted)


@pytest.mark.parametrize(
    ("name", "action", "method"),
    [
        ("SIGTERM", "os.kill(os.getpid(), signal.SIGTERM)", WINDOWS),
        ("SIGUSR1", "os.kill(launcher(), signal.SIGUSR1); time.sleep(1)", BEULER),
    ],
    ids=["SIGTERM to one rank", "SIGUSR1 to mpiexec"],
)
@pytest.mark.slow
def test_a_signal_makes_a_checkpoint_and_a_clean_stop(launch, tmp_path, uninterrupted, name, action, method):
    folder = shared_folder(tmp_path / "stopped", CHECKPOINTED.replace("every: 2", "every: 1000"))
    stopped = run_with_signal(launch, folder, action, [*method, "--json", "run.json"], ranks=2)
    step = read_header(folder / "run.checkpoint").step
    # Once it has passed a signal on, MPICH's mpiexec at times loses the status of any program.
    status_lost = name == "SIGUSR1" and MPI.get_vendor()[0] == "MPICH" and stopped.returncode == 0
    assert (stopped.returncode == 3 or status_lost) and 6 <= step < 10
    assert messages(stopped) == [f"paradin: stopped by {name} at step {step}; run the same command to resume"]
    assert json.loads((folder / "run.json").read_text())["converged"] is False
    assert record_of(folder / "out.vtk.series")["status"] == "stopped"
    assert run_here(folder, *method)[1]["resumed_from_step"] == step
    assert_same_results(folder, uninterrupted)


@pytest.mark.slow
def test_the_warning_of_a_time_limit_does_not_end_a_run_with_no_checkpoint(launch, tmp_path, uninterrupted):
    folder = shared_folder(tmp_path / "warned", CHECKPOINTED)
    warning = "os.kill(launcher(), signal.SIGUSR1); time.sleep(2)"
    warned = run_with_signal(launch, folder, warning, [*WINDOWS, "--set", "checkpoint="], ranks=2)
    [said] = messages(warned)
    assert warned.returncode == 0 and "going on after SIGUSR1" in said
    assert_same_results(folder, uninterrupted)


def test_any_damage_to_a_checkpoint_is_found(halfway):
    path, chance = halfway / "run.checkpoint", random.Random(1)
    whole = path.read_bytes()
    damaged = [b"", whole[:25], whole[:-1], whole + b"\n", whole.replace(b"\n", b"\r\n")]
    for place in [0, 19, len(whole) - 1, *chance.sample(range(len(whole)), 100)]:
        damaged.append(whole[:place] + bytes([whole[place] ^ 1 << chance.randrange(8)]) + whole[place + 1 :])
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(ParadinError, match="is damaged"):
            read_header(path)


@pytest.mark.parallel([1, 3])
def test_a_damaged_or_foreign_checkpoint_is_refused_and_nothing_changes(halfway):
    for words, difference in [
        ("--set grid.nx=6", "grid.nx is 5 there and 6 here"),
        ("--set time.steps=20", "time.steps is 10 there and 20 here"),
        ("--set problem.source=x", "problem.source"),
        ("-ts_paradin_scheme bdf2", "-ts_paradin_scheme is bdf1 there and bdf2 here"),
        ("-ts_dt 0.01", "-ts_dt is not set there"),
    ]:
        assert_refused(halfway, f"from another problem .{difference}", *words.split())
    assert_refused(halfway, "checkpoints need -ts_type paradin or paradin_bdf, or beuler", "-ts_type", "bdf")
    if COMM.rank == 0:
        os.truncate(halfway / "run.checkpoint", 700)
    COMM.Barrier()
    assert_refused(halfway, "is damaged", "--set", "output.overwrite=true")


@pytest.mark.parallel([1, 3])
def test_a_system_resumes_on_other_ranks_but_not_with_its_fields_swapped(tmp_path):
    whole, legs = (shared_folder(tmp_path / name, SYSTEM) for name in ("whole", "legs"))
    run_alone(whole, *BEULER)
    run_alone(legs, "-ts_max_steps", "2")
    run_here(legs, *BEULER, "-ts_max_steps", "5")
    lines = SYSTEM.splitlines(keepends=True)
    lines[4:6] = lines[5], lines[4]
    assert_refused(shared_folder(legs, "".join(lines)), "the order of the fields is ..T., .c.. there")
    assert run_here(shared_folder(legs, SYSTEM))[1]["resumed_from_step"] == 5
    assert_same_results(legs, whole)
    first, _, data = (legs / "run.checkpoint").read_bytes()[:-32].split(b"\n", 2)
    last = read_series(legs / "out.vtk.series")[7][1].point_data
    assert first == b"paradin-checkpoint 2"
    np.testing.assert_array_equal(np.frombuffer(data, "<f8")[:30], np.c_[last["T"], last["c"]].ravel())


def test_a_checkpoint_of_a_later_format_is_refused(halfway):
    body = (halfway / "run.checkpoint").read_bytes()[:-32].replace(b"checkpoint 1\n", b"checkpoint 3\n")
    (halfway / "run.checkpoint").write_bytes(body + hashlib.sha256(body).digest())
    assert_refused(halfway, "format version 3")


def test_a_checkpoint_does_not_continue_the_results_of_another_run(halfway, uninterrupted):
    shutil.copy(halfway / "run.checkpoint", uninterrupted)
    assert_refused(uninterrupted, "exists already")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's always-full device")
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("method", METHODS, ids=METHOD_NAMES)
@pytest.mark.parametrize("victim", ["run.checkpoint", "u_000008.vtk", "out.vtk.series"])
@pytest.mark.slow
def test_a_full_disk_destroys_nothing(halfway, uninterrupted, monkeypatch, victim, method):
    def unfinished_name(path, real=files.unfinished_name):
        if path.name == victim:
            real(path).symlink_to("/dev/full")
        return real(path)

    with (
        monkeypatch.context() as patch,
        pytest.raises(ParadinError, match=f"cannot write .*{victim}: No space"),
    ):
        patch.setattr(files, "unfinished_name", unfinished_name)
        run_here(halfway, *method)
    assert run_here(halfway, *method)[1]["resumed_from_step"] >= 5
    assert_same_results(halfway, uninterrupted)


@pytest.mark.parallel([1, 2])
def test_files_of_format_1_still_resume(tmp_path):
    whole = shared_folder(tmp_path / "whole", (VERSION_1 / "run.yaml").read_text())
    _, expected = run_here(whole)
    folder = COMM.bcast(shutil.copytree(VERSION_1, tmp_path / "old") if COMM.rank == 0 else None)
    _, report = run_here(folder)
    assert report["resumed_from_step"] == 4
    assert report["error"] == pytest.approx(expected["error"], rel=1e-6)
    assert_same_results(folder, whole)


def test_the_checkpoint_is_laid_out_as_documented(halfway):
    content = (halfway / "run.checkpoint").read_bytes()
    first, header, data = content[:-32].split(b"\n", 2)
    assert (first, content[-32:]) == (b"paradin-checkpoint 1", hashlib.sha256(content[:-32]).digest())
    assert (json.loads(header)["step"], json.loads(header)["shape"]) == (5, [7, 4])
    series = read_series(halfway / "out.vtk.series")
    expected = [series[step][1].point_data["u"].ravel() for step in (5, 4)]
    np.testing.assert_array_equal(np.frombuffer(data, "<f8").reshape(2, -1), expected)
