"""Turns the saved results into the tables and plots of RESULTS.md."""

from __future__ import annotations

from pathlib import Path

from benchmarks import adjoint, factor_package, machine, plan
from benchmarks.jobs import Store, say
from benchmarks.lanes import race as matrices
from benchmarks.long_runs import race as long_race
from benchmarks.long_runs import tables as long_tables
from benchmarks.markdown import fill, without_column
from benchmarks.periodic import race
from benchmarks.programs import tables as program_tables

# Parts that stand alone. Each has measure(repeats, small) -> record, and tables(record) -> {slot: text}.
MODULES = {"matrices": matrices, "adjoint": adjoint, "periodic": race, "factor": factor_package, "plan": plan}


def tables(store: Store) -> dict[str, str]:
    """By the name of their slot. Parts that have not been run have none."""
    found = long_tables.tables(record) if (record := store.load(long_race.PART)) else {}
    found |= program_tables.tables(store)
    if record := store.load("machine"):
        found["machine"] = machine.sentence(record)
    for name, module in MODULES.items():
        if record := store.load(name):
            found |= module.tables(record)
    return found


def draw_long_runs(store: Store, folder: Path) -> None:
    """Draws speed-up against groups, once there is a row of ours and one of the rival."""
    record = store.load(long_race.PART)
    if record and (curves := long_tables.curves(record, "rival")):
        from benchmarks import plots  # matplotlib is needed for nothing else

        panels = {
            "over the best stock options on 1 rank": curves,
            "what the groups add: over ours on 1 group": long_tables.curves(record, "1"),
        }
        plots.speed_ups(panels, long_race.MOST_TIMED, folder / "long-runs.png")
        say(f"speed-up against groups is drawn in {folder / 'long-runs.png'}")


def publish(store: Store, page: Path) -> None:
    # Goals and races against earlier commits are for developers, who see them printed.
    sections = {slot: without_column(text, "goal") for slot, text in tables(store).items()}
    sections = {slot: text for slot, text in sections.items() if not slot.endswith("-unpublished")}
    draw_long_runs(store, page.parent)
    if unplaced := sorted(set(sections).difference(fill(page, sections))):
        say(f"{page.name} has no slot for {', '.join(unplaced)}")
