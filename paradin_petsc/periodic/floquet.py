"""The largest Floquet multiplier of an orbit, and whether the orbit is one of a family."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from paradin_petsc.periodic.model import Mode, Model
from paradin_petsc.periodic.shooting import Shooting, Shot

NEAR = 1e-4  # a multiplier this near the unit circle may be on it
UNSEEN = 0.01  # of a mode's usual share in a random vector: one that has less is too rare to look for
FEWEST_PROBES = 6
WIDER = 30.0  # a second look takes differences that are this much wider
LASTING = 1e-4  # of a change: a smaller share along the family may be an error of the differences


class Stability(NamedTuple):
    multiplier: complex  # the largest
    is_neutral: bool  # it cannot be told from one on the unit circle
    decay: float  # the least distance of a multiplier from 1; a gap over this is the error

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


def _modes(shooting: Shooting, shot: Shot, seed: int, widen: float) -> list[Mode]:
    direction, modes = shooting.scale.random(seed), [Mode(0j, 0.0)]
    for secants in shooting.explore(shot, direction, widen * shooting.least_nudge):
        found, share = secants.ask(direction, shooting.least_move, _look)
        multiplier, doubt = (modes := found or modes)[0]
        is_found = len(secants) >= FEWEST_PROBES and doubt <= 0.1 * max(abs(abs(multiplier) - 1), NEAR)
        if is_found or share <= UNSEEN:
            break
    return modes


def stability(shooting: Shooting, shot: Shot) -> Stability:
    """Disturbs the start of `shot` at random, since stepping from a symmetric state may hide a mode."""
    modes = _modes(shooting, shot, 0, 1.0)
    largest = modes[0].multiplier
    growth, is_neutral = abs(largest) - 1, False
    if abs(growth) < NEAR:
        # Noise and curvature move a multiplier off the circle, but by amounts that vary with the differences.
        again = abs(_modes(shooting, shot, 1, WIDER)[0].multiplier) - 1
        is_neutral = abs(again - growth) >= abs(growth) / 10 - shooting.noise
    return Stability(largest, is_neutral, min(abs(1 - mode.multiplier) for mode in modes))


def lasts(shooting: Shooting, shot: Shot, change: np.ndarray) -> bool:
    """Tells whether a part of this `change` of the start of `shot` leads to another orbit of its family."""
    allowed = LASTING * shooting.scale.norm(change)

    def lasting(model: Model) -> float:
        """Each period takes the same share off a mode that decays, and the horizon sees them all off."""
        leap = model.over(1 / math.sqrt(shooting.noise))
        return leap.remainder + leap.size / leap.horizon

    probes = shooting.explore(shot, change, WIDER * shooting.least_nudge)
    return all(secants.ask(change, shooting.least_move, lasting) > allowed for secants in probes)
