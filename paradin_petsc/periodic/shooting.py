"""Steps periods for the search and counts them, and linearizes the period map by differences."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from paradin_petsc.parallel.faults import notice
from paradin_petsc.periodic.amounts import Amounts
from paradin_petsc.periodic.mean import MeanJacobian
from paradin_petsc.periodic.model import FAR_ENOUGH, Model
from paradin_petsc.periodic.period import Period, StepFailure, Visitor
from paradin_petsc.periodic.scale import Scale
from paradin_petsc.periodic.secants import MOST_SECANTS, Secants

NUDGE = 1e-6  # of the scale, in a difference of the period map that has little noise
CLOSELY, LOOSEST = 1e-12, 1e-4  # the rtol of the steps
LOOSELY = 1e-2  # of a loose tolerance for the orbit: steps are first solved only this closely
CLEAR = 100  # a difference counts if it is this much larger than the noise
QUIET_SECONDS = 10.0  # of processor time, between two lines of progress


class Shot(NamedTuple):
    """Is one stepped period."""

    start: np.ndarray
    end: np.ndarray
    sizes: np.ndarray  # the largest of each unknown
    samples: np.ndarray  # the states after the period's `sampled` steps

    @property
    def gap(self) -> np.ndarray:
        return np.asarray(self.end - self.start)


class Shooting:
    """Collective, like all that follows."""

    rtol: float  # of the steps
    noise: float  # of the scale, in a gap
    scale: Scale  # once the first period has been stepped

    def __init__(self, period: Period, tolerance: float) -> None:
        self.period = period
        self.mean = MeanJacobian(period)
        self.amounts = Amounts(period)
        self.periods = 0
        self.tighten()
        if LOOSELY * tolerance > 10 * CLEAR * CLOSELY:  # else too little is saved
            self.rtol = min(LOOSELY * tolerance, NUDGE)
            self.noise = max(self.noise, self.rtol / 10)
        self.progress = ""
        self._told_at = time.process_time()

    def tighten(self) -> None:
        """The error of a period comes back magnified by the periods that its slowest mode lasts."""
        self.rtol = CLOSELY
        self.noise = 2 * self.period.count * math.ulp(1)

    def shoot(self, start: np.ndarray, visit: Visitor | None = None, gap: float = 0.0) -> Shot:
        """Steps a period. Under a loose tolerance, one after a wide `gap` is solved less closely."""
        rtol = max(self.rtol, min(gap / FAR_ENOUGH, LOOSEST)) if self.rtol > CLOSELY else self.rtol
        ranks, sampled = self.period.ranks, self.period.sampled
        sizes = np.abs(start[-1])
        samples = np.zeros((len(sampled), len(sizes)))

        def measure(number: int, state: np.ndarray) -> None:
            np.maximum(sizes, np.abs(state), out=sizes)
            if number in sampled:
                samples[sampled.index(number)] = state
            if visit:
                visit(number, state)

        self.periods += 1
        end = self.period.advance(start, measure, rtol)
        ranks.time.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        ranks.time.Allreduce(MPI.IN_PLACE, samples)
        if time.process_time() > self._told_at + QUIET_SECONDS:
            notice(ranks.world, f"the search for a periodic state is in period {self.periods}{self.progress}")
            self._told_at = time.process_time()
        return Shot(start, end, sizes, samples)

    def secants(self, shot: Shot) -> Secants:
        return Secants(self.period.ranks, self.scale, shot.start.shape)

    @property
    def least_move(self) -> float:
        return CLEAR * self.noise

    @property
    def least_nudge(self) -> float:
        return max(NUDGE, math.sqrt(self.noise))

    @property
    def rounding(self) -> float:
        """Gives a bound on what rounding in the program's function can add to a gap."""
        return self.scale.stiffness * self.period.count * math.ulp(1)

    def measure_noise(self, shot: Shot) -> None:
        """The forward solver's answer is not a smooth function of the start."""
        other = self.shoot(shot.start * (1 + 4 * math.ulp(1)))
        self.noise = max(self.noise, 2 * self.scale.largest(other.gap - shot.gap))


class Probes:
    """Makes short secants from the start of `shot`. Their moves are `nudge` of the scale, and orthogonal."""

    def __init__(self, shooting: Shooting, shot: Shot, nudge: float) -> None:
        self._shooting = shooting
        self._shot = shot
        self._nudge = nudge
        self.secants = shooting.secants(shot)
        self.change = 0 * shot.gap  # that the last made; as the next direction, it gives Arnoldi's method

    def add(self, direction: np.ndarray) -> bool:
        """Returns False if there is no room for another, or if nothing in this `direction` is new."""
        shooting, scale, secants = self._shooting, self._shooting.scale, self.secants
        whole = scale.largest(direction)
        if len(secants):
            direction = direction - secants.move(secants.ask(direction, shooting.least_move, Model.nearest))
        size = scale.largest(direction)
        least = max(shooting.noise, 1e-12 * whole) if len(secants) else 0
        if len(secants) == MOST_SECANTS or not least < size < math.inf:
            return False
        start, move = self._shot.start, direction * (self._nudge / size)
        try:
            other = shooting.shoot(start + move)
        except StepFailure:
            # The start may lie on the edge of the function's domain, as a density of zero does.
            other = shooting.shoot(start + move * np.abs(start) / scale.values)
        self.change = other.gap - self._shot.gap
        secants.add(other.start - start, self.change)
        return True
