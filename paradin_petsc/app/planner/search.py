"""A best-first search of the settings. The model ranks untried ones, and a real solve decides."""

from __future__ import annotations

import math
import time
from collections import Counter
from dataclasses import dataclass, replace
from itertools import count

from paradin_petsc.app.planner.moves import Move, remedies, shortcuts
from paradin_petsc.app.planner.path import Counts, Work
from paradin_petsc.app.planner.solver_config import SolverConfig
from paradin_petsc.app.planner.space import Candidate, SearchSpace
from paradin_petsc.app.planner.trials import ERROR_MARGIN, Reference, Trial, run_trial
from paradin_petsc.newton.guesses import COARSE_GUESSES

GAIN = 0.985  # a setting is tried only if it promises to take this share of the best time, or less
LONG_SHOT = 1.25  # or up to this share, with time to spare
PATIENCE = 1.3  # a trial is abandoned when it has cost this many times the best
DOUBT = 1.12  # each time that a kind of move fails, its promises are taken to be this much too low
CLOSER = 0.7  # a remedy has worked if it leaves this share of the error, or less
RIVAL = 2.0  # a method within this factor of the best may overtake it on another grid
LOOSEST_UNCONFIRMED = 0.1  # a looser -snes_rtol is tried only on the full grid
SMALLEST_SHARE = 1e-3  # of the error margin
OVERTIME = 5.0  # seconds that a trial may run on after the deadline

Kind = tuple[str, bool] | None
"""The field that a move changes, and whether it rises."""


@dataclass(frozen=True)
class _Offer:
    seconds: float
    kind: Kind = None
    miss: float = 0.0
    """Of the setting that it came from, in margins."""


def whole_run(counts: Counts, scale: float, running: bool = False) -> Counts:
    """The counts of a trial, for a run with `scale` times its steps.

    A run makes the circulant's first factors only once. One window cannot tell whether later ones keep them,
    so a trial that is still `running` gets the benefit of the doubt, and a finished one does not.
    """
    whole = {n: Work(*(scale * number for number in vars(work).values())) for n, work in counts.items()}
    for n, work in counts.items():
        if work.mode_renewals and (work.windows > 1 or running):
            later = (work.mode_renewals - 1) / max(work.windows - 1, 1)
            whole[n].mode_renewals = 1 + later * (whole[n].windows - 1)
    return whole


