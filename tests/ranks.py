"""A pytest plugin for runs under mpiexec: one readable report, and no hang when some ranks fail.

scripts/test sets PARADIN_TEST_TALLY to a file. A run then keeps to the tests written for its number of ranks,
and appends a line for each outcome. The one-rank run comes first and notes what the others must collect.
"""

import faulthandler
import os
import signal
import sys
import time
from pathlib import Path

import pytest
from mpi4py import MPI

SECONDS_PER_TEST = 400
SECONDS_AFTER_FAILURE = 20
TALLY = os.environ.get("PARADIN_TEST_TALLY")
WORLD = MPI.COMM_WORLD.Dup()


def note(line):
    if TALLY:
        with open(TALLY, "a") as tally:
            print(line, file=tally)


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    config.terminal = os.fdopen(os.dup(sys.__stderr__.fileno()), "w")  # output is not captured at this point
    if WORLD.rank > 0:
        config.get_terminal_writer()._file = open(os.devnull, "w")


def pytest_ignore_collect(collection_path):
    if TALLY and WORLD.size > 1 and collection_path.name.startswith("test_") and collection_path.is_file():
        if f"needs {WORLD.size} {collection_path}" not in Path(TALLY).read_text().splitlines():
            return True


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    if not TALLY:
        return
    if WORLD.size == 1:
        for line in sorted({f"needs {ranks_of(item)} {item.path}" for item in items}):
            note(line)
    items[:] = [item for item in items if ranks_of(item) == WORLD.size]


def ranks_of(item):
    """Read from the marker parallel[N] that mpi-pytest gives every test."""
    sizes = [mark.name.removeprefix("parallel[").removesuffix("]") for mark in item.iter_markers()]
    return int(next(size for size in sizes if size.isdigit()))


def start_the_clock(config):
    """When the time is up, the ranks print their stacks in turn. None ends before the last has printed."""
    faulthandler.dump_traceback_later(SECONDS_PER_TEST + 0.2 * WORLD.rank, file=config.terminal)
    signal.alarm(SECONDS_PER_TEST + 2 + WORLD.size // 5)


def pytest_sessionstart(session):
    start_the_clock(session.config)


def pytest_runtest_protocol(item):
    start_the_clock(item.config)


@pytest.hookimpl(trylast=True)
def pytest_exception_interact(node):
    start_the_clock(node.config)  # pytest has just stopped it


def pytest_enter_pdb():
    signal.alarm(0)


@pytest.hookimpl(trylast=True)
def pytest_unconfigure(config):
    start_the_clock(config)  # for what runs at exit


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    """A test that fails on one rank fails on all, so that they go on to the same next step."""
    report = yield
    if WORLD.size == 1:
        return report
    wait_for_all_ranks(item, report)
    failures = WORLD.allgather(report.longreprtext if report.failed else None)
    if any(text is not None for text in failures):
        ranks_by_text = {}
        for rank, text in enumerate(failures):
            if text is not None:
                ranks_by_text.setdefault(text, []).append(rank)
        report.outcome = "failed"
        report.longrepr = "\n\n".join(f"on ranks {ranks}:\n{text}" for text, ranks in ranks_by_text.items())
    return report


def wait_for_all_ranks(item, report):
    arrival = WORLD.Ibarrier()
    if not report.failed:
        arrival.Wait()
        return
    deadline = time.monotonic() + SECONDS_AFTER_FAILURE
    while not arrival.Test():
        if time.monotonic() > deadline:
            print(
                f"\n{report.longreprtext}\nFAILED {item.nodeid} on rank {WORLD.rank}",
                file=item.config.terminal,
            )
            print("Other ranks are still waiting for it, so this run ends here.", file=item.config.terminal)
            item.config.terminal.flush()
            note(f"failed {WORLD.size} {item.nodeid}")
            WORLD.Abort(1)
        time.sleep(0.01)


def pytest_runtest_logreport(report):
    if WORLD.rank == 0 and (report.when == "call" or not report.passed):
        note(f"{report.outcome} {WORLD.size} {report.nodeid}")
