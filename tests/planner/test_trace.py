"""The trace: its replay on logs written by hand, and its shim on real ranks."""

import json
import shutil
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
sys.path.append(str(BENCHMARKS))

from trace_path import ENTER, EVERYONE, LEAVE, RECEIVE, SEND, UNTIMED, WORK, critical_path, read_log
from trace_run import build_shim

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


@pytest.mark.parametrize("kind", [SEND, RECEIVE])
def test_an_unmatched_message_is_an_error(kind):
    with pytest.raises(RuntimeError, match="misses an MPI call"):
        critical_path([[(kind, 1, 0, 1, 0, 0)], []], LABELS)


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("mpicc"), reason="needs LD_PRELOAD and mpicc")
def test_the_shim_matches_every_message_of_a_real_run_and_finds_its_sweep(launch, tmp_path):
    python = ["env", f"LD_PRELOAD={build_shim(tmp_path)}", sys.executable, "-m", "mpi4py"]
    problem = [BENCHMARKS.parent / "configs/heat.yaml", "--set", "time.steps=6", "--set", "grid.nx=8"]
    command = [*python, BENCHMARKS / "trace_rank.py", tmp_path, *problem, "-pc_paradin_blocks", "2"]
    done = launch(list(map(str, command)), ranks=3)
    assert done.returncode == 0, done.stderr
    labels = json.loads((tmp_path / "run.json").read_text())["labels"]
    logs = [read_log(tmp_path / f"{rank}.log") for rank in range(3)]
    assert all({record[0] for record in log} == {WORK, SEND, RECEIVE, ENTER, LEAVE} for log in logs)
    # With all work counted alike, the path no longer depends on any clock.
    sweeps = [[(*r[:5], int(r[0] == WORK and labels[r[4]] == "FineSolve")) for r in log] for log in logs]
    part = critical_path(sweeps, labels)["parts"]["FineSolve"]
    assert part["ranks"] > 1 and part["seconds"] > part["mean_rank_seconds"]
