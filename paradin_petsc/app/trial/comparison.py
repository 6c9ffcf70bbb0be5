"""`paradin try`: runs a program as it is and with us, and gathers the figures."""

from __future__ import annotations

import math
import os
import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from paradin_petsc.app.trial.installation import module_command
from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.blas import THREAD_VARIABLES
from paradin_petsc.plugin.names import TS_BDF, TS_TYPES

from .projection import CROWDED, cores, project
from .runs import Run, difference, probed, read_windows

PARADIN = module_command("paradin_petsc")
MANY_STEPS = 100_000_000
BY_TIME_OR_STEPS = (1, 2)  # TSConvergedReason
SAME_ANSWER = 1e-3  # beyond this, a tighter run decides which of the two is right
TIGHTER = 100
PATIENCE, LEAST_SECONDS = 10, 60  # our runs are ended after this many times the program's own, or so long


@dataclass(frozen=True)
class Program:
    own: Sequence[str]  # the command that runs it as it is
    for_exec: Sequence[str]  # what follows `paradin exec`


class Failed(Exception):
    """A run has failed, and its output says why."""

    def __init__(self, message: str, run: Run) -> None:
        super().__init__(message)
        self.run = run


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _require_success(run: Run, who: str) -> Run:
    if run.status:
        how = f"status {run.status}" if run.status > 0 else f"signal {-run.status}"
        raise Failed(f"{who} ended with {how}; its output is above", run)
    if run.reason < 0:
        raise Failed(f"the TS of {who} diverged (reason {run.reason}) at t = {run.time:g}", run)
    return run


