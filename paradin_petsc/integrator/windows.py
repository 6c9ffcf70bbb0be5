"""Solves the next window as the controller plans it, by one of the window's two SNES objects."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level_solver import LevelSolvers, reason_name, refuse_unsafe
from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.controller import Controller, Policy, Situation, level_bytes
from paradin_petsc.integrator.options import SolverChoices, TSOptions, levels_choices, read_solver_choices
from paradin_petsc.integrator.program import Program
from paradin_petsc.levels.acceptance import Tolerance
from paradin_petsc.levels.equation import Point
from paradin_petsc.levels.fallback import NOT_FINITE, FallbackSolver, Reason, cause_of
from paradin_petsc.levels.jacobians import SLOW_TO_SET_UP, Jacobians, OwnJacobians, ProgramJacobians
from paradin_petsc.newton import guesses
from paradin_petsc.newton.coarse_grids import CoarseGrids
from paradin_petsc.newton.line_search import LineSearchNewton, UpdateTest
from paradin_petsc.newton.pipelined import pipelined_snes
from paradin_petsc.newton.rules import Plan, Record
from paradin_petsc.newton.window import Window
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.parallel.memory import available_bytes
from paradin_petsc.schemes.formulas import Step
from paradin_petsc.schemes.history import History

SLOW_ITERATIONS = 4  # past this many, an incomplete Jacobian is worth completing


@dataclass
class Tally:
    """Counts what the run has taken so far. A single step is one that had no parallelism in time."""

    windows: int = 0
    longest: int = 0
    cut_short: int = 0
    single_steps: int = 0
    fallback_steps: int = 0  # by the TS's own SNES
    pipelined: int = 0
    left_to_line_search: int = 0
    newton_iterations: int = 0
    linear_iterations: int = 0


class WindowSolver:
    """Owns the solvers of a run. `snes` is the one that worked last, and `failure` says why Newton failed."""

    def __init__(
        self, program: Program, options: TSOptions, policy: Policy, tolerance: Tolerance, depth: int
    ) -> None:
        equation, ranks, faults = program.equation, program.ranks, program.faults
        self._equation, self.ranks, self._faults = equation, ranks, faults
        self._options, self._policy, self._say, self.tally = options, policy, program.say, Tally()
        self._tolerance, self._depth = tolerance, depth
        self._memory, prefix = available_bytes(ranks.world), equation.ts.getOptionsPrefix() or ""
        equation.prepare(dense_fits=64 * equation.size**2 < self._memory)
        program.require_same("the size of the problem", *equation.x.getSizes())
        self._grids = CoarseGrids(program.client.coarse_grids, prefix)
        self._solvers = LevelSolvers(f"{prefix}paradin_fine_", faults, 1e-5)
        self._solvers.model = lambda: equation.preconditioner
        self._row_bounds = np.array(equation.x.getOwnershipRanges(), dtype=np.int64)
        self._window: Window | None = None
        self._line_search: LineSearchNewton | None = None
        self._pipelined = self.snes = PETSc.SNES()
        self.failure, self._swept_groups = "", program.client.swept_groups
        choices = read_solver_choices(equation, options, policy.solver_options)
        if not choices.for_levels:
            refuse_unsafe(prefix, ranks.world.size)
            if choices.window_pc == "mg":
                self._say(
                    f"-{prefix}pc_type mg acts on a whole window, which has no grids to coarsen: for "
                    f"multigrid on each step, add -{prefix}ts_paradin_solver_options levels"
                )
        keep_solver = choices.programs_solver or (program.chose_solver and not choices.for_levels)
        self._fallback = FallbackSolver(equation, self._solvers, keep_solver)
        self._use(choices)
        self._turn_to_programs_solver()

    def _use(self, choices: SolverChoices) -> None:
        equation, solvers, rows = self._equation, self._solvers, int(np.diff(self._row_bounds).max())
        kind = ProgramJacobians if choices.programs_solver else OwnJacobians
        self.jacobians: Jacobians = kind(equation, solvers, self._policy.shift_drift)
        pc = equation.snes.getKSP().pc.getType() if choices.programs_solver else solvers.chosen_pc or "lu"
        situation = Situation(
            self.ranks.groups,
            rows,
            equation.size,
            int(self._memory / level_bytes(rows, equation.size, self._options.jacobian_stride)),
            has_coarse_grids=bool(self._grids),
            dense=equation.has_matrix and equation.operator.getType().endswith("dense"),
            factors_levels=pc in SLOW_TO_SET_UP,
            lanes=solvers.kernel.width if solvers.kernel and not choices.programs_solver else 1,
            swept_groups=self._swept_groups,
        )
        self.choices, self.controller = choices, Controller(self._options, choices, situation, self._policy)

    def _turn_to_programs_solver(self) -> bool:
        """Does so where copies of the Jacobian cannot be factored. Collective."""
        if self.choices.programs_solver:
            return False
        found = self.ranks.on_any_rank(not self._equation.has_matrix, self._equation.has_null_space)
        if any(found):
            lack = "no assembled matrix" if found[0] else "a null space"
            self._say(f"the Jacobian has {lack}, so the program's own linear solver serves the levels")
            self._drop_window()
            self.jacobians.destroy()
            self._fallback.choose_solver(keep=True)
            self._use(levels_choices(programs_solver=True))
        return any(found)

    def solve(self, coming: Iterator[Step], history: History) -> Window | None:
        """Solves as many of the `coming` steps as converge together. None says that the first does not."""
        size, target = self.controller.size, self.controller.target
        steps = list(islice(coming, size + 2))
        if self._options.window != "auto" and size == target < min(len(steps), self.controller.asked):
            self._say(f"only {size} levels fit in memory at once; using such windows")
        while plan := self.controller.plan(len(steps)):
            window = self._begin(plan, steps[: plan.levels], history)
            window.record = record = (self._by_waves if plan.pipelined else self._by_line_search)(window)
            self.tally.newton_iterations += record.iterations
            self.tally.linear_iterations += record.linear_iterations
            if record.assembled and self._turn_to_programs_solver():
                continue
            self._complete_jacobian(record, steps[0], history)
            at_full_length = self.controller.size == self.controller.target
            usable = self.controller.hear(record)
            if plan.pipelined and not (usable or self.choices.for_levels):
                self.tally.left_to_line_search += 1
            elif not record.complete:
                self._report_failure(window, history, at_full_length and self.controller.size < plan.levels)
            if usable:
                return window
        return None

    def _begin(self, plan: Plan, steps: list[Step], history: History) -> Window:
        if self._window is None or self._window.layout.count != plan.levels:
            self._drop_window()
            layout = Layout.balanced(self.ranks, plan.levels, self._row_bounds, self._options.jacobian_stride)
            self._window = Window(layout, self._depth, self._tolerance, self.jacobians, self._fallback)
        window = self._window
        window.begin(plan, steps, history)
        with logged("Guess", plan.levels):
            window.x.array_w[:] = self._guess(plan.guess, guesses.Span(window.layout, steps, history)).ravel()
        return window

    def _guess(self, kind: str, span: guesses.Span) -> np.ndarray:
        if kind not in guesses.COARSE_GUESSES:
            return guesses.FROM_HISTORY[kind](span)
        guess, factor = guesses.constant(span), self._options.guess_coarsening
        in_time = self._options.guess_time_coarsening or factor
        with self._faults.at(f"the coarse guess failed on time group {self.ranks.group}"):
            if self._grids:
                grid = self._grids.grid(factor)
                guess = guesses.coarse_in_space_and_time(span, in_time, grid, kind == "increment")
            else:
                guess = guesses.coarse_in_time(span, in_time, self._fallback)
        self._faults.in_group()
        return guess

    def _by_waves(self, window: Window) -> Record:
        self.snes = self._pipelined = self._pipelined or pipelined_snes(window)
        self.snes.solve(None, window.x)
        return window.record

    def _by_line_search(self, window: Window) -> Record:
        self._faults.agree()  # on the guess; the waves do not wait for that
        newton, options = self._line_search, self._options
        if newton is None or newton.pc_type != window.plan.pc_type:
            self._drop_line_search()
            test = UpdateTest(options.update_tol or 0, options.update_norm, options.safety_factor)
            transfer = partial(self._grids.transfer, window=window)
            newton = self._line_search = LineSearchNewton(window, test if test.tolerance else None, transfer)
        self.snes = newton.snes
        first = newton.solve()
        if not newton.needs_sweeps:
            return first
        # The levels' own solvers reach every field and every unknown, however small.
        window.start_over()
        window.plan = replace(window.plan, renew=False, guess="extrapolate")
        then, self.snes = self._by_waves(window), newton.snes
        return replace(
            first,
            solved=then.solved,
            reason=then.reason,
            iterations=first.iterations + then.iterations,
            linear_iterations=first.linear_iterations + then.linear_iterations,
            norms=first.norms + then.norms[1:],
        )

    def fallback_step(self, step: Step, history: History) -> tuple[np.ndarray | None, str]:
        """Gives the state, or why there is none. Every group takes the step, for the stage callbacks."""
        ts, fallback, attempt = self._equation.ts, self._fallback, self._faults.attempt
        stage = step.time, capi.Int(0), ctypes.byref(ctypes.c_void_p(self._equation.x.handle))
        with logged("SingleStep"):
            attempt("step", step.time, lambda: capi.call("TSPreStage", ts, step.time))
            state = fallback.solve(step, history.last(step.formula.degree))
            attempt("step", step.time, lambda: capi.call("TSPostStage", ts, *stage))
        self._faults.agree()
        failures = self.ranks.time.allgather(fallback.failure)
        if any(failures) and not all(failures):
            group = next(index for index, failure in enumerate(failures) if failure)
            raise ParadinError(f"on time group {group} alone, {failures[group]}")
        self.tally.newton_iterations += fallback.newton_iterations
        self.tally.linear_iterations += fallback.linear_iterations
        if state is not None:
            self.ranks.time.Bcast(state)
        return state, fallback.failure

    def _complete_jacobian(self, record: Record, step: Step, history: History) -> None:
        equation, slow = self._equation, not record.complete or record.iterations > SLOW_ITERATIONS
        if slow and not equation.by_differences and equation.can_be_completed:
            point = Point(step.time, history.states[-1], 0.0, step.formula.shift)
            self._faults.attempt("Jacobian", step.time, lambda: equation.switch_jacobian(point))
            self._faults.agree()
            self.jacobians.forget()

    def _report_failure(self, window: Window, history: History, first_cut: bool) -> None:
        record = window.record
        self.tally.cut_short += 1
        reason = record.reason if all(map(math.isfinite, record.norms)) else NOT_FINITE
        named = reason in (NOT_FINITE, Reason.DIVERGED_LINEAR_SOLVE)
        self.failure = cause_of(reason) if named else "it does not converge: check the Jacobian"
        if record.reason < 0 and self.ranks.groups > 1:
            self._require_groups_alike(window, history.states[-1])
        if first_cut and self._options.window != "auto" and self.tally.cut_short <= 2:
            why = reason_name(Reason, record.reason) if record.reason < 0 else "a step has several solutions"
            self._say(
                f"{record.plan.levels} levels from t = {window.steps[0].start:.6g} did not solve at once "
                f"({why}); using shorter windows"
            )

    def _require_groups_alike(self, window: Window, start: np.ndarray) -> None:
        """A NaN may come from a wild iterate. If it comes from one time group, no retry will help."""
        finite = window.leading(lambda level: bool(np.isfinite(level.residual_at(level.u)).all()))
        step = window.steps[min(*window.layout.leading(finite), len(window.steps) - 1)]
        equation, point = self._equation, Point(step.time, start, 0.0, step.formula.shift)
        what, evaluate = "function", lambda: equation.residual(*point[:3])
        if window.record.linear_solver_failed and equation.has_matrix:
            what, evaluate = "Jacobian", lambda: equation.jacobian(point).data
        values = self._faults.attempt(what, step.time, evaluate)
        self._faults.agree()
        mine = values is None or not np.isfinite(values).all()
        failed = self.ranks.on_any_rank(*(mine and g == self.ranks.group for g in range(self.ranks.groups)))
        if any(failed) and not all(failed):
            raise ParadinError(
                f"the {what} returns a NaN or an infinite value at t = {step.time:.10g} on time group "
                f"{failed.index(True)}, but not on group {failed.index(False)} for the same state"
            )

    def _drop_line_search(self) -> None:
        if self._line_search is not None:
            self._line_search.destroy()
        self._line_search = None

    def _drop_window(self) -> None:
        self._drop_line_search()
        self._pipelined.destroy()
        if self._window is not None:
            self._window.destroy()
        self._window = None

    def destroy(self) -> None:
        self._drop_window()
        for item in (self.jacobians, self._fallback, self._grids):
            item.destroy()
