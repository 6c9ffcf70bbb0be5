"""Hands the levels of each window to TSSolve, one step after another.

A window is solved ahead of the TS. Before each of its steps is handed over, the program must
still be where the window assumed it to be; if it is not, the rest is dropped.
"""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator import features
from paradin_petsc.integrator.client import WindowEnd, client_of
from paradin_petsc.integrator.coarse_grids import CoarseGrids
from paradin_petsc.integrator.control import LONGEST
from paradin_petsc.integrator.equation import Equation
from paradin_petsc.integrator.groups import find_ranks, require_same
from paradin_petsc.integrator.history import KEPT, History
from paradin_petsc.integrator.internals import Internals
from paradin_petsc.integrator.schemes import Scheme, Step
from paradin_petsc.integrator.stepper import Stepper
from paradin_petsc.integrator.timeline import Timeline, choose_next_size
from paradin_petsc.integrator.windows import Solved, Windows
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.faults import Faults, notice

Reason = PETSc.TS.ConvergedReason
MOST_RETRIES = 10  # of one step, each smaller, if -ts_max_snes_failures allows any
LONE_STEPS = 32  # this many windows of one level in a row are worth a notice
_STATE, _STEP_SIZE, _FUNCTION = "the state", "the time step", "its function"


class Run:
    def __init__(self, equation: Equation, settings: dict[str, Any]) -> None:
        ts = equation.ts
        self.equation, self._settings, self._client = equation, settings, client_of(ts)
        self.scheme = Scheme(settings["scheme"], settings["theta"], settings["theta_endpoint"])
        self.history, self.failure, self.stepping = History(), "", ""
        self.single_steps = self._lone_steps = 0
        self._said: set[str] = set()
        self._internals = Internals(ts)
        self._solved: Solved | None = None
        self._delivered, self._next_size, self._usual_size = 0, 0.0, 0.0
        equation.prepare()
        self.ranks = ranks = find_ranks(ts)
        require_same(ranks, "the size of the problem", [*map(float, equation.u.getSizes())])
        prefix = ts.getOptionsPrefix() or ""
        self._faults = Faults(ranks)
        self._grids = CoarseGrids(self._client.coarse_grids, prefix)
        solvers = LevelSolvers(f"{prefix}paradin_fine_", self._faults, 1e-5)
        self._stepper = Stepper(equation, solvers, settings["solver_chosen"])
        self.windows = Windows(equation, ranks, settings, self._grids, self._stepper, solvers)

    def step(self, ts: PETSc.TS) -> None:
        if self._solved is not None and (change := self._change(ts, self._solved)):
            self._solved = None
            if change != _STEP_SIZE or ts.getTimeStep() != self._next_size:
                self._fall_back(f"the program changes {change} between steps")
        if self._solved is None:
            self._solved, self._delivered = self._solve_ahead(ts), 0
        if self._solved is None:
            self._take_single_step(ts)
        else:
            self._deliver(ts, self._solved)

    def _fall_back(self, reason: str) -> None:
        if reason and not self.stepping:
            self.stepping = reason
            notice(
                self.ranks.world,
                f"{reason}, so the steps are taken one at a time, with no parallelism in time",
            )

    def _moved(self, ts: PETSc.TS) -> bool:
        history = self.history
        same = history and ts.getTime() == history.times[-1]
        return not (same and np.array_equal(ts.getSolution().array_r, history.states[-1]))

    def _on_any_rank(self, *flags: object) -> np.ndarray:
        """A program may give a callback to one group alone, and still all must decide alike."""
        agreed = np.array([bool(flag) for flag in flags], np.intc)
        self.ranks.world.Allreduce(MPI.IN_PLACE, agreed, MPI.MAX)
        return agreed

    def _function_changed(self, solved: Solved, level: int) -> bool:
        window, history, changed = solved.window, self.history, False
        step, i = window.steps[level], level - window.layout.levels.start
        with self._faults.at(f"the function failed on time group {self.ranks.group} at t =", step.time):
            now = window.level_residual(step, solved.u[i], history.states[-1], history.earlier_state)
            drift, residual, size = (
                np.abs(v).max(initial=0) for v in (now - solved.residual[i], solved.residual[i], solved.u[i])
            )
            changed = not drift <= residual + 1e-13 * step.alpha * size
        self._faults.in_group()
        return changed

    def _change(self, ts: PETSc.TS, solved: Solved) -> str:
        """What the program has changed since the window was solved, if anything."""
        level, size = self._delivered, solved.window.steps[self._delivered].size
        # Now and then look anyway: the function may read the TS's own time or state, which lag in a window.
        spot_check = level == 1 and self.windows.count.bit_count() == 1
        look = level in solved.window.layout.levels and (
            spot_check or features.may_change_between_steps(ts, self._internals)
        )
        if self.ranks.space_ranks > 1:
            look = self.ranks.space.allreduce(look, MPI.LOR)
        *changes, failed = self._on_any_rank(
            self._moved(ts),
            abs(ts.getTimeStep() - size) > 1e-12 * size,
            look and self._function_changed(solved, level),
            self._faults,
        )
        if failed:
            self._faults.agree()
        return (_STATE, _STEP_SIZE, _FUNCTION)[changes.index(1)] if any(changes) else ""

    def _restart(self, ts: PETSc.TS) -> None:
        features.refuse_unsupported(ts)
        self.failure = ""
        if self.history:
            self.equation.prepare()  # the program may have set new callbacks or matrices
        state = np.array(ts.getSolution().array_r)
        ramp = np.linspace(1, 2, len(state))
        require_same(
            self.ranks, "the state or the time", [ts.getTime(), ts.getTimeStep(), np.abs(state) @ ramp]
        )
        self.history.clear()
        if self._client.earlier is not None:
            self.history.append(*self._client.earlier)
            self._client.earlier = None
        self.history.append(ts.getTime(), state)
        self._usual_size, self._one_linear_solve = 0.0, features.takes_one_linear_solve(ts)
        self._fall_back(self.ranks.world.allreduce(features.solver_needs_single_steps(self.equation), max))
        for message in [] if self.stepping else features.only_for_single_steps(ts):
            self._notice_once(message)

    def _solve_ahead(self, ts: PETSc.TS) -> Solved | None:
        reason = features.hooks_need_single_steps(self._internals)
        moved, hooked, stepping = self._on_any_rank(
            self._moved(ts), self._internals.has("PreStep", "PostStep", "PostEvaluate"), reason
        )
        if moved and hooked and self.history and ts.getStepNumber():
            self._fall_back(f"the program changes {_STATE} between steps")
        if moved:
            self._restart(ts)
        if stepping:
            self._fall_back(reason or "the program has events or stage callbacks")
        self._timeline = Timeline(ts, self._settings["time_steps"] or self._client.time_steps)
        number, time = ts.getStepNumber(), ts.getTime()
        ts.setTimeStep(size := self._timeline.given_size(number, time) or ts.getTimeStep())
        if size <= 0:
            raise ParadinError(f"-ts_type paradin needs a positive time step, not {size:g}")
        if self.stepping:
            return None
        if self._settings["window"] == "all" and self._timeline.steps_left(number, time, size) > LONGEST:
            raise ParadinError(
                f"-ts_paradin_window all needs an end within {LONGEST:,} steps: "
                "set -ts_max_steps or -ts_max_time, or use -ts_paradin_window auto"
            )
        self._usual_size = max(self._usual_size, size)
        windows = self.windows
        newton, linear = windows.newton_iterations, windows.linear_iterations
        solved = windows.solve(
            self._timeline.sizes(number, time, size, self._usual_size), self.scheme, self.history
        )
        self._internals.add("SNESIterations", windows.newton_iterations - newton)
        self._internals.add("KSPIterations", windows.linear_iterations - linear)
        if solved and self._one_linear_solve and self._is_nonlinear(solved):
            # One linear solve a step is then a scheme of its own, which a converged window does not match.
            self._fall_back("the SNES is ksponly on a nonlinear equation (try -snes_type newtonls)")
            return None
        self._lone_steps = 0 if solved and solved.outcome.solved > 1 else self._lone_steps + 1
        if self._lone_steps == LONE_STEPS and self.ranks.groups > 1 and self._settings["window"] != 1:
            cause = (
                "Newton fails on longer windows"
                if windows.control.size <= 2 and windows.failures
                else "-ts_max_steps or -ts_max_time allows only one step at a time"
            )
            self._notice_once(f"{LONE_STEPS} steps in a row had no parallelism in time: {cause}")
        return solved

    def _is_nonlinear(self, solved: Solved) -> bool:
        end, bends = solved.state(solved.outcome.solved - 1), False
        with self._faults.at(f"the function failed on time group {self.ranks.group}"):
            bends = features.is_nonlinear(solved.window, end)
        self._faults.in_group()
        self._faults.agree()
        return bool(self._on_any_rank(bends)[0])

    def _notice_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            notice(self.ranks.world, message)

    def _deliver(self, ts: PETSc.TS, solved: Solved) -> None:
        steps, count, observer = solved.window.steps, solved.outcome.solved, self._client.observer
        first_number = ts.getStepNumber() - self._delivered + 1
        watched = (
            self._internals.has("Monitor", "PreStep", "PostStep", "PostEvaluate") or self._timeline.stops
        )
        if observer is not None and not watched:
            # Nobody else looks at the steps in between, so they need not travel.
            for level in range(max(self._delivered, count - KEPT), count - 1):
                self.history.append(steps[level].end, solved.state(level))
            self._delivered = count - 1
            ts.setStepNumber(first_number + count - 2)
            ts.setTime(steps[count - 1].start)
        self._advance(ts, steps[self._delivered], solved.state(self._delivered))
        self._delivered += 1
        if self._delivered == count:
            self._solved = None
            mine, outcome = solved.window.layout.levels, solved.outcome
            owned = [
                (first_number + n, steps[n].end, u) for n, u in zip(mine, solved.u, strict=True) if n < count
            ]
            self._tell_observer(
                ts, owned, count, (outcome.iterations, outcome.linear_iterations), outcome.norms
            )

    def _advance(self, ts: PETSc.TS, step: Step, state: np.ndarray) -> None:
        ts.getSolution().array_w[:] = state
        ts.setTimeStep(step.size)
        following = choose_next_size(ts, step.size)
        time = ts.getTime() + step.size
        self._next_size = self._timeline.given_size(ts.getStepNumber() + 1, time) or following
        ts.setTime(time)
        ts.setTimeStep(self._next_size)
        self.history.append(time, state)

    def _try_single_step(self, ts: PETSc.TS, step: Step) -> np.ndarray | None:
        """Every group takes the step, so that the program's callbacks see it everywhere."""
        state, accepted = None, ctypes.c_int(0)
        with self._faults.at(f"the step failed on time group {self.ranks.group} at t =", step.time):
            capi.call("TSPreStage", ts, step.time)
            state = self._stepper.solve(step, self.history.states[-1], self.history.earlier_state)
            stage = self.equation.u
            capi.call("TSPostStage", ts, step.time, capi.Int(0), ctypes.byref(ctypes.c_void_p(stage.handle)))
            capi.call(
                "TSAdaptCheckStage",
                capi.pointer("TSGetAdapt", ts),
                ts,
                step.time,
                stage,
                ctypes.byref(accepted),
            )
        self._faults.in_group()
        self._faults.agree()
        verdicts = self.ranks.time.allgather(self._stepper.failure if state is None else "")
        if any(verdicts) and not all(verdicts):
            group = next(index for index, verdict in enumerate(verdicts) if verdict)
            raise ParadinError(f"on time group {group} alone, {verdicts[group]}")
        self._internals.add("SNESIterations", self._stepper.newton_iterations)
        self._internals.add("KSPIterations", self._stepper.linear_iterations)
        return state if accepted.value else None

    def _take_single_step(self, ts: PETSc.TS) -> None:
        for _ in range(MOST_RETRIES + 1):
            step = self.scheme.step(ts.getTime(), ts.getTimeStep(), self.history.last_step)
            if (state := self._try_single_step(ts, step)) is not None:
                self.ranks.time.Bcast(state)
                self._advance(ts, step, state)
                self.single_steps += 1
                owned = [(ts.getStepNumber() + 1, step.end, state)] if self.ranks.group == 0 else []
                iterations = (self._stepper.newton_iterations, self._stepper.linear_iterations)
                self._tell_observer(ts, owned, 1, iterations, (self.equation.snes.getFunctionNorm(),))
                return
            self._internals.add("StepRejections", 1)
            if ts.getConvergedReason():
                break
        ts.setConvergedReason(ts.getConvergedReason() or Reason.DIVERGED_STEP_REJECTED)
        self.failure = (
            self._stepper.failure or f"the step from t = {ts.getTime():.10g} was rejected too often"
        )
        if self._client.observer is None:
            notice(self.ranks.world, self.failure)

    def _tell_observer(
        self,
        ts: PETSc.TS,
        owned: list[tuple[int, float, np.ndarray]],
        levels: int,
        iterations: tuple[int, int],
        norms: tuple[float, ...],
    ) -> None:
        observer, history, stop = self._client.observer, self.history, False
        if observer is None:
            return
        with self._faults.at(""):
            for level in owned:
                observer.level(*level)
        self._faults.agree()
        last, earlier = ((history.times[i], history.states[i]) for i in (-1, -2))
        with self._faults.at(""):
            stop = bool(
                observer.window(
                    WindowEnd(ts.getStepNumber() + 1, *last, *earlier, levels, *iterations, norms)
                )
            )
        self._faults.agree()
        if self._on_any_rank(stop)[0]:
            ts.setConvergedReason(Reason.CONVERGED_USER)

    def roll_back(self, ts: PETSc.TS) -> None:
        self._solved = None
        self.history.pop()
        ts.getSolution().array_w[:] = self.history.states[-1]

    def interpolate(self, time: float) -> np.ndarray:
        differences = self.history.differences(3 if self.scheme.name == "bdf2" else 2)
        return np.asarray(self.history.weights(time)[: len(differences)] @ differences)

    def destroy(self) -> None:
        self.windows.destroy()
        self._stepper.destroy()
        self._grids.destroy()
        self.ranks.destroy()
