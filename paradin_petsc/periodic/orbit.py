"""An orbit that the search has found, and what the user must be told of it."""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from paradin_petsc.periodic.floquet import Stability
from paradin_petsc.periodic.period import NoPeriodicState
from paradin_petsc.periodic.shooting import Shot


class Stepping(Enum):
    """Says what plain periods from the initial state do."""

    ARRIVES = auto()  # at the orbit
    UNKNOWN = auto()
    RESTLESS = auto()  # their gaps do not shrink
    CYCLES = auto()  # they have left the orbit, and stay within bounds


class Orbit(NamedTuple):
    start: np.ndarray
    shot: Shot  # the last that was stepped near it
    stability: Stability
    stepping: Stepping


def oscillation(period: float, is_forced: bool) -> NoPeriodicState:
    cause = (
        "stepping does not settle" if is_forced else "there is no forcing, and stepping does not come to rest"
    )
    return NoPeriodicState(f"{cause}: if the state oscillates, its own period is not {period:.15g}")


def require_meaning(orbit: Orbit, period: float, is_forced: bool) -> None:
    """An oscillator has an orbit of any period at its centre, and nobody has asked for that one."""
    found = orbit.stability
    may_settle = orbit.stepping is Stepping.UNKNOWN and (found.attracts or found.has_family)
    if orbit.stepping is Stepping.CYCLES or not (
        is_forced or may_settle or orbit.stepping is Stepping.ARRIVES
    ):
        raise oscillation(period, is_forced)


def notices(orbit: Orbit, is_forced: bool) -> Iterator[str]:
    found, arrives = orbit.stability, orbit.stepping is Stepping.ARRIVES
    if not is_forced:
        yield "the function does not change with time, so its periodic state is steady"
    if found.has_family:
        amount = "that of the initial state" if arrives else "only roughly the initial state's"
        yield f"the orbit is one of a family, as something is conserved: its amount is {amount}"
    elif found.is_neutral:
        yield "the orbit does not attract: stepping near it would swing about it for ever"
    elif not found.attracts:
        yield (
            "the orbit is unstable: stepping would lead away from its periodic state, by a factor of "
            f"{abs(found.multiplier):.6g} in each period"
        )
    elif not arrives:
        yield "the orbit is stable, but plain periods have not come near it, and may lead elsewhere"
