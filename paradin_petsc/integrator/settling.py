"""Finds the orbit that stepping settles on: by stepping if that is quick or the only way, or by leaps."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from paradin_petsc.blocks.level_solver import reason_name
from paradin_petsc.errors import ParadinError
from paradin_petsc.newton.leaps import MOST_GROWTH, SHORTEST, Leaps, Reason
from paradin_petsc.newton.orbit import Orbit

PATIENCE = 500  # periods, after which stepping goes on only while their moves shrink
LOST_AMOUNT = 1e-7  # of the scale: leaps may change a conserved quantity by this much
FEW_PERIODS = 20  # cost about as much as Newton's method
FORGETFUL = 0.9  # under such a multiplier, the last period's move is a fair measure of the error
DEPARTURE = 20  # e-foldings, after which even rounding has led away from an unstable orbit
BLOW_UP = 1e20
SAME_PERIOD = 1e-5  # of the function's swing, as a period is often typed with six digits
OFF_THE_GRID = (math.sqrt(5) - 1) / 2  # of a step: at a level's own time, rounding may flip a switch

Period = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Steps on from some last levels, writes this group's new levels to an array, and gives the new last ones."""


class NoPeriodicState(ParadinError):
    pass


class StepFailure(NoPeriodicState):
    pass


class Search:
    """Leaves the periodic state in `orbit`, or raises NoPeriodicState. Collective."""

    def __init__(self, orbit: Orbit, period: Period, make_leaps: Callable[[], Leaps], check: float) -> None:
        """A stepped period may differ from Newton's by the share `check`."""
        self._orbit, self._period, self._make_leaps, self._check = orbit, period, make_leaps, check
        self.periods, self.multiplier = 0, 0.0
        self.notices: list[str] = []
        self._doubtful: tuple[float, np.ndarray] | None = None  # such an orbit's multiplier and levels

    def run(self, guess: np.ndarray) -> None:
        orbit = self._orbit
        try:
            states = self._step(guess[None], orbit.u)
        except StepFailure as failure:
            self._require_period(guess)
            self.leaps = self._make_leaps()  # only a period shows whose linear solver is to serve
            cause = str(failure)
        else:
            self._require_period(states[-1])
            self.leaps = self._make_leaps()
            try:
                cause = self._settle(guess[None], states)
            except StepFailure as failure:
                cause = str(failure)
        if cause and self._doubtful:
            self.multiplier, orbit.u[:] = self._doubtful
            orbit.evaluate(orbit.ending(orbit.u))
            if self.multiplier == 1:
                self.notices.append("a nonlinear quantity is conserved, and its amount was kept only roughly")
        elif cause:
            self._find_any(guess, cause)
        if self.multiplier > 1:
            self.notices.append(
                "the orbit is unstable: stepping would lead away from its periodic state, by a factor of "
                f"{self.multiplier:.6g} in each period"
            )

    def _step(self, states: np.ndarray, levels: np.ndarray) -> np.ndarray:
        self.periods += 1
        return self._period(states, levels)

    def _require_period(self, state: np.ndarray) -> None:
        orbit, ranks = self._orbit, self._orbit.layout.ranks
        size, first, period = (
            orbit.steps[0].size,
            orbit.steps[0].start,
            len(orbit.steps) * orbit.steps[0].size,
        )

        def function(time: float, u: np.ndarray = state) -> np.ndarray:
            found = orbit.faults.attempt("function", time, lambda: orbit.equation.residual(time, u, 0.0))
            return np.full(len(u), np.nan) if found is None else found

        base, found = function(first), np.zeros((2, len(state)))
        terms = np.abs(function(first, state * (1 + 1e-3 * np.sin(np.arange(len(state)) + 1))) - base) / 1e-3
        for level in orbit.levels:
            now = function(time := level.step.start + OFF_THE_GRID * size)
            np.fmax(found, np.abs([now - base, function(time + period) - now]), out=found)
        orbit.faults.agree()
        swing, change = ranks.time.allreduce(found, np.fmax)
        beyond = change > SAME_PERIOD * swing + 1e-12 * np.fmax(terms, np.abs(base))
        if share := ranks.world.allreduce((change / np.fmax(swing, change))[beyond].max(initial=0), max):
            raise NoPeriodicState(
                f"the function does not have the period {period:.15g}: that much later, it differs by "
                f"{share:.1g} of its swing"
            )
        if not ranks.on_any_rank(swing.any())[0]:
            self.notices.append("the function does not change with time, so its periodic state is steady")

    def _settle(self, start: np.ndarray, states: np.ndarray) -> str:
        """Goes on from the first period, which led from `start` to `states`. Says why it gives up."""
        orbit, leaps, due, cause = self._orbit, self.leaps, 0.0, ""
        gaps: list[float] = []
        orbit.place(start)
        orbit.renew(shared=True)
        orbit.rescale()
        limit = BLOW_UP * orbit.equation.space.largest(orbit.scale)
        while (half := len(gaps) // 2) < PATIENCE / 2 or max(gaps[half:]) < max(gaps[half // 2 : half]) / 1.5:
            move, start, states = states[-1] - start[-1], states, self._step(states, orbit.u)
            orbit.place(start)
            orbit.rescale()
            if orbit.equation.space.largest(orbit.scale) > limit:
                return f"stepping makes the state grow without bound within {self.periods} periods"
            gap, before = orbit.size(states[-orbit.depth :] - orbit.start), orbit.size(move)
            gaps.append(gap)
            is_quick = gap < before and gap * (gap / before) ** FEW_PERIODS <= leaps.tolerance < gap
            if is_quick or self.periods < due:
                continue
            if gap <= leaps.tolerance and self._forgets():
                return ""
            stepped, due, ahead = orbit.u.copy(), 2 * self.periods, states[-orbit.depth :] - orbit.start
            if (reason := leaps.solve(gap)) == Reason.DIVERGED_DTOL:
                raise NoPeriodicState(
                    f"the state drifts: after more than 1e7 periods, each still changes it by "
                    f"{leaps.drift:.1g} of its size"
                )
            if reason < 0:
                cause = f"Newton ended with {reason_name(Reason, reason)}"
                if leaps.covered > PATIENCE / 2:  # else steps can get as far, and they keep to the way
                    states = orbit.ending(orbit.u)
                if reason == Reason.DIVERGED_MAX_IT:
                    return cause
            elif (growth := self._growth()) > 0:
                was_seen, self._doubtful = self._doubtful, (self.multiplier, orbit.u.copy())
                departure, is_slow = DEPARTURE / math.log1p(growth), growth * SHORTEST <= MOST_GROWTH
                if was_seen and (is_slow or gap <= leaps.tolerance):
                    return "the orbit is unstable"
                due = self.periods if is_slow else max(due, self.periods + departure)
                leaps.beware(growth, departure * is_slow)
            elif not growth and self._lost_amount(states[-1], ahead):
                self._doubtful = self.multiplier, orbit.u.copy()
            elif not (cause := self._why_not_stepped(stepped)):
                return ""
        return f"stepping has not settled in {self.periods} periods" + (cause and f", and {cause}")

    def _forgets(self) -> bool:
        """Tells whether the period that has closed hides no slow or growing mode."""
        self._orbit.evaluate(self._orbit.start)
        self._orbit.renew(shared=True)
        self.multiplier = self._orbit.multiplier(self._orbit.noise())
        return self.multiplier < FORGETFUL

    def _growth(self) -> float:
        self.multiplier = self.leaps.multiplier()
        return self.multiplier - 1

    def _lost_amount(self, origin: np.ndarray, ahead: np.ndarray) -> bool:
        """Leaps keep only linear invariants. Under those, the move `ahead` has no lasting share."""
        distance = self._orbit.size(self._orbit.start[-1] - origin)
        return distance**2 > LOST_AMOUNT and self.leaps.lasts(ahead, LOST_AMOUNT / distance)

    def _why_not_stepped(self, levels: np.ndarray) -> str:
        """Checks Newton's period by stepping through it."""
        self._step(self._orbit.start, levels)
        if (gap := self._orbit.size(levels - self._orbit.u)) <= self._check:
            return ""
        return f"steps from Newton's periodic state miss its period by {gap:.1g} of their size"

    def _find_any(self, guess: np.ndarray, cause: str) -> None:
        """An iterate that runs away to where the equations are flat looks like a neutral orbit."""
        orbit = self._orbit
        orbit.fill(guess)
        if (reason := self.leaps.solve(None)) < 0:
            raise NoPeriodicState(
                f"{cause}; from the initial state, Newton ended with {reason_name(Reason, reason)}. Try one "
                f"nearer to the orbit, or -{self.leaps.snes.getOptionsPrefix()}snes_monitor to see why"
            )
        if not (growth := self._growth()) or (growth < 0 and self._why_not_stepped(orbit.u.copy())):
            raise NoPeriodicState(cause)
        self.notices.append(f"this orbit is Newton's, and not where the initial state leads: {cause}")
