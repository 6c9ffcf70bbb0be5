"""A stepper knows how to reach the next state, and keeps to itself the states that it has solved beyond."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.client import Memory
from paradin_petsc.integrator.controller import Policy
from paradin_petsc.integrator.options import TSOptions
from paradin_petsc.integrator.program import Changes, Program, schedule_of
from paradin_petsc.integrator.view import describe_solver, view_solver
from paradin_petsc.integrator.windows import Tally, WindowSolver
from paradin_petsc.levels.acceptance import Tolerance
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.tolerances import SolverTolerance
from paradin_petsc.newton.window import Window
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.options import misspelt_options
from paradin_petsc.plugin.accessors import accessors
from paradin_petsc.schemes.formulas import Sizes, Step
from paradin_petsc.schemes.history import History
from paradin_petsc.schemes.step_control import Errors
from paradin_petsc.schemes.timeline import Timeline, least_step

COINCIDENT = 1e-3  # of a step: levels this close would magnify their rounding
HORIZON = (100, 1_000_000)  # the fewest and the most steps that an error is taken to have for growing
LONE_STEPS = 32  # this many single steps in a row are worth a notice


@dataclass(slots=True)
class Attempt:
    """Holds what came of one try at the TS's next step."""

    size: float
    rejections: int  # of this step so far
    before: History
    history: History | None = None  # up to the new state, if that was found
    step: Step | None = None  # the last part of it, if it took a step to get there
    degree: int = 1
    stages: list[tuple[Step, np.ndarray]] = field(default_factory=list)  # for the program's checks
    parts: list[tuple[Step, History]] = field(default_factory=list)  # each with the levels up to its own
    levels: list[tuple[float, np.ndarray | None]] = field(default_factory=list)  # for its observer
    ends_window: bool = False
    error: np.ndarray | None = None  # an estimate for the adaptor
    errors: Errors = field(default_factory=dict)
    within_tolerance: bool = True
    failure: str = ""
    limit: str = ""  # why no shorter step is worth a try


