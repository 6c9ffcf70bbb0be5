"""A best-first search of the settings. The model ranks untried ones, and a real solve decides."""

from __future__ import annotations

import heapq
import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from paradin_petsc.integrator.guesses import COARSE_GUESSES
from paradin_petsc.planner.case import Options
from paradin_petsc.planner.kernels import Kernels
from paradin_petsc.planner.path import Counts, Network, Work, critical_path, rank_bytes
from paradin_petsc.planner.settings import DIRECT, PARAREAL, Setting, even_window, tidy
from paradin_petsc.planner.trials import ERROR_MARGIN, Trial, Yardstick, run_trial

GAIN = 0.95  # a setting is tried only if it promises to take this share of the best time, or less
PATIENCE = 1.3  # a trial is abandoned when it has cost this many times the best
FEWER, SAME, MORE = 0.6, 1.0, 1.2  # what a change is hoped to do to the iteration counts
GUESS_FACTORS = (2, 3, 4, 6, 8, 12, 16, 24, 32)
SPATIAL_FACTORS = (1, 2, 4)
TIGHTEST = 1e-9
LOOSEST_UNCONFIRMED = 0.1  # a looser -snes_rtol is tried only on the full grid
SMALLEST_SHARE = 1e-3  # of the error margin
OVERTIME = 5.0  # seconds that a trial may run on after the deadline
_BETTER_GUESS = {"guess", "guess_coarsening", "window"}


@dataclass(frozen=True)
class Candidate:
    setting: Setting
    counts: Counts
    parts: dict[str, float]
    memory: float
    deviation: float

    @property
    def seconds(self) -> float:
        return sum(self.parts.values())


@dataclass(frozen=True)
class Space:
    """The settings that may be chosen, and their price."""

    kernels: Kernels
    network: Network
    ranks: int
    memory: float
    factor_bytes: float
    longest_window: int
    pinned: dict[str, Any]
    options: Options = field(default_factory=dict)
    """Those that every trial gets."""

    def allowed(self, setting: Setting) -> Setting:
        setting = replace(setting, window=min(setting.window, self.longest_window))
        setting = replace(setting, **self.pinned)
        if setting.pc != DIRECT and setting.blocks == 1 and "blocks" not in self.pinned:
            setting = replace(setting, blocks=min(setting.ranks, math.isqrt(setting.window) + 1))
        setting = tidy(
            replace(setting, ranks=min(max(1, setting.ranks), self.ranks)), self.kernels.case.steps
        )
        if "ranks" in self.pinned:
            return replace(setting, ranks=self.ranks)
        return replace(setting, ranks=math.ceil(setting.window / math.ceil(setting.window / setting.ranks)))

    def price(self, setting: Setting, counts: Counts, deviation: float = math.inf) -> Candidate:
        parts = critical_path(setting, counts, self.kernels, self.network)
        memory = rank_bytes(setting, counts, self.kernels, self.factor_bytes)
        return Candidate(setting, counts, parts, memory, deviation)

    def expected(self, setting: Setting, iterations: float, sweeps: float, renewals: float) -> Candidate:
        """With these counts for each window."""
        windows = math.ceil(self.kernels.case.steps / setting.window)
        iterations = max(1.0, iterations)
        sweeps = iterations if setting.ksp == "preonly" else max(iterations, sweeps)
        renewals = max(1 / windows, min(renewals, iterations)) if setting.reuse else iterations
        each = (1, iterations + 1, iterations, renewals, sweeps)
        return self.price(setting, {setting.window: Work(*(windows * count for count in each))})

    def starts(self) -> Iterator[Candidate]:
        """The best of each family under typical counts. The cheapest to try comes first."""
        steps, ranks = self.kernels.case.steps, self.ranks
        few = {min(ranks, count) for count in (1, 2, 4, 8, 16, 32)}
        short = [Setting(r, n * each, reuse=True) for n in few for each in (1, 2, 4) for r in (n, ranks)]
        long = [Setting(ranks, even_window(steps, ranks * each), guess="increment") for each in (1, 2, 4, 8)]
        cycles = [replace(s, pc=PARAREAL, ksp="fgmres", blocks=max(2, round(s.window**0.5))) for s in long]
        families: list[tuple[list[Setting], Callable[[Setting], tuple[float, float, float]]]] = [
            (short, lambda s: (1 + s.window / 16, 1, s.window / 16)),
            (cycles if ranks >= 8 or self.pinned.get("pc") == PARAREAL else [], lambda s: (1, 3, 1)),
            (long, lambda s: (1.5, 1, 1)),
        ]
        for settings, counts in families:
            priced = [self.expected(s, *counts(s)) for s in map(self.allowed, settings)]
            if priced:
                yield min(priced, key=lambda c: (c.memory > self.memory, c.seconds))


