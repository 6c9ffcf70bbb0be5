"""Runs every implicit or IMEX TS program that PETSc ships, with its own arguments plus ours."""

from __future__ import annotations

import argparse
import os
import re
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

from benchmarks.census import gradients
from benchmarks.census.baseline import Baseline, LeftOut, adaptive, measure
from benchmarks.census.programs import find_programs
from benchmarks.census.runs import Runner
from benchmarks.census.verdicts import Verdict, judge, last_words, single_steps
from paradin_petsc.app.trial.comparison import SECOND_ORDER
from paradin_petsc.app.trial.runs import Run
from paradin_petsc.plugin.toolchain import Toolchain, find_toolchain

HEADER = (
    "program",
    "shipped",
    "steps",
    "error",
    "bdf tol",
    "bdf error",
    "ours",
    "steps",
    "single",
    "seconds",
)
ROW = "{:<42}{:<9}{:>6}{:>9}{:>9}{:>10}{:>9}{:>7}{:>7}{:>8}  {}"


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/census", description=__doc__)
    parser.add_argument("names", nargs="*", help="such as ex25, eimex/allen_cahn or tests/ex5; default: all")
    parser.add_argument("--type", default="paradin_bdf", help="our TS type")
    parser.add_argument(
        "--as-is", action="store_true", help="do not take the tolerance that PETSc's bdf needs"
    )
    parser.add_argument("--baseline", action="store_true", help="only run PETSc alone, which fills the cache")
    parser.add_argument(
        "--seconds", type=int, default=10, help="processor time for a run; ours get 3 times it"
    )
    return parser.parse_args()


def _macros(toolchain: Toolchain) -> set[str]:
    text = (toolchain.directory / toolchain.arch / "include/petscconf.h").read_text()
    return set(re.findall(r"^#define (\w+)", text, re.MULTILINE))


def _row(name: str, baseline: Baseline, run: Run | None, seconds: float, remark: str) -> str:
    def short(value: float | None) -> str:
        return f"{value:.1e}" if value is not None and value < float("inf") else "-"

    shipped, ours = baseline.shipped, ["-"] * 4
    if run is not None:
        error = baseline.reference.error(run) if baseline.reference else None
        single = single_steps(run)
        ours = [short(error), str(run.steps), "-" if single is None else str(single), f"{seconds:.1f}"]
    errors = map(short, (baseline.shipped_error, baseline.tolerance, baseline.bdf_error))
    return ROW.format(name, shipped.ts_type[:8], shipped.steps, *errors, *ours, remark)


def _summarize(verdicts: dict[Verdict, list[str]], left_out: dict[str, list[str]]) -> None:
    print()
    for reason, names in sorted(left_out.items()):
        print(f"left out, {reason} ({len(names)}): {' '.join(names)}")
    for verdict in Verdict:
        if names := verdicts[verdict]:
            print(f"{verdict.value} ({len(names)}): {' '.join(names)}")
    good, total = len(verdicts[Verdict.GOOD]), sum(map(len, verdicts.values()))
    judged = total - len(verdicts[Verdict.REFUSED]) - len(verdicts[Verdict.NO_REFERENCE])
    if judged:
        print(
            f"\n{good} of {total} programs ({good / total:.0%}) are as accurate as shipped, with most steps "
            f"in parallel windows:\n{good / judged:.0%} of the {judged} that are not refused, "
            "and have a reference."
        )


def main() -> int:
    given, toolchain = _arguments(), find_toolchain()
    folder = toolchain.directory / "share/petsc/examples/src/ts"
    programs = {program.name: program for program in find_programs(folder, toolchain.directory)}
    if not programs:
        raise SystemExit(f"{folder} has no programs: install PETSc's examples package")
    if unknown := [name for name in given.names if name not in programs]:
        raise SystemExit(f"no program is called {unknown[0]}; there are {' '.join(programs)}")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "paradin-petsc/census"
    loader = subprocess.check_output([sys.executable, "-m", "paradin_petsc", "plugin"], text=True).strip()
    plugin = ["-dll_append", loader, "-paradin_time_ranks", "2"]
    ours = [*plugin, "-ts_type", given.type, "-ts_view"]
    verdicts, left_out, macros = defaultdict(list), defaultdict(list), _macros(toolchain)
    print(ROW.format(*HEADER, "verdict"))
    for name in given.names or programs:
        runner = Runner(programs[name], toolchain, cache, given.seconds)
        try:
            baseline = measure(runner, macros)
        except LeftOut as reason:
            left_out[str(reason)].append(name)
            continue
        if given.baseline:
            print(_row(name, baseline, None, 0, ""), flush=True)
            continue
        control = adaptive(None if given.as_is else baseline.tolerance)
        if baseline.shipped.ts_type == SECOND_ORDER:  # only that type solves such equations
            control = ["-ts_type", "paradin", "-ts_adapt_type", "none"]
        start = time.monotonic()
        run = runner.in_parallel(baseline.test, [*baseline.test.arguments, *baseline.ending, *ours, *control])
        seconds, log = time.monotonic() - start, (runner.folder / "ours.log").read_text()
        gradient = gradients.compare(runner, baseline, plugin) if run.status == 0 else None
        (runner.folder / "ours.log").write_text(log)
        verdict = judge(baseline, run, gradient)
        verdicts[verdict].append(name)
        remark = f"{verdict.value}: {last_words(run)[:110]}" if run.status else verdict.value
        print(_row(name, baseline, run, seconds, f"{remark}; {gradient}" if gradient else remark), flush=True)
        if given.names:
            print(f"    the command and its output: {runner.folder / 'ours.log'}")
    _summarize(verdicts, left_out)
    return 1 if verdicts[Verdict.WRONG] or verdicts[Verdict.CRASHED] else 0


if __name__ == "__main__":
    sys.exit(main())
