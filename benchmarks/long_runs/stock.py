"""Searches for the quickest stock options that solve a program's steps. The leaders are kept in stock.json.

Runs are ranked by CPU time, and cut off once they are well behind the best, so a busy machine will do.
"""

from __future__ import annotations

import json
import math
from pathlib import Path

from benchmarks.cases import Record
from benchmarks.jobs import say
from benchmarks.long_runs.contenders import FACTOR_PACKAGE, Contender
from benchmarks.long_runs.programs import NEWMARK, LongRun
from benchmarks.programs.stock import lag, load_winners

LEADERS = Path(__file__).with_name("stock.json")
KEPT = 2
BEHIND = 1.25  # options that take more than this many times the best are dropped
MOST_SECONDS = 20
LAGS = (-2, 256, 64, 24, 8, 3)  # -2 keeps the first Jacobian
STRETCH = 1.4  # a lag that counts is lengthened by this factor, for as long as it counts
LU = "-ksp_type preonly -pc_type lu"
_ONCE = "-snes_type ksponly"
_UNCHECKED = "-ksp_type richardson -ksp_norm_type none -ksp_convergence_test skip -ksp_max_it"
SOLVERS = [
    f"{_ONCE} -ksp_type preonly -pc_type ilu",
    f"{_ONCE} -ksp_type preonly -pc_type ilu -dm_mat_type baij",
    f"{_ONCE} -ksp_type preonly -pc_type jacobi",
    f"{_ONCE} -ksp_type preonly -pc_type sor",
    *(f"{_ONCE} -ksp_type preonly -pc_factor_levels {levels}" for levels in (1, 2, 4, 6, 8, 12)),
    f"{_ONCE} {LU}",
    f"{_ONCE} {_UNCHECKED} 2",
    f"{_ONCE} {_UNCHECKED} 2 -pc_factor_levels 2",
    f"{_ONCE} -ksp_type preonly -pc_type cholesky -pc_factor_mat_ordering_type nd",
    f"{_ONCE} {LU} -pc_factor_mat_ordering_type qmd",
    f"{_ONCE} -ksp_type cg -ksp_rtol 1e-1",
    f"{_ONCE} -ksp_rtol 1e-2",
    f"-snes_rtol 1e-2 -snes_linesearch_type basic {LU}",
    "-snes_rtol 1e-2 -snes_linesearch_type basic -ksp_type preonly",
]
# PETSc's alpha2 takes the velocity from its last function call, so it needs Newton's test.
CONVERGING = [
    f"-snes_rtol {rtol} -snes_max_it 200 -snes_linesearch_type basic -ksp_type preonly -pc_type {pc}"
    for pc in ("ilu", "jacobi", "lu")
    for rtol in ("1e-4", "1e-6")
]


def _options(solver: str, steps: int) -> str:
    return f"-ts_theta_initial_guess_extrapolate {solver} {lag('jacobian', steps)}"


def _trial(long_run: LongRun, options: str, limit: float) -> tuple[float, float]:
    """Gives the CPU seconds to midway, infinite past the limit, and the error over the allowed one."""
    words = Contender(options).words(long_run)
    run = long_run.run(words, midway=True, cpu_seconds=limit)
    if run.status is None or run.cpu_seconds > limit:
        return math.inf, math.inf
    excess = long_run.excess(run, midway=True)
    if excess <= 1:
        excess = max(excess, long_run.excess(long_run.run(words)))
    say(f"{long_run.name}: {run.cpu_seconds:.2f} s, {excess:.2g} of the allowed error, with {options}")
    return run.cpu_seconds, excess


def _longest_lag(long_run: LongRun, solver: str, limit: float) -> tuple[str, float] | None:
    """Gives a solver's options with the longest lag that counts, and their CPU seconds to midway."""
    before = math.inf
    for steps in LAGS[long_run.program.scheme is NEWMARK :]:  # its first Jacobian is that of half a step
        seconds, excess = _trial(long_run, _options(solver, steps), limit)
        if excess <= 1:
            break
        if math.isinf(seconds) or abs(excess - before) < 0.05 * excess:
            return None  # a fresher Jacobian is slower still, or does not help
        before = excess
    else:
        return None
    longer = steps
    while 0 < longer < long_run.steps:
        longer = math.ceil(STRETCH * longer)
        longer_seconds, excess = _trial(long_run, _options(solver, longer), limit)
        if excess > 1:
            break
        if longer_seconds <= seconds or _ONCE in solver:  # under a test, an old Jacobian costs iterations
            steps = longer
        seconds = min(seconds, longer_seconds)
    return _options(solver, steps), seconds


def leaders(long_run: LongRun, solvers: list[str]) -> list[str]:
    """Gives the quickest options that count, the best first."""
    found: dict[str, float] = {}
    for solver in solvers:
        if best := _longest_lag(long_run, solver, BEHIND * min(found.values(), default=MOST_SECONDS)):
            options, seconds = best
            found[options] = seconds
    ranked = sorted(found, key=found.__getitem__)
    return [options for options in ranked if found[options] <= BEHIND * found[ranked[0]]][:KEPT]


def _arguments(long_run: LongRun) -> str:
    return " ".join(long_run.options())


def search(long_run: LongRun, path: Path = LEADERS) -> None:
    record: Record = {"arguments": _arguments(long_run)}
    if long_run.program.scheme is NEWMARK:
        record["rival"] = leaders(long_run, CONVERGING)
    else:
        record["rival"] = leaders(long_run, SOLVERS)
        record["factor"] = leaders(long_run, [f"{_ONCE} {LU} {FACTOR_PACKAGE}"])
    path.write_text(json.dumps(load_winners(path) | {long_run.name: record}, indent=1) + "\n")


def kept(name: str, path: Path = LEADERS) -> Record:
    """Gives the leaders of a program: PETSc's own as `rival`, and with our factor package as `factor`."""
    record = load_winners(path).get(name, {})
    if record.get("arguments") != _arguments(LongRun(name)):
        raise SystemExit(
            f"no stock options are kept for {name} at this size: run scripts/benchmark long-stock"
        )
    return dict(record)
