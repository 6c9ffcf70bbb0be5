"""-ts_paradin_period: finds the periodic state, and then has the driver give out that one period."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.client import client_of
from paradin_petsc.integrator.options import TSOptions
from paradin_petsc.integrator.period_map import MOST_STEPS, Driven, PeriodMap, limits_kept, place
from paradin_petsc.integrator.program import schedule_of
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.parallel.faults import Breakdown, notice
from paradin_petsc.parallel.options import option_as
from paradin_petsc.periodic.period import NoPeriodicState, Period
from paradin_petsc.periodic.search import Search
from paradin_petsc.plugin.accessors import accessors
from paradin_petsc.plugin.names import TS_BDF

CLOSED = 1e-4  # of the scale: steps that end further from an orbit are not on it, however loosely solved
ON_THE_GRID = 1e-6  # of a step
MOST_DEPARTURE = 10.0  # steps are put back on an unstable orbit when their error may have grown this much
_ONCE_A_SOLVE = ("ts_view", "ts_view_pre", "ts_view_solution", "ts_convergence_estimate")


def take_over_solves(ts: PETSc.TS, options: TSOptions) -> None:
    """Has TSSolve leave its work to `Periodic.serve` if there is a period, and else not."""
    if options.period and ts.getType() == TS_BDF:
        dash = f"-{ts.getOptionsPrefix() or ''}"
        raise ParadinError(
            f"{dash}ts_paradin_period needs equal steps: use {dash}ts_type paradin, not {TS_BDF}"
        )
    accessors().divert_solves(ts, bool(options.period))


def find_periodic_state(ts: PETSc.TS, period: float) -> None:
    """Does now what TSSolve would begin with under -ts_paradin_period, or raises NoPeriodicState."""
    context: Any = context_of(ts)
    context.options = replace(context.options, period=period)
    client_of(ts).only_searches = True
    ts.setUp()
    context.step(ts)


class Delivery:
    """Has the driver step through the period that a search has found, and checks that it comes round."""

    def __init__(self, ts: PETSc.TS, driver: Driven, period: Period, search: Search) -> None:
        assert search.orbit
        self._start = search.orbit.start
        self._driver = driver
        self._period = period
        self._search = search
        self._first = ts.getStepNumber()
        self._end = ts.getMaxTime()
        self._is_regular = True  # no event has changed the steps
        self._is_disturbed = False  # the program has changed the state or the function
        self._function = self._sample()
        self._stride = period.count
        if search.cycle and (factor := abs(search.orbit.stability.multiplier)) > MOST_DEPARTURE:
            self._stride = max(1, int(period.count * math.log(MOST_DEPARTURE, factor)))
        self.is_new = True

    def goes_on(self, ts: PETSc.TS) -> bool:
        return self.is_new or ts.getTime() < self._end

    def _sample(self) -> np.ndarray:
        period = self._period
        state = self._start[-1]
        rate = self._search.shooting.scale.values / period.length
        samples = [
            period.function(period.time + share * period.length, state, rate) for share in (0.1, 0.4, 0.7)
        ]
        period.faults.agree()
        return np.array(samples)

    def _watch_program(self, ts: PETSc.TS) -> None:
        """Other steps end elsewhere, so the gap at the end cannot tell whether an event has only watched."""
        history = self._driver.stepper.history
        moved = ts.getTime() == history.times[-1] and not capi.holds(ts.getSolution(), history.states[-1])
        altered = not self._is_regular and not np.allclose(self._sample(), self._function, 1e-9, 0, True)
        self._is_disturbed |= self._period.ranks.on_any_rank(moved or altered)[0]

    def step(self, ts: PETSc.TS) -> str:
        """Says why the period is not the orbit's, once that shows."""
        period = self._period
        search = self._search
        if not self.is_new:
            self._watch_program(ts)
        self.is_new = False
        most = ts.getMaxSteps()
        taken = ts.getStepNumber() - self._first
        if self._stride < period.count:
            ts.setMaxSteps(self._first + (taken // self._stride + 1) * self._stride)
        self._driver.step(ts)
        ts.setMaxSteps(most)
        steps = (ts.getTime() - period.time) / period.step_size
        number = round(steps)
        is_on_grid = abs(steps - number) <= ON_THE_GRID
        self._is_regular &= is_on_grid
        if ts.getConvergedReason() < 0 or not is_on_grid or (number % self._stride and number < period.count):
            return ""
        known = search.cycle.before(number) if search.cycle else self._start
        gap = search.shooting.scale.largest(capi.values_of(ts.getSolution()) - known[-1])
        if gap > max(CLOSED, search.tolerance):
            if self._is_regular or self._is_disturbed:
                return (
                    f"the period misses its periodic state by {gap:.1g} of its size, as the program's "
                    "callbacks or events change the state or the function: put all forcing in the function"
                )
            self._driver.program.say(f"events have changed the steps, so the period closes only to {gap:.1g}")
        elif number < period.count:
            place(ts, self._driver.program, ts.getTime(), period.step_size, known)
        return ""


class Periodic:
    """Stands between PETSc and the driver of a TS that has a period."""

    def __init__(self, driver: Driven, options: TSOptions) -> None:
        self.options = options
        self._driver = driver
        self._program = driver.program
        self._size = 0.0
        self._delivery: Delivery | None = None
        self._failure = ""  # of the search, which the first step tells
        self._spent = 0, 0  # the search's Newton and linear iterations, which the first step counts
        self.search: Search | None = None  # the last

    def serve(self, ts: PETSc.TS) -> None:
        """Answers a call of the type's step, which may stand for a whole TSSolve."""
        client = self._program.client
        if accessors().take_solve_call():
            self._solve(ts)
        elif client.only_searches:
            client.only_searches = False
            self._begin(ts)
            if self._failure:
                raise NoPeriodicState(self._failure)
        else:
            if not (self._failure or (self._delivery and self._delivery.goes_on(ts))) and self._has_moved(ts):
                self._program.say(
                    "the periodic state is found within the first TSStep, so what sees the state before that "
                    f"sees the guess{'' if accessors().complete else '; a C compiler would mend that'}"
                )
                self._begin(ts)
            self._step(ts)

    def _has_moved(self, ts: PETSc.TS) -> bool:
        return self._driver.follow_program(ts).moved or not self._delivery

    def _solve(self, ts: PETSc.TS) -> None:
        """Runs TSSolve's own loop over the period, and leaves the program's limits as they were."""
        with ExitStack() as stack:
            stack.enter_context(limits_kept(ts))
            self._begin(ts)
            for name in _ONCE_A_SOLVE:
                stack.enter_context(option_as(f"{ts.getOptionsPrefix() or ''}{name}", None))
            capi.call("TSSolve", ts, None)  # whose first step tells a failure, as any solve's would

    def _step(self, ts: PETSc.TS) -> None:
        accessors().count(ts, *self._spent)
        failure = self._failure
        self._failure = ""
        self._spent = (0, 0)
        if not failure and self._delivery and self._delivery.goes_on(ts):
            failure = self._delivery.step(ts)
        elif not failure:
            self._driver.step(ts)
        if failure:
            ts.setConvergedReason(PETSc.TS.ConvergedReason.DIVERGED_NONLINEAR_SOLVE)
            self._driver.failure = failure
            self._delivery = None
            if self._program.client.observer is None:
                notice(self._program.ranks.world, failure)

    def _begin(self, ts: PETSc.TS) -> None:
        """Puts the periodic state in the TS, or else notes the failure for the first step."""
        program = self._program
        scheme = self.options.fixed_scheme
        time = ts.getTime()
        number = ts.getStepNumber()
        start = capi.values_of(ts.getSolution())[None]
        count = self._fit_steps(ts)
        tally = replace(self._driver.stepper.tally)
        formula = scheme.formula((self._size,) * scheme.depth)
        advance = PeriodMap(ts, self._driver, count, scheme.depth)
        period = Period(
            program.equation,
            program.faults,
            ts.getOptionsPrefix() or "",
            time,
            self._size,
            count,
            formula,
            advance,
            advance.may_factor,
        )
        self.search = search = Search(period)
        self._delivery = None
        self._failure = ""
        try:
            search.run(start[-1])
        except (NoPeriodicState, Breakdown) as failure:
            self._failure = f"no periodic state was found: {failure}"
        finally:
            search.destroy()
            advance.release()
            ts.setStepNumber(number)
            place(ts, program, time, self._size, search.orbit.start if search.orbit else start)
        now = self._driver.stepper.tally
        self._spent = (
            now.newton_iterations - tally.newton_iterations,
            now.linear_iterations - tally.linear_iterations,
        )
        if not self._failure:
            self._delivery = Delivery(ts, self._driver, period, search)
            for message in search.notices:
                program.say(message)

    def _fit_steps(self, ts: PETSc.TS) -> int:
        """Sets the TS for one period, and gives the number of its steps."""
        name = f"-{ts.getOptionsPrefix() or ''}ts_paradin_period"
        time = ts.getTime()
        size = ts.getTimeStep()
        period = self.options.period or 0.0
        sensitive = capi.pointer("TSForwardGetSensitivities", ts, None) or ts.getCostGradients()[0]
        if sensitive or capi.pointer("TSGetTrajectory", ts) or capi.pointer("TSGetQuadratureTS", ts, None):
            raise ParadinError(
                f"{name} cannot go with a trajectory, an adjoint, sensitivities or a cost integral: they "
                "would leave out that the periodic state depends on the parameters"
            )
        if self.options.time_steps or self._program.client.time_steps:
            raise ParadinError(f"{name} needs equal steps: drop the list of time steps, and set -ts_dt")
        if time + size >= ts.getMaxTime():  # TSSolve may have cut the step for an end that does not count
            size = self._size or size
        if not size > 0:
            raise ParadinError(f"{name} needs a positive time step, not {size:g}")
        count = max(self.options.fixed_scheme.depth + 1, math.ceil(min(period / size, 1e18) - ON_THE_GRID))
        if count > np.iinfo(np.int32).max - ts.getStepNumber():
            raise ParadinError(
                f"a period has {count:,} steps, too many to count or to fit in memory: raise -ts_dt"
            )
        self._size = period / count
        self._check_output_times(ts, name, count)
        if not math.isclose(self._size, size, rel_tol=ON_THE_GRID):
            self._program.say(
                f"{count} steps of {self._size:.6g}, in the place of {size:g}, make up the period"
            )
        ts.setTimeStep(self._size)
        end = time + period
        ts.setMaxTime(math.nextafter(end, 0) if end in (-1, -2) else end)  # newer PETSc reads these as codes
        ts.setMaxSteps(MOST_STEPS)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        return count

    def _check_output_times(self, ts: PETSc.TS, name: str, count: int) -> None:
        stops = np.array(schedule_of(ts)[3])
        steps = (stops - ts.getTime()) / self._size
        if len(missed := stops[(steps > 0) & (steps < count) & (abs(steps - steps.round()) > ON_THE_GRID)]):
            raise ParadinError(
                f"{name} takes equal steps of {self._size:.15g}, which miss the output time {missed[0]:.15g}"
            )
        if len(late := stops[steps > count + ON_THE_GRID]):
            self._program.say(
                f"{name} ends after one period, so the output times from {late[0]:.15g} on get no state: "
                "move them into that period"
            )

    def view(self, viewer: PETSc.Viewer) -> None:
        for line in self.search.summary() if self.search else ["no period has been found"]:
            viewer.printfASCII(f"  {line}\n")
