"""How much memory a rank may use."""

from __future__ import annotations

import os
from pathlib import Path

from mpi4py import MPI

_CGROUPS = Path("/sys/fs/cgroup")
_LIMIT_FILES = ("memory.max", "memory.limit_in_bytes")


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []


def _node_bytes() -> int:
    free = [
        int(line.split()[1]) * 1024
        for line in _lines(Path("/proc/meminfo"))
        if line.startswith("MemAvailable:")
    ]
    limits = free or [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    # A scheduler's or a container's limit can sit on any ancestor of this process's control group.
    for entry in _lines(Path("/proc/self/cgroup")):
        _, controllers, name = entry.split(":", 2)
        if controllers in ("", "memory"):
            group = Path(name.lstrip("/"))
            files = [
                _CGROUPS / controllers / up / leaf for up in (group, *group.parents) for leaf in _LIMIT_FILES
            ]
            limits += [int(line) for file in files for line in _lines(file) if line.isdigit()]
    return min(limits)


def available_bytes(comm: MPI.Intracomm) -> int:
    """The smallest share that a rank of `comm` has of its node's free memory. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = _node_bytes() // node.size
    node.Free()
    return int(comm.allreduce(share, MPI.MIN))
