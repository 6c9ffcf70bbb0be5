"""The replay of a trace, on logs written by hand."""

import pytest

from paradin_petsc.app.trial.critical_path import (
    ENTER,
    EVERYONE,
    LEAVE,
    RECEIVE,
    SEND,
    UNTIMED,
    WORK,
    critical_path,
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


@pytest.mark.parametrize("kind", [SEND, RECEIVE])
def test_an_unmatched_message_is_an_error(kind):
    with pytest.raises(RuntimeError, match="misses an MPI call"):
        critical_path([[(kind, 1, 0, 1, 0, 0)], []], LABELS)
