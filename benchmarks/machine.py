"""The machine and the software that the benchmarks ran on."""

from __future__ import annotations

import os
import platform
from pathlib import Path

from benchmarks.cases import Record
from benchmarks.jobs import run_job


def describe() -> Record:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    software = run_job({"task": "solving.versions"}, 1)
    return {
        "processor": names[0] if names else platform.machine(),
        "cores": os.cpu_count(),
        "memory_bytes": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        "software": software.get("versions", {}),
    }


def sentence(record: Record) -> str:
    software = ", ".join(f"{name} {version}" for name, version in record["software"].items())
    memory = record["memory_bytes"] / 1e9
    return f"{record['processor']}, {record['cores']} cores, {memory:.0f} GB. {software}."
