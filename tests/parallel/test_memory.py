import os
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


@pytest.fixture
def files(monkeypatch):
    """A node with 64 GiB free and no limit, on which each rank holds 100 MiB."""
    found = {
        "/proc/meminfo": [f"MemAvailable: {64 * 2**20} kB"],
        "/proc/self/cgroup": ["4:memory:/job", "0::/job"],
        "/proc/self/status": [f"VmRSS:\t {100 * 2**10} kB"],
    }
    monkeypatch.setattr(memory, "_lines", lambda path: found.get(path, []))
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    return found


@pytest.mark.parametrize(
    "folder, limit, usage, prefix",
    [("job", "max", "current", ""), ("memory/job", "limit_in_bytes", "usage_in_bytes", "total_")],
)
def test_what_a_control_group_holds_is_gone_but_for_cached_files(files, folder, limit, usage, prefix):
    start = f"/sys/fs/cgroup/{folder}/memory"
    files[f"{start}.{limit}"] = ["8000"]
    files[f"{start}.{usage}"] = ["7000"]
    assert memory.available_bytes(MPI.COMM_WORLD) == 1000
    files[f"{start}.stat"] = ["anon 4500", f"{prefix}inactive_file 2000", f"{prefix}active_file 500"]
    assert memory.available_bytes(MPI.COMM_WORLD) == 3500
    files[f"{start}.{usage}"] = ["11000"]
    assert memory.available_bytes(MPI.COMM_WORLD) == 0


@pytest.mark.parallel(3)
def test_members_of_an_ensemble_share_the_node(files):
    assert memory.available_bytes(MPI.COMM_SELF) == 64 * 2**30 // 3


@pytest.mark.parallel(3)
def test_under_an_unknown_launcher_each_core_may_have_a_rank(files, monkeypatch):
    monkeypatch.setattr(memory, "_RANKS_ON_NODE", ["NO_SUCH_VARIABLE"])
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    assert memory.available_bytes(MPI.COMM_SELF) == 32 * 2**30


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "settings, megabytes",
    [
        ({"MEM_PER_NODE": "4000"}, 900),
        ({"MEM_PER_CPU": "250", "CPUS_ON_NODE": "8"}, 400),
        ({"MEM_PER_NODE": "0"}, 16 * 2**10),  # which asks for the whole node
    ],
)
def test_slurms_allocation_counts_without_a_control_group(files, monkeypatch, settings, megabytes):
    for name, value in {"STEP_TASKS_PER_NODE": "4(x12),3", **settings}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory.available_bytes(MPI.COMM_WORLD) == megabytes * 2**20
