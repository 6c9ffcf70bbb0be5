"""Hands the levels of each window to TSSolve, one step after another.

A window is solved ahead of the TS. Before each of its steps is handed over, the program must still be where
the window assumed it to be, and the step must pass the program's checks. If not, the rest is dropped.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator import probes, stages, support
from paradin_petsc.integrator.ahead import Ahead, Tally
from paradin_petsc.integrator.client import Memory, client_of
from paradin_petsc.integrator.controller import LONGEST
from paradin_petsc.integrator.groups import find_ranks, require_same
from paradin_petsc.integrator.pace import Pace
from paradin_petsc.integrator.reporting import Reporter
from paradin_petsc.integrator.settings import Settings
from paradin_petsc.integrator.variable_bdf import AdaptivePace, VariableOrderPace, is_adaptive
from paradin_petsc.integrator.watch import Changes, Watch, on_any_rank
from paradin_petsc.levels.equation import Equation
from paradin_petsc.levels.space import Space
from paradin_petsc.newton.window import Window
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.faults import notice
from paradin_petsc.parallel.memory import available_bytes
from paradin_petsc.parallel.options import misspelt_options
from paradin_petsc.plugin.accessors import accessors
from paradin_petsc.schemes.formulas import Step
from paradin_petsc.schemes.history import History

Reason = PETSc.TS.ConvergedReason
_READS_TS = "the program's function reads the TS's own time or state"
LONE_STEPS = 32  # this many single steps in a row are worth a notice


class Run:
    """`stepping` says why all steps are single ones, if they are."""

    def __init__(self, ts: PETSc.TS, settings: Settings) -> None:
        self.settings, self.client = settings, client_of(ts)
        support.refuse_unsupported(ts, settings.variable)
        self.ranks = find_ranks(ts)
        self.equation = Equation(ts, Space(self.ranks.space))
        self.failure = self.stepping = ""
        self._said: set[str] = set()
        self._window: Window | None = None
        self._reporter: Reporter | None = None
        self._delivered = self._lone_steps = self._undisturbed = 0
        self._norms: tuple[float, ...] = ()
        self._was_touched = self._one_linear_solve = False
        self._handed = False  # whether the TS has got a step from the window

    def start(self, ts: PETSc.TS, keep_solver: bool) -> None:
        """Apart from __init__, as PETSc may call back for `equation` in the middle of it."""
        equation, ranks, settings = self.equation, self.ranks, self.settings
        memory, prefix = available_bytes(ranks.world), ts.getOptionsPrefix() or ""
        equation.prepare(dense_fits=64 * equation.size**2 < memory)
        require_same(ranks, "the size of the problem", [*map(float, equation.x.getSizes())])
        adaptive = settings.variable and is_adaptive(ts)
        kind = AdaptivePace if adaptive else VariableOrderPace if settings.variable else Pace
        self.pace: Pace = kind(ts, ranks, equation, settings, settings.time_steps or self.client.time_steps)
        self.ahead = Ahead(
            equation, ranks, settings, self.client, self.pace.tolerance, adaptive, keep_solver, memory
        )
        self.tally, self._faults = self.ahead.tally, self.ahead.faults
        self._watch = Watch(ranks, self._faults, equation)
        self.history = self._history_before = History(self.pace.kept_levels)
        has_grids = self.client.coarse_grids is not None
        idle = settings.idle_options(prefix, adaptive, has_grids, self.ahead.choices.for_levels)
        for message in (*misspelt_options(prefix), *idle):
            self._say(message)

    def step(self, ts: PETSc.TS) -> None:
        counted = self.tally.newton_iterations, self.tally.linear_iterations
        changes = self._follow_program(ts)
        if (crossed := self.pace.cross_sliver(ts, self.history)) is not None:
            self._history_before, self.history = self.history, crossed
        else:
            self._take_step(ts, changes)
        if self.pace.remark:
            self._say(self.pace.remark)
        accessors().count(
            ts, self.tally.newton_iterations - counted[0], self.tally.linear_iterations - counted[1]
        )
        self._watch.note(ts)

    def _take_step(self, ts: PETSc.TS, changes: Changes) -> None:
        """A jump of the state is looked for once: where a start is rejected, or else before giving up."""
        size, rejections, looked = ts.getTimeStep(), 0, False
        while not self._try_step(ts, changes, rejections):
            self._drop_window()
            capi.assign(ts.getSolution(), self.history.states[-1])
            accessors().count(ts, rejections=1)
            if ts.getConvergedReason():
                return self._fail(ts)
            self.pace.examine(ts, self.history, size, rejections, self._faults)
            spent = self.pace.hopeless or 0 <= accessors().most_rejections(ts) <= rejections
            rejections += 1
            if not looked and (spent or len(self.history) == 1):
                looked = True
                if (jumped := self.pace.after_jump(ts, self.history, size, self._faults)) is not None:
                    self.history, rejections, spent = jumped, 0, False
            if spent:
                return self._fail(ts)

    @property
    def tally_so_far(self) -> Tally:
        """With the window that is being handed over."""
        if self._window is None:
            return self.tally
        longest = max(self.tally.longest, self._window.record.solved)
        return replace(self.tally, windows=self.tally.windows + 1, longest=longest)

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            notice(self.ranks.world, message)

    def _fall_back(self, reason: str) -> None:
        if reason and not self.stepping:
            self.stepping = reason
            self._drop_window()
            self._say(f"{reason}, so the steps are taken one at a time, with no parallelism in time")

    def _follow_program(self, ts: PETSc.TS) -> Changes:
        window, number, coming = self._window, self._delivered, None
        if window is not None and number in window.layout.levels:
            coming = window.levels[number - window.layout.levels.start]
        # Now and then look anyway: the function may read the TS's own time or state, which lag in a window.
        spot_check = number == 1 and (self.tally.windows + 1).bit_count() == 1
        changes = self._watch.changes(ts, self.history, coming, spot_check)
        restarted = changes.restarted and self.ahead.workspace.depth > 1 and not changes.moved
        if restarted and changes.touched and self._was_touched:
            restarted = False
            if not isinstance(self.pace, AdaptivePace):
                self._say(
                    "the post-step callback opens the solution for writing and leaves it as it is, which "
                    "hides any TSRestartStep: open it read-only"
                )
        self._was_touched = changes.restarted and changes.touched
        if changes.stage_callbacks:
            self._fall_back("the program has stage callbacks")
        if changes.altered and not (changes.moved or changes.runs_code):
            self._fall_back(_READS_TS)
        elif changes.altered and window is not None and not changes.moved:
            self.ahead.controller.shrink(window.record.plan.levels, number)
        if changes.moved or restarted or changes.resized or changes.altered:
            self._interrupt(ts.getStepNumber() > 0 and bool(self.history))
        elif changes.new_end:
            self._drop_window()
        if changes.moved:
            self._start_afresh(ts)
        elif restarted:
            self.history = self.history.only([-1])
        if self._window is None:
            self.pace.look_ahead(ts, changes.resized or changes.moved)
        return changes

    def _interrupt(self, mid_run: bool = True) -> None:
        self._drop_window()
        if mid_run:
            self.ahead.controller.interrupted(self._undisturbed)
        self._undisturbed = 0

    def _start_afresh(self, ts: PETSc.TS) -> None:
        support.refuse_unsupported(ts, self.settings.variable)
        if not (is_first := not self.history):
            if not self.equation.is_prepared:
                self.ahead.workspace.jacobians.forget()
            self.equation.prepare()  # the program may have set new callbacks or matrices
        state = capi.values_of(ts.getSolution())
        ramp = np.linspace(1, 2, len(state))
        require_same(
            self.ranks, "the state or the time", [ts.getTime(), ts.getTimeStep(), np.abs(state) @ ramp]
        )
        memory, self.client.memory = self.client.memory or Memory((), ()), None
        earlier = History(self.pace.kept_levels, memory.times[:-1], memory.states[:-1])
        self.history, self.failure = earlier.then(ts.getTime(), state), ""
        self.pace.resume(ts, memory)
        if is_first:
            self._examine_function(ts, state)
        self._one_linear_solve = not self.settings.variable and support.takes_one_linear_solve(ts)
        self._fall_back(self.ranks.world.allreduce(support.why_single_steps(self.equation), max))
        for message in support.notices(self.equation, self.settings) if is_first else ():
            self._say(message)
        observer = self.client.observer
        self._reporter = (
            None if observer is None else Reporter(observer, self.ranks, self._faults, self.tally)
        )

    def _examine_function(self, ts: PETSc.TS, state: np.ndarray) -> None:
        reads_state, reads_time = probes.examine_function(ts, self.equation, self.ranks, self._faults, state)
        if reads_state and self.settings.variable:
            raise ParadinError(
                "-ts_type paradin_bdf cannot choose the steps of a function that reads the TS's own solution "
                "or step number: use -ts_type paradin or beuler"
            )
        self._fall_back(_READS_TS if reads_state or reads_time else "")

    def _drop_window(self) -> None:
        """Count what it came to."""
        if self._window is None:
            return
        window, tally, self._window = self._window, self.tally, None
        tally.pipelined += window.record.plan.pipelined and self._handed
        if self._delivered < window.record.solved:
            tally.cut_short += 1
            if self._reporter:
                self._reporter.cut()
        if self._handed and (self._delivered > 1 or self.ranks.groups == 1):
            tally.windows, tally.longest = tally.windows + 1, max(tally.longest, self._delivered)
            self._lone_steps = 0
        elif self._handed:
            tally.longest = max(tally.longest, 1)
            self._count_single_step()

    def _count_single_step(self) -> None:
        self.tally.single_steps += 1
        self._lone_steps += 1
        asked_for = self.stepping or self.settings.window == 1 or self.ranks.groups == 1
        if self._lone_steps == LONE_STEPS and not asked_for:
            cause = "-ts_max_steps or -ts_max_time allows only one step at a time"
            if self._undisturbed <= 1:
                cause = "the program changes the state, the time step or its function at every step"
            elif self.ahead.controller.size <= 2 and self.tally.cut_short:
                cause = "longer windows fail, or the program cuts them"
            self._say(f"{LONE_STEPS} steps in a row had no parallelism in time: {cause}")

    def _try_step(self, ts: PETSc.TS, changes: Changes, rejections: int) -> bool:
        """If it is rejected, the TS has the size to try next."""
        size = ts.getTimeStep()
        if not size > 0:
            raise ParadinError(f"-ts_type {ts.getType()} needs a positive time step, not {size:g}")
        if self._window is not None and not math.isclose(
            self._window.steps[self._delivered].size, size, rel_tol=1e-9, abs_tol=2 * math.ulp(ts.getTime())
        ):
            self._drop_window()
        history, parts = self.pace.split(self.history, size, self._window is None)
        if min(parts) < math.ulp(time := ts.getTime()) and self.pace.steps_left(ts) > 1:
            self.pace.hopeless = f"a step of {size:g} is lost in the rounding of the time, {time:.10g}"
            return False
        before = history
        for done, part in enumerate(parts):
            if self._window is None and not self.stepping:
                self._solve_ahead(ts, history, parts[done:] if len(parts) > 1 else None)
            if (
                self._window
                and self._reporter
                and self.pace.may_skip
                and not (changes.looks or self.pace.has_stops)
            ):
                history = self._skip_to_last(ts, self._window, history)
            window, number, before = self._window, self._delivered, before if done else history
            step = (
                window.steps[number] if window else self.pace.step(history.times[-1], (part, *history.sizes))
            )
            if (found := self._level(ts, window, number, step, history, changes)) is None:
                self.pace.not_solved(ts, self.history, size, rejections)
                return False
            state = found
            if done + 1 < len(parts):
                history = history.then(step.end, state)
                self._delivered += 1
                if window is not None and self._delivered == window.record.solved:
                    self._window = None
        last = self._window is None or number + 1 == self._window.record.solved
        advanced = self.pace.advance(ts, history, step, state, last, rejections)
        if advanced is None:
            self.failure = ""
            return False
        self._history_before, self.history = before, advanced
        self._hand_over(ts, last)
        return True

    def _coming_steps(self, ts: PETSc.TS, history: History, parts: list[float] | None) -> Iterator[Step]:
        """The `parts` of a first step make windows of their own, as far as they are of one size."""
        time, sizes = history.times[-1], history.sizes
        for following in parts[: parts.count(parts[0])] if parts else self.pace.coming_sizes(ts):
            yield (step := self.pace.step(time, (following, *sizes)))
            time, sizes = step.end, (step.size, *sizes[: self.ahead.workspace.depth])

    def _solve_ahead(self, ts: PETSc.TS, history: History, parts: list[float] | None) -> None:
        if (
            self.settings.window == "all"
            and self.pace.steps_left(ts) > LONGEST
            and not self.settings.variable
        ):
            raise ParadinError(
                f"-ts_paradin_window all needs an end within {LONGEST:,} steps: "
                "set -ts_max_steps or -ts_max_time, or use -ts_paradin_window auto"
            )
        self._window, self._delivered = (
            self.ahead.solve(self._coming_steps(ts, history, parts), history),
            0,
        )
        self._handed = False
        if self._window is not None and self._one_linear_solve:
            solved = [level for level in self._window.levels if level.number < self._window.record.solved]
            bends = bool(solved) and probes.bends(solved[0])
            self._faults.agree()
            if on_any_rank(self.ranks, bends)[0]:
                # One linear solve a step is then a scheme of its own, unlike a converged window.
                self._fall_back("the SNES is ksponly on a nonlinear equation (try -snes_type newtonls)")

    def _skip_to_last(self, ts: PETSc.TS, window: Window, history: History) -> History:
        """Nobody but the observer looks at the steps in between, so they need not travel."""
        last, first_number = window.record.solved - 1, ts.getStepNumber() - self._delivered + 1
        for number in range(self._delivered, last):
            self._report(window, number, first_number + number)
            if number > last - history.kept:
                history = history.then(window.steps[number].end, window.state(number))
        self._undisturbed += last - self._delivered
        self._delivered = last
        ts.setStepNumber(first_number + last - 1)
        ts.setTime(window.steps[last].start)
        ts.setTimeStep(window.steps[last].size)
        return history

    def _level(
        self, ts: PETSc.TS, window: Window | None, number: int, step: Step, history: History, changes: Changes
    ) -> np.ndarray | None:
        """The state after `step`, from the window or else by a single step. None if the step must shrink."""
        equation, bounded = self.equation, self.equation.has_bounds
        if window is not None:
            state, self._norms = window.state(number), window.record.norms
            if not (
                bounded and on_any_rank(self.ranks, not accessors().within_bounds(equation.snes, state))[0]
            ):
                equation.snes.setConvergedReason(0)  # an earlier failure would reject this stage
                stage = step.formula.state(state, history.last(1)) if changes.stage_checks else None
                return state if stage is None or self._passes_checks(ts, step, stage) else None
            self._interrupt()
        elif isinstance(self.pace, AdaptivePace) and not (self.stepping or bounded):
            self.failure = f"Newton failed on the step to t = {step.end:.10g} ({self.ahead.failure})"
            return None
        return self._single_step(ts, step, history)

    def _passes_checks(self, ts: PETSc.TS, step: Step, stage: np.ndarray | None) -> bool:
        if stage is not None:
            capi.assign(self.equation.x, stage)
        accepted = stages.check_stage(ts, self.equation.x, step, self._faults)
        if stage is not None and not accepted:
            self.failure = f"the program's check rejected the step to t = {step.end:.10g}"
        return not on_any_rank(self.ranks, not accepted)[0]

    def _single_step(self, ts: PETSc.TS, step: Step, history: History) -> np.ndarray | None:
        single = self.ahead.single_steps
        state = stages.solve_stage(ts, self.equation.x, step, history, single, self.ranks, self._faults)
        self.tally.newton_iterations += single.newton_iterations
        self.tally.linear_iterations += single.linear_iterations
        self.failure, self._norms = single.failure, (self.equation.snes.getFunctionNorm(),)
        if state is None and not self.stepping and self.ahead.failure not in self.failure:
            self.failure += f", as it did in a window ({self.ahead.failure})"
        if state is None and isinstance(self.pace, AdaptivePace):
            return None  # a shorter step is the cure, whatever -ts_max_snes_failures says
        if not self._passes_checks(ts, step, None) or state is None:
            return None
        self.ranks.time.Bcast(state)
        return state

    def _report(self, window: Window, number: int, step_number: int) -> None:
        assert self._reporter is not None
        mine = window.layout.levels
        self._reporter.level(
            step_number, window.steps[number].end, window.u[number - mine.start] if number in mine else None
        )

    def _hand_over(self, ts: PETSc.TS, last: bool) -> None:
        number, self.failure = ts.getStepNumber() + 1, ""
        self._undisturbed += 1
        if self._window is None:
            self.tally.fallback_steps += 1
            self._count_single_step()
            if self._reporter:
                self._reporter.level(
                    number, ts.getTime(), self.history.states[-1].copy() if self.ranks.group == 0 else None
                )
        else:
            if self._reporter:
                self._report(self._window, self._delivered, number)
            self._delivered, self._handed = self._delivered + 1, True
        if last:
            self._drop_window()
            if self._reporter and self._reporter.end(
                number, self.pace.memory(self.history, ts.getTimeStep()), self._norms
            ):
                ts.setConvergedReason(Reason.CONVERGED_USER)

    def _fail(self, ts: PETSc.TS) -> None:
        ts.setConvergedReason(ts.getConvergedReason() or Reason.DIVERGED_STEP_REJECTED)
        causes = [cause for cause in (self.failure, self.pace.hopeless) if cause]
        if isinstance(self.pace, AdaptivePace) and not self.failure:
            causes.insert(0, f"the tolerance cannot be met at t = {ts.getTime():.10g}")
        if ts.getConvergedReason() == Reason.DIVERGED_STEP_REJECTED and not self.pace.hopeless:
            causes.append(f"the step from t = {ts.getTime():.10g} was rejected too often (-ts_max_reject)")
        self.failure = ": ".join(causes) + (f"; {self.pace.doubt}" if self.pace.doubt else "")
        if self._reporter:
            self._reporter.end(
                ts.getStepNumber(), self.pace.memory(self.history, ts.getTimeStep()), self._norms
            )
        else:
            notice(self.ranks.world, self.failure)

    def roll_back(self, ts: PETSc.TS) -> None:
        self._drop_window()
        self.history = self._history_before
        capi.assign(ts.getSolution(), self.history.states[-1])

    def destroy(self) -> None:
        if hasattr(self, "ahead"):
            self.ahead.destroy()
        self.equation.destroy()
        self.ranks.destroy()
