"""Compares the times of two versions of `paradin_bdf` at equal error."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from benchmarks.cases import ROOT, Record
from benchmarks.earlier import checkout, loading
from benchmarks.jobs import failed, median, say
from benchmarks.programs.catalog import Sized, tolerance_options

TOLERANCES = {
    "ex45-long": (1e-5, 1e-6, 1e-7),
    "cahn-hilliard": (1e-5, 1e-6, 1e-7),
    **dict.fromkeys(("ex5", "ex13", "ex25"), (1e-3, 3e-4, 1e-4)),
    "ex26": (0.1, 0.03, 0.01),
}
RUN_SECONDS = 300


def timed(sized: Sized, tolerance: float, old: str = "") -> Record:
    """Runs `paradin_bdf` on one rank, from this checkout, or from the commit `old`."""
    if not (folder := checkout(old) if old else ROOT):
        return failed("no baseline")
    options, variables = loading(folder, 1)
    run = sized.run([*options, *tolerance_options(tolerance)], 1, variables, seconds=RUN_SECONDS)
    error = sized.error(run)
    say(f"{sized.name} {old or 'now'} at {tolerance:g}: {run.seconds:.2f} s, error {error:.1e}")
    if math.isinf(error):
        return failed(f"exit status {run.status}")
    return {"converged": True, "seconds": run.seconds, "error": error, "steps": run.steps}


def gain(theirs: Sequence[list[Record]], ours: Sequence[list[Record]]) -> float | None:
    """Fits log time to log error by two parallel lines, and gives the gap between them."""
    if not all(run["converged"] for runs in (*theirs, *ours) for run in runs):
        return None
    errors, times = (
        np.log([[median(runs, key) for runs in side] for side in (theirs, ours)])
        for key in ("error", "seconds")
    )
    spread = errors - errors.mean(axis=1, keepdims=True)
    slope = (spread * times).sum() / (spread * spread).sum()
    return math.exp(np.subtract(*(times - slope * errors).mean(axis=1)))