class Comparison:
    def __init__(self, program: Program, groups: int, announce: Callable[[str], None]) -> None:
        self._program, self._groups, self._announce = program, groups, announce
        announce("running the program as it is")
        self._own = _require_success(probed(program.own), "the program, run as it is,")
        if self._own.state is None:
            raise ParadinError(
                "the program made no call of TSSolve or TSStep in petsc4py's shared PETSc, so there is "
                "nothing to compare; a time loop of its own must become a TS first"
            )
        self._dash = f"-{self._own.facts['prefix']}"
        self._limit = max(LEAST_SECONDS, PATIENCE * self._own.seconds)
        threads_set = any(name in os.environ for name in THREAD_VARIABLES)
        self._variables = {} if threads_set else dict.fromkeys(THREAD_VARIABLES, "1")
        self._options = [f"{self._dash}ts_type", TS_BDF, *self._ending()]

    def _ending(self) -> list[str]:
        """We take other steps, so the end must be given as a time."""
        own, dash = self._own, self._dash
        if own.facts["calls"] != "1" or own.reason not in BY_TIME_OR_STEPS:
            return []
        options = [f"{dash}ts_exact_final_time", "matchstep"]
        if own.time != float(own.facts["max_time"]):
            options += [f"{dash}ts_max_time", f"{own.time:.13g}"]
        if float(own.facts["max_steps"]) < MANY_STEPS:
            options += [f"{dash}ts_max_steps", str(MANY_STEPS)]
        return options

    def _words(self, groups: int, more: Sequence[str] = ()) -> list[str]:
        return ["exec", *self._program.for_exec, *self._options, *more, "-paradin_time_ranks", str(groups)]

    def _run(self, purpose: str, more: Sequence[str] = ()) -> Run:
        self._announce(f"running it on {self._groups} time groups{purpose}")
        command = [*PARADIN, *self._words(self._groups, more)]
        variables = self._variables | (CROWDED if self._groups > cores() else {})
        return probed(command, self._groups, variables=variables, seconds=self._limit)

    def _ends_alike(self, run: Run) -> bool:
        return run.state is not None and math.isclose(run.time, self._own.time)

    def _our_run(self) -> Run:
        ours = _require_success(self._run(""), "the run with paradin")
        if ours.status == 0 and ours.ts_type not in TS_TYPES:
            raise ParadinError(
                f"the program kept its TS type, {ours.ts_type}: it must call TSSetFromOptions, and not "
                "TSSetType after that"
            )
        if ours.status == 0 and not self._ends_alike(ours):  # it counts steps, or sets its end in code
            self._options += [f"{self._dash}ts_adapt_type", "none"]
            ours = _require_success(self._run(", with its own steps"), "the run with paradin")
        return ours

    def _check_accuracy(self, ours: Run) -> tuple[Run, dict[str, float | None]]:
        """A speed-up counts only at the program's own accuracy, so the tighter run may take over."""
        more = [
            word
            for name in ("rtol", "atol")
            for word in (f"{self._dash}ts_{name}", f"{float(self._own.facts[name]) / TIGHTER:.3g}")
        ]
        tight = self._run(f", with tolerances {TIGHTER} times tighter", more)
        if tight.status != 0 or not self._ends_alike(tight) or tight.steps <= ours.steps:
            return ours, {}
        own_error, error = (difference(run.state, tight.state) for run in (self._own, ours))
        if error <= own_error:
            return ours, {"own_error": _finite(own_error), "paradin_error": _finite(error)}
        self._options += more
        return tight, {}

    def _projections(self, ours: Run, counts: Sequence[int]) -> tuple[list[dict[str, Any]], list[str]]:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        found, gaps = [], []
        for groups in counts:
            try:
                if groups > self._groups and groups * ours.peak_bytes > memory / 2:
                    raise ParadinError("so many copies of the program would not fit in memory")
                self._announce(f"tracing it on {groups} time groups")
                command = [*PARADIN, *self._words(groups)]
                seconds = self._limit * math.ceil(groups / cores())
                found.append(asdict(project(command, groups, self._variables, seconds)))
            except ParadinError as cause:
                gaps.append(f"{groups} groups: {cause}")
        return found, gaps

    def figures(self, projected: Sequence[int]) -> dict[str, Any]:
        own, ours = self._own, self._our_run()
        finished = ours.status == 0
        errors: dict[str, float | None] = {}
        if finished and self._ends_alike(ours) and difference(ours.state, own.state) > SAME_ANSWER:
            ours, errors = self._check_accuracy(ours)
        projections, gaps = self._projections(ours, projected) if finished else ([], [])
        comparable = finished and self._ends_alike(ours)
        return {
            "own_seconds": own.seconds,
            "paradin_seconds": ours.seconds,
            "finished": finished,
            "speedup": own.seconds / ours.seconds,
            "difference": _finite(difference(ours.state, own.state)) if comparable else None,
            "own_error": None,
            "paradin_error": None,
            **errors,
            "time_groups": self._groups,
            "own_type": own.ts_type,
            "own_steps": own.steps,
            "paradin_steps": ours.steps,
            "own_end": own.time,
            "paradin_end": ours.time,
            "window_share": window_share(ours),
            "held_back": held_back(ours, self._groups),
            "projections": projections,
            "not_projected": gaps,
            "command": shlex.join(
                ["mpiexec", "-n", str(self._groups), "paradin", *self._words(self._groups)]
            ),
        }


def window_share(run: Run) -> float | None:
    windows, steps = read_windows(run.view), re.match(r"after (\d+) steps", run.view)
    if windows is None or steps is None or not int(steps[1]):
        return None
    return max(0.0, 1 - windows.single_steps / int(steps[1]))


def held_back(run: Run, groups: int) -> list[str]:
    causes = []
    if windows := read_windows(run.view):
        if windows.single_steps:
            why = f"because {windows.because}" if windows.because else "at starts and after failed windows"
            causes.append(f"single steps: {windows.single_steps}, {why}")
        if windows.cut_short:
            causes.append(
                f"windows cut short: {windows.cut_short} of {windows.windows}, by rejections or the program"
            )
    if run.status == 0:
        outside = run.seconds - float(run.facts["seconds"])
        causes.append(f"{outside:.2f} s outside the solve: start-up, and the program's set-up and output")
    if groups > cores():
        causes.append(f"{groups} ranks had to share {cores()} cores")
    notices = re.findall(r"^paradin: (.*)$", run.output, re.MULTILINE)
    return causes + list(dict.fromkeys(notices))
