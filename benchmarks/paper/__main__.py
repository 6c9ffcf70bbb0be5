"""scripts/reproduce-paper: runs the study, and fills in the README beside this file."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from benchmarks.jobs import RESULTS, Store, run_job, say
from benchmarks.paper.report import publish
from benchmarks.paper.study import PARTS
from benchmarks.paper.tables import mismatches

PAGE = Path(__file__).with_name("README.md")


def run_part(part: str, store: Store, ranks: int, only: str, resume: bool) -> None:
    done = (store.load(f"paper-{part}") or {}) if resume else {}
    runs = [run for run in PARTS[part]() if only in run.name and run.name not in done]
    say(f"{part}: {len(runs)} runs")
    for count in sorted({1, ranks}):
        if names := [run.name for run in runs if (ranks if run.parallel else 1) == count]:
            job = {
                "task": "paper.batch.run",
                "part": part,
                "names": names,
                "folder": str(store.folder.resolve()),
            }
            if not (outcome := run_job(job, count, timeout=3600))["converged"]:
                raise SystemExit(f"the part {part} failed: {outcome['failure']}")


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="scripts/reproduce-paper", description="Repeat the paper's study.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all), or report alone")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the runs whose name holds TEXT")
    parser.add_argument("--resume", action="store_true", help="skip the runs that are already saved")
    parser.add_argument("--ranks", type=int, default=2, help="ranks of the all-at-once runs (default: 2)")
    parser.add_argument("--results", type=Path, default=RESULTS, help="folder of the JSON results")
    parser.add_argument("--page", type=Path, default=PAGE, help="the page whose tables are filled in")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - {*PARTS, "report"}:
        parser.error(f"no part is called {unknown.pop()}: choose from {', '.join(PARTS)}, report")
    if arguments.ranks < 1:
        parser.error("--ranks must be at least 1")
    store = Store(arguments.results)
    for part in arguments.parts or PARTS:
        if part != "report":
            run_part(part, store, arguments.ranks, arguments.only, arguments.resume)
    for name, text in publish(store, arguments.page).items():
        print(f"{name.replace('_', ' ')}\n\n{text}\n")
    missed = mismatches(store.load("paper-errors") or {})
    for name in missed:
        say(f"{name} does not match its reference errors")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
