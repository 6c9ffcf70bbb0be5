"""The timed parts of scripts/benchmark. Each saves one JSON file, with the machine that it ran on."""

from __future__ import annotations

import os
import platform
from dataclasses import asdict
from pathlib import Path

from benchmarks.cases import HEAT, HEAT_ERROR, Record
from benchmarks.jobs import Store, run_job, say

PRODUCT_BLOCKS = 16


def machine() -> Record:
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


def product(store: Store) -> None:
    case, blocks = HEAT, PRODUCT_BLOCKS
    options = {
        "ts_paradin_window": "all",
        "pc_type": "paradin_parareal",
        "pc_paradin_blocks": blocks,
        "pc_paradin_form": "product",
    }
    say(f"product: {case.title}")
    run = run_job(case.job("solving.solve", options=options), 2, timeout=1800)
    store.save("product", {"case": asdict(case), "blocks": blocks, "converged": HEAT_ERROR, "run": run})
