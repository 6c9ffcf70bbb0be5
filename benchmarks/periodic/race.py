"""The part `periodic`: -ts_paradin_period against steppers that are told when they have settled."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.cases import Record
from benchmarks.jobs import failed, median, say
from benchmarks.markdown import table
from benchmarks.programs.catalog import VARIABLES, our_options
from benchmarks.programs.extras import interleaved
from paradin_petsc.app.trial.runs import Run, difference, execute, probed
from paradin_petsc.plugin.toolchain import find_toolchain

SETTLED, RUN_SECONDS = 1e-5, 300
LAG = "-snes_lag_jacobian_persists -snes_lag_jacobian"
ONE_SOLVE = f"{LAG} 400 -snes_type ksponly"
BANDED = "-ksp_type preonly -pc_type lu -pc_factor_mat_ordering_type natural -snes_linesearch_type basic"
LOOSE = f"-paradin_periodic_snes_rtol {SETTLED}"
TWO, ONE = "ours on 2 groups", "ours on 1 group"
OURS = {TWO: (2, LOOSE), ONE: (1, LOOSE), f"{TWO}, at its default tolerance": (2, "")}


@dataclass(frozen=True)
class Program:
    period: float
    arguments: str
    small_arguments: str
    scheme: str  # our options for the program's own
    steppers: dict[str, str]
    goal: float  # the speed-up of 2 groups over the best stepper


PROGRAMS = {
    "plate": Program(
        period=1,
        arguments="-n 128",
        small_arguments="-n 4 -conductivity 0.005 -power 0.003",
        scheme="",
        steppers={
            "lagged LU, one iteration a step": f"{ONE_SOLVE} -pc_type lu -pc_factor_mat_ordering_type nd",
            "lagged ILU, one iteration a step": f"{ONE_SOLVE} -pc_type ilu -ksp_rtol 1e-2",
        },
        goal=10,
    ),
    "cable": Program(
        period=60,
        arguments="-n 50",
        small_arguments="-n 6 -memory 120 -ts_dt 0.25",
        scheme="-ts_paradin_scheme theta -ts_paradin_theta_endpoint",
        steppers={
            "lagged LU, Newton to 1e-4": f"{LAG} 20 {BANDED} -snes_rtol 1e-4",
            "lagged LU, Newton to 1e-6": f"{LAG} 20 {BANDED} -snes_rtol 1e-6",
        },
        goal=5,
    ),
}


def _run(command: Sequence[str], ranks: int) -> Run:
    return probed(command, ranks, variables=VARIABLES, seconds=RUN_SECONDS)


def _timed(name: str, command: Sequence[str], ranks: int, orbit: Run) -> Record:
    run = _run(command, ranks)
    error = difference(run.state, orbit.state)
    say(f"{name}: {run.seconds:.2f} s, error {error:.1e}")
    if run.status != 0 or not run.solved or error > SETTLED:
        return failed(f"exit status {run.status}, error {error:.1e}")
    return {
        "converged": True,
        "seconds": run.seconds,
        "error": error,
        "periods": round(run.time / orbit.time),
    }


def _race(name: str, repeats: int, small: bool, folder: Path) -> Record:
    """The orbit is ours, but a stepper that does not settle on it makes its row invalid."""
    program = PROGRAMS[name]
    binary, saved = folder / name, folder / f"{name}.orbit"
    built = execute(find_toolchain().command(Path(__file__).with_name(f"{name}.c"), binary, ["-O2"]))
    if built.status:
        raise SystemExit(f"{name}.c does not compile:\n{built.output}")
    command = [str(binary), *(program.small_arguments if small else program.arguments).split()]

    def ours(groups: int, options: str) -> list[str]:
        periodic = f"-ts_paradin_period {program.period} {program.scheme} {options}"
        return [*command, *our_options(groups, "paradin"), *periodic.split()]

    orbit = _run([*ours(1, ""), "-ts_view_solution", f"binary:{saved}"], 1)
    if not orbit.solved:
        raise SystemExit(f"the {name}'s orbit was not found:\n{orbit.output}")
    stepping = [*command, "-orbit", str(saved), "-settled", str(SETTLED)]
    field = {row: ([*stepping, *options.split()], 1) for row, options in program.steppers.items()}
    field |= {row: (ours(groups, options), groups) for row, (groups, options) in OURS.items()}
    timers = {row: partial(_timed, f"{name}, {row}", *how, orbit) for row, how in field.items()}
    return interleaved(timers, repeats)


def measure(repeats: int, small: bool) -> Record:
    with tempfile.TemporaryDirectory() as folder:
        return {name: _race(name, repeats, small, Path(folder)) for name in PROGRAMS}


def _seconds(race: Record) -> dict[str, float]:
    return {row: median(runs) for row, runs in race.items() if runs[-1]["converged"]}


def _rows(name: str, race: Record) -> list[Sequence[object]]:
    seconds = _seconds(race)
    rows: list[Sequence[object]] = []
    for row, (*_, last) in race.items():
        if row not in seconds:
            rows.append((name, row, "", "", f"invalid: {last['failure']}", ""))
            continue
        ratio = f"{seconds[row] / seconds[TWO]:.2f}x" if TWO in seconds else "invalid"
        periods = "" if row in OURS else last["periods"]
        rows.append((name, row, periods, f"{last['error']:.0e}", f"{seconds[row]:.2f}", ratio))
    return rows


def _verdict(name: str, race: Record) -> str:
    seconds, goal = _seconds(race), PROGRAMS[name].goal
    stepping = [time for row, time in seconds.items() if row not in OURS]
    if not stepping or TWO not in seconds:
        return f"The {name} has no valid ratio."
    ratio = min(stepping) / seconds[TWO]
    outcome = "met" if ratio >= goal else "missed"
    return f"The {name} gains {ratio:.1f}x over its best stepper, so its goal of {goal:g}x is {outcome}."


def tables(record: Record) -> dict[str, str]:
    races = {name: record[name] for name in PROGRAMS if name in record}
    header = "program", "run", "periods", "error", "seconds", "speed-up of 2 groups over it"
    rows = (row for name, race in races.items() for row in _rows(name, race))
    verdicts = "\n".join(_verdict(name, race) for name, race in races.items())
    return {"periodic": table(header, rows), "periodic-goals-unpublished": verdicts}
