import resource
from pathlib import Path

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


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind, field", [(resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")])
def test_one_ranks_limit_on_its_address_space_holds_for_all(kind, field):
    used = int(Path("/proc/self/status").read_text().split(field)[1].split()[0]) * 1024
    before, spare = resource.getrlimit(kind), 50 * 2**20
    if MPI.COMM_WORLD.rank == 0:
        resource.setrlimit(kind, (used + spare, before[1]))
    try:
        available = memory.available_bytes(MPI.COMM_WORLD)
    finally:
        resource.setrlimit(kind, before)
    assert available == pytest.approx(spare, rel=0.2)
