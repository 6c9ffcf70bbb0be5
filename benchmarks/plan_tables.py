"""The tables of what validate_plan.py saves."""

from __future__ import annotations

from benchmarks.cases import Record
from benchmarks.markdown import table

TITLES = {
    "heat-64": "heat 480x64x64",
    "heat-256": "heat 480x256x256",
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


def _counts(newton: int, sweeps: int) -> str:
    return f"{newton} Newton, {sweeps} {'sweep' if sweeps == 1 else 'sweeps'}"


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


def projections(rows: list[Record]) -> str:
    cells = [
        (
            TITLES.get(row["case"], row["case"]),
            f"{row['plan']['projected_seconds']:.3f}",
            f"{row['plan']['projected_speedup']:.1f}x "
            f"({min(row['speedups']):.1f} to {max(row['speedups']):.1f})",
            f"{row['plan']['lagged_baseline']['projected_speedup']:.1f}x",
            row["plan"]["ranks_used"],
        )
        for row in rows
    ]
    checks = [
        (
            TITLES.get(row["case"], row["case"]),
            _counts(row["plan"]["counts"]["newton_iterations"], row["plan"]["counts"]["sweeps"])
            + f" on {'x'.join(map(str, row['plan']['counts']['grid']))}",
            _counts(row["run"]["newton_iterations"], row["run"]["linear_iterations"]),
            f"{row['run']['error_deviation']:.2%}",
            f"`{' '.join(row['plan']['options'])}`",
        )
        for row in rows
    ]
    header = ("case", "projected (s)", "over LU stepping", "over lagged LU", "ranks used")
    run = ("case", "the plan's counts", "a full-size run on 2 ranks", "its L2 error is off by", "settings")
    return f"{table(header, cells)}\n\n{table(run, checks)}"
