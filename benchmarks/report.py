"""Turns the saved results into the tables and plots of docs/performance.md and the README."""

from __future__ import annotations

from pathlib import Path

from benchmarks import crossover, goal_tables, part_tables, plan_tables
from benchmarks.cases import CASES, Record
from benchmarks.jobs import Store, say
from benchmarks.lanes import tables as lane_tables
from benchmarks.markdown import fill
from benchmarks.programs import tables as program_tables


def _races(store: Store) -> dict[str, Record]:
    return {name: record for name in CASES if (record := store.load(f"goals-{name}"))}


def tables(store: Store) -> dict[str, str]:
    """By the name of their slot. Parts that have not been run have none."""
    found = lane_tables.tables(store) | program_tables.tables(store)
    if races := _races(store):
        for make in (goal_tables.goals, goal_tables.rivals, goal_tables.seconds, goal_tables.settings):
            found[make.__name__] = make(races)
    for name, make_one in (
        ("machine", part_tables.machine),
        ("product", part_tables.product),
    ):
        if record := store.load(name):
            found[name] = make_one(record)
    if record := store.load("crossover"):
        for make_one in (crossover.measured, crossover.projected, crossover.constants):
            found[f"crossover-{make_one.__name__}"] = make_one(record)
    for make_rows in (plan_tables.validation, plan_tables.long_runs):
        if rows := (store.load("plan") or {}).get(make_rows.__name__):
            found[f"plan-{make_rows.__name__}"] = make_rows(rows)
    return found


def publish(store: Store, docs: Path) -> None:
    from benchmarks import plots  # matplotlib is needed for nothing else

    sections = tables(store)

    def add_picture(slot: str, name: str, caption: str) -> Path:
        sections[slot] += f"\n\n![{caption}](images/{name}.png)"
        return docs / "images" / f"{name}.png"

    if record := store.load("crossover"):
        plots.forms(record, add_picture("crossover-projected", "forms", "Projected cost of the product form"))
    if rows := program_tables.rows(store):
        plots.programs(rows, docs / "images/programs.png")
    placed = {
        slot for page in (docs / "performance.md", docs.parent / "README.md") for slot in fill(page, sections)
    }
    if unplaced := sorted(set(sections) - placed):
        say(f"no page has a slot for {', '.join(unplaced)}")