class Search:
    """Tries settings on the grid of one reference."""

    def __init__(self, space: SearchSpace, reference: Reference) -> None:
        self.space, self.reference = space, reference
        # The full grid's own error is smaller, at second order, and the solver's may not be.
        spec = reference.ivp.spec
        share = (spec.unknowns / space.kernels.ivp.spec.unknowns) ** (2 / len(spec.grid))
        self._margin = ERROR_MARGIN * max(share, SMALLEST_SHARE)
        self._scale = space.kernels.ivp.steps / reference.ivp.steps
        self.accurate: list[Candidate] = []
        self.inaccurate: list[Candidate] = []
        self.failure = ""
        self.tried: dict[SolverConfig, float] = {}
        """What each had cost when it ended or was abandoned."""
        self.longest_trial = 0.0
        self._offers: dict[SolverConfig, _Offer] = {}
        self._failed: Counter[Kind] = Counter()

    @property
    def best_seconds(self) -> float:
        return self.accurate[0].seconds if self.accurate else math.inf

    @property
    def finalists(self) -> list[Candidate]:
        """Pinned settings may leave none accurate. The nearest then stands, and the report says so."""
        return self.accurate or self.inaccurate[:1]

    @property
    def leaders(self) -> list[Candidate]:
        """The best of each method that may be the best of all on another grid. Short windows come first."""
        best = {(c.setting.pc, c.setting.guess in COARSE_GUESSES): c for c in reversed(self.finalists)}
        near = [c for c in best.values() if c.seconds <= RIVAL * self.finalists[0].seconds]
        return sorted(near, key=lambda c: c.setting.window)

    def offer(self, candidate: Candidate, first: bool = False) -> None:
        self._offer(candidate, _Offer(0.0 if first else candidate.seconds))

    def _offer(self, candidate: Candidate, offer: _Offer) -> None:
        known = self._offers.get(candidate.setting)
        if candidate.memory > self.space.machine.memory:
            self.failure = self.failure or f"a rank needs {candidate.memory / 1e9:.3g} GB; raise --memory"
        elif candidate.setting not in self.tried and not (known and known.seconds <= offer.seconds):
            self._offers[candidate.setting] = offer

    def follow(self, earlier: Search) -> None:
        """Start from what a search on a smaller grid has found."""
        self._failed = Counter({kind: min(times, 1) for kind, times in earlier._failed.items()})
        for candidate in earlier.leaders:
            self.offer(candidate, first=True)
        for candidate in earlier.finalists:
            self.offer(candidate)
        # A coarse guess may have failed only because the small grid left it nothing to resolve.
        for candidate in self.space.starts():
            self._offer(candidate, _Offer(max(candidate.seconds, earlier.tried.get(candidate.setting, 0))))

    def _promise(self, setting: SolverConfig) -> float:
        offer = self._offers[setting]
        return offer.seconds * DOUBT ** (self._failed[offer.kind] if offer.kind else 0)

    def run(self, deadline: float, insist: bool, reach: float = GAIN) -> None:
        """Try settings until CPU time `deadline` or, with `insist`, at least until one has succeeded.

        Only those are tried that promise less than `reach` times the best time.
        """
        while self._offers:
            self.space.kernels.clock.read()
            setting, start = min(self._offers, key=self._promise), time.process_time()
            must = insist and not self.accurate
            late = start + self.longest_trial / 2 > deadline and not must
            if late or self._promise(setting) >= reach * self.best_seconds:
                return
            offer = self._offers.pop(setting)
            trial = self._try(setting, math.inf if must else deadline + OVERTIME)
            self._failed[offer.kind] += not self._learn(setting, trial, offer)
            self.longest_trial = max(self.longest_trial, time.process_time() - start)

    def _try(self, setting: SolverConfig, last_moment: float) -> Trial:
        self.space.expected(setting, 1, 1, 1)  # times any kernel that is new, which a trial must not nest
        calls = count()

        def should_abandon(counts: Counts) -> bool:
            if next(calls) % (1 + 32 // setting.window):
                return time.process_time() > last_moment
            spent = self.space.price(setting, whole_run(counts, self._scale, running=True)).seconds
            return spent > PATIENCE * self.best_seconds or time.process_time() > last_moment

        return run_trial(self.reference, setting, self.space.options, should_abandon)

    def _learn(self, setting: SolverConfig, trial: Trial, offer: _Offer) -> bool:
        """Offer the neighbours of a setting that was tried. True if it was a step forward."""
        self.failure = trial.failure or self.failure
        candidate = self.space.price(setting, whole_run(trial.counts, self._scale), trial.deviation)
        self.tried[setting] = candidate.seconds
        if trial.deviation == math.inf:
            if not self.accurate and setting.window > 1:
                shorter = self.space.allowed(replace(setting, window=setting.window // 4))
                self.offer(self.space.expected(shorter, 3, 6, 3))
            return False
        miss = trial.deviation / self._margin
        if self._margin < ERROR_MARGIN:
            # An error that stays the same may be luck, which the full grid would not have.
            miss = max(miss, self.reference.distance / ERROR_MARGIN)
        quicker = candidate.seconds < GAIN * self.best_seconds
        if miss > 1:
            self.inaccurate = sorted([*self.inaccurate, candidate], key=lambda c: c.deviation)
            sweeps = max(1.0, self._a_window(candidate, "sweeps") + self._a_window(candidate, "waves"))
            moves = remedies(setting, self.space, miss, 1 + 1 / sweeps if setting.window > 32 else 1.2)
        else:
            if candidate.memory <= self.space.machine.memory:
                self.accurate = sorted([*self.accurate, candidate], key=lambda c: c.seconds)
            moves = shortcuts(setting, self.space)
        for move in moves:
            self._offer_move(candidate, move, miss)
        return quicker if miss <= 1 else miss < CLOSER * offer.miss

    def _a_window(self, candidate: Candidate, name: str) -> float:
        windows = math.ceil(self.space.kernels.ivp.steps / candidate.setting.window)
        return float(sum(getattr(work, name) for work in candidate.counts.values()) / windows)

    def _offer_move(self, parent: Candidate, move: Move, miss: float) -> None:
        setting, (change, effect) = parent.setting, move
        neighbour = self.space.allowed(replace(setting, **change))
        counts = [self._a_window(parent, name) for name in ("iterations", "sweeps", "renewals")]
        unsafe = neighbour.snes_rtol > LOOSEST_UNCONFIRMED and self._margin < ERROR_MARGIN
        if neighbour.snes_rtol > setting.snes_rtol and (unsafe or (counts[0] <= 1 and setting.window > 32)):
            return
        if setting.reuse and not neighbour.reuse and counts[2] >= counts[0]:
            return  # it has kept no Jacobian as it is
        iterations, sweeps, renewals = (effect * number for number in counts)
        if neighbour.reuse and not setting.reuse:
            renewals /= 3
        name = next(iter(change))
        candidate = self.space.expected(neighbour, iterations, sweeps, renewals)
        self._offer(candidate, _Offer(candidate.seconds, (name, change[name] > getattr(setting, name)), miss))
