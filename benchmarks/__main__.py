"""scripts/benchmark: runs the named parts, saves them, and prints their tables."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from benchmarks import parts, race, report
from benchmarks.cases import CASES, ROOT
from benchmarks.jobs import RESULTS, Store

TIMED = ("goals", "growth", "crossover", "product", "plan")
PARTS = ("search", *TIMED, "report")
SLOTS = {"goals": ("goals", "rivals", "seconds")}


def parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark", description="Measure paradin against its rivals. See docs/performance.md."
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: goals)")
    parser.add_argument("--case", nargs="+", choices=CASES, default=list(CASES), help="for goals and search")
    parser.add_argument(
        "--rival", nargs="+", choices=race.RIVALS, default=list(race.RIVALS), help="for search"
    )
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median (default: 3)")
    parser.add_argument("--results", type=Path, default=RESULTS, help="folder of the JSON results")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", help="folder of performance.md")
    arguments = parser.parse_args(argv)
    arguments.parts = arguments.parts or ["goals"]
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}: choose from {', '.join(PARTS)}")
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    return arguments


def main(argv: list[str]) -> int:
    arguments = parse(argv)
    store, chosen = Store(arguments.results), arguments.parts
    if "search" in chosen:
        for name in arguments.case:
            race.search(name, CASES[name], arguments.rival)
    if set(chosen) & set(TIMED):
        store.save("machine", parts.machine())
    if "goals" in chosen:
        parts.goals(store, arguments.case, arguments.repeats)
    if "growth" in chosen:
        parts.growth(store, arguments.repeats)
    if "crossover" in chosen:
        parts.crossover(store, arguments.repeats)
    if "product" in chosen:
        parts.product(store)
    if "plan" in chosen:
        parts.plan(store, arguments.repeats)

    tables = report.tables(store)
    if "report" in chosen:
        if not tables:
            raise SystemExit(f"{store.folder} holds no results: run scripts/benchmark first")
        report.publish(store, arguments.docs)
    wanted = tuple(slot for part in chosen for slot in SLOTS.get(part, (part,)))
    for slot, text in tables.items():
        if "report" in chosen or slot.startswith(wanted):
            print(f"{text}\n")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
