"""`paradin try`: runs a program as it is and in each other way, and gathers the figures."""

from __future__ import annotations

import math
import os
import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from paradin_petsc.app.trial.installation import module_command
from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.blas import THREAD_VARIABLES
from paradin_petsc.plugin.names import TS_BDF, TS_PARADIN, TS_TYPES
from paradin_petsc.schemes.formulas import KEEP, KEPT_TYPES

from .projection import CROWDED, cores, project
from .referee import SAME_ANSWER, has_fixed_steps, reference, tighter
from .runs import Run, difference, probed, read_windows
from .ways import Kind, Way, how_it_ended, looser, tunings, why_inaccurate, why_unanswered

PARADIN = module_command("paradin_petsc")
SECOND_ORDER = "alpha2"  # the type of the equations that paradin_bdf cannot solve
MANY_STEPS = 100_000_000
BY_TIME_OR_STEPS = (1, 2)  # TSConvergedReason
ERROR_SLACK = 1.1  # an error this many times the program's counts as equal
PATIENCE, LEAST_SECONDS = 10, 60  # our runs are ended after this many times the program's own, or so long
CLOSE, REMATCHES = 1.5, 2  # equal runs can differ by this factor, so such candidates run so often again

Figures = dict[str, Any]


@dataclass(frozen=True)
class Program:
    own: Sequence[str]  # the command that runs it as it is
    for_exec: Sequence[str]  # what follows `paradin exec`


class _Tried(NamedTuple):
    way: Way
    run: Run


class Failed(Exception):
    """A run has failed, and its output says why."""

    def __init__(self, message: str, run: Run) -> None:
        super().__init__(message)
        self.run = run


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _require_success(run: Run, who: str) -> Run:
    if run.status:
        raise Failed(f"{who} ended with {how_it_ended(run.status)}; its output is above", run)
    if run.reason < 0:
        raise Failed(f"the TS of {who} diverged (reason {run.reason}) at t = {run.time:g}", run)
    return run


def _require_our_type(run: Run) -> Run:
    if _require_success(run, "the run with paradin").status == 0 and run.ts_type not in TS_TYPES:
        raise ParadinError(
            f"the program kept its TS type, {run.ts_type}: it must call TSSetFromOptions, and not "
            "TSSetType after that"
        )
    return run


def is_accurate(figures: Figures) -> bool:
    """Tells whether a candidate is known to be as accurate as the program."""
    if figures["difference"] is not None and figures["difference"] <= SAME_ANSWER:
        return True
    own = figures["own_error"]
    error = figures["paradin_error"]
    return own is not None and error is not None and bool(error <= ERROR_SLACK * own)


