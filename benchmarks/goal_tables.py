"""The tables of the goals and of the other rivals. `races` maps a case's name to its record."""

from __future__ import annotations

from benchmarks.cases import Case, Record
from benchmarks.markdown import as_options, table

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


def goals(races: dict[str, Record]) -> str:
    def row(race: Record, rival: str, prefix: str = "") -> tuple[object, ...]:
        ratios = (_times(speedup(race, prefix + ours, rival)) for ours in ("default", "loosest"))
        return title(race), 1 if prefix else 2, LABELS[rival], *ratios

    rows = [row(race, "baseline") for race in races.values()]
    rows += [
        row(race, rival)
        for race in races.values()
        for rival in race["contenders"]
        if rival.startswith("mgrit")
    ]
    rows += [
        row(race, "baseline", "alone_") for race in races.values() if race["case"]["level_solver"] == "lu"
    ]
    return table(("case", "ranks", "against", "default tolerances", "loosest tolerances"), rows)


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
