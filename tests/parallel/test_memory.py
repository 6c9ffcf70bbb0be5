import pytest
from mpi4py import MPI

from paradin_petsc.parallel import memory


@pytest.mark.parallel([1, 3])
def test_ranks_share_the_tightest_limit_of_their_control_groups(monkeypatch):
    files = {
        "/proc/meminfo": ["MemTotal: 900 kB", "MemAvailable: 600 kB"],
        "/proc/self/cgroup": ["0::/job/step"],
        "/sys/fs/cgroup/job/step/memory.max": ["max"],
    }
    monkeypatch.setattr(memory, "_lines", lambda path: files.get(str(path), []))
    assert memory.available_bytes(MPI.COMM_WORLD) == 600 * 1024 // MPI.COMM_WORLD.size
    files["/sys/fs/cgroup/job/memory.max"] = ["3000"]
    assert memory.available_bytes(MPI.COMM_WORLD) == 3000 // MPI.COMM_WORLD.size
