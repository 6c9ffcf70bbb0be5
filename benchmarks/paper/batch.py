"""Does many runs of the study in one worker, and saves each as it ends."""

from __future__ import annotations

import tempfile
from pathlib import Path

from benchmarks.cases import Record
from benchmarks.jobs import Store, perform
from benchmarks.paper.study import PARTS, histories
from benchmarks.solving import WORLD


def _with_histories(job: Record) -> Record:
    if "ksp_monitor" not in job.get("options", {}):
        return perform(job)
    with tempfile.TemporaryDirectory() as folder:
        log = Path(WORLD.bcast(folder)) / "monitor.txt"
        record = perform(job | {"options": job["options"] | {"ksp_monitor": f"ascii:{log}::append"}})
        return record | {"histories": histories(log.read_text()) if WORLD.rank == 0 and log.exists() else []}


def run(part: str, names: list[str], folder: str) -> Record:
    store = Store(Path(folder))
    for planned in PARTS[part]():
        if planned.name in names:
            record = _with_histories(planned.job)
            if WORLD.rank == 0:
                store.save(f"paper-{part}", (store.load(f"paper-{part}") or {}) | {planned.name: record})
    return {"converged": True}
