"""A test that hangs ends, and shows where each rank was."""

import sys

import pytest

HANGS = """
import pytest
from mpi4py import MPI

def first_rank_waits():
    MPI.COMM_WORLD.recv(source=1)

def second_rank_waits():
    MPI.COMM_WORLD.recv(source=0)

@pytest.mark.parallel([2])
def test_hang():
    (first_rank_waits, second_rank_waits)[MPI.COMM_WORLD.rank]()

if __name__ == "__main__":
    test_hang()
"""
SHORT_LIMIT = """
import ranks

def pytest_collection_finish():
    ranks.SECONDS_PER_TEST = 1
"""


@pytest.mark.slow
def test_in_a_launched_program(launch):
    with pytest.raises(pytest.fail.Exception, match="did not end") as caught:
        launch([sys.executable, "-c", HANGS], ranks=2, timeout=10)
    assert "in first_rank_waits" in caught.value.msg and "in second_rank_waits" in caught.value.msg


@pytest.mark.slow
def test_under_mpiexec(launch, pytestconfig, tmp_path):
    (tmp_path / "test_hang.py").write_text(HANGS)
    (tmp_path / "conftest.py").write_text(SHORT_LIMIT)
    folder = {"PYTHONPATH": pytestconfig.rootpath / "tests"}
    done = launch([sys.executable, "-m", "pytest", "-p", "ranks"], ranks=2, cwd=tmp_path, env=folder)
    assert done.returncode != 0
    assert "in first_rank_waits" in done.stderr and "in second_rank_waits" in done.stderr
