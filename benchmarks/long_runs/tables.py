"""The tables of the part `long-runs`, and the figures of its picture."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable, Iterator, Mapping

from benchmarks import factor_package
from benchmarks.cases import Record
from benchmarks.jobs import median
from benchmarks.long_runs.others import BASELINE, NOW, THEN
from benchmarks.long_runs.programs import HARD, SMOOTH
from benchmarks.long_runs.race import GROUPS, OURS, RIVALS
from benchmarks.markdown import table
from benchmarks.programs.equal_error import gain

Ratios = dict[str, float]  # by program; NaN where a run does not count
TITLES = {
    "rival": "the best stock options",
    "factor": "PETSc's stepper with our factor package",
    **{
        row: f"{contender.groups} group{'s' * (contender.groups > 1)}"
        + f", `{contender.options}`" * bool(contender.options)
        + ", traced" * contender.traced
        for row, contender in OURS.items()
    },
}
# The goal for the geometric mean, and the one for every program.
GOALS = {"2": (1.6, 1), "8": (4, 2), "32": (6, 2), "monitor": (3, 0), "parareal": (1, 0.5)}


def _seconds(runs: list[Record], key: str = "seconds") -> float:
    return median(runs, key) if all(run["converged"] for run in runs) else math.nan


def ratios(
    record: Record,
    row: str,
    rivals: Iterable[str] = ("rival",),
    names: Iterable[str] = SMOOTH,
    key: str = "seconds",
) -> Ratios:
    """Gives the quickest of the rivals' times over a row's, for the programs on which all were run."""
    found = {}
    for name in names:
        entries = record["programs"].get(name, {})
        if {row, *rivals} <= set(entries):
            theirs = [_seconds(entries[rival]["runs"], key) for rival in rivals]
            best = min((seconds for seconds in theirs if not math.isnan(seconds)), default=math.nan)
            found[name] = best / _seconds(entries[row]["runs"], key)
    return found


def _mean(found: Ratios) -> float:
    return math.exp(statistics.mean(map(math.log, found.values())))


def _shown(ratio: float) -> str:
    return "invalid" if math.isnan(ratio) else f"{ratio:.2f}x"


def _line(
    title: str, found: Ratios, expected: int, goal: float = 0, floor: float = 0
) -> Iterator[tuple[str, ...]]:
    """Yields a row of a table, if it was run. Only a row with all of its `expected` figures is judged."""
    if not found:
        return
    wanted = ", and ".join([f"{goal:g}x"] * bool(goal) + [f"none under {floor:g}x"] * bool(floor))
    if wanted and len(found) == expected:
        wanted += ": met" if _mean(found) >= goal and min(found.values()) >= floor else ": missed"
    mean = _shown(_mean(found)) + f", on {len(found)} of {expected}" * (len(found) < expected)
    each = "; ".join(f"{name} {_shown(ratio)}" for name, ratio in found.items()) if expected > 1 else ""
    yield title, f"**{mean}**", each, wanted


def _over(runs: Record, theirs: str, ours: str) -> float:
    return _seconds(runs[theirs]) / _seconds(runs[ours])


def _one_rank(record: Record) -> Iterator[tuple[str, ...]]:
    count = len(SMOOTH)
    yield from _line("long runs, over the best stock options", ratios(record, "1"), count, 1.2, 0.8)
    yield from _line("the same, inside TSSolve", ratios(record, "1", key="solve_seconds"), count)
    yield from _line(
        "over the best options with or without our factor package", ratios(record, "1", RIVALS), count
    )
    if cavity := record["others"].get("cavity"):
        found = {"ex19": _over(cavity["runs"], "petsc", factor_package.OURS)}
        yield from _line("our factor package over PETSc's LU, in the driven cavity's 4 fields", found, 1, 3)


def _against_baseline(record: Record) -> Iterator[tuple[str, ...]]:
    for row, kind, goal in (("bdf", "cheap functions", 1.5), ("bdf-elements", "finite elements", 1.1)):
        programs = record["others"].get(row, {})
        found = {name: gain(runs[THEN], runs[NOW]) or math.nan for name, runs in programs.items()}
        yield from _line(f"`paradin_bdf` at equal error over {BASELINE}, {kind}", found, len(found), goal)
    for row, title in (("matrices", "the all-at-once matrices"), ("adjoint", "the adjoint of ex5adj")):
        found = {name: _over(runs, THEN, NOW) for name, runs in record["others"].get(row, {}).items()}
        yield from _line(f"{title}, over {BASELINE}", found, len(found), 1)


def _groups(record: Record) -> Iterator[tuple[str, ...]]:
    for row in (row for row in OURS if row != "1"):
        yield from _line(TITLES[row], ratios(record, row), len(SMOOTH), *GOALS.get(row, ()))
    for row in ("2", "8"):
        title = f"two waves and a front: {TITLES[row]}, over ours on 1"
        yield from _line(title, ratios(record, row, ["1"], HARD), len(HARD), 0.9)
    for row, goal in (("1", 0), ("32", 3)):
        yield from _line(
            f"a wave of second order: {TITLES[row]}", ratios(record, row, names=["sound"]), 1, goal
        )
    if runs := record["others"].get("mgrit"):
        title = "`configs/heat.yaml` on 2 ranks, over PyMGRIT with its best step solver"
        yield from _line(title, {"heat": _over(runs, "PyMGRIT", "ours")}, 1, 1.2)


def _cell(entry: Record | None) -> str:
    if entry is None:
        return ""
    runs = entry["runs"]
    if math.isnan(_seconds(runs)):
        return f"invalid: {runs[-1]['failure']}"
    counts = f"; {runs[0]['functions']:.2f}; {runs[0]['solves']:.2f}" if "functions" in runs[0] else ""
    rtol = f"; at {entry['rtol']:.0e}" if "rtol" in entry else ""
    return f"{_seconds(runs):.2f} ({_seconds(runs, 'solve_seconds'):.2f}){counts}{rtol}"


def _runs(programs: Mapping[str, Record]) -> str:
    header = "seconds (inside TSSolve); function calls a step; solves a step; `-snes_rtol`"
    lines = [
        (title, *(_cell(entries.get(row)) for entries in programs.values()))
        for row, title in TITLES.items()
        if any(row in entries for entries in programs.values())
    ]
    errors = ("the steps' own error", *(f"{entries['own_error']:.1e}" for entries in programs.values()))
    return table((header, *((SMOOTH | HARD)[name].title for name in programs)), [*lines, errors])


def tables(record: Record) -> dict[str, str]:
    programs = {name: record["programs"][name] for name in SMOOTH | HARD if name in record["programs"]}
    columns = "geometric mean", "each", "goal"
    found = {}
    if lines := list(_one_rank(record)):
        found["long-runs-alone"] = table(("ours on 1 rank", *columns), lines)
    if lines := list(_against_baseline(record)):
        found["long-runs-baseline-unpublished"] = table(("ours on 1 rank", *columns), lines)
    if lines := list(_groups(record)):
        found["long-runs-groups"] = table(("ours, over the best stock options on 1 rank", *columns), lines)
    if programs:
        found["long-runs-seconds"] = _runs(programs)
    options = [
        (name, TITLES[row], f"`{entries[row]['options']}`")
        for name, entries in programs.items()
        for row in RIVALS
        if entries.get(row, {}).get("options")
    ]
    if options:
        found["long-runs-options"] = table(("program", "rival", "options"), options)
    return found


def curves(record: Record, rival: str) -> dict[str, dict[int, float]]:
    """Gives each smooth program's speed-up over a row by the number of groups, where the runs count."""
    found: dict[str, dict[int, float]] = {}
    for groups in GROUPS:
        for name, ratio in ratios(record, str(groups), [rival]).items():
            if not math.isnan(ratio):
                found.setdefault(SMOOTH[name].title, {})[groups] = ratio
    return found
