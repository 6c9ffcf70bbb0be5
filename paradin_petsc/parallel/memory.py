"""How much memory a rank may use: its share of what the job has left on its node."""

from __future__ import annotations

import math
import os
import re

from mpi4py import MPI

from paradin_petsc.limits import room

_CGROUPS = "/sys/fs/cgroup"
# In version 2 and in version 1: the files of the limit and the usage, and the prefix in memory.stat.
_CGROUP_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# The ranks on a node, as Open MPI, Hydra, MVAPICH, PALS and srun tell them.
_RANKS_ON_NODE = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


def _lines(path: str) -> list[str]:
    """Plain strings and bytes: pathlib and text files would cost a short run a millisecond."""
    try:
        with open(path, "rb", buffering=0) as file:
            return os.fsdecode(file.read()).splitlines()
    except OSError:
        return []


def _fields(path: str, *names: str) -> list[int]:
    """The numbers after these names, in a file that has a name and a number on each line."""
    return [int(line.split()[1]) for line in _lines(path) if line.startswith(names)]


def _setting(variable: str) -> int:
    """A count from the environment, or 0. Of a list of Slurm's, such as `8(x3),4`, it is the largest."""
    counts = re.findall(r"(?:^|,)([0-9]+)", os.environ.get(variable, ""))
    return max(map(int, counts), default=0)


def _free_on_node() -> int:
    kilobytes = _fields("/proc/meminfo", "MemAvailable:")
    return 1024 * kilobytes[0] if kilobytes else os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _left_in_group(folder: str) -> float:
    """A control group's limit less its usage. Cached files count as free, as they give way."""
    for limit_file, usage_file, prefix in _CGROUP_FILES:
        limit = "".join(_lines(os.path.join(folder, limit_file)))
        if limit.isdigit():
            usage = int("".join(_lines(os.path.join(folder, usage_file))) or 0)
            caches = f"{prefix}active_file ", f"{prefix}inactive_file "
            held = usage - sum(_fields(os.path.join(folder, "memory.stat"), *caches))
            return max(int(limit) - max(held, 0), 0)
    return math.inf


def _left_in_groups() -> float:
    """A scheduler's or a container's limit can sit on any ancestor of this process's control group."""
    left = math.inf
    for entry in _lines("/proc/self/cgroup"):
        _, controllers, name = entry.split(":", 2)
        if controllers in ("", "memory"):
            steps = [step for step in name.split("/") if step]
            for depth in range(len(steps) + 1):
                left = min(left, _left_in_group(os.path.join(_CGROUPS, controllers, *steps[:depth])))
    return left


def _left_in_allocation(resident: float) -> float:
    """Slurm may enforce a job's memory with no control group, by adding up what its processes hold."""
    by_cores = _setting("SLURM_MEM_PER_CPU") * _setting("SLURM_CPUS_ON_NODE")
    megabytes = _setting("SLURM_MEM_PER_NODE") or by_cores
    left = megabytes * 2**20 - resident
    return left if left > 0 else math.inf  # a job that lives beyond its allocation is not held to it


def _job_ranks_on_node(comm: MPI.Intracomm) -> int:
    """Those outside `comm` cannot be asked, so this is the launcher's word, or else one a core."""
    if told := max(map(_setting, _RANKS_ON_NODE)):
        return told
    return min(MPI.COMM_WORLD.size, os.cpu_count() or 1) if comm.size < MPI.COMM_WORLD.size else 1


def available_bytes(comm: MPI.Intracomm) -> int:
    """The least that a rank of `comm` has: its share of the job's free memory, or its limit. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = max(node.size, _job_ranks_on_node(comm))
    mean_resident = node.allreduce(1024 * sum(_fields("/proc/self/status", "VmRSS:"))) / node.size
    node.Free()
    left = min(_free_on_node(), _left_in_groups(), _left_in_allocation(ranks * mean_resident))
    return int(comm.allreduce(min(left // ranks, room()), MPI.MIN))
