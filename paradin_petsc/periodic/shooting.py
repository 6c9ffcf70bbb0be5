"""Steps periods for the search and counts them, and linearizes the period map by differences."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from paradin_petsc.parallel.faults import notice
from paradin_petsc.periodic.period import Period, StepFailure, Visitor
from paradin_petsc.periodic.scale import Scale
from paradin_petsc.periodic.secants import MOST_SECANTS, Secants

NUDGE = 1e-6  # of the scale, in a difference of the period map that has little noise
CLEAR = 100  # a difference counts if it is this much larger than the noise
QUIET_SECONDS = 10.0  # of processor time, between two lines of progress


class Shot(NamedTuple):
    """Is one stepped period."""

    start: np.ndarray
    end: np.ndarray
    sizes: np.ndarray  # the largest of each unknown

    @property
    def gap(self) -> np.ndarray:
        return np.asarray(self.end - self.start)


class Shooting:
    """Collective, like all that follows."""

    scale: Scale  # once the first period has been stepped

    def __init__(self, period: Period) -> None:
        self.period = period
        self.periods = 0
        self.noise = period.count * math.ulp(1)  # of the scale, in a gap
        self.progress = ""
        self._told_at = time.process_time()

    def shoot(self, start: np.ndarray, visit: Visitor | None = None) -> Shot:
        ranks, sizes = self.period.ranks, np.abs(start[-1])

        def measure(number: int, state: np.ndarray) -> None:
            np.maximum(sizes, np.abs(state), out=sizes)
            if visit:
                visit(number, state)

        self.periods += 1
        end = self.period.advance(start, measure)
        ranks.time.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        if time.process_time() > self._told_at + QUIET_SECONDS:
            notice(ranks.world, f"the search for a periodic state is in period {self.periods}{self.progress}")
            self._told_at = time.process_time()
        return Shot(start, end, sizes)

    def secants(self, shot: Shot) -> Secants:
        return Secants(self.period.ranks, self.scale, shot.start.shape)

    @property
    def least_move(self) -> float:
        return CLEAR * self.noise

    @property
    def least_nudge(self) -> float:
        return max(NUDGE, math.sqrt(self.noise))

    def measure_noise(self, shot: Shot) -> None:
        """The forward solver's answer is not a smooth function of the start."""
        other = self.shoot(shot.start * (1 + 4 * math.ulp(1)))
        self.noise = max(self.noise, 2 * self.scale.largest(other.gap - shot.gap))

    def _probe(self, shot: Shot, move: np.ndarray) -> Shot:
        try:
            return self.shoot(shot.start + move)
        except StepFailure:
            # The start may lie on the edge of the function's domain, as a density of zero does.
            return self.shoot(shot.start + move * np.abs(shot.start) / self.scale.values)

    def explore(self, shot: Shot, direction: np.ndarray, nudge: float) -> Iterator[Secants]:
        """Is Arnoldi's method from `direction`. It yields its secants after each, until none would be new."""
        scale, secants = self.scale, self.secants(shot)
        while len(secants) < MOST_SECANTS and (size := scale.largest(direction)) > 0:
            other = self._probe(shot, direction * (nudge / size))
            change = other.gap - shot.gap
            secants.add(other.start - shot.start, change)
            yield secants
            weights = secants.ask(change, self.least_move, lambda model: model.nearest(model.gap))
            direction = change - secants.move(weights)
            if scale.largest(direction) <= max(self.noise, 1e-12 * scale.largest(change)):
                return
