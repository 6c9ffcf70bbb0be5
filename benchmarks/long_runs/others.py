"""The rows that are not long runs: this checkout against an earlier commit, other LUs and PyMGRIT."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import factor_package
from benchmarks.cases import ROOT, Record
from benchmarks.census.gradients import CN
from benchmarks.census.runs import ensure_probe
from benchmarks.earlier import checkout, loading
from benchmarks.jobs import failed, say
from benchmarks.lanes import race as matrices
from benchmarks.long_runs import mgrit_race
from benchmarks.long_runs.programs import LongRun
from benchmarks.programs import equal_error
from benchmarks.programs.catalog import ELEMENTS, VARIABLES, Sized, build
from benchmarks.programs.extras import interleaved
from paradin_petsc.app.trial.runs import difference, probed
from paradin_petsc.plugin.toolchain import find_toolchain

BASELINE = "9cdf93c"  # the last commit before the solver was rebuilt round one Newton step
THEN, NOW = "then", "now"
SAME_GRADIENT = 1e-5


def warm_up(folder: Path = ROOT) -> None:
    """Lets a checkout build its loader and kernel, which would count as the time of its first run."""
    options, variables = loading(folder, 1, "paradin")
    LongRun("heat2d", small=True).run(options, variables=VARIABLES | variables)


def _against_baseline(run: Callable[[Path], Record], repeats: int, allowed: float) -> Record:
    """Gives the runs of both checkouts. One counts if its `answer` is near the baseline's first."""
    if not (folder := checkout(BASELINE)):
        return dict.fromkeys((THEN, NOW), [failed("no baseline")])
    warm_up(folder)
    runs = interleaved({THEN: partial(run, folder), NOW: partial(run, ROOT)}, repeats)
    right = np.array(runs[THEN][0].get("answer", np.nan))
    for record in (record for side in runs.values() for record in side if record["converged"]):
        gap = difference(np.array(record.pop("answer")), right)
        say(f"{record['seconds']:.2f} s, and {gap:.1e} from the baseline's answer")
        if gap > allowed:
            record |= failed(f"its answer is off by {gap:.1e}")
    return runs


def _bdf(names: list[str], repeats: int, small: bool) -> Record:
    """Gives each side's runs at each tolerance, for `equal_error.gain`."""
    if folder := checkout(BASELINE):
        warm_up(folder)
    found = {}
    for name in names:
        run = partial(equal_error.timed, Sized(name, small))
        rungs = [
            interleaved({THEN: partial(run, tol, BASELINE), NOW: partial(run, tol)}, repeats)
            for tol in equal_error.TOLERANCES[name]
        ]
        found[name] = {side: [rung[side] for rung in rungs] for side in (THEN, NOW)}
    return found


def _matrices(repeats: int, small: bool) -> Record:
    found = {}
    for title, (shape, options) in matrices.MATRICES.items():
        run = partial(matrices.at_once, shape | (matrices.SMALL_SHAPE if small else {}), options, 1)
        found[title] = _against_baseline(run, repeats, matrices.SAME)
    return found


def _gradient(small: bool, folder: Path) -> Record:
    size, end = (12, 10) if small else (64, 200)
    problem = f"-da_grid_x {size} -da_grid_y {size} -ts_max_time {end} -ts_dt 0.5 {CN}"
    options, variables = loading(folder, 1, "paradin")
    with tempfile.TemporaryDirectory() as scratch:
        record = Path(scratch, "run")
        command = [str(build("ex5adj")), *options, *problem.split()]
        how = {"folder": record.parent, "variables": VARIABLES | variables, "seconds": matrices.RUN_SECONDS}
        run = probed(command, 1, record, [ensure_probe(find_toolchain())], **how)
        if run.status != 0:
            return failed(f"exit status {run.status}")
        return {"converged": True, "seconds": run.seconds, "answer": np.fromfile(f"{record}.gradient")}


def _adjoint(repeats: int, small: bool) -> Record:
    return {"ex5adj": _against_baseline(partial(_gradient, small), repeats, SAME_GRADIENT)}


ROWS: dict[str, Callable[[int, bool], Record]] = {
    "bdf": partial(_bdf, [name for name in equal_error.TOLERANCES if name not in ELEMENTS]),
    "bdf-elements": partial(_bdf, list(ELEMENTS)),
    "cavity": factor_package.measure,
    "matrices": _matrices,
    "adjoint": _adjoint,
    "mgrit": mgrit_race.measure,
}
