"""Start-up and growth. Each gives runs by the name of their contender."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

from benchmarks.cases import Record
from benchmarks.jobs import failed
from benchmarks.programs.catalog import Sized, our_options

RUN_SECONDS = 60
GROWTH_PROGRAM, GROWTH_SIZE, GROWTH_STEPS = "ex13", 50, 100


def interleaved(field: Mapping[str, Callable[[], Record]], repeats: int) -> Record:
    runs: Record = {name: [] for name in field}
    for repeat in range(repeats):
        for name in list(field)[:: -1 if repeat % 2 else 1]:
            if all(run["converged"] for run in runs[name]):
                runs[name].append(field[name]())
    return runs


def _timed(sized: Sized, options: list[str], ranks: int = 1) -> Record:
    run = sized.run(options, ranks, seconds=RUN_SECONDS)
    if run.status != 0 or not run.solved:
        return failed(f"exit status {run.status}")
    solve_seconds = float(run.facts["seconds"])
    return {
        "converged": True,
        "seconds": run.seconds,
        "solve_seconds": solve_seconds,
        "rank_bytes": run.peak_bytes,
    }


def start_up(repeats: int, small: bool) -> Record:
    """One step on a grid of 8 by 8 is all start-up. The runs are short, so there are more of them."""
    step = partial(_timed, Sized("ex13", size=8))
    once = ["-ts_max_steps", "1"]
    field = {
        "stock 1": partial(step, once),
        "ours 1": partial(step, once + our_options(1)),
        "stock 2": partial(step, once, 2),
        "ours 2": partial(step, once + our_options(2), 2),
    }
    return interleaved(field, repeats if small else 2 * repeats + 1)


def growth(repeats: int, small: bool) -> Record:
    """On fixed steps, so that both take the same number."""
    size, steps = (8, 4) if small else (GROWTH_SIZE, GROWTH_STEPS)
    cases = {"base": (size, steps), "steps": (size, 10 * steps), "unknowns": (round(size * 10**0.5), steps)}
    field = {}
    for name, (points, count) in cases.items():
        sized = Sized(GROWTH_PROGRAM, size=points)
        fixed = ["-ts_adapt_type", "none", "-ts_dt", repr(sized.end / count)]
        field[f"stock {name}"] = partial(_timed, sized, fixed)
        field[f"ours {name}"] = partial(_timed, sized, fixed + our_options(2), 2)
    return {"cases": cases, "runs": interleaved(field, repeats)}


PARTS = {"start-up": start_up, "growth": growth}
