"""The one test that accepts a level, as functions of numbers.

A residual adds up rows in different units, so it cannot say that a level is solved. Newton's update can: it
is in the units of the state. As in CVODE and IDA (Hindmarsh et al., ACM TOMS 31, 2005), an iteration that
contracts at a known rate leaves rate / (1 - rate) of its last update.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

FIRST_RATE, LEAST_RATE = 0.03, 1e-3  # one pair of updates can hide a slow mode, so trust is earned
RATE_MEMORY = 0.3  # a rate that is seen to fall is believed to fall by no more than this
RATE_DECAY = 1.1  # one that is used and not seen is taken to grow by this
SLOW_RATE = 0.5  # it is taken where none is known, and past it an update may be mere rounding
MOST_LEFT = 4.0  # times the update. More takes a Jacobian that is too stiff, and that has a guard.
LIKE = 8.0  # residuals or updates within this factor of each other are alike
SUSPECT = 1e3  # a level that may be this many tolerances off needs a Jacobian that is known to be sound
FROZEN = 1e6  # an update this much below its bound is suspect too: any bound is small in a short enough step


class Measures(NamedTuple):
    """Holds the sizes of an update, and of the residual that it answers."""

    size: float  # of the update, in tolerances
    bound: float  # likewise, of the change that the residual would cause if only the lumped mass resisted
    massless: float  # the largest residual in a row with no mass
    norm: float  # of the residual

    @property
    def exceeds_tolerance(self) -> bool:
        """Tells whether the residual could, for all that the mass says, stand for too large an error."""
        return self.bound > 1 or self.massless > 0

    @property
    def may_hide_error(self) -> bool:
        """Tells whether a Jacobian that is too stiff could give a small update to a large error."""
        return self.exceeds_tolerance or self.bound > FROZEN * self.size


UNMEASURED = Measures(math.inf, math.inf, math.inf, math.inf)


@dataclass(slots=True)
class Evidence:
    """Says how the chord iteration has lately converged with one Jacobian."""

    rate: float = FIRST_RATE
    seen_rate: float = 0.0  # the last, before any caution
    age: float = 0.0  # the Jacobian's when it was seen, in the program's time
    answered: Measures | None = None  # the first update of that level, if it made the residual fall


@dataclass(slots=True)
class Progress:
    """Holds all that is known of one level's iteration."""

    updates: int = 0  # that followed a call of the function
    found: Measures = UNMEASURED  # of the last of them
    size: float = math.inf  # of all moves since that call
    travelled: float = 0.0  # since the guess, likewise
    rate: float = 0.0  # of the last two updates, or 0 after the first
    share_left: float = 1.0  # of `size`
    doubtful: bool = False  # nothing shows that the Jacobian suits this residual
    passed: bool = False

    @property
    def distance(self) -> float:
        """Gives the error that is left, in tolerances."""
        return self.size * self.share_left


def _share_left(rate: float) -> float:
    return min(MOST_LEFT, rate / (1 - rate)) if rate < 1 else MOST_LEFT


def _alike(first: float, second: float) -> bool:
    return first <= LIKE * second and second <= LIKE * first


def _expected_rate(found: Measures, evidence: Evidence, age: float) -> float:
    """Gives the rate of a level's first update. A Jacobian drifts away in proportion to its age."""
    known = evidence.answered
    if known is None or found.size > LIKE * known.size or (age and not evidence.age):
        return SLOW_RATE
    drifted = evidence.seen_rate * age / evidence.age if age else 0.0
    return min(SLOW_RATE, max(evidence.rate, drifted))


def judge(progress: Progress, found: Measures, evidence: Evidence, age: float, is_renewed: bool) -> None:
    """Takes note of an update that followed a call of the function.

    The Jacobian has this `age` at the level. If it `is_renewed`, it was made for this very update.
    """
    before, known = progress.found, evidence.answered
    if progress.updates:
        progress.rate = found.size / progress.size if progress.size else SLOW_RATE * (found.size > 0)
        rate = max(progress.rate, RATE_MEMORY * evidence.rate, LEAST_RATE)
        fell = found.norm <= before.norm / 2 and found.bound <= max(1, before.bound / 2)
        is_proven = fell and (not age or found.bound <= SUSPECT)
        if progress.updates == 1 and not is_renewed:
            evidence.rate = min(rate, SLOW_RATE)
            evidence.seen_rate = progress.rate
            evidence.age = age
            evidence.answered = before if fell else None
    else:
        rate = _expected_rate(found, evidence, age)
        evidence.rate = min(SLOW_RATE, RATE_DECAY * evidence.rate)
        is_proven = known is not None and _alike(found.norm, known.norm) and found.bound <= LIKE * known.bound
    progress.updates += 1
    progress.found = found
    progress.size = found.size
    progress.travelled += found.size
    progress.share_left = _share_left(rate)
    progress.doubtful = found.may_hide_error and not is_proven
    # A second update is a better proof than a guard, and brings the level closer too.
    progress.passed = progress.distance <= 1 and not (progress.doubtful and progress.updates == 1)


def follow(progress: Progress, size: float) -> None:
    """Takes note of a move that only answers those of earlier levels. The Jacobian's faults act on it too."""
    progress.size += size
    progress.travelled += size
    progress.passed = progress.passed and progress.distance <= 1
