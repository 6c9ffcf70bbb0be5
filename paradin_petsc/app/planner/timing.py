"""Clocks. They read this thread's CPU time, and allow for a machine whose speed drifts."""

from __future__ import annotations

import ctypes
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import thread_time
from typing import TypeVar

import numpy as np
from scipy.sparse import csc_matrix, diags, kronsum
from scipy.sparse.linalg import splu

from paradin_petsc.app.planner.events import listening
from paradin_petsc.app.planner.ivp import IVP, Options
from paradin_petsc.app.planner.stand_ins import last_share
from paradin_petsc.integrator import set_time_steps
from paradin_petsc.newton import guesses
from paradin_petsc.plugin.names import CIRCULANT

MOST_REPEATS = 5
BRIEF_SECONDS = 0.3  # a machine's speed tends to hold for this long
_PARTS = {"FineSolve": "solve", "CoarseSolve": "coarse_solve"}
# A damped step keeps Newton away from round-off, and busy for two iterations even on a linear equation.
_TWO_ITERATIONS = {"snes_linesearch_damping": "0.9", "snes_rtol": "0.03", "ts_paradin_guess": "constant"}

Result = TypeVar("Result")


def _seconds(work: Callable[[], object]) -> float:
    start = thread_time()
    work()
    return thread_time() - start


class Clock:
    """The machine's speed, from a fixed piece of Python, NumPy and sparse LU.

    On a shared machine it can change twofold between two kernels, and their ratio would be noise. So each
    kernel is put at the speed of the first readings, and the finished plan at the typical speed of all.
    """

    def __init__(self) -> None:
        line = diags([-1.0, 2.5, -1.0], [-1, 0, 1], (20, 20))
        self._matrix = csc_matrix(kronsum(line, line))
        self._readings: list[float] = []
        self._unit = statistics.median(self.read() for _ in range(9))

    def _work(self) -> None:
        state = splu(self._matrix).solve(np.ones(self._matrix.shape[0]))
        for _ in range(150):
            state = state / state.max()

    def read(self) -> float:
        self._readings.append(min(_seconds(self._work) for _ in range(2)))
        return self._readings[-1]

    @property
    def typical(self) -> float:
        """The factor that puts times at the typical speed."""
        # A median would jump between a machine's quick and slow spells.
        return statistics.geometric_mean(self._readings) / self._unit

    def timed(self, work: Callable[[], Result]) -> tuple[Result, Callable[[Sequence[float]], float]]:
        """The result of `work`, and what makes one time of any samples that it took."""
        before, start = self.read(), thread_time()
        result = work()
        brief, after = thread_time() - start < BRIEF_SECONDS, self.read()
        if brief:
            return result, lambda samples: statistics.median_low(samples) * 2 * self._unit / (before + after)
        # The speed in between is not known, but the quickest sample had about the best.
        best = min(self._readings)
        return result, lambda samples: min(samples) * self._unit / best

    def seconds_of(self, work: Callable[[], object], repeats: int = 5) -> float:
        samples, summary = self.timed(lambda: [_seconds(work) for _ in range(repeats)])
        return summary(samples)


@dataclass(frozen=True)
class Profile:
    """What each part of a window of `levels` costs one rank, and what it costs more the first time."""

    levels: int
    usual: dict[str, float]
    first: dict[str, float]


