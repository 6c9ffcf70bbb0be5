"""The tables of the part `programs`, by the name of their slot."""

from __future__ import annotations

import statistics

from benchmarks.cases import Record
from benchmarks.jobs import Store
from benchmarks.markdown import table
from benchmarks.programs.catalog import PROGRAMS

RIVALS = {
    "stock": "the best stock options, 1 rank",
    "implicit": "the best stock options of an implicit scheme, 1 rank",
    "alone": "ours on 1 group",
    "space": "the best stock options, 2 ranks in space",
}


def rows(store: Store) -> dict[str, Record]:
    return {name: row for name in PROGRAMS if (row := store.load(f"programs-{name}"))}


def _ratio(theirs: float | None, ours: float | None) -> float | None:
    return theirs / ours if theirs and ours else None


def _shown(value: float | None, form: str = "{:.2f}x") -> str:
    return "invalid" if value is None else form.format(value)


def _with_mean(ratios: list[float | None]) -> list[str]:
    mean = None if None in ratios else statistics.geometric_mean(ratios)
    return [*map(_shown, ratios), f"**{_shown(mean)}**"]


def _seconds(row: Record, name: str) -> float | None:
    return row["contenders"][name].get("seconds")


def speedups(found: dict[str, Record]) -> str:
    lines = [
        (text, *_with_mean([_ratio(_seconds(row, name), _seconds(row, "ours")) for row in found.values()]))
        for name, text in RIVALS.items()
    ]
    return table(("speed-up of 2 time groups over", *found, "geometric mean"), lines)


def seconds(found: dict[str, Record]) -> str:
    def cell(contender: Record) -> str:
        times, last = [run["seconds"] for run in contender["runs"]], contender["runs"][-1]
        error = f"error {last['error']:.1e}" if last["error"] is not None else "no answer"
        if "seconds" not in contender:
            return f"invalid: {error}"
        spread = f" ({min(times):.2f} to {max(times):.2f})" if len(times) > 1 else ""
        return f"{contender['seconds']:.2f}{spread}; {last['steps']} steps, {error}"

    lines = [
        (text, *(cell(row["contenders"][name]) for row in found.values()))
        for name, text in (RIVALS | {"ours": "ours on 2 groups"}).items()
    ]
    return table(("seconds", *found), lines)


def settings(found: dict[str, Record]) -> str:
    lines = []
    for name, row in found.items():
        stock, tolerances = row["stock"], row["tolerances"]
        lines.append((f"{name}: {row['title']}", "all runs", f"`{row['arguments']}`"))
        lines.append(("", "1 rank", f"`{stock['stock']}`"))
        if "implicit" in stock:
            lines.append(("", "1 rank, implicit", f"`{stock['implicit']}`"))
        lines.append(("", "2 ranks in space", f"`{stock['space']}`"))
        lines.append(
            ("", "ours", f"tolerance {tolerances['ours']:g} on 2 groups, {tolerances['alone']:g} on 1")
        )
    return table(("program", "run", "options"), lines)


def tables(store: Store) -> dict[str, str]:
    if not (found := rows(store)):
        return {}
    return {
        "programs": speedups(found),
        "programs-seconds": seconds(found),
        "programs-settings": settings(found),
    }
