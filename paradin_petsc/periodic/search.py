"""Finds the orbit that stepping settles on, or else says how the one that it found differs."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level_solver import reason_name
from paradin_petsc.parallel.memory import available_bytes
from paradin_petsc.periodic.anderson import DEPARTURE, Anderson, End, Goal, Watch
from paradin_petsc.periodic.cyclic import Cycle, Reason, set_up_ksp
from paradin_petsc.periodic.floquet import NEAR, Stability, draws_in, lasts, stability
from paradin_petsc.periodic.forcing import Forcing
from paradin_petsc.periodic.orbit import Orbit, Stepping, notices, oscillation, require_meaning
from paradin_petsc.periodic.period import NoPeriodicState, Period, StepFailure
from paradin_petsc.periodic.scale import Scale
from paradin_petsc.periodic.shooting import CLOSELY, NUDGE, Shooting, Shot

PREFIX = "paradin_periodic_"
MOST_LEAPS = 1000
PATIENCE = 500  # periods, after which the search goes on only while their gaps shrink
UNFORCED_PATIENCE = 64  # there is no forcing for an oscillator to lock on to in the end
MOST_BIAS = 1e-10  # of the scale: rounding is not taken to change a conserved amount by more in a period
BIAS_MARGIN = 20.0  # an inexact solver's bias may exceed its noise by this much
SHORT_WAY = 3e-4  # of the scale: leaps that add up to less keep any conserved amount to second order
CYCLE_BYTES = 2000  # for an unknown of a level, with its share of the matrices and factors


class TooLoose(Exception):
    """The periods must be solved more closely, from the first on."""


class Search:
    """`run` leaves the `orbit`, or raises NoPeriodicState. Collective.

    Its SNES holds the options and the monitors. An iteration is a leap, or an update of the cyclic system.
    """

    def __init__(self, period: Period) -> None:
        self._period = period
        self.orbit: Orbit | None = None
        self.notices: list[str] = []
        self.cycle: Cycle | None = None  # all levels, if the orbit is Newton's
        self._checks = 0  # the periods that only examined an orbit
        self._leaps = -1  # the monitors see the first iterate too
        self._patience = PATIENCE
        self._snes = snes = PETSc.SNES().create(period.ranks.world)
        snes.setOptionsPrefix(period.prefix + PREFIX)
        snes.setType("python")
        snes.setTolerances(rtol=1e-8, atol=0, stol=0, max_it=MOST_LEAPS)
        set_up_ksp(snes, period.count)
        rtol, self._atol, stol, self._most_leaps = snes.getTolerances()
        self.tolerance = max(rtol, stol)
        self.shooting = Shooting(period, self.tolerance)

    def destroy(self) -> None:
        self._snes.destroy()
        self.shooting.mean.destroy()
        self.shooting.amounts.destroy()

    def summary(self) -> list[str]:
        if self.orbit is None:
            return [
                f"period: {self._period.count} steps; none found in {self.shooting.periods} stepped periods"
            ]
        periods = self.shooting.periods - self._checks
        method = ", and then by Newton on the cyclic system" if self.cycle else ""
        return [
            f"period: {self._period.count} steps; found in {periods} stepped periods{method}",
            f"largest Floquet multiplier: {abs(self.orbit.stability.multiplier):.10g}; "
            f"the checks of the orbit took {self._checks} more periods",
        ]

    def run(self, guess: np.ndarray) -> None:
        failures: list[BaseException] = []

        def solve(snes: PETSc.SNES, rhs: PETSc.Vec | None, x: PETSc.Vec) -> None:
            snes.setConvergedReason(Reason.DIVERGED_LINE_SEARCH)
            try:
                try:
                    self._find(guess)
                except TooLoose:
                    self.shooting.tighten()
                    self._find(guess)
                snes.setConvergedReason(Reason.CONVERGED_SNORM_RELATIVE)
            except BaseException as failure:  # PETSc would turn it into an error code
                failures.append(failure)

        # By way of SNESSolve, so that -snes_converged_reason and -snes_view work.
        self._snes.setPythonContext(SimpleNamespace(solve=solve))
        x = PETSc.Vec().createMPI((1, None), comm=self._snes.comm)
        self._snes.solve(None, x)
        x.destroy()
        if failures:
            raise failures.pop()

    def _find(self, guess: np.ndarray) -> None:
        try:
            first = self._first_shot(guess)
            found = self._accelerate(first)
        except StepFailure as failure:
            found = str(failure)
        if isinstance(found, str):
            self._find_any(guess, found)
            return
        if found.stepping is not Stepping.ARRIVES:
            found = self._step_towards(found, first)
        self.shooting.scale.follow(found.shot.sizes)
        self._conclude(found, self._require_period(found.start))

    def _first_shot(self, guess: np.ndarray) -> Shot:
        """Is that of the second period. The guess has no levels before it, and may break constraints."""
        forcing = Forcing(self._period, guess)
        shot = self.shooting.shoot(guess[None], forcing, gap=1.0)
        if not forcing.require_period():
            self._patience = UNFORCED_PATIENCE
        self.shooting.scale = Scale(self._period, shot.end[-1], shot.sizes)
        shot = self.shooting.shoot(shot.end, gap=self.shooting.scale.largest(shot.end[-1] - guess))
        self._monitor(shot)
        return shot

    def _monitor(self, shot: Shot) -> bool:
        self._leaps += 1
        norm = self._period.equation.space.norm(shot.gap[-1])
        self._snes.setIterationNumber(self._leaps)
        self._snes.setFunctionNorm(norm)
        self._snes.monitor(self._leaps, norm)
        return bool(self._leaps >= self._most_leaps)

    def _accelerate(self, first: Shot, growth: float = 0.0) -> Orbit | str:
        """Gives the orbit that it leads to from `first`, or why there is none."""
        anderson = Anderson(self.shooting, first, self._patience, growth)
        found = self._settle(anderson)
        if self.shooting.rtol > CLOSELY and self._is_too_slow(found):
            raise TooLoose
        if isinstance(found, End):
            return self._cause(found, anderson.shot)
        stepping = Stepping.ARRIVES if self._is_reached(anderson, found) else Stepping.UNKNOWN
        return Orbit(anderson.state, anderson.shot, found, stepping)

    def _is_too_slow(self, found: Stability | End) -> bool:
        """Tells whether the slowest mode magnifies the noise of a period beyond the tolerance."""
        if isinstance(found, End):
            return found is End.DRIFT
        return found.is_neutral or self.shooting.noise > self.tolerance * found.decay

    def _settle(self, anderson: Anderson) -> Stability | End:
        """A small gap proves little until the slowest mode is known."""
        scale = self.shooting.scale
        tolerance = self.tolerance
        bias = min(MOST_BIAS, self.shooting.rounding)
        floor = self._atol / self._period.equation.space.norm(scale.values)
        goal = Goal(tolerance, tolerance, max(floor, bias))
        examined: tuple[np.ndarray, Stability] | None = None
        while (end := anderson.run(goal, self._monitor)) is End.SETTLED:
            if examined and scale.largest(anderson.shot.start - examined[0]) <= math.sqrt(NUDGE):
                return examined[1]
            with self._checking():
                found = stability(self.shooting, anderson.shot)
                if found.is_neutral and (move := anderson.cut_move) is not None:
                    if lasts(self.shooting, anderson.shot, move):
                        return End.DRIFT  # it has gone so far that the drift is lost in the noise
            examined = anderson.shot.start, found
            if found.has_family:
                anderson.keep_amounts()
            if found.is_neutral:
                goal = Goal(tolerance, 0.0, max(floor, bias), BIAS_MARGIN)
            else:
                goal = Goal(tolerance, tolerance * min(1, found.decay), floor)
        return end

    @contextmanager
    def _checking(self) -> Iterator[None]:
        before = self.shooting.periods
        yield
        self._checks += self.shooting.periods - before

    def _is_reached(self, anderson: Anderson, found: Stability) -> bool:
        """Tells whether plain periods would end at the same orbit. Leaps keep only linear invariants."""
        shooting = self.shooting
        first = anderson.first
        shot = anderson.shot
        if anderson.leapt <= SHORT_WAY:
            return True
        with self._checking():
            if found.has_family and lasts(shooting, shot, shot.start - first.start):
                return False
            if found.ringing and not draws_in(shooting, shot, found.ringing, first.gap):
                return False
        return found.attracts or found.has_family

    def _step_towards(self, orbit: Orbit, first: Shot) -> Orbit:
        """Steps plainly from `first`, which may not lead to this `orbit`. It stands if they find none."""
        shooting = self.shooting
        found = orbit.stability
        shot = first
        watch = Watch(shooting, shot, self._patience)
        try:
            for periods in range(1, PATIENCE + 1):
                shot = shooting.shoot(shot.end)
                if (end := watch(shot)) or shooting.scale.overall(shot.gap) <= SHORT_WAY**2:
                    break
                is_due = found.attracts and periods.bit_count() == 1
                if is_due and self._is_drawn_in(orbit, shot):
                    return orbit._replace(stepping=Stepping.ARRIVES)
            # Gaps that do not shrink may be those of a slow departure, unless the orbit's mode swings.
            if end is End.RESTLESS and (found.attracts or abs(cmath.phase(found.multiplier)) > NEAR):
                seen = math.log(shooting.scale.norm(shot.gap) / shooting.scale.norm(first.gap))
                is_bounded = periods * math.log(abs(found.multiplier)) > 2 * max(1, seen)
                return orbit._replace(stepping=Stepping.CYCLES if is_bounded else Stepping.RESTLESS)
            if end is End.BLOW_UP:
                return orbit
            growth = found.multiplier.real - 1
            is_slow = not found.is_neutral and 0 < growth * periods < DEPARTURE  # to have shown by now
            other = self._accelerate(shot, growth if is_slow else 0.0)
        except StepFailure:
            return orbit
        return orbit if isinstance(other, str) else other

    def _is_drawn_in(self, orbit: Orbit, shot: Shot) -> bool:
        """Tells whether stepping is heading for this orbit and no other, and has a slight enough swing."""
        scale = self.shooting.scale
        found = orbit.stability
        is_near = scale.norm(shot.end - orbit.start) * found.decay <= 2 * scale.norm(shot.gap)
        return is_near and draws_in(self.shooting, orbit.shot, found.ringing, shot.gap)

    def _cause(self, end: End, shot: Shot) -> str:
        """Raises NoPeriodicState where no orbit is worth looking for."""
        shooting = self.shooting
        if end is End.BLOW_UP:
            return f"stepping makes the state grow without bound ({shooting.periods} periods were taken)"
        is_forced = self._require_period(shot.start)
        if end is End.DRIFT:
            raise NoPeriodicState(
                f"the state drifts: each period changes it by {shooting.scale.largest(shot.gap):.1g} of its "
                "size, and no end of that is in sight"
            )
        if end is End.RESTLESS:
            raise oscillation(self._period.length, is_forced)
        return f"{self._leaps} leaps have not settled the state (-{self._snes.getOptionsPrefix()}snes_max_it)"

    def _require_period(self, start: np.ndarray) -> bool:
        """Tells whether there is any forcing. It looks near the orbit, as forcing may vanish on it."""
        forcing = Forcing(self._period, start[-1])
        scale = self.shooting.scale
        with self._checking():
            self.shooting.shoot(start, lambda number, state: forcing(number, state + NUDGE * scale.values))
        return forcing.require_period()

    def _conclude(self, orbit: Orbit, is_forced: bool) -> None:
        require_meaning(orbit, self._period.length, is_forced)
        self.orbit = orbit
        self.notices += notices(orbit, is_forced)

    def _find_any(self, guess: np.ndarray, cause: str) -> None:
        period = self._period
        shooting = self.shooting
        needed = CYCLE_BYTES * period.count * period.equation.size / period.ranks.world.size
        if not period.equation.has_matrix or needed > available_bytes(period.ranks.world):
            raise NoPeriodicState(cause)
        shooting.mean.serves = False
        cycle = Cycle(period, guess)
        reason = cycle.solve(self._snes, self.tolerance)
        cycle.visit(forcing := Forcing(period, guess))
        is_forced = forcing.require_period()
        if reason < 0:
            self._snes.setConvergedReason(reason)
            raise NoPeriodicState(
                f"Newton ended with {reason_name(Reason, reason)} on the whole period, after {cause}. Try a "
                f"start nearer to the orbit, or -{self._snes.getOptionsPrefix()}snes_monitor to see why"
            )
        start = cycle.before(0)
        shooting.scale = Scale(period, start[-1], cycle.sizes)
        try:
            with self._checking():
                found = stability(shooting, shot := shooting.shoot(start))
        except StepFailure:
            raise NoPeriodicState(cause) from None
        if found.is_neutral:  # as is an iterate that has run away to where the equations are flat
            raise NoPeriodicState(cause)
        self._conclude(Orbit(start, shot, found, Stepping.UNKNOWN), is_forced)
        self.cycle = cycle
        self.notices.append(f"this orbit is Newton's, and not where the initial state leads: {cause}")
