"""`paradin try`: is paradin worth it for this program?"""

import argparse
import json
import os
import re
import shutil
import signal
import sys
from pathlib import Path
from typing import Any

from paradin_petsc.app.trial.comparison import SAME_ANSWER, Comparison, Failed, Program
from paradin_petsc.errors import ParadinError
from paradin_petsc.lanes.build import kernel
from paradin_petsc.plugin.loader import ensure_accessors, ensure_loader
from paradin_petsc.plugin.names import TS_TYPES

from .doctor import SIZE_VARIABLES
from .execute import find_executable

WORTH_IT = 1.1  # a smaller speed-up is within the noise of one run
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
        description="Run a TS program or script as it is and with paradin; compare times and answers.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "-n", dest="ranks", type=_count, default=2, help="time groups, a rank each (default: 2)"
    )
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


def _answers(figures: dict[str, Any]) -> str:
    if figures["difference"] is None:
        ends = f"t = {figures['own_end']:g} and {figures['paradin_end']:g}"
        return f"cannot be compared: the runs ended at {ends}, or in states of different sizes"
    text = f"differ by {figures['difference']:.1e} (relative, max norm) at t = {figures['own_end']:g}"
    if figures["own_error"] is not None:
        text += (
            f"; against a tighter run, the program's is off by {figures['own_error']:.1e} "
            f"and ours by {figures['paradin_error']:.1e}"
        )
    return text


def verdict(figures: dict[str, Any]) -> str:
    speedup, gap = figures["speedup"], figures["difference"]
    if not figures["finished"]:
        return (
            f"paradin loses: it was stopped after {1 / speedup:.0f} times as long. Keep the program as it is."
        )
    if speedup < 1:
        return f"paradin loses: it is {1 / speedup:.2f} times slower here. Keep the program as it is."
    if speedup < WORTH_IT:
        return "paradin gains nothing here. Keep the program as it is."
    if gap is None or (gap > SAME_ANSWER and figures["own_error"] is None):
        return f"paradin is {speedup:.2f} times quicker, but its answer is not confirmed: check it first."
    return f"paradin wins: it is {speedup:.2f} times quicker."


def summary(figures: dict[str, Any]) -> str:
    groups, share = figures["time_groups"], figures["window_share"]
    rows = {
        "as it is": [
            f"{figures['own_seconds']:.2f} s: {figures['own_steps']} steps of {figures['own_type']}"
        ],
        "with paradin": [
            f"{figures['paradin_seconds']:.2f} s: {figures['paradin_steps']} steps, -n {groups}"
        ],
        "answers": [_answers(figures)] * figures["finished"],
        "in windows": [] if share is None else [f"{share:.0%} of the steps"],
        "held back by": figures["held_back"],
        "projection": [
            f"{row['groups']} groups: {row['seconds']:.2f} s, "
            f"{figures['own_seconds'] / row['seconds']:.2f}x; "
            f"a rank waits for {row['waiting']:.0%} of the solve"
            for row in figures["projections"]
        ]
        + ["(traced critical paths, without MPI's start and the network)"] * bool(figures["projections"])
        + [f"none for {gap}" for gap in figures["not_projected"]],
        "command": [figures["command"]],
    }
    lines = [
        f"{'' if i else title:14}{text}" for title, texts in rows.items() for i, text in enumerate(texts)
    ]
    return "\n".join([*lines, "", figures["verdict"]])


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
    kernel()  # now, or building it would count as our time
    for request in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # the way out ends the run in progress
        signal.signal(request, lambda number, frame: sys.exit(128 + number))
    try:
        comparison = Comparison(program, arguments.ranks, lambda step: print(f"{step} ...", file=sys.stderr))
        figures = comparison.figures(arguments.project)
    except Failed as failure:
        lines = failure.run.output.splitlines()[-SHOWN_LINES:]
        print(*lines, f"paradin: {failure}", sep="\n", file=sys.stderr)
        return 1
    figures["verdict"] = verdict(figures)
    print(summary(figures))
    if arguments.json:
        arguments.json.write_text(json.dumps(figures, indent=1) + "\n")
    return 0
