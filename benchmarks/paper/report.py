"""Turns the saved runs of the study into the tables and the plot of its README."""

from __future__ import annotations

from pathlib import Path

from benchmarks.jobs import Store
from benchmarks.markdown import fill
from benchmarks.paper import study, tables

TABLES = {
    "errors": (tables.errors, tables.references),
    "counts": (tables.counts, tables.speedups, tables.plain_parareal),
    "jacobi": (tables.jacobi,),
    "coarsening": (tables.coarsening,),
    "limit": (tables.limit,),
    "nonlinear": (tables.nonlinear,),
}


def _draw_residuals(records: tables.Records, path: Path) -> None:
    from benchmarks import plots  # matplotlib is needed for nothing else

    labels = {1: "Parareal", 2: "Parareal, coarsened in space"}
    panels = {
        f"{case.title}, {blocks} blocks": {
            label: tables.first_history(records, f"{case.title}: coarsening {factor}")
            for factor, label in labels.items()
        }
        for case, blocks in study.COARSENING_CASES
    }
    plots.residuals(panels, path)


def publish(store: Store, page: Path) -> dict[str, str]:
    """Fill the slots of the parts that are complete, and return the tables of all that were begun."""
    sections, complete = {}, {}
    for part, makers in TABLES.items():
        if records := store.load(f"paper-{part}"):
            made = {make.__name__: make(records) for make in makers}
            sections |= made
            if all(run.name in records for run in study.PARTS[part]()):
                complete |= made
    if "coarsening" in complete:
        _draw_residuals(store.load("paper-coarsening"), page.with_name("parareal.png"))
    fill(page, complete)
    return sections
