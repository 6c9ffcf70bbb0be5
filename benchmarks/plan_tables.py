"""The tables of what validate_plan.py saves."""

from __future__ import annotations

from benchmarks.cases import Record
from benchmarks.markdown import table

TITLES = {"heat-64": "heat 480x64x64", "heat-256": "heat 480x256x256", "burgers": "Burgers 480x81x81"}


def _verdict(row: Record) -> str:
    return "met" if row["met"] else "not met"


def validation(rows: list[Record]) -> str:
    cells = [
        (
            TITLES.get(row["case"], row["case"]),
            row["ranks"],
            row["setting"],
            f"{row['planned_seconds']:.3f}",
            f"{row['seconds']:.3f} ({row['against']})",
            f"{row['deviation']:+.0%}",
            f"{row['goal']:.0%}",
            _verdict(row),
        )
        for row in rows
    ]
    return table(("case", "ranks", "settings", "plan (s)", "run (s)", "off by", "goal", "verdict"), cells)


def projections(rows: list[Record]) -> str:
    cells = [
        (
            TITLES.get(row["case"], row["case"]),
            f"{row['plan']['projected_seconds']:.3f}",
            f"{row['plan']['projected_speedup']:.1f}x",
            f"{row['goal']}x",
            _verdict(row),
            f"{row['plan']['lagged_baseline']['projected_speedup']:.1f}x",
            f"`{' '.join(row['plan']['options'])}`",
        )
        for row in rows
    ]
    header = ("case", "projected (s)", "over LU stepping", "goal", "verdict", "over lagged LU", "settings")
    return table(header, cells)
