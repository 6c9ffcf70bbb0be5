"""The timed parts of scripts/benchmark. Each saves one JSON file, with the machine that it ran on."""

from __future__ import annotations

import os
import platform
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from benchmarks import candidates
from benchmarks.cases import CASES, Case, Record
from benchmarks.jobs import Store, run_job, say
from benchmarks.race import entries, load_settings, race, rivals_of, search

PRODUCT_CASE, PRODUCT_BLOCKS = CASES["heat"], 16
DENSE_INTERVALS, DENSE_LENGTHS = [64, 256, 512, 1024], [2, 8]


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


def goals(store: Store, names: Sequence[str], repeats: int) -> None:
    for name in names:
        case, found = CASES[name], load_settings().get(name, {})
        if missing := [rival for rival in rivals_of(name) if rival not in found]:
            say(f"{name}: no settings are kept for {', '.join(missing)}; searching first")
            search(name, case, missing)
            found = load_settings()[name]
        record = race(case, entries(case, found), found["converged"], repeats)
        tried = {rival: search["tried"] for rival, search in found.items() if rival != "converged"}
        store.save(f"goals-{name}", record | {"tried": tried})


def product(store: Store, case: Case = PRODUCT_CASE, blocks: int = PRODUCT_BLOCKS) -> None:
    options = {
        "ts_paradin_window": "all",
        "pc_type": "paradin_parareal",
        "pc_paradin_blocks": blocks,
        "pc_paradin_form": "product",
    }
    say(f"product: {case.title}")
    converged = run_job(case.job("solving.solve", options=candidates.CONVERGED), 1)["error"]
    run = run_job(case.job("solving.solve", options=options), 2, timeout=1800)
    store.save("product", {"case": asdict(case), "blocks": blocks, "converged": converged, "run": run})


def plan(store: Store, repeats: int) -> None:
    store.folder.mkdir(parents=True, exist_ok=True)
    saved = store.folder / "plan.json"
    saved.unlink(missing_ok=True)
    script = Path(__file__).with_name("validate_plan.py")
    # It also exits with 1 when a goal is missed, which the tables show.
    subprocess.run([sys.executable, script, "--repeats", str(repeats), "--json", saved], stdout=sys.stderr)
    if not saved.exists():
        raise SystemExit("the planner's validation failed")


def crossover(
    store: Store, repeats: int, sizes: Sequence[int] = DENSE_INTERVALS, lengths: Sequence[int] = DENSE_LENGTHS
) -> None:
    say("crossover")
    record = run_job({"task": "kernels.crossover", "sizes": sizes, "lengths": lengths, "repeats": repeats}, 2)
    if "rows" not in record:
        raise SystemExit(f"the crossover runs failed: {record['failure']}")
    store.save("crossover", record)
