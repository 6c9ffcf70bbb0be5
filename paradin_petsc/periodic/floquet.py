"""The largest Floquet multiplier of an orbit, and whether the orbit is one of a family."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from paradin_petsc.periodic.model import Leap, Mode, Model
from paradin_petsc.periodic.period import StepFailure
from paradin_petsc.periodic.shooting import Probes, Shooting, Shot

NEAR = 1e-4  # a multiplier this near the unit circle may be on it
UNSEEN = 1e-3  # of a mode's usual share in a random vector: one that has less is too rare to look for
FEWEST_PROBES = 6
SWINGS = 5.0  # radians, while a mode decays by a factor of e
WIDER = 30.0  # a second look takes differences that are this much wider
LASTING = 1e-4  # of a change: a smaller share along the family may be an error of the differences


class Stability(NamedTuple):
    multiplier: complex  # the largest
    is_neutral: bool  # it cannot be told from one on the unit circle
    decay: float  # the least distance of a multiplier from 1; a gap over this is the error
    ringing: complex  # the largest of a mode that swings about the orbit many times as it decays, or 0

    @property
    def attracts(self) -> bool:
        return abs(self.multiplier) < 1 and not self.is_neutral

    @property
    def has_family(self) -> bool:
        return self.is_neutral and abs(self.multiplier - 1) < math.sqrt(NEAR)


def _look(model: Model) -> tuple[list[Mode], float]:
    """Gives the modes, and a bound on the share of those that do not decay in the model's gap."""
    modes = model.modes
    if not modes or abs(modes[0].multiplier) >= 1:
        return modes, math.inf
    # What Arnoldi's polynomial leaves of such a mode is least if each multiplier lies on its side of 0.
    worst = math.prod(abs(1 - mode.multiplier) / (1 - abs(mode.multiplier)) for mode in modes)
    return modes, worst * model.over(math.inf).remainder


def _is_found(modes: list[Mode], before: list[Mode]) -> bool:
    """Tells whether the largest is known well enough, or as well as the differences allow."""
    multiplier, doubt, _ = modes[0]
    has_stalled = bool(before) and before[0].doubt / 2 < doubt <= NEAR / 10
    return doubt <= max(abs(abs(multiplier) - 1), NEAR**2) / 10 or has_stalled


def _arnoldi(shooting: Shooting, probes: Probes, random: np.ndarray) -> list[Mode]:
    """Looks for the largest multipliers, until it has one that may not decay, or can rule that out."""
    direction = random
    modes: list[Mode] = []
    while probes.add(direction):
        before = modes
        modes, share = probes.secants.ask(random, shooting.least_move, _look)
        if share <= UNSEEN:
            return [mode._replace(doubt=0.0) for mode in modes]
        if len(modes) >= FEWEST_PROBES and abs(modes[0].multiplier) > 1 - NEAR and _is_found(modes, before):
            break
        direction = probes.change
    return modes


def _davidson(shooting: Shooting, probes: Probes, random: np.ndarray) -> list[Mode]:
    """Looks for the slowest mode, with the mean Jacobian as the preconditioner."""
    mean, secants = shooting.mean, probes.secants
    modes: list[Mode] = []
    direction = random
    for _ in range(FEWEST_PROBES):  # solves are far cheaper than periods
        direction = mean.lasting(direction / shooting.scale.largest(direction))
    while probes.add(direction):
        before = modes
        modes = secants.ask(random, shooting.least_move, lambda model: model.modes)
        if not modes or _is_found(modes, before):
            break
        multiplier, _, weights = modes[0]
        residual = secants.change(weights.real) - secants.move(((multiplier - 1) * weights).real)
        direction = mean.preconditioned(shooting.least_nudge * residual / shooting.scale.largest(residual))
    return modes


def _modes(shooting: Shooting, shot: Shot, seed: int, nudge: float) -> list[Mode]:
    random, mean = shooting.scale.random(seed), shooting.mean
    modes = _davidson(shooting, Probes(shooting, shot, nudge), random) if mean.serves else []
    if not (modes and mean.only_damps()):
        # Once the slowest mode is known, only one that clearly grows is news.
        others = _arnoldi(shooting, Probes(shooting, shot, nudge), random)
        modes += [mode for mode in others if not modes or abs(abs(mode.multiplier) - 1) > mode.doubt]
    return sorted(modes, key=lambda mode: -abs(mode.multiplier)) or [Mode(0j, 0.0, np.empty(0))]


def stability(shooting: Shooting, shot: Shot) -> Stability:
    """Disturbs the start of `shot` at random, since stepping from a symmetric state may hide a mode."""
    modes = _modes(shooting, shot, 0, shooting.least_nudge)
    largest = modes[0].multiplier
    growth = abs(largest) - 1
    is_neutral = (
        abs(growth) <= min(NEAR, modes[0].doubt) or 0 < growth <= shooting.noise / shooting.least_nudge
    )
    if not is_neutral and abs(growth) < max(NEAR, modes[0].doubt):
        # Noise and curvature move a multiplier off the circle, but by amounts that vary with the differences.
        again = abs(_modes(shooting, shot, 1, WIDER * shooting.least_nudge)[0].multiplier) - 1
        rounding = math.ulp(1) / (WIDER * shooting.least_nudge)  # within this, two can agree by chance
        is_neutral = abs(again - growth) >= abs(growth) / 3 - max(shooting.noise, rounding)
    multipliers = [mode.multiplier for mode in modes]
    ringing = (each for each in multipliers if abs(1 - each) > SWINGS * (1 - abs(each)) > 0)
    return Stability(largest, is_neutral, min(abs(1 - each) for each in multipliers), next(ringing, 0j))


def lasts(shooting: Shooting, shot: Shot, change: np.ndarray) -> bool:
    """Tells whether a part of this `change` of the start of `shot` leads to another orbit of its family."""
    probes, mean = Probes(shooting, shot, shooting.least_nudge), shooting.mean
    allowed = LASTING * shooting.scale.norm(change)
    horizon = 0.1 / shooting.least_nudge  # over more periods, the errors of the differences would tell

    def question(model: Model) -> tuple[float, Leap]:
        return model.lasting(horizon, FEWEST_PROBES), model.over(horizon)

    direction = mean.preconditioned(change)
    while probes.add(direction):
        left, leap = probes.secants.ask(change, shooting.least_move, question)
        if left <= allowed:
            return False
        direction = probes.change
        if mean.serves and leap.remainder > allowed / 2:
            direction = mean.preconditioned(probes.secants.remainder(change, leap))
        elif mean.serves:  # the steps after the first have yet to be explained
            direction = mean.lasting(probes.secants.move(leap.weights))
    return True


def draws_in(shooting: Shooting, shot: Shot, ringing: complex, gap: np.ndarray) -> bool:
    """Tells whether the orbit of `shot` damps a swing that has this `gap`, as it does a slight one.

    A wider swing may go on for ever, or end at another orbit, and leaps cannot tell.
    """
    scale, swing = shooting.scale, gap / abs(1 - ringing)
    share = shooting.least_nudge / scale.largest(swing)
    try:
        slight, wide = (shooting.shoot(shot.start + part * swing).end - shot.end for part in (share, 1))
    except StepFailure:
        return False
    return scale.norm(wide - slight / share) <= (1 - abs(ringing)) / 2 * scale.norm(swing)
