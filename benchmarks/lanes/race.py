"""The part `matrices`: all-at-once matrices under our PCs, against stepping through their levels."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.cases import ROOT, Record
from benchmarks.jobs import median, run_job, say
from benchmarks.markdown import table
from benchmarks.programs.extras import interleaved
from paradin_petsc.app.trial.runs import difference

RUN_SECONDS = 300
SAME = 1e-6  # answers that differ by more are not the same

DIRECT = {"ksp_type": "preonly", "pc_type": "paradin"}
PARAREAL, CIRCULANT = ({"ksp_rtol": 1e-8, "pc_type": f"paradin_{name}"} for name in ("parareal", "circulant"))
PLANE = {"side": 200, "levels": 104}
SMALL_SHAPE = {"side": 8, "levels": 10}
# By title: the matrix, and our options.
MATRICES: dict[str, tuple[Record, Record]] = {
    "`paradin`, varying 2-D levels, 1 field": (PLANE, DIRECT),
    "`paradin`, varying 2-D levels, 3 fields": ({"side": 100, "levels": 80, "fields": 3}, DIRECT),
    "`paradin`, varying 3-D levels": ({"side": 28, "levels": 40, "dimensions": 3}, DIRECT),
    "`paradin_parareal` to 1e-8, varying 2-D levels": (PLANE, PARAREAL),
    "`paradin`, constant levels": ({"side": 100, "levels": 200, "varying": False}, DIRECT),
    "`paradin_circulant`, a wave": ({"side": 71, "levels": 200, "varying": False, "wave": True}, CIRCULANT),
}


def at_once(shape: Record, options: Record, ranks: int, checkout: Path = ROOT) -> Record:
    job = {"task": "lanes.matrices.at_once", "shape": shape, "options": options}
    return run_job(job, ranks, RUN_SECONDS, checkout)


def _race(shape: Record, options: Record, repeats: int) -> Record:
    stepping = partial(run_job, {"task": "lanes.matrices.stepping", "shape": shape}, 1, RUN_SECONDS)
    ours = {str(ranks): partial(at_once, shape, options, ranks) for ranks in (1, 2)}
    runs = interleaved({"stepping": stepping} | ours, repeats)
    right = np.array(runs["stepping"][0].get("answer", np.nan))
    for run in (run for contender in runs.values() for run in contender if run["converged"]):
        run["converged"] = difference(np.array(run.pop("answer")), right) <= SAME
    return {"shape": shape, "runs": runs}


def measure(repeats: int, small: bool) -> Record:
    found = {}
    for title, (shape, options) in MATRICES.items():
        say(title)
        found[title] = _race(shape | (SMALL_SHAPE if small else {}), options, repeats)
    return found


def _seconds(runs: list[Record], key: str = "seconds") -> float:
    return median(runs, key) if all(run["converged"] for run in runs) else math.nan


def _row(title: str, race: Record) -> tuple[str, ...]:
    runs = race["runs"]
    theirs = _seconds(runs["stepping"])
    ratios = (
        theirs / ours for ours in (_seconds(runs["1"]), _seconds(runs["2"]), _seconds(runs["2"], "again"))
    )
    factors = "an LU a level" if race["shape"].get("varying", True) else "one LU"
    rival = f"{theirs:.2f} s, with {factors} ({runs['stepping'][0].get('package')})"
    return title, rival, *(f"{ratio:.2g}x" if ratio > 0 else "invalid" for ratio in ratios)


def tables(record: Record) -> dict[str, str]:
    header = "`-pc_type`", "stepping on 1 rank", "speed-up on 1 rank", "on 2 ranks", "on 2, with a second KSP"
    return {"matrices": table(header, [_row(*item) for item in record.items()])}
