"""How much memory a rank may use."""

from __future__ import annotations

import os

from mpi4py import MPI

from paradin_petsc.limits import room

_CGROUPS = "/sys/fs/cgroup"
_LIMIT_FILES = ("memory.max", "memory.limit_in_bytes")


def _lines(path: str) -> list[str]:
    """Plain strings and bytes: pathlib and text files would cost a short run a millisecond."""
    try:
        with open(path, "rb", buffering=0) as file:
            return os.fsdecode(file.read()).splitlines()
    except OSError:
        return []


def _node_bytes() -> int:
    free = [
        int(line.split()[1]) * 1024 for line in _lines("/proc/meminfo") if line.startswith("MemAvailable:")
    ]
    limits = free or [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    # A scheduler's or a container's limit can sit on any ancestor of this process's control group.
    for entry in _lines("/proc/self/cgroup"):
        _, controllers, name = entry.split(":", 2)
        if controllers in ("", "memory"):
            steps = [step for step in name.split("/") if step]
            for depth in range(len(steps) + 1):
                for leaf in _LIMIT_FILES:
                    lines = _lines(os.path.join(_CGROUPS, controllers, *steps[:depth], leaf))
                    limits += [int(line) for line in lines if line.isdigit()]
    return min(limits)


def available_bytes(comm: MPI.Intracomm) -> int:
    """The least that a rank of `comm` has: its share of the node's free memory, or its limit. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min(_node_bytes() // node.size, room())
    node.Free()
    return int(comm.allreduce(share, MPI.MIN))
