"""The part `elements`: what time groups gain at equal error, where assembly takes most of the time."""

from __future__ import annotations

import math
import re
import statistics
import tempfile
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.cases import ROOT, Record
from benchmarks.earlier import checkout, loading
from benchmarks.jobs import failed, median, say
from benchmarks.markdown import table
from benchmarks.programs.catalog import ELEMENTS, VARIABLES, Sized, our_options, tolerance_options
from benchmarks.programs.extras import interleaved
from paradin_petsc.app.trial.projection import project
from paradin_petsc.errors import ParadinError

BASELINE = "4e4045e"  # the last release that took every residual and Jacobian from the program
TOLERANCES = {
    "ex45-long": (1e-5, 1e-6, 1e-7),
    "cahn-hilliard": (1e-5, 1e-6, 1e-7),
    **dict.fromkeys(("ex5", "ex13", "ex25"), (1e-3, 3e-4, 1e-4)),
    "ex26": (0.1, 0.03, 0.01),
}
RUN_SECONDS = 300
OLD, ONE, TWO = f"2 groups at {BASELINE}", "1 group", "2 groups"
TRACED_ONE, TRACED_FOUR = "1 group, traced", "4 groups, traced"
GOALS = (
    (f"2 groups over {OLD}", OLD, TWO, "1.7x"),
    ("2 groups over 1", ONE, TWO, "1.3x"),
    ("4 groups over 1, projected from a trace", TRACED_ONE, TRACED_FOUR, "1.8x"),
)


def timed(sized: Sized, tolerance: float, groups: int, old: str = "", more: Sequence[str] = ()) -> Record:
    """Runs `paradin_bdf` of this checkout, or of the commit `old`."""
    if not (folder := checkout(old) if old else ROOT):
        return failed("no baseline")
    options, variables = loading(folder, groups)
    run = sized.run([*options, *tolerance_options(tolerance), *more], groups, variables, seconds=RUN_SECONDS)
    error = sized.error(run)
    say(f"{sized.name} -n {groups} {old or 'now'} at {tolerance:g}: {run.seconds:.2f} s, error {error:.1e}")
    if math.isinf(error):
        return failed(f"exit status {run.status}")
    return {"converged": True, "seconds": run.seconds, "error": error, "steps": run.steps}


@cache
def _counted(sized: Sized, tolerance: float, groups: int, old: str = "") -> Record:
    """Adds the calls of the busiest group. The log takes time, so these are not the timed runs."""
    with tempfile.TemporaryDirectory() as folder:
        rank = "${OMPI_COMM_WORLD_RANK}"  # PETSc fills it in, so that each group has a log of its own
        run = timed(sized, tolerance, groups, old, ["-log_view", f":{folder}/log{rank * (groups > 1)}"])
        logs = "".join(path.read_text() for path in Path(folder).iterdir())
    return run | {
        name: max(map(int, re.findall(rf"^TS{event}Eval +(\d+)", logs, re.MULTILINE)), default=0)
        for name, event in (("residuals", "Function"), ("jacobians", "Jacobian"))
    }


def _traced(sized: Sized, tolerance: float, groups: int) -> Record:
    """Runs repeat exactly, so another one gives the error."""
    command = sized.command([*our_options(groups), *tolerance_options(tolerance)])
    try:
        path, _ = project(command, groups, VARIABLES, RUN_SECONDS)
    except ParadinError as error:
        return failed(str(error))
    return _counted(sized, tolerance, groups) | {"seconds": path.seconds}


def _race(sized: Sized, repeats: int) -> Record:
    field: dict[str, Callable[..., Record]] = {ONE: partial(timed, groups=1), TWO: partial(timed, groups=2)}
    if sized.name in ELEMENTS:
        field |= {OLD: partial(timed, groups=2, old=BASELINE)}
        field |= {TRACED_ONE: partial(_traced, groups=1), TRACED_FOUR: partial(_traced, groups=4)}
    tolerances = TOLERANCES[sized.name]
    rungs = [
        interleaved({name: partial(run, sized, tolerance) for name, run in field.items()}, repeats)
        for tolerance in tolerances
    ]
    found = {"arguments": sized.arguments, "runs": {name: [rung[name] for rung in rungs] for name in field}}
    if sized.name in ELEMENTS:
        sides = {OLD: (2, BASELINE), ONE: (1,), TWO: (2,), "4 groups": (4,)}
        found["counts"] = {name: _counted(sized, tolerances[1], *how) for name, how in sides.items()}
    return found | {"tolerances": tolerances}


def measure(repeats: int, small: bool) -> Record:
    return {name: _race(Sized(name, small), repeats) for name in TOLERANCES}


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


def _shown(ratio: float | None) -> str:
    return "invalid" if ratio is None else f"{ratio:.2f}x"


def _calls(run: Record) -> str:
    if not run["converged"]:
        return "invalid"
    return f"{run['residuals'] / run['steps']:.2f} and {run['jacobians'] / run['steps']:.3f}"


def _rung(runs: list[Record]) -> str:
    if not all(run["converged"] for run in runs):
        return f"invalid: {runs[-1]['failure']}"
    return f"{median(runs):.2f}; {runs[0]['steps']}; {runs[0]['error']:.1e}"


def tables(record: Record) -> dict[str, str]:
    elements = [record[name] for name in ELEMENTS]
    goals = [
        (text, goal, *(_shown(gain(row["runs"][theirs], row["runs"][ours])) for row in elements))
        for text, theirs, ours, goal in GOALS
    ]
    goals += [
        (f"residuals and Jacobians a step: {side}", "", *(_calls(row["counts"][side]) for row in elements))
        for side in elements[0]["counts"]
    ]
    others = {name: gain(row["runs"][ONE], row["runs"][TWO]) for name, row in record.items()}
    others = {name: ratio for name, ratio in others.items() if name not in ELEMENTS}
    mean = None if None in others.values() else statistics.geometric_mean(others.values())
    each = ", ".join(f"{name} {_shown(ratio)}" for name, ratio in others.items())
    runs = [
        (
            f"{name}, at {', '.join(f'{tol:g}' for tol in row['tolerances'])}" * (side == ONE),
            side,
            *map(_rung, rungs),
        )
        for name, row in record.items()
        for side, rungs in row["runs"].items()
    ]
    return {
        "elements": table(("at equal error", "goal", *ELEMENTS), goals)
        + f"\n\nOn the finite-difference programs, 2 groups over 1 give {_shown(mean)}: {each}.",
        "elements-runs": table(
            ("program and tolerances", "seconds; steps; error", "loose", "middle", "tight"), runs
        ),
    }
