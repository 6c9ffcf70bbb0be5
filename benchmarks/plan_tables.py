"""The tables of what validate_plan.py saves."""

from __future__ import annotations

from benchmarks.cases import Record
from benchmarks.markdown import table

TITLES = {
    "heat-64": "heat 480x64x64",
    "burgers": "Burgers 480x81x81",
    "advection": "advection-diffusion 480x64x64",
}


def _live(row: Record) -> str:
    if "trace" not in row:
        return ""
    live = row["trace"]["live_seconds"]
    return f"{live:.3f} ({row['planned_seconds'] / live - 1:+.0%})"


def validation(rows: list[Record]) -> str:
    cells = [
        (
            TITLES.get(row["case"], row["case"]).replace("480x", f"{row['plan']['counts']['steps']}x"),
            row["ranks"],
            row["setting"],
            f"{row['planned_seconds']:.3f}",
            f"{row['seconds']:.3f} ({row['against']})",
            f"{row['deviation']:+.0%}",
            _live(row),
        )
        for row in rows
    ]
    header = (
        "case",
        "ranks",
        "settings",
        "plan (s)",
        "run (s)",
        "off by",
        "live trace (s)",
    )
    return table(header, cells)


def long_runs(rows: list[Record]) -> str:
    cells = [
        (
            row["case"].removeprefix("long-"),
            f"{plan['projected_seconds']:.2f}",
            f"{plan['lagged_baseline']['projected_speedup']:.1f}x",
            plan["ranks_used"],
            "x".join(map(str, plan["counts"]["grid"])),
            f"`{' '.join(plan['options'])}`",
        )
        for row in rows
        for plan in [row["plan"]]
    ]
    header = (
        "9,600 steps on 256x256",
        "projected (s)",
        "over lagged LU",
        "ranks used",
        "counted on",
        "settings",
    )
    return table(header, cells)
