"""`paradin try`: is paradin worth it for this program?"""

import argparse
import json
import os
import re
import shlex
import shutil
import signal
import sys
from pathlib import Path

from paradin_petsc.app.trial.advice import advise, projected, summary
from paradin_petsc.app.trial.comparison import Comparison, Failed, Program
from paradin_petsc.errors import ParadinError
from paradin_petsc.lanes.build import kernel
from paradin_petsc.plugin import factor_package
from paradin_petsc.plugin.loader import ensure_accessors, ensure_loader
from paradin_petsc.plugin.names import TS_TYPES

from .doctor import SIZE_VARIABLES
from .execute import find_executable

MOST_TRACED = 32  # groups, unless more are asked for
SHOWN_LINES = 60


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, not '{text}'")
    return int(text)


def _counts(text: str) -> list[int]:
    return [] if text == "none" else [_count(word) for word in text.split(",")]


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="paradin try",
        usage="%(prog)s [-n RANKS] [--json FILE] [--project GROUPS] [--split-world] -- PROGRAM [arguments]",
        description="Run a TS program or script as it is and in other ways, and recommend the quickest.",
        allow_abbrev=False,
    )
    parser.add_argument("-n", dest="ranks", type=_count, default=2, help="the ranks to use (default: 2)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    parser.add_argument(
        "--project",
        type=_counts,
        metavar="GROUPS",
        help="numbers of groups to trace, such as 4,16, or none (default: 2 and 4 times RANKS)",
    )
    parser.add_argument("--split-world", action="store_true", help="as for paradin exec")
    parser.add_argument("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    arguments = parser.parse_args(argv)
    if arguments.command[:1] == ["--"]:
        del arguments.command[0]
    if not arguments.command:
        parser.error("give the program's command after --")
    if arguments.project is None:
        arguments.project = [n for n in (2 * arguments.ranks, 4 * arguments.ranks) if n <= MOST_TRACED]
    return arguments


def _program(command: list[str], split_world: bool) -> Program:
    name = os.path.basename(command[0])
    if name in ("mpiexec", "mpirun", "srun", "paradin"):
        raise ParadinError(f"give the program without {name}, and the number of ranks as -n")
    if {"-paradin_time_ranks", *TS_TYPES} & set(command):
        raise ParadinError("give the program's command as it is today, without paradin's options")
    python = [sys.executable]
    if re.fullmatch(r"python[\d.]*", name):
        python, command = command[:1], command[1:]
        if not command or command[0].startswith("-"):
            raise ParadinError(f"name a script right after {name}: Python's own options are not supported")
    if executable := find_executable(command[0]):
        if split_world:
            raise ParadinError(f"--split-world is for Python scripts, and {command[0]} is none")
        ensure_loader()  # now, or building it would count as our time
        return Program([os.path.abspath(executable), *command[1:]], command)
    if not os.path.isfile(command[0]):
        raise ParadinError(f"there is no program or script called {command[0]}")
    ensure_accessors()
    return Program([*python, *command], ["--split-world"] * split_world + command)


def _require_a_place(arguments: argparse.Namespace) -> None:
    if any(os.environ.get(name, "1") != "1" for name in SIZE_VARIABLES):
        raise ParadinError("try starts its own ranks: run it without mpiexec, and give the count as -n")
    if max([arguments.ranks, *arguments.project]) > 1 and not shutil.which("mpiexec"):
        raise ParadinError("try needs mpiexec on PATH")
    if arguments.json and (arguments.json.is_dir() or not os.access(arguments.json.parent, os.W_OK)):
        raise ParadinError(f"cannot write {arguments.json}")


def main(argv: list[str]) -> int:
    arguments = _parse(argv)
    _require_a_place(arguments)
    program = _program(arguments.command, arguments.split_world)
    kernel()  # both now, or building them would count as our time
    factor_package.locate()
    for request in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # the way out ends the run in progress
        signal.signal(request, lambda number, frame: sys.exit(128 + number))
    try:
        comparison = Comparison(program, arguments.ranks, lambda step: print(step, file=sys.stderr))
        figures = advise(comparison.candidates(), shlex.join(program.own))
    except Failed as failure:
        lines = failure.run.output.splitlines()[-SHOWN_LINES:]
        print(*lines, f"paradin: {failure}", sep="\n", file=sys.stderr)
        return 1
    print(summary(figures), flush=True)
    figures |= comparison.projections(figures["title"], arguments.project)
    print(projected(figures), end="")
    if arguments.json:
        arguments.json.write_text(json.dumps(figures, indent=1) + "\n")
    return 0
