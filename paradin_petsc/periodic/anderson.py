"""Anderson's acceleration of the period map (Anderson, J. ACM 12, 1965), kept to the way of stepping.

Every iterate is a combination of stepped states, so what the equations conserve linearly is kept.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from paradin_petsc.periodic.model import Leap
from paradin_petsc.periodic.period import StepFailure
from paradin_petsc.periodic.shooting import Shooting, Shot

PATIENCE = 500  # iterations, after which the search goes on only while the gaps shrink
FIRST_REACH = 8.0  # gaps
STALE = 10  # leaps in a row that find no smaller gap
EXPLAINED = 1e-3  # of the gap may be left over by new secants
MOST_BLUR = 1e-3  # of the scale: the noise of a gap, times the longest horizon
WIDEST_NUDGE = 1e-2  # of the scale
BLOW_UP = 1e20


class End(Enum):
    SETTLED = auto()
    GROWTH = auto()  # a mode grows, and earlier leaps may have turned it round
    DRIFT = auto()
    BLOW_UP = auto()
    RESTLESS = auto()
    STOPPED = auto()  # by the monitor


class Anderson:
    """Goes on from `shot`, at first with `plain` periods. If it is `wary`, each leap has new secants."""

    def __init__(self, shooting: Shooting, shot: Shot, wary: bool, plain: int) -> None:
        self._shooting = shooting
        self._scale = shooting.scale
        self._secants = shooting.secants(shot)
        self.is_wary = wary
        self._plain = plain  # periods before the next leap
        self._reach = 0 * shot.gap  # a move as long as the next may be
        self._last_move = 0 * shot.gap
        self._is_stale = False
        self._gaps: list[float] = []
        self._best = math.inf
        self._since_best = 0
        self.shot = shot
        self.state = shot.end  # the best guess at the periodic start
        self.leapt = 0.0  # the sum of the leaps, in shares of the scale
        self.was_under_way = False  # its last long leap would have gone further
        self._scale.follow(shot.sizes)
        self._bound = BLOW_UP * shooting.period.equation.space.largest(self._scale.values)

    def run(self, tolerance: float, goal: float, floor: float, monitor: Callable[[Shot, bool], bool]) -> End:
        """Settles when the update is within `tolerance` and the gap within `goal`, or the gap below `floor`.

        The `monitor` sees each iterate and whether a leap led to it, and says whether to stop.
        """
        shooting, scale = self._shooting, self._scale
        while True:
            self._gaps.append(gap := scale.largest(self.shot.gap))
            self.state = self.shot.end
            shooting.progress = f", and the last changed the state by {gap:.1g} of its size"
            if gap <= max(floor, shooting.noise):
                return End.SETTLED
            if end := self._hopeless():
                return end
            leaps = self._plain <= 0
            if leaps or gap <= goal:
                is_fresh = leaps and (self.is_wary or self._is_stale)
                leap = self._renewed_leap() if is_fresh else self._leap()
                move = self._secants.move(leap.weights)
                expected = self.shot.gap + self._secants.change(leap.weights)
                self.state = self.shot.start + move + expected
                if gap <= goal and not leap.limit and scale.largest(move + expected) <= tolerance:
                    return End.SETTLED
            if not leaps:
                self._step()
            elif leap.limit in ("growth", "horizon") and not is_fresh:
                self._is_stale = True  # old secants can feign both
                continue
            elif leap.limit == "growth" and not self.is_wary:
                return End.GROWTH
            elif leap.limit == "horizon" and leap.size > leap.horizon * scale.norm(self.shot.gap) / 2:
                return End.DRIFT
            else:
                self._take(leap, move, expected, is_fresh)
            if monitor(self.shot, leaps):
                return End.STOPPED

    def _hopeless(self) -> End | None:
        if self._shooting.period.equation.space.largest(self._scale.values) > self._bound:
            return End.BLOW_UP
        gaps, half = self._gaps, len(self._gaps) // 2
        is_restless = len(gaps) >= PATIENCE and max(gaps[half:]) > max(gaps[half // 2 : half]) / 1.5
        return End.RESTLESS if is_restless and self._plain <= 0 else None

    def _leap(self) -> Leap:
        shooting, gap = self._shooting, self.shot.gap
        reach = self._scale.norm(self._reach) or FIRST_REACH * self._scale.norm(gap)
        longest = MOST_BLUR / shooting.noise
        return self._secants.ask(gap, shooting.least_move, lambda model: model.leap(reach, longest))

    def _renewed_leap(self) -> Leap:
        """Replaces the secants by short ones from the present start, which makes it Newton's method."""
        shooting, shot = self._shooting, self.shot
        if (gap := self._scale.largest(shot.gap)) < math.sqrt(shooting.noise):
            shooting.measure_noise(shot)
        # Narrower differences would magnify their noise more than stepping does.
        nudge = max(shooting.least_nudge, min(gap, WIDEST_NUDGE))
        enough = EXPLAINED * self._scale.norm(shot.gap)
        self._is_stale, self._best = False, math.inf
        for self._secants in shooting.explore(shot, shot.gap, nudge):
            if (leap := self._leap()).horizon >= 1 and leap.remainder <= enough:
                break
        return leap

    def _go_to(self, shot: Shot) -> None:
        self._secants.add(shot.start - self.shot.start, shot.gap - self.shot.gap)
        self.shot = shot
        self._scale.follow(shot.sizes)

    def _step(self) -> None:
        self._plain -= 1
        self._go_to(self._shooting.shoot(self.shot.end))

    def _pause(self) -> None:
        """Leaps have done no good. Ever longer runs of plain periods bound what they can waste."""
        self._plain = max(2, self._shooting.periods // 4)

    def _take(self, leap: Leap, move: np.ndarray, expected: np.ndarray, is_fresh: bool) -> None:
        """Goes to `state`, where the gap is `expected`, and learns how far the secants can be trusted."""
        norm, before = self._scale.norm, self.shot.gap
        try:
            shot = self._shooting.shoot(self.state)
        except StepFailure:
            if not leap.size:
                raise
            self._reach, self._is_stale = move / 4, True
            self._pause()
            return
        self.leapt += (size := self._scale.largest(move))
        if size > MOST_BLUR:
            self.was_under_way = bool(leap.limit)
        turns_back = (
            self._scale.dot(move, self._last_move) < -self._scale.dot(self._last_move, self._last_move) / 2
        )
        if turns_back and is_fresh:
            self._reach = move / 2
        elif leap.limit == "reach":
            as_expected = norm(shot.gap - expected) <= norm(before) / 2
            self._reach = (8 if as_expected else 3) * (move + before)
        if is_fresh:
            self._last_move = move
            if turns_back or (leap.limit and leap.horizon < len(self._secants)):
                self._pause()
        self._go_to(shot)
        self._relax(2 * max(norm(before), norm(expected)))
        self._since_best = 0 if norm(self.shot.gap) < 0.9 * self._best else self._since_best + 1
        self._best = norm(self.shot.gap) if not self._since_best else self._best
        self._is_stale = self._is_stale or self._since_best >= STALE

    def _relax(self, allowed: float) -> None:
        """A long leap throws the quick modes off, and their gap would hide that of the slow ones."""
        norm, last = self._scale.norm, math.inf
        while allowed < (gap := norm(self.shot.gap)) < last / 2:
            last = gap
            self._go_to(self._shooting.shoot(self.shot.end))
        self._is_stale = gap > allowed
