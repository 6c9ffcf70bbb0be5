"""The tables of the goals and of the other rivals. `races` maps a case's name to its record."""

from __future__ import annotations

from benchmarks.cases import Case, Record
from benchmarks.markdown import as_options, table

SPEEDUP_GOALS = {"heat": 1.6, "heat-fine": 1.6, "burgers": 1.4, "heat-ilu": 1.2}
MGRIT_GOALS = {"heat": 2.0, "burgers": 10.0}
MOST_SLOWDOWN = 1.15
LABELS = {
    "baseline": "beuler, same level solver, 1 rank",
    "default": "paradin, default tolerances, 2 ranks",
    "loosest": "paradin, loosest tolerances, 2 ranks",
    "no_reuse": "paradin, loosest, no Jacobian reuse, 2 ranks",
    "alone_default": "paradin, default tolerances, 1 rank",
    "alone_loosest": "paradin, loosest tolerances, 1 rank",
    "best": "beuler, best solver, 1 rank",
    "spatial": "beuler, best solver, 2 spatial ranks",
    "mgrit_lu": "PyMGRIT, an LU a step, 2 ranks",
    "mgrit_best": "PyMGRIT, best step solver, 2 ranks",
}


def title(race: Record) -> str:
    case = Case(**race["case"])
    return f"{case.title}, {'LU' if case.level_solver == 'lu' else 'GMRES with ILU'}"


def speedup(race: Record, ours: str, rival: str) -> float | None:
    """None unless both ran and kept the error."""
    mine, theirs = (race["contenders"].get(name, {}).get("seconds") for name in (ours, rival))
    return theirs / mine if mine and theirs else None


def _times(ratio: float | None) -> str:
    return "invalid" if ratio is None else f"{ratio:.2f}x"


def verdict(default: float | None, loosest: float | None, goal: float) -> str:
    if default is not None and default >= goal:
        return "met"
    if loosest is not None and loosest >= goal:
        return "met at loosest"
    return "invalid" if default is None and loosest is None else "not met"


def goals(races: dict[str, Record]) -> str:
    rows = []

    def add(name: str, rival: str, goal: float, alone: bool = False) -> None:
        race, prefix = races[name], "alone_" if alone else ""
        default, loosest = (speedup(race, prefix + ours, rival) for ours in ("default", "loosest"))
        wanted = f"{goal:.2f}x (at most {MOST_SLOWDOWN - 1:.0%} slower)" if alone else f"{goal:g}x"
        outcome = (_times(default), _times(loosest), verdict(default, loosest, goal))
        rows.append((title(race), 1 if alone else 2, LABELS[rival], wanted, *outcome))

    for name in races:
        add(name, "baseline", SPEEDUP_GOALS[name])
    for name, goal in MGRIT_GOALS.items():
        for rival in ("mgrit_lu", "mgrit_best") if name in races else ():
            add(name, rival, goal)
    for name, race in races.items():
        if race["case"]["level_solver"] == "lu":
            add(name, "baseline", 1 / MOST_SLOWDOWN, alone=True)
    return table(
        ("case", "ranks", "against", "goal", "default tolerances", "loosest tolerances", "verdict"), rows
    )


def rivals(races: dict[str, Record]) -> str:
    comparisons = {
        "speed-up over the baseline": ("loosest", "baseline"),
        "of which on 1 rank (reuse and prediction)": ("alone_loosest", "baseline"),
        "times the second rank's gain": ("loosest", "alone_loosest"),
        "over the baseline, with no reuse": ("no_reuse", "baseline"),
        f"over {LABELS['best']}": ("loosest", "best"),
        f"over {LABELS['spatial']}": ("loosest", "spatial"),
    }
    rows = [
        (text, *(_times(speedup(race, *pair)) for race in races.values()))
        for text, pair in comparisons.items()
    ]
    return table(("paradin at its loosest tolerances", *map(title, races.values())), rows)


def _seconds(contender: Record | None) -> str:
    if contender is None:
        return ""
    if "invalid" in contender:
        return f"invalid: {contender['invalid']}"
    times = [run["seconds"] for run in contender["runs"]]
    return f"{contender['seconds']:.2f} ({min(times):.2f} to {max(times):.2f})"


def seconds(races: dict[str, Record]) -> str:
    rows = [
        (label, *(_seconds(race["contenders"].get(name)) for race in races.values()))
        for name, label in LABELS.items()
    ]
    rows.append(("repeats", *(race["repeats"] for race in races.values())))
    return table(("seconds: median (range)", *map(title, races.values())), rows)


def _described(options: Record) -> str:
    if "factors" not in options:
        return f"`{as_options(options)}`" if as_options(options) else "the defaults"
    return (
        f"coarsening {' and '.join(map(str, options['factors']))}, {options['cycle']}-cycle, "
        f"{'FCF' if options['cf_iter'] else 'F'}, stopped after {options['iterations']}; "
        f"`{as_options(options['step'])}`"
    )


def settings(races: dict[str, Record]) -> str:
    rows = [
        (title(race), LABELS[name], race["tried"].get(name, ""), _described(contender["options"]))
        for race in races.values()
        for name, contender in race["contenders"].items()
        if "default" not in name
    ]
    return table(("case", "contender", "settings searched", "chosen"), rows)
