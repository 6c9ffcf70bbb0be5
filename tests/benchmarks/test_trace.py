"""The trace: its replay on logs written by hand, and its shim on real ranks."""

import json
import shutil
import sys

import pytest

from benchmarks.trace_run import HERE as BENCHMARKS
from benchmarks.trace_run import ensure_tracer, median_logs
from paradin_petsc.app.trial.critical_path import (
    ENTER,
    EVERYONE,
    LEAVE,
    RECEIVE,
    SEND,
    UNTIMED,
    WORK,
    critical_path,
    read_log,
)

LABELS = [UNTIMED, "parallel", "serial"]


def work(label, seconds):
    return (WORK, 0, 0, 0, LABELS.index(label), seconds * 10**9)


def collective(rank, waits_for):
    return [(ENTER, 1, rank, EVERYONE, 1, 0), (LEAVE, 1, rank, waits_for, 1, 0)]


def test_time_is_carried_along_messages_and_untimed_work_is_left_out():
    logs = [
        [work("parallel", 1), (RECEIVE, 1, 0, 1, 7, 0), work("serial", 2), work(UNTIMED, 50)],
        [work("parallel", 3), work("serial", 2), (SEND, 1, 1, 0, 7, 0), work("parallel", 1)],
    ]
    found = critical_path(logs, LABELS)
    assert found["path_seconds"] == 7
    assert found["parts"]["serial"] == {"seconds": 4, "mean_rank_seconds": 2, "ranks": 2}


@pytest.mark.parametrize(("waits_for", "seconds"), [(EVERYONE, 5 + 4), (0, 5 + 1)])
def test_a_reduction_waits_for_all_and_a_broadcast_for_its_root(waits_for, seconds):
    logs = [
        [work("parallel", before), *collective(rank, waits_for), work("parallel", after)]
        for rank, (before, after) in enumerate([(1, 4), (5, 1)])
    ]
    assert critical_path(logs, LABELS)["path_seconds"] == seconds


def test_noise_in_one_of_three_runs_stays_off_the_path():
    runs = [[[work("serial", first), work("parallel", second)]] for first, second in ((9, 2), (1, 9), (1, 2))]
    assert critical_path(median_logs(runs), LABELS)["path_seconds"] == 3


@pytest.mark.parametrize("kind", [SEND, RECEIVE])
def test_an_unmatched_message_is_an_error(kind):
    with pytest.raises(RuntimeError, match="misses an MPI call"):
        critical_path([[(kind, 1, 0, 1, 0, 0)], []], LABELS)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("mpicc"), reason="needs LD_PRELOAD and mpicc")
def test_the_shim_matches_every_message_of_a_real_run_and_finds_its_sweep(launch, tmp_path):
    python = ["env", f"LD_PRELOAD={ensure_tracer()}", sys.executable, "-m", "mpi4py"]
    problem = [BENCHMARKS.parent / "configs/heat.yaml", "--set", "time.steps=6", "--set", "grid.nx=8"]
    solver = ["-ksp_type", "preonly", "-pc_type", "paradin", "-ts_paradin_jacobian_stride", "1"]
    command = [*python, BENCHMARKS / "trace_rank.py", tmp_path, *problem, *solver]
    done = launch(list(map(str, command)), ranks=3)
    assert done.returncode == 0, done.stderr
    run = json.loads((tmp_path / "run.json").read_text())
    logs = [read_log(tmp_path / f"{rank}.log") for rank in range(3)]
    # The same again from the tapes: it must do the same work, and so get the same answer.
    assert launch(list(map(str, command)), ranks=3).returncode == 0
    again = json.loads((tmp_path / "run.json").read_text())
    assert (run["played"], again["played"]) == (False, True)
    assert again["result"]["error"] == run["result"]["error"]
    for rank, log in enumerate(logs):
        assert [record[:5] for record in read_log(tmp_path / f"{rank}.log")] == [record[:5] for record in log]
    assert all({record[0] for record in log} == {WORK, SEND, RECEIVE, ENTER, LEAVE} for log in logs)
    # One second before each send of a sweep, in place of the clock: three ranks make a chain of two.
    sweep = run["labels"].index("FineSolve")
    chains = [[], [], []]
    for log, chain in zip(logs, chains, strict=True):
        for before, record in zip([log[0], *log], log, strict=False):
            if record[0] == SEND and (before[0], before[4]) == (WORK, sweep):
                chain.append(work("serial", 1))
            if record[0] != WORK:
                chain.append(record)
    assert critical_path(chains, LABELS)["path_seconds"] == 2 * run["result"]["linear_iterations"]
