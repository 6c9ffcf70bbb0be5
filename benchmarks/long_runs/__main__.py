"""Runs long programs once with the given PETSc options, and prints the time, the error and the counts.

python -m benchmarks.long_runs heat2d,ex5 --groups 8 --trace -snes_rtol 1e-5
"""

from __future__ import annotations

import argparse
import shlex
import sys

from benchmarks.long_runs.contenders import Contender, attempt, summary
from benchmarks.long_runs.programs import HARD, SMOOTH, LongRun


def _names(text: str) -> list[str]:
    names = list(SMOOTH) if text == "smooth" else text.split(",")
    if not set(names) <= {*SMOOTH, *HARD}:
        raise argparse.ArgumentTypeError(f"choose from {', '.join(SMOOTH | HARD)}, or smooth")
    return names


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.long_runs", description=__doc__, allow_abbrev=False
    )
    parser.add_argument("programs", type=_names, help="names with commas between, or smooth for those four")
    parser.add_argument("--groups", type=int, default=1, help="time groups, or 0 for PETSc's own stepper")
    parser.add_argument(
        "--trace", action="store_true", help="give the critical path, on any number of groups"
    )
    parser.add_argument("--midway", action="store_true", help="take only the first half of the steps")
    parser.add_argument("--small", action="store_true", help="a tiny grid and few steps")
    parser.add_argument("--show", action="store_true", help="print the command, its output and -ts_view")
    arguments, options = parser.parse_known_args(argv)
    if arguments.groups < arguments.trace:
        parser.error(f"--groups must be at least {int(arguments.trace)}")
    contender = Contender(" ".join(options), arguments.groups, arguments.trace)
    all_count = True
    for name in arguments.programs:
        long_run = LongRun(name, arguments.small)
        record, run = attempt(long_run, contender, arguments.midway)
        if run and (arguments.show or "excess" not in record):
            command = shlex.join(long_run.command(contender.words(long_run), arguments.midway))
            print(command, run.output, run.view, sep="\n")
        print(f"{name}: {summary(record)}", flush=True)
        all_count &= record["converged"]
    return 0 if all_count else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
