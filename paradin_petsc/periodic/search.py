"""Finds the orbit that stepping settles on, or else says how the one that it found differs."""

from __future__ import annotations

import math
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level_solver import reason_name
from paradin_petsc.parallel.memory import available_bytes
from paradin_petsc.periodic.anderson import PATIENCE, Anderson, End
from paradin_petsc.periodic.cyclic import Cycle, Reason, set_up_ksp
from paradin_petsc.periodic.floquet import Stability, lasts, stability
from paradin_petsc.periodic.forcing import Forcing
from paradin_petsc.periodic.period import NoPeriodicState, Period, StepFailure
from paradin_petsc.periodic.scale import Scale
from paradin_petsc.periodic.shooting import NUDGE, Shooting, Shot

PREFIX = "paradin_periodic_"
MOST_LEAPS = 1000
MOST_BIAS = 1e-10  # of the scale: rounding is not taken to change a conserved amount by more in a period
SHORT_WAY = 3e-4  # of the scale: leaps that add up to less keep any conserved amount to second order
CYCLE_BYTES = 2000  # for an unknown of a level, with its share of the matrices and factors


class Search:
    """`run` leaves the periodic `start`, or raises NoPeriodicState. Collective.

    Its SNES holds the options and the monitors. An iteration is a leap, or an update of the cyclic system.
    """

    start: np.ndarray
    stability: Stability

    def __init__(self, period: Period, prefix: str) -> None:
        self._period = period
        self.shooting = Shooting(period)
        self.notices: list[str] = []
        self.cycle: Cycle | None = None  # all levels, if the orbit is Newton's
        self.checks = 0  # the periods that only examined an orbit
        self.leaps = 0
        self._snes = snes = PETSc.SNES().create(period.ranks.world)
        snes.setOptionsPrefix(prefix + PREFIX)
        snes.setType("python")
        snes.setTolerances(rtol=1e-8, atol=0, stol=0, max_it=MOST_LEAPS)
        set_up_ksp(snes, period.count)
        rtol, self._atol, stol, self._most_leaps = snes.getTolerances()
        self.tolerance = max(rtol, stol)

    def destroy(self) -> None:
        self._snes.destroy()

    def summary(self) -> list[str]:
        periods = self.shooting.periods - self.checks
        method = ", and then by Newton on the cyclic system" if self.cycle else ""
        return [
            f"period: {self._period.count} steps; found in {periods} stepped periods{method}",
            f"largest Floquet multiplier: {abs(self.stability.multiplier):.10g}; "
            f"the checks of the orbit took {self.checks} more periods",
        ]

    def run(self, guess: np.ndarray) -> None:
        failures: list[BaseException] = []

        def solve(snes: PETSc.SNES, rhs: PETSc.Vec | None, x: PETSc.Vec) -> None:
            snes.setConvergedReason(Reason.DIVERGED_LINE_SEARCH)
            try:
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
        doubtful: tuple[Anderson, Stability] | None = None
        try:
            first = self._first_shot(guess)
            wary, plain = False, 1
            while True:
                anderson = Anderson(self.shooting, first, wary, plain)
                end, found = self._settle(anderson)
                if found and (plain == PATIENCE or not self._is_doubtful(first, anderson, found)):
                    self._conclude(anderson, found, is_reached=True)
                    return
                if found:
                    doubtful, plain = (anderson, found), PATIENCE
                elif end is not End.GROWTH:
                    break
                wary = True
            cause = self._cause(end, anderson)
        except StepFailure as failure:
            cause = str(failure)
        if doubtful:
            self._conclude(*doubtful, is_reached=False)
        else:
            self._find_any(guess, cause)

    def _first_shot(self, guess: np.ndarray) -> Shot:
        """A scheme of several levels has a whole start only after its first period."""
        forcing = Forcing(self._period, guess)
        shot = self.shooting.shoot(guess[None], forcing)
        forcing.require_period()
        self.shooting.scale = Scale(self._period, shot.end[-1], shot.sizes)
        # The guess need not meet a DAE's constraints, and is no better than its first period.
        shot = self.shooting.shoot(shot.end)
        self._monitor(shot, False)
        return shot

    def _monitor(self, shot: Shot, has_leapt: bool) -> bool:
        self.leaps += has_leapt
        if has_leapt or self.shooting.periods == 2:
            norm = self._period.equation.space.norm(shot.gap[-1])
            self._snes.setIterationNumber(self.leaps)
            self._snes.setFunctionNorm(norm)
            self._snes.monitor(self.leaps, norm)
        return bool(has_leapt and self.leaps >= self._most_leaps)

    def _settle(self, anderson: Anderson) -> tuple[End, Stability | None]:
        """A small gap proves little until the slowest mode is known."""
        scale, examined, found = self.shooting.scale, None, None
        bias = min(MOST_BIAS, scale.stiffness * self._period.count * math.ulp(1))
        goal, floor = self.tolerance, bias
        while (end := anderson.run(self.tolerance, goal, floor, self._monitor)) is End.SETTLED:
            if examined is not None and scale.largest(anderson.shot.start - examined) <= math.sqrt(NUDGE):
                return end, found
            examined = anderson.shot.start
            found = self._examine(anderson.shot)
            if found.is_neutral and anderson.was_under_way:
                return End.DRIFT, None  # it has gone so far that the drift is lost in the noise
            goal, floor = (MOST_BIAS, bias) if found.is_neutral else (self.tolerance * min(1, found.decay), 0)
        return end, None

    def _examine(self, shot: Shot) -> Stability:
        before = self.shooting.periods
        found = stability(self.shooting, shot)
        self.checks += self.shooting.periods - before
        return found

    def _is_doubtful(self, first: Shot, anderson: Anderson, found: Stability) -> bool:
        """Tells whether plain periods might have ended elsewhere. Leaps keep only linear invariants."""
        if found.attracts or anderson.leapt <= SHORT_WAY:
            return False
        return not found.has_family or lasts(self.shooting, anderson.shot, first.gap)

    def _cause(self, end: End, anderson: Anderson) -> str:
        """Raises NoPeriodicState where no orbit is worth looking for."""
        shooting, shot = self.shooting, anderson.shot
        if end is End.BLOW_UP:
            return f"stepping makes the state grow without bound ({shooting.periods} periods were taken)"
        self._require_period(shot.start)
        if end is End.DRIFT:
            raise NoPeriodicState(
                f"the state drifts: each period changes it by {shooting.scale.largest(shot.gap):.1g} of its "
                "size, and no end of that is in sight"
            )
        limit = f" and {self.leaps} iterations (-{self._snes.getOptionsPrefix()}snes_max_it)"
        return f"stepping has not settled in {shooting.periods} periods{limit if end is End.STOPPED else ''}"

    def _require_period(self, start: np.ndarray) -> bool:
        """Tells whether there is any forcing. It looks near the orbit, as forcing may vanish on it."""
        forcing, scale = Forcing(self._period, start[-1]), self.shooting.scale
        self.shooting.shoot(start, lambda number, state: forcing(number, state + NUDGE * scale.values))
        self.checks += 1
        return forcing.require_period()

    def _conclude(self, anderson: Anderson, found: Stability, is_reached: bool) -> None:
        self.start, self.stability = anderson.state, found
        self.shooting.scale.follow(anderson.shot.sizes)
        is_forced = self._require_period(self.start)
        self._judge(is_forced, is_reached and (found.has_family or anderson.leapt <= SHORT_WAY))
        if found.has_family:
            exact = is_reached and (anderson.leapt <= SHORT_WAY or not anderson.is_wary)
            self.notices.append(
                "the orbit is one of a family, as the equations conserve something: "
                + (
                    "it has the initial state's amount"
                    if exact
                    else "the amount may have been kept only roughly"
                )
            )

    def _judge(self, is_forced: bool, is_reached: bool) -> None:
        """Says what is wrong with an orbit that does not attract."""
        found, factor = self.stability, abs(self.stability.multiplier)
        if not is_forced and not (found.attracts or found.has_family or is_reached):
            raise NoPeriodicState(
                "the function does not change with time, and stepping does not settle on its point of rest: "
                f"if it oscillates, its own period is not {self._period.length:.15g}"
            )
        if not is_forced:
            self.notices.append("the function does not change with time, so its periodic state is steady")
        if factor > 1 and not found.is_neutral:
            self.notices.append(
                "the orbit is unstable: stepping would lead away from its periodic state, by a factor of "
                f"{factor:.6g} in each period"
            )
        elif found.is_neutral and not found.has_family:
            self.notices.append("the orbit does not attract: stepping near it would swing about it for ever")

    def _find_any(self, guess: np.ndarray, cause: str) -> None:
        period, shooting = self._period, self.shooting
        needed = CYCLE_BYTES * period.count * period.equation.size / period.ranks.world.size
        if not period.equation.has_matrix or needed > available_bytes(period.ranks.world):
            raise NoPeriodicState(cause)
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
        self.start, self.cycle = cycle.before(0), cycle
        shooting.scale = Scale(period, self.start[-1], cycle.sizes)
        try:
            self.stability = self._examine(shooting.shoot(self.start))
        except StepFailure:
            raise NoPeriodicState(cause) from None
        if self.stability.is_neutral:  # as is an iterate that has run away to where the equations are flat
            raise NoPeriodicState(cause)
        self._judge(is_forced, is_reached=False)
        self.notices.append(f"this orbit is Newton's, and not where the initial state leads: {cause}")
