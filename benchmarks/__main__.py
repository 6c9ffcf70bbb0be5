"""scripts/benchmark: runs the named parts, saves them, and prints their tables."""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import machine, report
from benchmarks.cases import ROOT
from benchmarks.jobs import RESULTS, Store, say
from benchmarks.long_runs import race as long_race
from benchmarks.long_runs import stock as long_stock
from benchmarks.long_runs.programs import HARD, RACED, SMOOTH, LongRun
from benchmarks.programs import stock, timing
from benchmarks.programs.catalog import PROGRAMS, Raced, Sized

TIMED = (long_race.PART, "programs", *report.MODULES)
PARTS = (*TIMED, "stock", "long-stock", "report")


def parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark", description="Measure paradin against its rivals. See benchmarks/RESULTS.md."
    )
    parser.add_argument(
        "parts",
        nargs="*",
        help=f"any of {', '.join(PARTS)} (default: {long_race.PART})",
    )
    known = list(PROGRAMS | SMOOTH | HARD)
    parser.add_argument(
        "--program",
        nargs="+",
        choices=known,
        default=known,
        help="for programs, stock, long-runs and long-stock",
    )
    parser.add_argument(
        "--rows",
        nargs="+",
        choices=long_race.ROWS,
        default=long_race.DEFAULT_ROWS,
        help="for long-runs; a number is one of time groups (default: all but 4 and 16)",
    )
    parser.add_argument("--budget", type=float, default=300, help="CPU seconds a program, for stock")
    parser.add_argument(
        "--small", action="store_true", help="programs on tiny grids, to check that all runs; saves nothing"
    )
    parser.add_argument(
        "--repeats", type=int, help="runs behind each median (default: 3, and 1 for long-runs)"
    )
    parser.add_argument("--results", type=Path, default=RESULTS, help="folder of the JSON results")
    parser.add_argument("--page", type=Path, default=ROOT / "benchmarks/RESULTS.md", help="for report")
    arguments = parser.parse_args(argv)
    arguments.parts = arguments.parts or [long_race.PART]
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}: choose from {', '.join(PARTS)}")
    if arguments.small and not set(arguments.parts) <= set(TIMED):
        parser.error(f"--small is for {', '.join(TIMED)}")
    if arguments.repeats is not None and arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    return arguments


def main(argv: list[str]) -> int:
    arguments = parse(argv)
    if arguments.small:
        with tempfile.TemporaryDirectory() as scratch:
            return run(arguments, Store(Path(scratch)))
    return run(arguments, Store(arguments.results))


def run(arguments: argparse.Namespace, store: Store) -> int:
    chosen = arguments.parts
    repeats = arguments.repeats or 3
    small = arguments.small
    programs = [name for name in arguments.program if name in PROGRAMS]
    for name in programs if "stock" in chosen else ():
        stock.search(Sized(name), arguments.budget)
    for name in arguments.program if "long-stock" in chosen else ():
        if name in RACED:
            long_stock.search(LongRun(name))
    if set(chosen) & set(TIMED):
        store.save("machine", machine.describe())
    if long_race.PART in chosen:
        long_race.measure(store, arguments.rows, arguments.program, arguments.repeats or 1, small)
        report.draw_long_runs(store, store.folder)
    for name in programs if "programs" in chosen else ():
        timing.race(store, Raced(name, small), repeats)
    for name, module in report.MODULES.items():
        if name in chosen:
            say(name)
            store.save(name, module.measure(repeats, small))

    tables = report.tables(store)
    if "report" in chosen:
        if not tables:
            raise SystemExit(f"{store.folder} holds no results: run scripts/benchmark first")
        report.publish(store, arguments.page)
    for slot, text in tables.items():
        if "report" in chosen or slot.startswith(tuple(chosen)):
            print(f"{text}\n")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