class Comparison:
    """Runs the program as it is, and then each candidate to replace that."""

    def __init__(self, program: Program, ranks: int, announce: Callable[[str], None]) -> None:
        self._program = program
        self._ranks = ranks
        self._announce = announce
        self._variables: dict[str, str] = {}
        self._tried: list[_Tried] = []
        self._own = _require_success(
            self._run("the program as it is", program.own), "the program, run as it is,"
        )
        if self._own.state is None:
            raise ParadinError(
                "the program made no call of TSSolve or TSStep in petsc4py's shared PETSc, so there is "
                "nothing to compare; a time loop of its own must become a TS first"
            )
        self._dash = f"-{self._own.facts['prefix']}"
        self._limit = max(LEAST_SECONDS, PATIENCE * self._own.seconds)
        if not any(name in os.environ for name in THREAD_VARIABLES):
            self._variables = dict.fromkeys(THREAD_VARIABLES, "1")

    def _ending(self) -> list[str]:
        """We take other steps, so the end must be given as a time."""
        own = self._own
        dash = self._dash
        if own.facts["calls"] != "1" or own.reason not in BY_TIME_OR_STEPS:
            return []
        options = [f"{dash}ts_exact_final_time", "matchstep"]
        if own.time != float(own.facts["max_time"]):
            options += [f"{dash}ts_max_time", f"{own.time:.13g}"]
        if float(own.facts["max_steps"]) < MANY_STEPS:
            options += [f"{dash}ts_max_steps", str(MANY_STEPS)]
        return options

    def _run(self, title: str, command: Sequence[str], ranks: int = 1, seconds: float | None = None) -> Run:
        def progress(elapsed: float) -> None:
            self._announce(f"  still running after {elapsed:.0f} s")

        self._announce(f"running {title} ...")
        variables = self._variables | (CROWDED if ranks > cores() else {})
        run = probed(command, ranks, variables=variables, seconds=seconds, progress=progress)
        self._announce(f"  {run.seconds:.2f} s{'' if run.answered else ', and no answer'}")
        return run

    def _command(self, way: Way, paradin: Sequence[str] = PARADIN) -> list[str]:
        """Gives the command of one rank. `paradin` is how that command is started."""
        if way.kind in (Kind.IN_SPACE, Kind.LAGGED):
            return [*self._program.own, *way.options]
        groups = ["-paradin_time_ranks", str(way.ranks)] if way.kind.has_time_groups else []
        return [*paradin, "exec", *self._program.for_exec, *way.options, *groups]

    def _try(self, way: Way) -> _Tried:
        """The program's own scheme is ended once it has lost: it may hang on more ranks, or not converge."""
        seconds = self._limit if way.kind.has_time_groups else self._own.seconds + LEAST_SECONDS / PATIENCE
        return _Tried(way, self._run(way.title, self._command(way), way.ranks, seconds))

    def _until_accurate(self, ways: Sequence[Way]) -> list[_Tried]:
        tried = []
        for way in ways:
            tried.append(self._try(way))
            if is_accurate(self._errors(tried[-1])):
                break
        return tried

    def _ends_alike(self, run: Run) -> bool:
        return run.answered and math.isclose(run.time, self._own.time)

    @cached_property
    def _reference(self) -> np.ndarray | None:
        command = [*self._program.own, *self._ending()]
        return reference(
            self._own,
            lambda more: self._run(f"the program with {shlex.join(more)}", [*command, *more], 1, self._limit),
        )

    def _errors(self, tried: _Tried) -> Figures:
        """Ranks in space may number the unknowns differently, so their values are compared sorted."""

        def distance(state: Any, other: Any) -> float | None:
            order = np.sort if tried.way.kind is Kind.IN_SPACE else np.asarray
            return _finite(difference(order(state), order(other)))

        state = tried.run.state
        gap = distance(state, self._own.state) if self._ends_alike(tried.run) else None
        if gap is None or gap <= SAME_ANSWER or self._reference is None:
            return {"difference": gap, "own_error": None, "paradin_error": None}
        own, error = _finite(difference(self._own.state, self._reference)), distance(state, self._reference)
        return {"difference": gap, "own_error": own, "paradin_error": error}

    def _error_controlled(self) -> _Tried:
        """A speed-up counts only at the program's own accuracy, so a tighter run may take over."""

        def attempt(*more: str) -> _Tried:
            return self._try(Way(Kind.ERROR_CONTROLLED, TS_BDF, [*options, *more], self._ranks))

        options = [f"{self._dash}ts_type", TS_BDF, *self._ending()]
        if has_fixed_steps(self._own) and (adaptor := f"{self._dash}ts_adapt_type") in self._program.own:
            options += [adaptor, "basic"]  # or the program's own option would fix our steps too
        run = _require_our_type((tried := attempt()).run)
        if run.status == 0 and not self._ends_alike(run):  # it counts steps, or sets its end in code
            tried = attempt(f"{self._dash}ts_adapt_type", "none")
            _require_success(tried.run, "the run with paradin")
            return tried
        for times in (1, 2):
            if (errors := self._errors(tried))["own_error"] is None or is_accurate(errors):
                break
            tight = attempt(*tighter(self._own, times))
            tried = tight if self._ends_alike(tight.run) else tried
        return tried

    def _try_all(self) -> list[_Tried]:
        is_second_order = self._own.ts_type == SECOND_ORDER
        tried = [] if is_second_order else [self._error_controlled()]
        ours = [one.way for one in tried]
        if is_second_order or has_fixed_steps(self._own):
            own = self._own.ts_type
            stem = f"{self._dash}ts_paradin_"
            # The type may have come from -ts_type, which ours overrides.
            scheme = [f"{stem}scheme", KEEP, f"{stem}keep_type", own] if own in KEPT_TYPES else []
            way = Way(Kind.SAME_STEPS, TS_PARADIN, [f"{self._dash}ts_type", TS_PARADIN, *scheme], self._ranks)
            tried.append(self._try(way))
            if is_second_order:
                _require_our_type(tried[0].run)
            tried += self._until_accurate(looser(way, self._own))
            ours.append(tried[-1].way if is_accurate(self._errors(tried[-1])) else way)
        if self._ranks > 1:
            tried += [self._try(way._replace(ranks=1)) for way in ours]
            tried.append(self._try(Way(Kind.IN_SPACE, f"on {self._ranks} ranks in space", [], self._ranks)))
        for ways in tunings(self._own, self._ending()):
            tried += self._until_accurate(ways)
        return tried

    def _rematch(self) -> None:
        """Runs the rivals for first place again. Noise only adds time, so each keeps its least."""
        fit = {i: tried for i, tried in enumerate(self._tried) if is_accurate(self._errors(tried))}
        limit = CLOSE * min([self._own.seconds, *(tried.run.seconds for tried in fit.values())])
        close = {i: tried for i, tried in fit.items() if tried.run.seconds < limit}
        for i, (way, run) in close.items() if len(close) > 1 else ():
            again = self._run(f"{way.title}, again", self._command(way), way.ranks, run.seconds + 1)
            if self._ends_alike(again) and again.seconds < run.seconds:
                self._tried[i] = _Tried(way, again)

    def _figures(self, tried: _Tried) -> Figures:
        own = self._own
        way, run = tried
        errors = self._errors(tried)
        rejected = None
        if not run.answered:
            rejected = why_unanswered(run)
        elif not is_accurate(errors):
            rejected = why_inaccurate(way, run, own, errors["own_error"] is not None)
        launcher = ["mpiexec", "-n", str(way.ranks)] * (way.ranks > 1)
        return {
            "title": way.title,
            "own_seconds": own.seconds,
            "paradin_seconds": run.seconds,
            "finished": run.answered,
            "speedup": own.seconds / run.seconds,
            **errors,
            "rejected": rejected,
            "time_groups": way.ranks if way.kind.has_time_groups else 0,
            "ranks": way.ranks,
            "own_type": own.ts_type,
            "own_steps": own.steps,
            "paradin_steps": run.steps,
            "own_end": own.time,
            "paradin_end": run.time,
            "window_share": window_share(run),
            "held_back": held_back(run, way.ranks),
            "command": shlex.join([*launcher, *self._command(way, ["paradin"])]),
        }

    def candidates(self) -> list[Figures]:
        """The first is ours on all ranks, and paradin_bdf if that can be. The program's has no groups."""
        self._tried = self._try_all()
        if any(tried.run.seconds < self._own.seconds for tried in self._tried):  # its caches were cold
            again = self._run("the program as it is, again", self._program.own, 1, self._limit)
            if self._ends_alike(again):
                self._own = replace(self._own, seconds=min(self._own.seconds, again.seconds))
        for _ in range(REMATCHES):
            self._rematch()
        alone = [(way, run) for way, run in self._tried if way.kind.has_time_groups and run.answered]
        found = [self._figures(tried) for tried in self._tried]
        for (way, run), figures in zip(self._tried, found, strict=True):
            gains = (one.seconds / run.seconds for other, one in alone if other == way._replace(ranks=1))
            figures["time_parallel_gain"] = next(gains, None)
        return found

    def projections(self, title: str, counts: Sequence[int]) -> Figures:
        """Traces the candidate of that title on other numbers of groups."""
        tried = next(tried for tried in self._tried if tried.way.title == title)
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        found = []
        gaps = []
        for groups in counts if tried.run.status == 0 else ():
            try:
                if groups > self._ranks and groups * tried.run.peak_bytes > memory / 2:
                    raise ParadinError("so many copies of the program would not fit in memory")
                self._announce(f"tracing it on {groups} time groups ...")
                command = self._command(tried.way._replace(ranks=groups))
                seconds = self._limit * math.ceil(groups / cores())
                path, _ = project(command, groups, self._variables, seconds)
                found.append(asdict(path))
            except ParadinError as cause:
                gaps.append(f"{groups} groups: {cause}")
        return {"projections": found, "not_projected": gaps}


def window_share(run: Run) -> float | None:
    windows = read_windows(run.view)
    steps = re.match(r"after (\d+) steps", run.view)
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
    if run.answered:
        outside = run.seconds - float(run.facts["seconds"])
        causes.append(f"{outside:.2f} s outside the solve: start-up, and the program's set-up and output")
    if groups > cores():
        causes.append(f"{groups} ranks had to share {cores()} cores")
    notices = re.findall(r"^paradin: (.*)$", run.output, re.MULTILINE)
    return causes + list(dict.fromkeys(notices))
