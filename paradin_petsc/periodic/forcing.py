"""Checks that the function repeats after the period, along a whole orbit."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI

from paradin_petsc.levels.equation import uneven
from paradin_petsc.periodic.period import NoPeriodicState, Period

SAME_PERIOD = 1e-5  # of the function's swing, as a period is often typed with six digits
OFF_THE_GRID = (math.sqrt(5) - 1) / 2  # of a step: at a level's own time, rounding may flip a switch


class Forcing:
    """Visits the levels of a period, which begins at `state`. It tries a rate, so that the mass counts."""

    def __init__(self, period: Period, state: np.ndarray) -> None:
        self._period = period
        self._state = state
        self._swing = np.zeros(len(state))
        self._mismatch = np.zeros(len(state))
        self._sizes = np.zeros(len(state))

    def __call__(self, number: int, state: np.ndarray) -> None:
        period = self._period
        time = period.step(number).start + OFF_THE_GRID * period.step_size
        rate = np.abs(state) * uneven(len(state)) / period.length
        now = period.function(time, state, rate)
        np.fmax(self._swing, np.abs(period.function(period.time, state, rate) - now), out=self._swing)
        later = period.function(time + period.length, state, rate)
        np.fmax(self._mismatch, np.abs(later - now), out=self._mismatch)
        np.fmax(self._sizes, np.abs(now), out=self._sizes)

    def require_period(self) -> bool:
        """Raises NoPeriodicState for another period. Returns whether the function changes with time."""
        period, state = self._period, self._state
        nudged = state * (1 + 1e-3 * np.sin(np.arange(len(state)) + 1))
        terms = (
            np.abs(period.function(period.time, nudged, 0.0) - period.function(period.time, state, 0.0))
            / 1e-3
        )
        period.faults.agree()
        found = np.array([self._swing, self._mismatch, np.fmax(terms, self._sizes)])
        swing, mismatch, sizes = period.ranks.time.allreduce(found, np.fmax)
        beyond = mismatch > SAME_PERIOD * swing + 1e-12 * sizes
        worst = (mismatch / np.fmax(swing, mismatch))[beyond].max(initial=0)
        if share := period.ranks.world.allreduce(worst, MPI.MAX):
            raise NoPeriodicState(
                f"the function does not have the period {period.length:.15g}: one period later it differs by "
                f"{100 * share:.3g}% of its range over the period"
            )
        return period.ranks.on_any_rank(swing.any())[0]
