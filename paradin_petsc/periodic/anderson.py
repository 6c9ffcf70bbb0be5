"""Anderson's acceleration of the period map (Anderson, J. ACM 12, 1965), kept to the way of stepping.

Every iterate is a combination of stepped states, so what the equations conserve linearly is kept.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from paradin_petsc.periodic.model import Leap
from paradin_petsc.periodic.period import StepFailure
from paradin_petsc.periodic.shooting import Probes, Shooting, Shot

FIRST_REACH = 8.0  # gaps
SAFE_MOVE, WRONG_WAY, LONGEST_MOVE = 0.03, 0.1, 3.0  # of the scale
MOST_BEND = 0.05, 0.25  # of a move, the gap that it may open: by old secants, and by new ones
DEPARTURE = 20  # leaps, each of which doubles a growing mode
STALE = 10  # leaps in a row that find no smaller gap
EXPLAINED = 1e-3  # of the gap may be left over by new secants
MOST_BLUR = 1e-3  # of the scale: the noise of a gap, times the longest horizon
WIDEST_NUDGE = 1e-2  # of the scale
BLOW_UP = 1e20


class End(Enum):
    SETTLED = auto()
    DRIFT = auto()
    BLOW_UP = auto()
    RESTLESS = auto()
    STOPPED = auto()  # by the monitor


class Goal(NamedTuple):
    """Is met by an update and a gap that are both this small, or by a gap under the floor alone."""

    update: float
    gap: float
    floor: float
    margin: float = 1.0  # the floor is at least this many times the noise


class Proposal(NamedTuple):
    leap: Leap
    move: np.ndarray
    expected: np.ndarray  # the gap after that move
    update: np.ndarray  # the move, and one period more


class Watch:
    """Tells when a sequence of iterates is going nowhere. After `patience` of them, the gaps must shrink."""

    def __init__(self, shooting: Shooting, shot: Shot, patience: int) -> None:
        self._shooting = shooting
        self._patience = patience
        self._gaps: list[float] = []
        self._bound = BLOW_UP * (shooting.period.equation.space.largest(shot.sizes) or math.inf)

    def __call__(self, shot: Shot) -> End | None:
        gaps = self._gaps
        gaps.append(self._shooting.scale.overall(shot.gap))
        self._shooting.progress = f", and the last changed the state by {gaps[-1]:.1g} of its size"
        if self._shooting.period.equation.space.largest(shot.sizes) > self._bound:
            return End.BLOW_UP
        half = len(gaps) // 2
        if len(gaps) >= self._patience and max(gaps[half:]) > max(gaps[half // 2 : half]) / 1.5:
            return End.RESTLESS
        return None


class Anderson:
    """Goes on from `shot`.

    If a mode is known to have some `growth`, or once it has seen one grow, it is wary:
    each leap then has new secants, and so follows such modes.
    """

    def __init__(self, shooting: Shooting, shot: Shot, patience: int, growth: float) -> None:
        shooting.scale.follow(shot.sizes)
        self._shooting = shooting
        self._scale = shooting.scale
        self._secants = shooting.secants(shot)
        self._watch = Watch(shooting, shot, patience)
        self._growth = growth
        self._departing = DEPARTURE if growth else 0  # leaps that must still allow for it
        self._wary_for = int(bool(growth))  # short leaps that meet no limit
        self._alarms = 0
        self._last_safe = shot, 0.0  # where it was last wary, and how far it had leapt
        self._is_stale = False  # the secants are not to be trusted
        self._plain = 1  # periods before the next leap
        self._reach = 0 * shot.gap  # a move as long as the next may be
        self._last_move = 0 * shot.gap  # that was made with new secants
        self._best = math.inf  # the least gap with these secants
        self._since_best = 0
        self._longest_leaps = 0
        self.first = self.shot = shot
        self.state = shot.end  # the best guess at the periodic start
        self.leapt = 0.0  # the sum of the leaps, in shares of the unknowns' sizes
        self.cut_move: np.ndarray | None = None  # of its last long leap, if that would have gone further

    def run(self, goal: Goal, monitor: Callable[[Shot], bool]) -> End:
        """The `monitor` sees the iterate after each leap, and says whether to stop."""
        scale = self._scale
        while True:
            gap = scale.largest(self.shot.gap)
            self.state = self.shot.end
            if gap <= max(goal.floor, goal.margin * self._shooting.noise):
                return End.SETTLED
            leaps = self._plain <= 0
            is_fresh = leaps and (self._wary_for > 0 or self._is_stale)
            if leaps or gap <= goal.gap:
                proposal = self._propose(self._renewed_leap() if is_fresh else self._leap(), is_fresh)
                if gap <= goal.margin * self._shooting.noise:  # which new secants have measured
                    return End.SETTLED
                leap = proposal.leap
                self.state = self._shooting.amounts.restored(self.shot.start + proposal.update)
                if gap <= goal.gap and not leap.limit and scale.largest(proposal.update) <= goal.update:
                    return End.SETTLED
            if not leaps:
                self._step()
            elif not is_fresh and self._is_suspect(proposal):
                self._is_stale = True
                continue
            elif leap.limit == "growth" and not self._wary_for:
                self._go_back()
            elif leap.limit == "horizon" and self._drifts(proposal):
                return End.DRIFT
            else:
                before = self.shot
                self._take(proposal, is_fresh)
                if self._is_lost_in_noise(before):
                    return End.DRIFT
                if monitor(self.shot):
                    return End.STOPPED
            if end := self._watch(self.shot):
                return end

    def keep_amounts(self) -> None:
        """Goes on with the conserved amounts of the first start, if they can be found."""
        amounts = self._shooting.amounts
        if amounts.are_kept:
            return
        rounding = self._shooting.least_move * self._scale.values
        amounts.keep(self.first.start, self.first.gap, rounding, self.shot.samples)
        if amounts.are_kept:
            self._go_to(self._shooting.shoot(amounts.restored(self.state)))

    def _is_suspect(self, proposal: Proposal) -> bool:
        """Old secants can feign a growth or a drift, and can send an unknown far the wrong way."""
        if proposal.leap.limit in ("growth", "horizon"):
            return True
        against = proposal.move * (proposal.move * self.shot.gap < 0)
        return not self._shooting.mean.serves and self._scale.largest(against) > WRONG_WAY

    def _go_back(self) -> None:
        """The leaps since it was last wary may have turned a growing mode round."""
        self.shot, self.leapt = self._last_safe
        self._scale.follow(self.shot.sizes)
        self._wary_for = 2**self._alarms
        self._alarms += 1
        self._reach = self._last_move = 0 * self.shot.gap
        self._shooting.mean.serves = False

    def _drifts(self, proposal: Proposal) -> bool:
        """The longest horizon has cut a leap short. Tells whether that leap, or those before, show no end."""
        leap = proposal.leap
        self._longest_leaps += self._scale.largest(proposal.move) > MOST_BLUR
        return self._longest_leaps >= STALE or leap.size > leap.horizon * self._scale.norm(self.shot.gap) / 2

    def _is_lost_in_noise(self, before: Shot) -> bool:
        """Tells whether a long leap from `before` has led to where noise hides the gap that it followed.

        Rounding can grow faster than a drifting state does, and would then pass for an orbit.
        """
        shooting = self._shooting
        move = self._scale.largest(self.shot.start - before.start)
        if move <= SAFE_MOVE:
            return False
        periods = move / self._scale.largest(before.gap)
        self._scale.renew_stiffness(self.shot.end[-1], self.shot.sizes)
        if periods * shooting.rounding > MOST_BLUR:
            shooting.measure_noise(self.shot)
        return periods * shooting.noise > SAFE_MOVE

    def _reach_now(self) -> float:
        return self._scale.norm(self._reach) or FIRST_REACH * self._scale.norm(self.shot.gap)

    def _leap(self) -> Leap:
        shooting = self._shooting
        scale = self._scale
        gap = self.shot.gap
        reach = self._reach_now()
        growth = self._growth if self._departing else 0.0
        longest = MOST_BLUR / shooting.noise
        noise = shooting.noise / 2 * scale.norm(gap) / scale.largest(gap)  # in the model's norm
        return self._secants.ask(
            gap, shooting.least_move, lambda model: model.leap(reach, longest, noise, growth)
        )

    def _renewed_leap(self) -> Leap:
        """Replaces the secants by short ones from the present start, which makes it Newton's method."""
        shooting = self._shooting
        shot = self.shot
        if (gap := self._scale.largest(shot.gap)) < math.sqrt(shooting.noise):
            shooting.measure_noise(shot)
        # Narrower differences would magnify their noise more than stepping does.
        nudge = max(shooting.least_nudge, min(gap, WIDEST_NUDGE))
        enough = EXPLAINED * self._scale.norm(shot.gap)
        self._is_stale = False
        self._best = math.inf
        probes = Probes(shooting, shot, nudge)
        self._secants = secants = probes.secants
        direction = shooting.mean.preconditioned(shot.gap)
        while probes.add(direction):
            if (leap := self._leap()).horizon >= 1 and leap.remainder <= enough:
                break
            direction = probes.change
            if shooting.mean.serves:
                direction = shooting.mean.preconditioned(secants.remainder(shot.gap, leap))
        return self._leap()

    def _propose(self, leap: Leap, is_fresh: bool) -> Proposal:
        """What the secants leave of the gap is given one period, or else left to the mean Jacobian."""
        move = self._secants.move(leap.weights)
        if (size := self._scale.largest(move)) > LONGEST_MOVE:
            self._reach = move * (LONGEST_MOVE / size)
            leap = self._leap()
            move = self._secants.move(leap.weights)
        expected = self.shot.gap + self._secants.change(leap.weights)
        if is_fresh or not self._shooting.mean.serves:
            return Proposal(leap, move, expected, move + expected)
        whole = move + self._shooting.mean.lasting(expected)
        share = 1 / max(
            1, self._scale.norm(whole) / self._reach_now(), self._scale.largest(whole) / LONGEST_MOVE
        )
        left = (1 - share) * self.shot.gap
        leap = leap._replace(limit="reach" if share < 1 else "", size=share * self._scale.norm(whole))
        return Proposal(leap, share * whole, left, share * (whole + expected) + left)

    def _go_to(self, shot: Shot) -> None:
        shooting = self._shooting
        move = shot.start - self.shot.start
        change = shot.gap - self.shot.gap
        self.shot = shot
        self._scale.follow(shot.sizes)
        least = min(self._scale.largest(move), self._scale.largest(change))
        is_clear = not self._wary_for and least > shooting.least_move
        renews = is_clear and shooting.mean.learn(self._scale, shot.samples, move, change, shooting.periods)
        if renews and self._scale.largest(move) > SAFE_MOVE:
            self._secants = shooting.secants(shot)  # they are from where the old mean held
        else:
            self._secants.add(move, change)

    def _step(self) -> None:
        self._plain -= 1
        self._go_to(self._shooting.shoot(self.shot.end, gap=self._scale.largest(self.shot.gap)))

    def _pause(self) -> None:
        """Leaps have done no good. Ever longer runs of plain periods bound what they can waste."""
        self._plain = max(2, self._shooting.periods // 4)

    def _take(self, proposal: Proposal, is_fresh: bool) -> None:
        """Makes the leap, or takes it back if it was long and went astray."""
        scale = self._scale
        before = self.shot
        leap, move, expected, _ = proposal
        allowed = 2 * max(scale.norm(before.gap), scale.norm(expected))
        is_long = scale.largest(move) > SAFE_MOVE
        is_trusted = is_fresh or self._shooting.mean.serves
        try:
            shot = self._shooting.shoot(self.state, gap=scale.largest(before.gap))
            surprise = scale.norm(shot.gap - expected)
            is_astray = is_long and surprise > max(allowed, MOST_BEND[is_trusted] * scale.norm(move))
            if not is_astray:
                self._adapt_reach(proposal, is_fresh, surprise <= scale.norm(before.gap) / 2)
                self._go_to(shot)
                self._is_stale = not self._relaxes(allowed)
                is_astray = is_long and self._is_stale and not is_trusted
        except StepFailure:
            if not leap.size:
                raise
            is_astray = True
            self._pause()
        if is_astray:
            self.shot = before
            self._reach = move / 2
            self._is_stale = True
            return
        self.leapt += scale.overall(move)
        if scale.largest(move) > MOST_BLUR:
            self.cut_move = move if leap.limit else None
        if self._wary_for:
            self._departing = max(0, self._departing - 1)
            self._wary_for -= not (leap.limit or is_long or self._departing)
            self._last_safe = self.shot, self.leapt
        self._since_best += 1
        if (gap := scale.norm(self.shot.gap)) < 0.9 * self._best:
            self._best = gap
            self._since_best = 0
        self._is_stale |= self._since_best >= STALE

    def _adapt_reach(self, proposal: Proposal, is_fresh: bool, as_expected: bool) -> None:
        scale, (leap, move, _, _) = self._scale, proposal
        turns_back = is_fresh and scale.dot(move, self._last_move) < -(scale.norm(self._last_move) ** 2) / 2
        if turns_back:
            self._reach = move / 2
        elif leap.limit == "reach":
            self._reach = (8 if as_expected else 3) * (move + self.shot.gap)
        if is_fresh:
            self._last_move = move
            if turns_back or (leap.limit and leap.horizon < len(self._secants)):
                self._pause()

    def _relaxes(self, allowed: float) -> bool:
        """A long leap throws the quick modes off, and their gap would hide that of the slow ones."""
        if self._shooting.mean.serves:
            return True
        last = math.inf
        while allowed < (gap := self._scale.norm(self.shot.gap)) < last / 2:
            last = gap
            self._go_to(self._shooting.shoot(self.shot.end))
        return gap <= allowed
