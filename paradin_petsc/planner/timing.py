"""Clocks. They read this thread's CPU time and take medians, so other programs disturb them little."""

from __future__ import annotations

import ctypes
import statistics
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from time import thread_time

import numpy as np
from petsc4py import PETSc

from paradin_petsc.integrator import guesses
from paradin_petsc.planner import probe
from paradin_petsc.planner.case import Case, Options

STEADY_SECONDS, MOST_PROFILES = 0.6, 6
_PARTS = {"FineSolve": "solve", "CoarseSolve": "coarse_solve"}
# A damped step keeps Newton away from round-off, and busy for two iterations even on a linear equation.
_TWO_ITERATIONS = {"snes_linesearch_damping": "0.9", "snes_rtol": "0.03", "ts_paradin_guess": "constant"}


def return_free_memory() -> None:
    """A fresh process pays for every page that it first touches, so a timed solve must too."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def seconds_of(work: Callable[[], object], repeats: int = 5) -> float:
    samples = []
    for _ in range(repeats):
        start = thread_time()
        work()
        samples.append(thread_time() - start)
    return statistics.median(samples)


@dataclass(frozen=True)
class Profile:
    """What each part of a window of `levels` costs one rank, and what it costs more the first time."""

    levels: int
    usual: dict[str, float]
    first: dict[str, float]


class _Stopwatch:
    """Times the parts of a real solve. What lies between them is the solver's own overhead."""

    def __init__(self, ts: PETSc.TS, set_up: float, guess: Callable[[], object]) -> None:
        """`guess` runs in the place of each window's guess, where it finds the caches as a real one would."""
        self.ts, self._guess = ts, guess
        self.samples: dict[str, list[float]] = defaultdict(list)
        self.gaps: list[list[float]] = []  # for each window: up to each residual, and after the last
        self.levels, self.set_up = 0, set_up
        self._part, self._counting, self._since = "", True, thread_time()

    def lap(self) -> float:
        before, self._since = self._since, thread_time()
        return self._since - before

    def close_gap(self) -> None:
        if not self.gaps:
            self.set_up += self.lap()
        elif self._counting:
            self.gaps[-1][-1] += self.lap()

    def __call__(self, event: str, begins: bool) -> None:
        if not begins:
            if self._counting:
                self.samples[self._part].append(self.lap())
        else:
            self.close_gap()
            part = _PARTS.get(event, event.lower())
            if (self._part, part) in (("factor", "assembly"), ("coarse_assembly", "factor")):
                part = f"coarse_{part}"
            if part == "guess":
                self.levels = self.levels or probe.window_length(self.ts)
                self._counting = probe.window_length(self.ts) == self.levels
                self.gaps += [[0.0]] if self._counting else []
            elif part == "residual" and self._part in ("guess", "solve") and self._counting:
                self.gaps[-1].append(0.0)
            self._part = part
        self.lap()
        if begins and event == "Guess":
            self._guess()

    def profile(self) -> Profile:
        later = [gap for gaps in self.gaps for gap in gaps[2:-1]]
        iteration = statistics.median(later or [gaps[-1] / 2 for gaps in self.gaps] or [0.0])
        windows = [max(0.0, sum(gaps) - iteration * (len(gaps) - 2)) for gaps in self.gaps]
        samples = {**self.samples, "window": windows or [0.0]}
        usual = {part: statistics.median_low(times[1:] or times) for part, times in samples.items()}
        first = {part: max(0.0, times[0] - usual[part]) for part, times in samples.items()}
        return Profile(self.levels or 1, usual | {"iteration": iteration}, first | {"set_up": self.set_up})


class _NoErrors:
    """Measuring the error is no part of the solve."""

    def exact(self, time: float) -> np.ndarray | None:
        return None


def profile_windows(case: Case, options: Options, levels: int, windows: int) -> Profile:
    """Solve the first `windows` windows of `levels` on this process."""
    levels = min(levels, case.steps)
    short = case.first_steps(levels * min(windows, case.steps // levels))
    shape = {"ts_paradin_window": str(levels), "ts_paradin_reuse_jacobian": "false"}
    return_free_memory()
    with short.open({**options, **_TWO_ITERATIONS, **shape}) as simulation:
        simulation.errors.problem = _NoErrors()
        share = probe.last_share(
            np.array(simulation.ts.getSolution().array_r), case.step_size, levels, levels
        )
        watch = _Stopwatch(simulation.ts, simulation.creation_seconds, lambda: guesses.extrapolated(*share))
        with probe.listening(watch):
            simulation.solve()
        watch.close_gap()
    return watch.profile()


def steady_profile(case: Case, options: Options, levels: int, windows: int) -> Profile:
    """The mean of several profiles, where they are cheap: a shared machine's speed drifts within a second."""
    deadline = thread_time() + STEADY_SECONDS
    profiles: list[Profile] = []
    while not profiles or (thread_time() < deadline and len(profiles) < MOST_PROFILES):
        profiles.append(profile_windows(case, options, levels, windows))

    def mean(tables: list[dict[str, float]]) -> dict[str, float]:
        return {part: statistics.fmean(table.get(part, 0.0) for table in tables) for part in tables[0]}

    usual, first = (
        mean([profile.usual for profile in profiles]),
        mean([profile.first for profile in profiles]),
    )
    return Profile(profiles[0].levels, usual, first)
