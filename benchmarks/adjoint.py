"""The part `adjoint`: the gradient of PETSc's ex5adj by Crank-Nicolson, against PETSc's own on one rank."""

from __future__ import annotations

import math
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.cases import Record
from benchmarks.census.gradients import CN, TIGHT
from benchmarks.census.runs import ensure_probe
from benchmarks.jobs import failed, median, say
from benchmarks.markdown import table
from benchmarks.programs.catalog import VARIABLES, build, our_options
from benchmarks.programs.extras import interleaved
from paradin_petsc.app.trial.runs import difference, probed
from paradin_petsc.plugin.toolchain import find_toolchain

RUN_SECONDS = 120
SHARE_OF_ERROR = 0.1  # solvers may add this much to the error of the steps
IN_MEMORY = "-ts_trajectory_type memory"  # its default, files, is slower
OWN_SOLVER = "-ts_paradin_solver_options levels"
SOLVERS = (
    "",
    "-snes_lag_preconditioner -2 -snes_lag_preconditioner_persists -ksp_rtol 1e-7",
    "-pc_type jacobi -ksp_rtol 1e-8",
    "-pc_type none -ksp_rtol 1e-7",
    "-pc_type none -ksp_rtol 1e-7 -snes_rtol 1e-4",
    "-pc_type none -ksp_rtol 1e-7 -snes_type ksponly",
)


class Race(NamedTuple):
    """Each side races with the quickest of its options that are accurate enough in a first run."""

    timed: str
    size: int
    end: float
    step: float
    theirs: tuple[str, ...]
    ours: tuple[str, ...]


RACES = {
    "the backward sweep, with LU on 10,082 unknowns": Race(
        "backward",
        71,
        550,
        2.5,
        tuple(f"-pc_type lu -pc_factor_mat_solver_type {name}" for name in ("petsc", "umfpack", "mumps")),
        (f"{OWN_SOLVER} -pc_type lu",),  # left to itself, ours would iterate
    ),
    "the backward sweep, with the program's GMRES and ILU": Race(
        "backward", 64, 1200, 0.5, ("-ksp_rtol 1e-7", "-ksp_rtol 1e-8"), (OWN_SOLVER,)
    ),
    "the whole process, against the best stock options": Race(
        "seconds", 64, 700, 0.5, SOLVERS, ("", *(f"{OWN_SOLVER} {text}" for text in SOLVERS))
    ),
}


def _run(text: str, groups: int = 0) -> tuple[Record, np.ndarray | None]:
    """No `groups` means PETSc alone."""
    ours = [*our_options(groups, "paradin"), *CN.split()] if groups else IN_MEMORY.split()
    with tempfile.TemporaryDirectory() as folder:
        run = probed(
            [str(build("ex5adj")), *ours, *text.split()],
            max(1, groups),
            record=Path(folder, "run"),
            preload=[ensure_probe(find_toolchain())],
            folder=Path(folder),
            variables=VARIABLES,
            seconds=RUN_SECONDS,
        )
        if run.status != 0:
            return failed(f"exit status {run.status}"), None
        backward, kilobytes = map(float, Path(folder, "run.adjoint").read_text().split())
        figures = {"seconds": run.seconds, "backward": backward, "rank_bytes": 1024 * kilobytes}
        return {"converged": True} | figures, np.fromfile(Path(folder, "run.gradient"))


def _judged(text: str, groups: int, exact: np.ndarray | None, allowed: float) -> Record:
    run, gradient = _run(text, groups)
    gap = difference(gradient, exact)
    say(f"{groups} groups, {text}: {run.get('seconds', 0):.2f} s, {run.get('backward', 0):.2f}, {gap:.1e}")
    return run | {"gap": gap} if gap <= allowed else failed(f"its gradient is off by {gap:.1e}")


def _problem(size: int, end: float, small: bool) -> str:
    size, end = (12, end / 20) if small else (size, end)
    return f"-da_grid_x {size} -da_grid_y {size} -ts_max_time {end:g}"


def _race(race: Race, repeats: int, small: bool) -> Record:
    problem = f"{_problem(race.size, race.end, small)} -ts_dt {race.step}"
    exact, finer = (_run(f"{problem} {TIGHT} -ts_dt {race.step / parts}")[1] for parts in (1, 2))
    allowed = SHARE_OF_ERROR * difference(exact, finer)
    field = {}
    for groups, texts in enumerate((race.theirs, race.ours, race.ours)):
        runs = {text: partial(_judged, f"{problem} {text}", groups, exact, allowed) for text in texts}
        trials = {text: run().get(race.timed, math.inf) for text, run in runs.items() if len(runs) > 1}
        best = min(texts, key=lambda text: trials.get(text, 0))
        field[f"{groups} {best}"] = runs[best]
    return {"allowed": allowed, "runs": interleaved(field, repeats)}


def measure(repeats: int, small: bool) -> Record:
    memory = {
        f"{groups} {end}": _run(f"{_problem(64, end, small)} {OWN_SOLVER * bool(groups)}", groups)[0]
        for groups in (0, 2)
        for end in (200, 2000)
    }
    return {"races": {name: _race(race, repeats, small) for name, race in RACES.items()}, "memory": memory}


def _row(name: str, record: Record) -> tuple[str, ...]:
    race, sides = RACES[name], record["runs"]
    if not all(run["converged"] for runs in sides.values() for run in runs):
        return name, *["invalid"] * 5
    theirs, one, two = seconds = [median(runs, race.timed) for runs in sides.values()]
    options = (side[2:].replace(OWN_SOLVER, "").strip() for side in sides)
    times = (
        f"{time:.2f} s" + f", `{text}`" * bool(text) for time, text in zip(seconds, options, strict=True)
    )
    return name, f"{theirs / two:.2f}x", f"{one / two:.2f}x", *times


def tables(record: Record) -> dict[str, str]:
    header = "ex5adj", "2 groups over PETSc", "over 1 group", "PETSc", "1 group", "2 groups"
    sizes = [
        f"{run['rank_bytes'] / 1e6:.0f} MB" if run["converged"] else "invalid"
        for run in record["memory"].values()
    ]
    memory = [("PETSc, with its trajectory in memory", *sizes[:2]), ("each of 2 groups", *sizes[2:])]
    return {
        "adjoint": table(header, [_row(name, race) for name, race in record["races"].items()]),
        "adjoint-memory": table(("peak memory of a rank", "400 steps", "4,000 steps"), memory),
    }
