"""One way to run a long program, and the figures of one such run."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from benchmarks.cases import Record
from benchmarks.jobs import failed
from benchmarks.long_runs.programs import RUN_SECONDS, LongRun
from benchmarks.programs.catalog import VARIABLES, our_options
from paradin_petsc.app.trial.projection import project
from paradin_petsc.app.trial.runs import Run
from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.loader import ensure_loader

FACTOR_PACKAGE = "-pc_factor_mat_solver_type paradin"
_OUR_COUNTS = re.compile(r"(\d+) function calls, (\d+) solves")
_STOCK_COUNTS = re.compile(r"^TSFunctionEval +(\d+).*^PCApply +(\d+)", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Contender:
    """No `groups` means PETSc's own stepper on one rank."""

    options: str
    groups: int = 0
    traced: bool = False

    def words(self, long_run: LongRun) -> list[str]:
        if not self.groups:
            loader = ["-dll_append", str(ensure_loader())] if FACTOR_PACKAGE in self.options else []
            return [*loader, *self.options.split()]
        return [
            *our_options(self.groups, "paradin"),
            *f"{long_run.program.scheme.ours} {self.options}".split(),
        ]


def counts(run: Run) -> Record:
    """Gives the function calls and solves a step, from our -ts_view or from PETSc's -log_view."""
    found = _OUR_COUNTS.search(run.view) if run.view else _STOCK_COUNTS.search(run.output)
    return {"functions": int(found[1]) / run.steps, "solves": int(found[2]) / run.steps} if found else {}


def attempt(long_run: LongRun, contender: Contender, midway: bool = False) -> tuple[Record, Run | None]:
    """Runs it once. The record's `seconds` are those of the whole process, or of its traced path."""
    words = contender.words(long_run)
    if contender.traced:
        try:
            path, run = project(long_run.command(words, midway), contender.groups, VARIABLES, RUN_SECONDS)
        except ParadinError as error:
            return failed(str(error)), None
        times = {"seconds": path.seconds, "solve_seconds": path.solve_seconds, "waiting": path.waiting}
    else:
        run = long_run.run(words, max(1, contender.groups), midway)
        times = {"seconds": run.seconds, "solve_seconds": float(run.facts.get("seconds", 0))}
    excess = long_run.excess(run, midway)
    if math.isinf(excess):
        return failed(f"no answer, with exit status {run.status}"), run
    record = (
        {"converged": excess <= 1, "excess": excess, "cpu_seconds": run.cpu_seconds} | times | counts(run)
    )
    if excess > 1:
        record["failure"] = f"{excess:.3g} times the allowed error{' midway' * midway}"
    return record, run


def summary(record: Record) -> str:
    if "excess" not in record:
        return str(record["failure"])
    parts = [
        f"{record['seconds']:.2f} s{' on the path' * ('waiting' in record)}",
        f"{record['solve_seconds']:.2f} s in TSSolve",
        f"{record['cpu_seconds']:.2f} s of CPU",
        f"{record['excess']:.3g} of the allowed error",
    ]
    if "waiting" in record:
        parts.append(f"a rank waits for {record['waiting']:.0%} of the solve")
    if "functions" in record:
        parts.append(f"{record['functions']:.2f} function calls and {record['solves']:.2f} solves a step")
    return "; ".join(parts)
