"""The stepper of -ts_paradin_period: it finds the periodic state, and then gives out that one period."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.client import client_of
from paradin_petsc.integrator.controller import level_bytes
from paradin_petsc.integrator.fixed import FixedStepper
from paradin_petsc.integrator.options import TSOptions
from paradin_petsc.integrator.program import Changes, Program, schedule_of
from paradin_petsc.integrator.settling import NoPeriodicState, Search, StepFailure
from paradin_petsc.integrator.stepper import Attempt, Stepper
from paradin_petsc.levels.jacobians import OwnJacobians
from paradin_petsc.levels.tolerances import SolverTolerance
from paradin_petsc.newton.leaps import PREFIX, Leaps
from paradin_petsc.newton.orbit import Orbit
from paradin_petsc.newton.rules import Plan, Record
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.parallel.faults import Breakdown
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.parallel.memory import available_bytes
from paradin_petsc.parallel.options import option_as, option_text
from paradin_petsc.plugin.accessors import accessors
from paradin_petsc.plugin.names import TS_BDF
from paradin_petsc.schemes.formulas import Step
from paradin_petsc.schemes.history import History
from paradin_petsc.schemes.timeline import Timeline

CLOSED = 1e-4  # of the scale: steps that end further from an orbit are not on it, however loosely solved
ON_THE_GRID = 1e-6  # of a step
_ONCE_A_SOLVE = ("ts_view", "ts_view_pre", "ts_view_solution", "ts_convergence_estimate")


def fixed_stepper(options: TSOptions) -> type[Stepper]:
    return PeriodicStepper if options.period else FixedStepper


def take_over_solves(ts: PETSc.TS, options: TSOptions) -> None:
    """Has TSSolve leave its work to `PeriodicStepper.serve` if there is a period, and else not."""
    if options.period and ts.getType() == TS_BDF:
        dash = f"-{ts.getOptionsPrefix() or ''}"
        raise ParadinError(
            f"{dash}ts_paradin_period needs equal steps: use {dash}ts_type paradin, not {TS_BDF}"
        )
    accessors().divert_solves(ts, bool(options.period))


def find_periodic_state(ts: PETSc.TS, period: float) -> None:
    """Does now what TSSolve would begin with under -ts_paradin_period, or raises NoPeriodicState."""
    context: Any = context_of(ts)
    context.options, client_of(ts).only_searches = replace(context.options, period=period), True
    ts.setUp()
    context.step(ts)


class PeriodicStepper(FixedStepper):
    """Its search takes steps that the program does not see. The period that it finds is then its window."""

    def __init__(self, ts: PETSc.TS, program: Program, options: TSOptions) -> None:
        super().__init__(ts, program, options)
        self._orbit: Orbit | None = None
        self._size = 0.0
        self._last_time = -math.inf  # of the period, while it is given out
        self._is_new, self._spent, self._failure, self._summary = False, (0, 0), "", ""

    def serve(self, ts: PETSc.TS, step: Callable[..., None], follow: Callable[..., Changes]) -> None:
        client = self.program.client
        if accessors().take_solve_call():
            self._solve(ts, follow)
        elif client.only_searches:
            client.only_searches = False
            self._begin(ts, follow)
            if self._failure:
                raise NoPeriodicState(self._failure)
        else:
            if not (self._is_new or ts.getTime() < self._last_time) and follow(ts).moved:
                self.program.say(
                    "the periodic state is found within the first TSStep, so what sees the state before that "
                    f"sees the guess{'' if accessors().complete else '; a C compiler would mend that'}"
                )
                self._begin(ts, follow)
            step(ts)

    def _solve(self, ts: PETSc.TS, follow: Callable[..., Changes]) -> None:
        """Runs TSSolve's own loop over the period, and leaves the program's limits as they were."""
        with ExitStack() as stack:
            stack.callback(ts.setMaxTime, ts.getMaxTime())
            stack.callback(ts.setMaxSteps, ts.getMaxSteps())
            stack.callback(ts.setExactFinalTime, capi.get("TSGetExactFinalTime", ctypes.c_int, ts))
            self._begin(ts, follow)
            for name in _ONCE_A_SOLVE:
                stack.enter_context(option_as(f"{ts.getOptionsPrefix() or ''}{name}", None))
            # A failure goes through TSStep, which knows whether the program wants an error for it.
            capi.call(*("TSStep", ts) if self._failure else ("TSSolve", ts, None))

    def _begin(self, ts: PETSc.TS, follow: Callable[..., Changes]) -> None:
        """Puts the periodic state in the TS, or else notes the failure for the first step."""
        time, number, guess = ts.getTime(), ts.getStepNumber(), capi.values_of(ts.getSolution())
        count, tally = self._fit_steps(ts), self.tally
        follow(ts)
        self._drop_orbit()
        self._orbit = orbit = self._make_orbit(ts, count)
        counted, self._failure = (tally.newton_iterations, tally.linear_iterations), ""
        self._last_time, self._timeline = -math.inf, Timeline(math.inf, number + count, False)
        try:
            self._search(ts, orbit, guess)
        except (NoPeriodicState, Breakdown) as failure:
            self._failure = f"no periodic state was found: {failure}"
            orbit.fill(guess)
        finally:
            self._go_to(ts, number, time, guess[None])
        self._spent = tally.newton_iterations - counted[0], tally.linear_iterations - counted[1]
        tally.newton_iterations, tally.linear_iterations = counted
        if not self._failure:
            self._go_to(ts, number, time, orbit.start)
            self._window, self._next, self._delivered = orbit, 0, False
        self._last_time, self._is_new = ts.getMaxTime(), True
        self._timeline = Timeline(*schedule_of(ts))
        self.program.note(ts)

    def _fit_steps(self, ts: PETSc.TS) -> int:
        """Sets the TS for one period, and gives the number of its steps."""
        name, time, size = f"-{ts.getOptionsPrefix() or ''}ts_paradin_period", ts.getTime(), ts.getTimeStep()
        period = self.options.period or 0.0
        sensitive = capi.pointer("TSForwardGetSensitivities", ts, None) or ts.getCostGradients()[0]
        if sensitive or capi.pointer("TSGetTrajectory", ts) or capi.pointer("TSGetQuadratureTS", ts, None):
            raise ParadinError(
                f"{name} cannot go with a trajectory, an adjoint, sensitivities or a cost integral: they "
                "would leave out that the periodic state depends on the parameters"
            )
        if self._given:
            raise ParadinError(f"{name} needs equal steps: drop the list of time steps, and set -ts_dt")
        if time + size >= ts.getMaxTime():  # TSSolve may have cut the step for an end that does not count
            size = self._size or size
        if not size > 0:
            raise ParadinError(f"{name} needs a positive time step, not {size:g}")
        count = max(self._depth + 1, math.ceil(min(period / size, 1e18) - ON_THE_GRID))
        self._size = period / count
        for stop in schedule_of(ts)[3]:
            steps = (stop - time) / self._size
            if 0 < steps < count and abs(steps - round(steps)) > ON_THE_GRID:
                raise ParadinError(
                    f"{name} takes equal steps of {self._size:.15g}, which miss the output time {stop:.15g}"
                )
        if not math.isclose(self._size, size, rel_tol=ON_THE_GRID):
            self.program.say(
                f"{count} steps of {self._size:.6g}, in the place of {size:g}, make up the period"
            )
        ts.setTimeStep(self._size)
        ts.setMaxTime(time + period)
        ts.setMaxSteps(np.iinfo(PETSc.IntType).max)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        return count

    def _make_orbit(self, ts: PETSc.TS, count: int) -> Orbit:
        ranks, x, time = self.program.ranks, self.program.equation.x, ts.getTime()
        bounds = np.array(x.getOwnershipRanges(), np.int64)
        stride = count if self.solver.choices.programs_solver else 1
        fit = int(available_bytes(ranks.world) / level_bytes(np.diff(bounds).max(), x.getSize(), stride))
        if count > fit * ranks.groups:
            raise ParadinError(
                f"a period has {count:,} steps, and only {fit * ranks.groups:,} fit in memory: use a larger "
                "-ts_dt, or more nodes"
            )
        tolerance = SolverTolerance()
        tolerance.set(1e-8, 0.0, 0.0)  # an absolute one would stop the program's KSP on a small update
        parts = self._depth, tolerance, self.solver.jacobians, self.solver._fallback
        orbit, steps = Orbit(Layout.balanced(ranks, count, bounds), *parts), []
        for _ in range(count):
            steps.append(Step(time, self._size, self._scheme.formula((self._size,) * self._depth)))
            time = steps[-1].end  # as stepping rounds it
        plan = Plan(count, "constant", False, "", None, 0, 1, True, 0.0, 0, False, True)
        orbit.begin(plan, steps, self.history)
        orbit.record = Record(plan, count, 0, 0, (), 1, False, False, False)
        return orbit

    def _search(self, ts: PETSc.TS, orbit: Orbit, guess: np.ndarray) -> None:
        prefix, equation = (ts.getOptionsPrefix() or "") + PREFIX, self.program.equation

        def make_leaps() -> Leaps:
            windows = self.solver.jacobians
            needs_own = option_text(f"{prefix}pc_type") is not None and equation.has_matrix
            orbit.jacobians = (OwnJacobians if needs_own else type(windows))(equation, windows.solvers, 1e-9)
            made.callback(orbit.jacobians.destroy)
            made.callback((leaps := Leaps(orbit, prefix)).destroy)
            made.callback(count, leaps)
            return leaps

        def count(leaps: Leaps) -> None:
            self.tally.newton_iterations += leaps.iterations
            self.tally.linear_iterations += leaps.linear_iterations
            newton = f", {leaps.iterations} Newton and {leaps.linear_iterations} GMRES iterations"
            self._summary = f"period: {len(orbit.steps)} steps; found in {search.periods} stepped periods" + (
                f"{newton} with {leaps.pc_type}" if leaps.iterations else ""
            )

        period = partial(self._step_period, ts, ts.getStepNumber(), orbit)
        # Single steps may call on the program in ways that Newton's period does not.
        search = Search(orbit, period, make_leaps, CLOSED**2 if self._single_steps_because else CLOSED)
        with ExitStack() as made:
            search.run(guess)
        orbit.start_over()  # its levels have lost their Jacobians
        for message in search.notices:
            self.program.say(message)

    def _go_to(self, ts: PETSc.TS, number: int, time: float, states: np.ndarray) -> None:
        self._drop_window()
        self.history = History(self._kept, [time - n * self._size for n in range(len(states))][::-1], states)
        capi.assign(ts.getSolution(), states[-1])
        ts.setStepNumber(number)
        ts.setTime(time)
        ts.setTimeStep(self._size)

    def _step_period(
        self, ts: PETSc.TS, number: int, orbit: Orbit, states: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        self._go_to(ts, number, orbit.steps[0].start, states)
        for n in range(orbit.layout.count):
            if (attempt := super().attempt(ts, False)).history is None:
                raise StepFailure(f"stepping failed: {attempt.failure or attempt.limit}")
            self.accept(ts, attempt)
            capi.assign(ts.getSolution(), self.history.states[-1])
            ts.setStepNumber(number + n + 1)
            if n in orbit.layout.levels:
                levels[n - orbit.layout.levels.start] = self.history.states[-1]
        return np.array(self.history.states)

    def follow(self, ts: PETSc.TS, changes: Changes) -> None:
        # TSSolve asks for a restart at step 0, but the levels before that one are known.
        super().follow(ts, changes._replace(restarted=False) if self._is_new else changes)

    def attempt(self, ts: PETSc.TS, may_skip: bool) -> Attempt:
        if self._is_new:
            self.tally.newton_iterations += self._spent[0]
            self.tally.linear_iterations += self._spent[1]
        failure, self._failure, self._is_new = self._failure, "", False
        if not failure:
            attempt, orbit = super().attempt(ts, may_skip), self._orbit
            if not (orbit and attempt.history and attempt.history.times[-1] == self._last_time):
                return attempt
            if (gap := orbit.size(attempt.history.states[-1] - orbit.ending(orbit.u)[-1])) <= CLOSED:
                return attempt
            failure = (
                f"the period misses its periodic state by {gap:.1g} of its size, as the program's callbacks "
                "or events change the state or the function: put all forcing in the function"
            )
        ts.setConvergedReason(PETSc.TS.ConvergedReason.DIVERGED_NONLINEAR_SOLVE)
        self._last_time = -math.inf
        return Attempt(ts.getTimeStep(), 0, self.history, limit=failure)

    def _end(self, ts: PETSc.TS, step: Step) -> float:
        end = super()._end(ts, step)
        return self._last_time if abs(end - self._last_time) < ON_THE_GRID * self._size else end

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  {self._summary or 'no period has been found'}\n")
        super().view(viewer)

    def _drop_orbit(self) -> None:
        self._drop_window()
        if self._orbit:
            self._orbit.destroy()
        self._orbit = None

    def destroy(self) -> None:
        self._drop_orbit()
        super().destroy()