def _beside(ladder: tuple[int, ...], value: int) -> tuple[list[int], list[int]]:
    return [v for v in ladder if v < value][-1:], [v for v in ladder if v > value][:1]


def _tighter(s: Setting) -> Iterator[tuple[dict[str, Any], float]]:
    if s.snes_rtol > TIGHTEST:
        yield {"snes_rtol": float(f"{s.snes_rtol / 10:.3g}")}, MORE
    if s.ksp != "preonly" and s.ksp_rtol > TIGHTEST:
        yield {"ksp_rtol": float(f"{s.ksp_rtol / 10:.3g}")}, SAME


def _changes(s: Setting, space: Space) -> Iterator[tuple[dict[str, Any], float]]:
    """Each neighbour of a setting, with what it may do to the counts of a window."""
    steps, spec = space.kernels.case.steps, space.kernels.case.spec
    for share, effect in ((0.5, FEWER), (0.7, 0.8), (1.5, 1.1), (2, MORE)):
        window = even_window(steps, max(1, round(s.window * share)))
        yield {"window": window, "ranks": space.ranks, "blocks": round(s.blocks * share**0.5)}, effect
    yield from (({"ranks": ranks}, SAME) for ranks in (1, s.ranks // 2))
    yield {"reuse": not s.reuse}, FEWER if s.reuse else SAME
    yield from (({"guess": guess}, FEWER) for guess in COARSE_GUESSES if guess != s.guess)
    if s.guess in COARSE_GUESSES:
        yield {"guess": "extrapolate"}, 0.9
        finer, coarser = _beside(GUESS_FACTORS, s.guess_coarsening)
        yield from (({"guess_coarsening": factor}, 0.7) for factor in finer)
        coarser += [2 * s.guess_coarsening] * (2 * s.guess_coarsening in GUESS_FACTORS)
        yield from (({"guess_coarsening": factor}, SAME) for factor in coarser)
    if s.snes_rtol < 0.5:
        yield {"snes_rtol": float(f"{min(0.5, max(10 * s.snes_rtol, 1e-4)):.3g}")}, FEWER
    if s.ksp != "preonly" and s.ksp_rtol < 0.1:
        yield {"ksp_rtol": float(f"{min(0.1, max(10 * s.ksp_rtol, 1e-3)):.3g}")}, 0.7
        yield {"ksp": "preonly", "reuse": True}, SAME
    if spec.dense and s.pc == DIRECT:
        form = "product" if s.form == "factored" else "factored"
        yield from (({"form": form, "blocks": math.ceil(s.window / n)}, SAME) for n in (8, 32, s.window))
    if s.pc == PARAREAL:
        yield {"pc": DIRECT, "ksp": "preonly"}, FEWER
        yield {"relaxation": "fcf" if s.relaxation == "f" else "f"}, FEWER if s.relaxation == "f" else SAME
        yield from (({"blocks": max(2, round(s.blocks * share))}, SAME) for share in (0.5, 0.7, 1.5, 2))
        yield {"blocks": s.ranks}, SAME
        for grids in {max(2, s.cycle_levels - 1), min(5, s.cycle_levels + 1)}:
            yield {"cycle_levels": grids, "blocks": round(s.window ** (1 - 1 / grids))}, MORE
        for factor in itertools.chain(*_beside(SPATIAL_FACTORS, s.spatial_coarsening)):
            blocks = round(s.blocks * factor / s.spatial_coarsening)
            yield {"spatial_coarsening": factor, "blocks": blocks}, MORE


class Search:
    """Tries settings on the grid of one yardstick."""

    def __init__(self, space: Space, yardstick: Yardstick) -> None:
        self.space, self.yardstick = space, yardstick
        # The full grid's own error is smaller, at second order, and the solver's may not be.
        spec = yardstick.case.spec
        share = (spec.unknowns / space.kernels.case.spec.unknowns) ** (2 / len(spec.grid))
        self._margin = ERROR_MARGIN * max(share, SMALLEST_SHARE)
        self.accurate: list[Candidate] = []
        self.inaccurate: list[Candidate] = []
        self.failure = ""
        self.tried: set[Setting] = set()
        self.longest_trial = 0.0
        self._queue: list[tuple[float, int, Setting]] = []
        self._order = itertools.count()

    @property
    def best_seconds(self) -> float:
        return self.accurate[0].seconds if self.accurate else math.inf

    @property
    def finalists(self) -> list[Candidate]:
        """Pinned settings may leave none accurate. The nearest then stands, and the report says so."""
        return self.accurate or self.inaccurate[:1]

    def offer(self, candidate: Candidate, first: bool = False) -> None:
        if candidate.memory <= self.space.memory:
            priority = 0.0 if first else candidate.seconds
            heapq.heappush(self._queue, (priority, next(self._order), candidate.setting))
        else:
            self.failure = self.failure or f"a rank needs {candidate.memory / 1e9:.3g} GB; raise --memory"

    def run(self, deadline: float, insist: bool) -> None:
        """Try settings until CPU time `deadline` or, with `insist`, at least until one has succeeded."""
        while self._queue and self._queue[0][0] < GAIN * self.best_seconds:
            start = time.process_time()
            must = insist and not self.accurate
            if start + self.longest_trial / 2 > deadline and not must:
                return
            setting = heapq.heappop(self._queue)[2]
            if setting not in self.tried:
                self.tried.add(setting)
                self._learn(setting, self._try(setting, math.inf if must else deadline + OVERTIME))
                self.longest_trial = max(self.longest_trial, time.process_time() - start)

    def _whole_run(self, counts: Counts) -> Counts:
        scale = self.space.kernels.case.steps / self.yardstick.case.steps
        return {n: Work(*(scale * count for count in vars(work).values())) for n, work in counts.items()}

    def _try(self, setting: Setting, last_moment: float) -> Trial:
        self.space.expected(setting, 1, 1, 1)  # times any kernel that is new, which a trial must not nest
        calls = itertools.count()

        def hopeless(counts: Counts) -> bool:
            if next(calls) % (1 + 32 // setting.window):
                return time.process_time() > last_moment
            spent = self.space.price(setting, self._whole_run(counts)).seconds
            return spent > PATIENCE * self.best_seconds or time.process_time() > last_moment

        return run_trial(self.yardstick, setting, self.space.options, hopeless)

    def _learn(self, setting: Setting, trial: Trial) -> None:
        self.failure = trial.failure or self.failure
        if trial.deviation == math.inf:
            if not self.accurate and setting.window > 1:
                shorter = self.space.allowed(replace(setting, window=setting.window // 4))
                self.offer(self.space.expected(shorter, 3, 6, 3))
            return
        candidate = self.space.price(setting, self._whole_run(trial.counts), trial.deviation)
        changes = list(_changes(setting, self.space))
        if trial.deviation > self._margin:
            self.inaccurate = sorted([*self.inaccurate, candidate], key=lambda c: c.deviation)
            better = [(c, SAME) for c, effect in changes if effect < SAME and c.keys() & _BETTER_GUESS]
            changes = [*_tighter(setting), *better]
        elif candidate.memory <= self.space.memory:
            self.accurate = sorted([*self.accurate, candidate], key=lambda c: c.seconds)
        work = candidate.counts.values()
        windows = math.ceil(self.space.kernels.case.steps / setting.window)
        totals = [sum(getattr(w, name) for w in work) for name in ("iterations", "sweeps", "renewals")]
        for change, effect in changes:
            neighbour = self.space.allowed(replace(setting, **change))
            unsafe = neighbour.snes_rtol > LOOSEST_UNCONFIRMED and self._margin < ERROR_MARGIN
            futile = neighbour.snes_rtol > setting.snes_rtol and (totals[0] <= windows or unsafe)
            if neighbour not in self.tried and not futile:
                iterations, sweeps, renewals = (effect * total / windows for total in totals)
                if neighbour.reuse and not setting.reuse:
                    renewals /= 3
                self.offer(self.space.expected(neighbour, iterations, sweeps, renewals))