class _Stopwatch:
    """Times the parts of a real solve. What lies between them is the solver's own overhead."""

    def __init__(self, set_up: float, guess: Callable[[], object]) -> None:
        """`guess` runs in the place of each window's guess, where it finds the caches as a real one would."""
        self._guess = guess
        self.samples: dict[str, list[float]] = defaultdict(list)
        self.gaps: list[list[float]] = []  # for each window: up to each residual, and after the last
        self.levels, self.set_up = 0, set_up
        self._first_solves: list[float] = []  # of each window
        self._active = 1.0  # the share of the levels that a pipeline has not finished
        self._part, self._counting, self._since = "", True, thread_time()

    def lap(self) -> float:
        before, self._since = self._since, thread_time()
        return self._since - before

    def close_gap(self) -> None:
        if not self.gaps:
            self.set_up += self.lap()
        elif self._counting:
            self.gaps[-1][-1] += self.lap()

    def __call__(self, event: str, begins: bool, levels: int) -> None:
        if not begins:
            if self._counting:
                self.samples[self._part].append(self.lap() / self._active)
                if self._part == "solve" and len(self.gaps[-1]) == 2:
                    self._first_solves.append(self.samples["solve"][-1])
        else:
            self.close_gap()
            part = _PARTS.get(event, event.lower())
            if part == self._part and part in ("assembly", "factor"):  # the fine grid comes first
                part = f"coarse_{part}"
            if part == "guess":
                self.levels = self.levels or levels
                self._counting = levels == self.levels
                self.gaps += [[0.0]] if self._counting else []
                self._active = 1.0
            elif part == "solve" and self._counting:
                self._active = levels / self.levels or 1.0
            elif part == "residual" and self._part in ("guess", "solve") and self._counting:
                self.gaps[-1].append(0.0)
                # The program meets these times anew, and may have data to work out for them.
                part = "first_residual" if self._part == "guess" else part
            self._part = part
        self.lap()
        if begins and event == "Guess":
            self._guess()

    def profile(self, summary: Callable[[Sequence[float]], float]) -> Profile:
        later = [gap for gaps in self.gaps for gap in gaps[2:-1]]
        iteration = statistics.median(later or [gaps[-1] / 2 for gaps in self.gaps] or [0.0])
        windows = [max(0.0, sum(gaps) - iteration * (len(gaps) - 2)) for gaps in self.gaps]
        samples = {**self.samples, "window": windows or [0.0]}
        if len(self._first_solves) > 2:
            # A sweep finds each rank's factors as the window's other work has left them: out of the cache.
            samples["solve"] = self._first_solves
        usual = {part: summary(times[1:] or times) for part, times in samples.items()}
        first = {part: max(0.0, summary(times[:1]) - usual[part]) for part, times in samples.items()}
        usual["iteration"], first["set_up"] = summary([iteration]), summary([self.set_up])
        return Profile(self.levels or 1, usual, first)


def medians(tables: Sequence[dict[str, float]]) -> dict[str, float]:
    return {part: statistics.median(table.get(part, 0.0) for table in tables) for part in tables[0]}


def repeated(work: Callable[[], Result], seconds: float) -> list[Result]:
    """The results of one call, and of a few more if they begin within `seconds`."""
    deadline, results = thread_time() + seconds, [work()]
    while thread_time() < deadline and len(results) < MOST_REPEATS:
        results.append(work())
    return results


def profile_windows(ivp: IVP, options: Options, levels: int, windows: int, clock: Clock) -> Profile:
    """Solve the first `windows` windows of `levels` on this process."""
    levels = min(levels, ivp.steps)
    short = ivp.first_steps(levels * min(windows, ivp.steps // levels))
    shape = {"ts_paradin_window": str(levels), "ts_paradin_reuse_jacobian": "false"}

    def solve() -> _Stopwatch:
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            trim(0)  # a fresh process pays for every page that it first touches, so a timed solve must too
        with short.open({**_TWO_ITERATIONS, **shape, **options}) as simulation:
            simulation.errors.level = lambda *level: None  # measuring the error is no part of the solve
            if options["pc_type"] != CIRCULANT:
                # From a constant guess, levels with equal steps could all share one LU.
                sizes = (ivp.step_size * (1 + 1e-7 * (n % levels)) for n in range(short.steps))
                set_time_steps(simulation.ts, sizes)
            share = last_share(np.array(simulation.ts.getSolution().array_r), ivp.step_size, levels, levels)
            watch = _Stopwatch(simulation.creation_seconds, lambda: guesses.extrapolated(share))
            with listening(watch):
                simulation.solve()
            watch.close_gap()
        return watch

    watch, summary = clock.timed(solve)
    return watch.profile(summary)
