"""A stepper knows the formula and the size of each step, and has its cursor give out the solved states."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.client import Memory
from paradin_petsc.integrator.controller import Policy
from paradin_petsc.integrator.cursor import Cursor
from paradin_petsc.integrator.forecast import Outlook
from paradin_petsc.integrator.options import TSOptions
from paradin_petsc.integrator.program import Changes, Program, schedule_of
from paradin_petsc.integrator.view import describe_solver, view_solver
from paradin_petsc.integrator.windows import WindowSolver
from paradin_petsc.levels.tolerances import SolverTolerance, Tolerance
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
    skips_steps = True  # where nobody looks at them
    unused_options: tuple[str, ...]
    lacks_derivatives = ""  # what in its scheme the sensitivities cannot follow
    start_fractions: tuple[int, ...] = (1,)  # a step with no levels behind it is taken in these parts
    _depth: int  # the most levels that a step looks back on
    _kept: int  # levels in the history

    def __init__(self, ts: PETSc.TS, program: Program, options: TSOptions) -> None:
        self.program = program
        self.options = options
        self.history = self._history_before = History(self._kept)
        self.residual_norms: tuple[float, ...] = ()
        self.doubt = ""  # what in the equation is likely to make steps fail
        self._single_steps_because = ""
        self._given = options.time_steps or program.client.time_steps
        self._timeline = Timeline(*schedule_of(ts), self._given)
        self._usual_size = 0.0
        self._degree = 1  # of the polynomial within the last step
        self._rejections = 0
        self._is_watched = False  # the program may change its function between steps
        self._tolerance = self._make_tolerance()
        self.solver = WindowSolver(program, options, self.policy, self._tolerance, self._depth)
        self.tally = self.solver.tally
        self.cursor = Cursor(program, self.solver)
        self.cursor.expects_single_steps |= options.window == 1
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

    def _history_in_window(self) -> History:
        """Gives the levels that the open window has got to."""
        return self.history

    def _make_tolerance(self) -> Tolerance:
        return SolverTolerance(self.program.equation, self.program.passes)

    def restart(self, ts: PETSc.TS, state: np.ndarray, memory: Memory) -> None:
        """Goes on from a state or a time that is new. `memory` may have the levels before it."""
        equation = self.program.equation
        self.cursor.interrupt(ts.getStepNumber() > 0 and bool(self.history))
        if self.history:
            equation.prepare()  # the program may have set new callbacks or matrices
        earlier = History(self.history.kept, memory.times[:-1], memory.states[:-1])
        self.history = earlier.then(ts.getTime(), state)
        self._usual_size = 0.0
        if isinstance(self._tolerance, SolverTolerance):
            options = PETSc.Options(ts.getOptionsPrefix())
            names = "snes_rtol", "snes_atol", "snes_stol"
            rtol, _, stol = map(options.getReal, names, equation.snes.getTolerances())
            self._tolerance.set(rtol, stol)

    def follow(self, ts: PETSc.TS, changes: Changes) -> None:
        """Comes before each step, and drops what the program's changes have spoilt."""
        self._rejections = 0
        self._is_watched = changes.runs_code and self.options.watch_function
        multistep = self._depth > 1
        if not changes.moved:
            if changes.hides_restart and multistep and not self.policy.shortens_steps:
                self.program.say(
                    "the post-step callback opens the solution for writing and leaves it as it is, which "
                    "hides any TSRestartStep: open it read-only"
                )
            if changes.altered:
                self.cursor.spoil()
            if restarted := changes.restarted and multistep:
                self.history = self.history.only([-1])
            if restarted or changes.resized or changes.altered:
                self.cursor.interrupt(ts.getStepNumber() > 0)
            elif changes.new_end:
                self.cursor.drop()
        if self.cursor.window is None:
            self._read_schedule(ts, changes.resized or changes.moved)

    def fall_back(self, reason: str) -> None:
        """If there is a `reason`, all steps from now on are taken by the TS's own SNES."""
        if reason and not self._single_steps_because:
            self._single_steps_because = reason
            self.cursor.drop()
            self.cursor.expects_single_steps = True
            self.program.say(f"{reason}, so the steps are taken one at a time, with no parallelism in time")

    def attempt(self, ts: PETSc.TS, may_skip: bool) -> Attempt:
        """If it `may_skip`, nobody but an observer looks at the steps, and it goes far into the window."""
        cursor = self.cursor
        size, time = ts.getTimeStep(), ts.getTime()
        if not size > 0:
            raise ParadinError(f"-ts_type {ts.getType()} needs a positive time step, not {size:g}")
        if cursor.step and not math.isclose(cursor.step.size, size, rel_tol=1e-9, abs_tol=2 * math.ulp(time)):
            cursor.drop()
        history = self._usable_history(size) if cursor.window is None else self._history_in_window()
        starts = cursor.window is None and len(history) == 1
        parts = [size / fraction for fraction in self.start_fractions] if starts else [size]
        attempt = Attempt(size, self._rejections, history)
        if parts[0] < math.ulp(time) and self._steps_left(ts) > 1:
            attempt.limit = f"a step of {size:g} is lost in the rounding of the time, {time:.10g}"
            return attempt
        while True:
            if cursor.window is None and not self._single_steps_because:
                self._solve_window(ts, history, parts if parts != [size] else None)
            if cursor.window and may_skip and self.skips_steps and not self.program.equation.has_bounds:
                history = attempt.before = self._skip(ts, cursor.window, history, attempt)
            part = parts.pop(0)
            step = cursor.step or self._step(history.times[-1], (part, *history.sizes))
            if (state := self._state_after(step, history, attempt)) is None:
                return attempt
            attempt.ends_window = cursor.is_at_end
            if not parts:
                break
            history = history.then(step.end, state)
            attempt.parts.append((step, history))
            cursor.next += 1
            if attempt.ends_window:
                cursor.open(None)
        attempt.history = history.then(self._end(ts, step), state)
        attempt.step = step
        attempt.degree = step.formula.degree
        attempt.parts.append((step, attempt.history))
        mine = cursor.holds_next_state if cursor.window else self.program.ranks.group == 0
        attempt.levels.append((attempt.history.times[-1], state if mine else None))
        return attempt

    def accept(self, ts: PETSc.TS, attempt: Attempt) -> None:
        """Moves the TS on, and gives it the size of its next step."""
        assert attempt.history is not None
        self._history_before = attempt.before
        self.history = attempt.history
        self._degree = attempt.degree
        ts.setTime(self.history.times[-1])
        self._choose_next(ts, attempt)
        self.cursor.delivered(len(attempt.levels), attempt.step is not None)
        if attempt.ends_window:
            self.cursor.drop()

    def reject(self, ts: PETSc.TS, attempt: Attempt, most_rejections: int) -> bool:
        """Returns whether to try again, with the size that the TS then has."""
        self.cursor.drop()
        self.solver.setup.jacobians.forget_after(ts.getTime())
        self._rejections += 1
        return not (ts.getConvergedReason() or attempt.limit or 0 <= most_rejections < self._rejections)

    def roll_back(self) -> np.ndarray:
        """Undoes the last step, and gives the state before it."""
        self.cursor.drop()
        self.history = self._history_before
        return np.asarray(self.history.states[-1])

    def interpolate(self, time: float) -> np.ndarray:
        return self.history.at(time, self._degree)

    def end_at(self, time: float) -> None:  # noqa: B027
        """The solve ends at this time within the last step, and its state has been interpolated."""

    def describe(self) -> dict[str, str | int]:
        return {"scheme": self.name} | describe_solver(self.solver, self.cursor.tally_so_far())

    def view(self, viewer: PETSc.Viewer) -> None:
        view_solver(viewer, self.solver, self.cursor.tally_so_far(), self._single_steps_because)

    def destroy(self) -> None:
        self.cursor.open(None)
        self.solver.destroy()
        self.history = History(0)

    def _read_schedule(self, ts: PETSc.TS, resized: bool) -> None:
        """Comes before each window. `resized` says that the program has set the step size."""
        self._timeline = Timeline(*schedule_of(ts), self._given)
        number, time = ts.getStepNumber(), ts.getTime()
        size = self._timeline.given_size(number, time) or ts.getTimeStep()
        self._usual_size = max(self._usual_size, size)
        left = self._timeline.left(time)
        ts.setTimeStep(left if left + least_step(time) < size else size)  # the end may have moved
        if size > 0 and isinstance(self._tolerance, SolverTolerance):
            self._tolerance.steps_ahead = min(HORIZON[1], max(HORIZON[0], number, self._steps_left(ts)))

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
            time = step.end
            sizes = (step.size, *sizes[: self._depth])

    def _solve_window(self, ts: PETSc.TS, history: History, parts: list[float] | None) -> None:
        outlook = Outlook(self._steps_left(ts), self._tolerance.of_move, self._is_watched)
        self.cursor.open(self.solver.solve(self._coming_steps(ts, history, parts), history, outlook))

    def _skip(self, ts: PETSc.TS, window: Window, history: History, attempt: Attempt) -> History:
        """Goes to the window's last step, or to the next that PETSc must see by itself.

        The states in between need not travel to the other time groups.
        """
        first = self.cursor.next
        last = first + self._timeline.unseen(window.steps[first : window.record.solved], ts.getStepNumber())
        attempt.levels += self.cursor.skip_to(last)
        for number in range(max(first, last + 1 - history.kept), last):
            history = history.then(window.steps[number].end, window.state(number))
        ts.setStepNumber(ts.getStepNumber() + last - first)
        ts.setTime(window.steps[last].start)
        ts.setTimeStep(window.steps[last].size)
        return history

    def _state_after(self, step: Step, history: History, attempt: Attempt) -> np.ndarray | None:
        """Takes it from the window, or else from the fallback. None says that the step must shrink."""
        equation, solver, shortens = self.program.equation, self.solver, self.policy.shortens_steps
        if (window := self.cursor.window) is not None:
            state = window.state(self.cursor.next)
            self.residual_norms = window.record.norms
            if not equation.has_bounds or not any(
                self.program.ranks.on_any_rank(not accessors().within_bounds(equation.snes, state))
            ):
                equation.snes.setConvergedReason(0)  # an earlier failure would reject this stage
                attempt.stages.append((step, step.formula.state(state, history.states)))
                return state
            self.cursor.interrupt(True)
        elif shortens and not (self._single_steps_because or equation.has_bounds):
            attempt.failure = f"Newton failed on the step to t = {step.end:.10g} ({solver.failure})"
            return None
        found, attempt.failure = solver.fallback_step(step, history)
        self.residual_norms = (equation.snes.getFunctionNorm(),)
        stage = capi.values_of(equation.x) if found is None else step.formula.state(found, history.states)
        attempt.stages.append((step, stage))
        if found is None:
            if not self._single_steps_because and solver.failure not in attempt.failure:
                attempt.failure += f", as it did in a window ({solver.failure})"
            # The check of a failed stage counts against -ts_max_snes_failures, and shrinks the step.
            attempt.stages = [] if shortens else attempt.stages[-1:]
        return found
