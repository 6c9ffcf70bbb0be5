"""Limits on the process's address space, as `ulimit -v` and `ulimit -d` set them. Loads no library."""

import math
import os
import resource

# Each limit, the shell's name for it, and the line of /proc/self/status that it bounds.
_LIMITS = ((resource.RLIMIT_AS, "ulimit -v", "VmSize:"), (resource.RLIMIT_DATA, "ulimit -d", "VmData:"))


def _tightest() -> tuple[float, str]:
    found: list[tuple[float, str]] = [(math.inf, "")]
    for kind, name, field in _LIMITS:
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY and os.path.exists("/proc/self/status"):
            with open("/proc/self/status", errors="replace") as status:
                used = sum(int(line.split()[1]) * 1024 for line in status if line.startswith(field))
            found.append((max(limit - used, 0), f"{name} {limit // 1024}"))
    return min(found)


def room() -> float:
    """The bytes that this process may still map; infinite with no limit."""
    return _tightest()[0]


def tightest_limit() -> str:
    """As the shell would set it, or '' with no limit."""
    return _tightest()[1]
