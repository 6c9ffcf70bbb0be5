"""Finds each rival's quickest settings that keep the error. This runs inside the worker.

Candidates are ranked by processor time, which other load disturbs least. The leaders go on a shortlist,
and the timed benchmark picks among them by the clock.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from benchmarks import candidates
from benchmarks.candidates import distinct
from benchmarks.cases import ERROR_TOLERANCE, Case, Options, Record, keeps_error
from benchmarks.solving import solve

CLOSE = 1.3  # a candidate is given up once it has taken this many times as long as the leader
SHORTLIST = 3

Trial = Callable[[Options, float], Record]


def quickest(settings: Iterable[Options], trial: Trial, valid: Callable[[Record], bool]) -> Record:
    found: list[tuple[float, Options]] = []
    tried, limit = 0, math.inf
    for options in settings:
        run, tried = trial(options, limit), tried + 1
        if valid(run):
            counted = {"iterations": run["iterations"]} if "iterations" in run else {}
            found.append((run["cpu_seconds"], options | counted))
            limit = min(limit, CLOSE * run["cpu_seconds"])
    leaders = [options for seconds, options in sorted(found, key=lambda pair: pair[0]) if seconds <= limit]
    return {"tried": tried, "shortlist": leaders[:SHORTLIST]}


def _stepper(case: Case, converged: dict[str, float], settings: list[Options]) -> Record:
    return quickest(
        settings,
        lambda options, limit: solve(case, options, limit, converged["linf"] * (1 + ERROR_TOLERANCE)),
        lambda run: keeps_error(run, converged),
    )


def baseline(case: Case, converged: dict[str, float]) -> Record:
    settings = candidates.baseline(case)
    one_newton = [options for options in settings if options.get("snes_type") == "ksponly"]
    found = _stepper(case, converged, one_newton)
    # No Newton tolerance can cost less than one iteration with no test.
    return found if found["shortlist"] else _stepper(case, converged, settings)


def best(case: Case, converged: dict[str, float]) -> Record:
    return _stepper(case, converged, candidates.any_stepper())


def spatial(case: Case, converged: dict[str, float], leaders: list[Options]) -> Record:
    return _stepper(case, converged, candidates.spatial_steppers(leaders))


def _mgrit(case: Case, converged: dict[str, float], cycles: list[Options], steps: list[Options]) -> Record:
    from benchmarks import mgrit  # PyMGRIT is needed for nothing else

    shapes = distinct({key: cycle[key] for key in ("factors", "cf_iter", "cycle")} for cycle in cycles)
    return quickest(
        (shape | {"step": step} for step in steps for shape in shapes),
        lambda options, limit: mgrit.solve(case, options, converged, limit),
        lambda run: keeps_error(run, converged),
    )


def mgrit_lu(case: Case, converged: dict[str, float]) -> Record:
    first = _mgrit(case, converged, candidates.mgrit_cycles(case.steps), [candidates.MGRIT_TRIAL_STEP])
    second = _mgrit(case, converged, first["shortlist"], candidates.mgrit_lu_steps())
    return second | {"tried": first["tried"] + second["tried"]}


def mgrit_best(case: Case, converged: dict[str, float], leaders: list[Options]) -> Record:
    return _mgrit(case, converged, leaders, candidates.mgrit_any_steps())