class Stepper(ABC):
    """Solves a window of steps when it has none, and gives out one of them in each `attempt`.

    The sizes are the program's or its adaptor's. A subclass gives the formulas, and may choose the sizes too.
    """

    name: str
    policy = Policy()
    follows_adaptors = True
    unused_options: tuple[str, ...]
    start_fractions: tuple[int, ...] = (1,)  # a step with no levels behind it is taken in these parts
    _depth: int  # the most levels that a step looks back on
    _kept: int  # levels in the history

    def __init__(self, ts: PETSc.TS, program: Program, options: TSOptions) -> None:
        self.program, self.options = program, options
        self.history = self._history_before = History(self._kept)
        self.residual_norms: tuple[float, ...] = ()
        self.doubt = ""  # what in the equation is likely to make steps fail
        self._single_steps_because = ""
        self._given = options.time_steps or program.client.time_steps
        self._timeline, self._usual_size = Timeline(*schedule_of(ts), self._given), 0.0
        self._window: Window | None = None
        self._next = 0  # the window's first level that has not been given out
        self._delivered = False  # whether the TS has got a step from the window
        self._degree = 1  # of the polynomial within the last step
        self._rejections = self._lone_steps = self._undisturbed = 0
        self._solver_tolerance = SolverTolerance()
        self.solver = WindowSolver(program, options, self.policy, self._tolerance(), self._depth)
        self.tally = self.solver.tally
        prefix, has_grids = ts.getOptionsPrefix() or "", program.client.coarse_grids is not None
        idle = options.idle(prefix, self.unused_options, has_grids, self.solver.choices.for_levels)
        for message in (*misspelt_options(prefix), *idle):
            program.say(message)

    @staticmethod
    @abstractmethod
    def scheme_of(options: TSOptions) -> str: ...

    @abstractmethod
    def memory(self, next_size: float = 0.0) -> Memory:
        """Gives what `restart` needs in order to go on from here."""

    @abstractmethod
    def _step(self, time: float, sizes: Sizes) -> Step: ...

    @abstractmethod
    def _usable_history(self, size: float) -> History:
        """Gives the levels that a new window with steps of `size` can look back on."""

    def _tolerance(self) -> Tolerance:
        return self._solver_tolerance

    def serve(self, ts: PETSc.TS, step: Callable[..., None], follow: Callable[..., Changes]) -> None:
        """Answers PETSc's call with the driver's `step`. One that works before it must `follow` first."""
        step(ts)

    def restart(self, ts: PETSc.TS, state: np.ndarray, memory: Memory) -> None:
        """Goes on from a state or a time that is new. `memory` may have the levels before it."""
        equation, options = self.program.equation, PETSc.Options(ts.getOptionsPrefix())
        self._interrupt(ts.getStepNumber() > 0 and bool(self.history))
        if self.history:
            if not equation.is_prepared:
                self.solver.jacobians.forget()
            equation.prepare()  # the program may have set new callbacks or matrices
        earlier = History(self.history.kept, memory.times[:-1], memory.states[:-1])
        self.history, self._usual_size = earlier.then(ts.getTime(), state), 0.0
        names = "snes_rtol", "snes_atol", "snes_stol"
        self._solver_tolerance.set(*map(options.getReal, names, equation.snes.getTolerances()))

    @property
    def holds_next_state(self) -> bool:
        """Tells whether this time group has solved the next step already."""
        return self._window is not None and self._next in self._window.layout.levels

    def function_changed(self, suspected: bool) -> bool:
        """Tells whether that state is a solution no longer. It looks if `suspected`, and now and then."""
        if self._window is None or not self.holds_next_state:
            return False
        # The function may also read the TS's own solution, which lags in a window.
        spot_check = self._next == 1 and (self.tally.windows + 1).bit_count() == 1
        if self.program.equation.space.everywhere(not (spot_check or suspected)):
            return False
        level = self._window.levels[self._next - self._window.layout.levels.start]
        return not level.tolerance.is_negligible(level, level.change_of_function())

    def follow(self, ts: PETSc.TS, changes: Changes) -> None:
        """Comes before each step, and drops what the program's changes have spoilt."""
        self._rejections, multistep = 0, self._depth > 1
        if not changes.moved:
            if changes.hides_restart and multistep and not self.policy.shortens_steps:
                self.program.say(
                    "the post-step callback opens the solution for writing and leaves it as it is, which "
                    "hides any TSRestartStep: open it read-only"
                )
            if changes.altered and self._window is not None:
                self.solver.controller.shrink(self._window.plan.levels, self._next)
            if restarted := changes.restarted and multistep:
                self.history = self.history.only([-1])
            if restarted or changes.resized or changes.altered:
                self._interrupt(ts.getStepNumber() > 0)
            elif changes.new_end:
                self._drop_window()
        if self._window is None:
            self._read_schedule(ts, changes.resized or changes.moved)

    def fall_back(self, reason: str) -> None:
        """If there is a `reason`, all steps from now on are taken by the TS's own SNES."""
        if reason and not self._single_steps_because:
            self._single_steps_because = reason
            self._drop_window()
            self.program.say(f"{reason}, so the steps are taken one at a time, with no parallelism in time")

    def attempt(self, ts: PETSc.TS, may_skip: bool) -> Attempt:
        """If it `may_skip`, nobody but an observer looks at the steps, and it goes to the window's last."""
        size, time, history = ts.getTimeStep(), ts.getTime(), self.history
        if not size > 0:
            raise ParadinError(f"-ts_type {ts.getType()} needs a positive time step, not {size:g}")
        if self._window is not None and not math.isclose(
            self._window.steps[self._next].size, size, rel_tol=1e-9, abs_tol=2 * math.ulp(time)
        ):
            self._drop_window()
        starts = self._window is None and len(history := self._usable_history(size)) == 1
        parts = [size / fraction for fraction in self.start_fractions] if starts else [size]
        attempt = Attempt(size, self._rejections, history)
        if parts[0] < math.ulp(time) and self._steps_left(ts) > 1:
            attempt.limit = f"a step of {size:g} is lost in the rounding of the time, {time:.10g}"
            return attempt
        while True:
            if self._window is None and not self._single_steps_because:
                self._solve_window(ts, history, parts if parts != [size] else None)
            if self._window is not None and may_skip and not self._timeline.stops:
                history = attempt.before = self._skip_to_last(ts, self._window, history, attempt)
            window, part, start = self._window, parts.pop(0), history.times[-1]
            step = window.steps[self._next] if window else self._step(start, (part, *history.sizes))
            if (state := self._state_after(step, history, attempt)) is None:
                return attempt
            attempt.ends_window = self._window is None or self._next + 1 == self._window.record.solved
            if not parts:
                break
            history, self._next = history.then(step.end, state), self._next + 1
            attempt.parts.append((step, history))
            if attempt.ends_window:
                self._window = None
        attempt.history = history.then(self._end(ts, step), state)
        attempt.step, attempt.degree = step, step.formula.degree
        attempt.parts.append((step, attempt.history))
        mine = self.holds_next_state if self._window else self.program.ranks.group == 0
        attempt.levels.append((attempt.history.times[-1], state if mine else None))
        return attempt

    def share(self) -> tuple[int, list[tuple[int, Level]]]:
        """Gives the group that solved the attempt, and this group's levels from it on, by their distance."""
        if (window := self._window) is None:
            return 0, []
        mine = [level for level in window.levels if self._next <= level.number < window.record.solved]
        return window.layout.owner(self._next), [(level.number - self._next, level) for level in mine]

    def accept(self, ts: PETSc.TS, attempt: Attempt) -> None:
        """Moves the TS on, and gives it the size of its next step."""
        assert attempt.history is not None
        self._history_before, self.history, self._degree = attempt.before, attempt.history, attempt.degree
        ts.setTime(self.history.times[-1])
        self._choose_next(ts, attempt)
        self._undisturbed += len(attempt.levels)
        if self._window is not None:
            self._next, self._delivered = self._next + 1, True
        elif attempt.step is not None:
            self.tally.fallback_steps += 1
            self._count_single_step()
        if attempt.ends_window:
            self._drop_window()

    def reject(self, ts: PETSc.TS, attempt: Attempt, most_rejections: int) -> bool:
        """Returns whether to try again, with the size that the TS then has."""
        self._drop_window()
        self._rejections += 1
        return not (ts.getConvergedReason() or attempt.limit or 0 <= most_rejections < self._rejections)

    def roll_back(self) -> np.ndarray:
        """Undoes the last step, and gives the state before it."""
        self._drop_window()
        self.history = self._history_before
        return np.asarray(self.history.states[-1])

    def interpolate(self, time: float) -> np.ndarray:
        return self.history.at(time, self._degree)

    def describe(self) -> dict[str, str | int]:
        return {"scheme": self.name} | describe_solver(self.solver, self._tally_so_far())

    def view(self, viewer: PETSc.Viewer) -> None:
        view_solver(viewer, self.solver, self._tally_so_far(), self._single_steps_because)

    def destroy(self) -> None:
        self.solver.destroy()
        self.history = History(0)

    def _read_schedule(self, ts: PETSc.TS, resized: bool) -> None:
        """Comes before each window. `resized` says that the program has set the step size."""
        self._timeline = Timeline(*schedule_of(ts), self._given)
        number, time = ts.getStepNumber(), ts.getTime()
        size = self._timeline.given_size(number, time) or ts.getTimeStep()
        self._usual_size, left = max(self._usual_size, size), self._timeline.left(time)
        ts.setTimeStep(left if left + least_step(time) < size else size)  # the end may have moved
        if size > 0:
            horizon = max(HORIZON[0], number, self._steps_left(ts))
            self._solver_tolerance.steps_ahead = min(HORIZON[1], horizon)

    def _steps_left(self, ts: PETSc.TS) -> float:
        return self._timeline.steps_left(ts.getStepNumber(), ts.getTime(), ts.getTimeStep())

    def _end(self, ts: PETSc.TS, step: Step) -> float:
        return float(ts.getTime() + ts.getTimeStep())

    def _choose_next(self, ts: PETSc.TS, attempt: Attempt) -> None:
        if given := self._timeline.given_size(ts.getStepNumber() + 1, ts.getTime()):
            ts.setTimeStep(given)

    def _coming_steps(self, ts: PETSc.TS, history: History, parts: list[float] | None) -> Iterator[Step]:
        """The `parts` of a first step make windows of their own, as far as they are of one size."""
        time, sizes = history.times[-1], history.sizes
        whole = self._timeline.sizes(ts.getStepNumber(), ts.getTime(), ts.getTimeStep(), self._usual_size)
        for number, size in enumerate(parts[: parts.count(parts[0])] if parts else whole, ts.getStepNumber()):
            step = self._step(time, (size, *sizes))
            step.number = None if parts else number
            yield step
            time, sizes = step.end, (step.size, *sizes[: self._depth])

    def _solve_window(self, ts: PETSc.TS, history: History, parts: list[float] | None) -> None:
        self._window = self.solver.solve(self._coming_steps(ts, history, parts), history)
        self._next, self._delivered = 0, False

    def _skip_to_last(self, ts: PETSc.TS, window: Window, history: History, attempt: Attempt) -> History:
        """The states in between need not travel to the other time groups."""
        last, mine = window.record.solved - 1, window.layout.levels
        for number in range(self._next, last):
            end = window.steps[number].end
            attempt.levels.append((end, window.u[number - mine.start] if number in mine else None))
            if number > last - history.kept:
                history = history.then(end, window.state(number))
        ts.setStepNumber(ts.getStepNumber() + last - self._next)
        ts.setTime(window.steps[last].start)
        ts.setTimeStep(window.steps[last].size)
        self._next = last
        return history

    def _state_after(self, step: Step, history: History, attempt: Attempt) -> np.ndarray | None:
        """Takes it from the window, or else from the fallback. None says that the step must shrink."""
        equation, solver, shortens = self.program.equation, self.solver, self.policy.shortens_steps
        if self._window is not None:
            state, self.residual_norms = self._window.state(self._next), self._window.record.norms
            if not equation.has_bounds or not any(
                self.program.ranks.on_any_rank(not accessors().within_bounds(equation.snes, state))
            ):
                equation.snes.setConvergedReason(0)  # an earlier failure would reject this stage
                attempt.stages.append((step, step.formula.state(state, history.states)))
                return state
            self._interrupt(True)
        elif shortens and not (self._single_steps_because or equation.has_bounds):
            attempt.failure = f"Newton failed on the step to t = {step.end:.10g} ({solver.failure})"
            return None
        found, attempt.failure = solver.fallback_step(step, history)
        self.residual_norms = (equation.snes.getFunctionNorm(),)
        attempt.stages.append((step, capi.values_of(equation.x)))
        if found is None:
            if not self._single_steps_because and solver.failure not in attempt.failure:
                attempt.failure += f", as it did in a window ({solver.failure})"
            # The check of a failed stage counts against -ts_max_snes_failures, and shrinks the step.
            attempt.stages = [] if shortens else attempt.stages[-1:]
        return found

    def _interrupt(self, mid_run: bool) -> None:
        self._drop_window()
        if mid_run:
            self.solver.controller.interrupted(self._undisturbed)
        self._undisturbed = 0

    def _drop_window(self) -> None:
        """Counts what the window came to, and forgets it."""
        window, tally, self._window = self._window, self.tally, None
        if window is None:
            return
        tally.cut_short += self._next < window.record.solved
        if self._delivered:
            tally.pipelined += window.record.plan.pipelined
            tally.longest = max(tally.longest, self._next)
            if self._next > 1 or self.program.ranks.groups == 1:
                tally.windows, self._lone_steps = tally.windows + 1, 0
            else:
                self._count_single_step()

    def _count_single_step(self) -> None:
        self.tally.single_steps += 1
        self._lone_steps += 1
        asked_for = self._single_steps_because or self.options.window == 1 or self.program.ranks.groups == 1
        if self._lone_steps == LONE_STEPS and not asked_for:
            cause = "-ts_max_steps or -ts_max_time allows only one step at a time"
            if self._undisturbed <= 1:
                cause = "the program changes the state, the time step or its function at every step"
            elif self.solver.controller.size <= 2 and self.tally.cut_short:
                cause = "longer windows fail, or the program cuts them"
            self.program.say(f"{LONE_STEPS} steps in a row had no parallelism in time: {cause}")

    def _tally_so_far(self) -> Tally:
        if self._window is None:
            return self.tally
        longest = max(self.tally.longest, self._window.record.solved)
        return replace(self.tally, windows=self.tally.windows + 1, longest=longest)
