"""Searches for the quickest stock options that solve a program's steps. The leaders are kept in stock.json.

Runs are ranked by CPU time, and cut off once they are well behind the best, so a busy machine will do.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from pathlib import Path

from benchmarks.jobs import say
from benchmarks.long_runs.programs import LongRun
from benchmarks.programs.stock import lag, load_winners

LEADERS = Path(__file__).with_name("stock.json")
KEPT, BEHIND = 3, 1.25  # so many are kept, of those that take at most this many times the best
MOST_SECONDS = 20
LAGS = (-2, 256, 64, 24, 8, 3)
LU = "-ksp_type preonly -pc_type lu"
_ONCE = "-snes_type ksponly"
_UNCHECKED = "-ksp_type richardson -ksp_norm_type none -ksp_convergence_test skip -ksp_max_it"
SOLVERS = [
    f"{_ONCE} {LU}",
    f"{_ONCE} -ksp_type preonly -pc_type ilu",
    f"{_ONCE} -ksp_type preonly -pc_type ilu -dm_mat_type baij",
    f"{_ONCE} -ksp_type preonly -pc_type jacobi",
    f"{_ONCE} -ksp_type preonly -pc_type sor",
    *(f"{_ONCE} -ksp_type preonly -pc_factor_levels {levels}" for levels in (1, 2, 4, 8)),
    f"{_ONCE} {_UNCHECKED} 2",
    f"{_ONCE} {_UNCHECKED} 2 -pc_factor_levels 2",
    f"{_ONCE} -ksp_type preonly -pc_type cholesky -pc_factor_mat_ordering_type nd",
    f"{_ONCE} {LU} -pc_factor_mat_ordering_type qmd",
    f"{_ONCE} -ksp_type cg -ksp_rtol 1e-1",
    f"{_ONCE} -ksp_rtol 1e-2",
    f"-snes_rtol 1e-2 -snes_linesearch_type basic {LU}",
    "-snes_rtol 1e-2 -snes_linesearch_type basic -ksp_type preonly",
]


def _lagged(long_run: LongRun, solver: str, limit: float) -> Iterator[tuple[float, str]]:
    """Yields the CPU seconds to midway and the options of a solver, with each lag that counts there."""
    before = math.inf
    for steps in LAGS:
        options = f"-ts_theta_initial_guess_extrapolate {solver} {lag('jacobian', steps)}"
        run = long_run.run(options.split(), midway=True, cpu_seconds=limit)
        excess = long_run.excess(run, midway=True)
        say(f"{long_run.name}: {run.cpu_seconds:.2f} s, {excess:.2g} of the allowed error, with {options}")
        if excess <= 1:
            yield run.cpu_seconds, options
        elif run.status is None or (math.isfinite(before) and abs(excess - before) < 0.05 * before):
            return  # a fresher Jacobian is slower still, or does not help
        before = excess


def leaders(long_run: LongRun, solvers: list[str]) -> list[str]:
    """Gives the quickest options that count, with each solver's longest lag that does."""
    found: dict[str, float] = {}
    for solver in solvers:
        limit = BEHIND * min(found.values(), default=MOST_SECONDS)
        for seconds, options in _lagged(long_run, solver, limit):
            if seconds > limit:
                break
            if long_run.excess(long_run.run(options.split())) <= 1:
                found[options] = seconds
                break
    ranked = sorted(found, key=found.__getitem__)
    return [options for options in ranked if found[options] <= BEHIND * found[ranked[0]]][:KEPT]


def search(long_run: LongRun, path: Path = LEADERS) -> None:
    record = {"arguments": " ".join(long_run.command()[1:]), "stock": leaders(long_run, SOLVERS)}
    path.write_text(json.dumps(load_winners(path) | {long_run.name: record}, indent=1) + "\n")
