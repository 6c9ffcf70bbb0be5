"""Solves the next window, as the controller plans it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.level_solver import LevelSolvers, reason_name, refuse_unsafe
from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.client import Client
from paradin_petsc.integrator.controller import Controller, Situation, level_bytes
from paradin_petsc.integrator.settings import Settings, SolverChoices, levels_choices, read_solver_choices
from paradin_petsc.integrator.watch import on_any_rank
from paradin_petsc.levels.acceptance import Tolerance
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.jacobians import Jacobians, OwnJacobians, ProgramJacobians
from paradin_petsc.levels.single_step import NOT_FINITE, SingleSteps, cause_of
from paradin_petsc.newton import guesses
from paradin_petsc.newton.coarse_grids import CoarseGrids
from paradin_petsc.newton.line_search import Reason, UpdateTest
from paradin_petsc.newton.records import Plan, Record
from paradin_petsc.newton.solver import WindowSolver
from paradin_petsc.newton.window import Window, Workspace
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Faults, notice
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.schemes.formulas import Step
from paradin_petsc.schemes.history import History

SHIFT_DRIFT = 0.2  # under error control, a matrix serves steps whose shift is this close to its own
SLOW_ITERATIONS = 4  # past this many, an incomplete Jacobian is worth completing


@dataclass
class Tally:
    """What the run has taken so far. A single step is one that had no parallelism in time."""

    windows: int = 0
    longest: int = 0
    cut_short: int = 0
    single_steps: int = 0
    fallback_steps: int = 0  # by the TS's own SNES
    pipelined: int = 0
    left_to_line_search: int = 0
    newton_iterations: int = 0
    linear_iterations: int = 0


class Ahead:
    def __init__(
        self,
        equation: Equation,
        ranks: RankGrid,
        settings: Settings,
        client: Client,
        tolerance: Tolerance,
        adaptive: bool,
        keep_solver: bool,
        memory: int,
    ) -> None:
        """`keep_solver` says that the program chose a linear solver. `memory` is what a rank may use."""
        self._equation, self._ranks, self._settings, self._client = equation, ranks, settings, client
        self._adaptive, self._memory = adaptive, memory
        self._prefix = prefix = equation.ts.getOptionsPrefix() or ""
        self.tally, self.faults = Tally(), Faults(ranks)
        self._grids = CoarseGrids(client.coarse_grids, prefix)
        self._solvers = LevelSolvers(f"{prefix}paradin_fine_", self.faults, 1e-5)
        self._solvers.model = lambda: equation.preconditioner
        self._row_bounds = np.array(equation.x.getOwnershipRanges(), dtype=np.int64)
        self.solver: WindowSolver | None = None
        self.failure = ""  # why Newton last failed
        self.choices = choices = read_solver_choices(equation, settings)
        if choices.pipeline_asked and choices.pipeline_obstacle:
            raise ParadinError(
                f"-{prefix}ts_paradin_pipeline and -{prefix}snes_type paradin solve level by level, as "
                f"-pc_type paradin does, so they cannot go with {choices.pipeline_obstacle}: drop one"
            )
        if not choices.for_levels:
            refuse_unsafe(prefix, ranks.world.size)
            if choices.window_pc == "mg":
                notice(
                    ranks.world,
                    f"-{prefix}pc_type mg acts on a whole window, which has no grids to coarsen: for "
                    f"multigrid on each step, add -{prefix}ts_paradin_solver_options levels",
                )
        self.single_steps = SingleSteps(
            equation, self._solvers, choices.programs_solver or (keep_solver and not choices.for_levels)
        )
        depth = settings.max_order + 1 if settings.variable else settings.fixed_scheme.depth
        self.workspace = Workspace(
            equation, tolerance, self._jacobians(choices), self.single_steps, self.faults, depth
        )
        self.controller = self._controller(choices)
        self._memory_limits = (
            settings.window != "auto" and not adaptive and self.controller.target < self.controller.asked
        )
        self._turn_to_programs_solver()

    def _jacobians(self, choices: SolverChoices) -> Jacobians:
        drift = SHIFT_DRIFT if self._adaptive else 1e-9
        if choices.programs_solver:
            return ProgramJacobians(self._equation, self._solvers, drift)
        return OwnJacobians(self._equation, self._solvers, drift, not self._client.rehearsal.distinct_levels)

    def _controller(self, choices: SolverChoices) -> Controller:
        equation, rows = self._equation, int(np.diff(self._row_bounds).max())
        pc = (
            equation.snes.getKSP().pc.getType()
            if choices.programs_solver
            else self._solvers.chosen_pc or "lu"
        )
        situation = Situation(
            self._ranks.groups,
            rows,
            equation.size,
            int(self._memory / level_bytes(rows, equation.size, self._settings.jacobian_stride)),
            bool(self._grids),
            equation.has_matrix and equation.operator.getType().endswith("dense"),
            pc in ("lu", "cholesky", "redundant", "gamg", "hypre"),
            self._adaptive,
            self._client.rehearsal.groups,
            self._solvers.kernel.width if self._solvers.kernel and not choices.programs_solver else 1,
        )
        return Controller(self._settings, choices, situation)

    def _turn_to_programs_solver(self) -> bool:
        """Where copies of the Jacobian cannot be factored. Collective."""
        equation = self._equation
        if self.choices.programs_solver:
            return False
        found = on_any_rank(self._ranks, not equation.has_matrix, equation.has_null_space)
        if not any(found):
            return False
        lack = "no assembled matrix" if found[0] else "a null space"
        notice(
            self._ranks.world,
            f"the Jacobian has {lack}, so the program's own linear solver serves the levels",
        )
        self._drop_solver()
        self.workspace.jacobians.destroy()
        self.single_steps.use_programs_solver()
        self.choices = levels_choices(programs_solver=True)
        self.workspace.jacobians, self.controller = (
            self._jacobians(self.choices),
            self._controller(self.choices),
        )
        return True

    def _solver_for(self, levels: int) -> WindowSolver:
        if self.solver is None or self.solver.window.layout.count != levels:
            self._drop_solver()
            settings = self._settings
            layout = Layout.balanced(self._ranks, levels, self._row_bounds, settings.jacobian_stride)
            test = settings.update_tol and UpdateTest(
                settings.update_tol, settings.update_norm, settings.safety_factor
            )
            self.solver = WindowSolver(Window(layout, self.workspace), test or None, self._grids.transfer)
        return self.solver

    def _guess(self, kind: str, span: guesses.Span) -> np.ndarray:
        if kind not in guesses.COARSE_GUESSES:
            ways = {
                "constant": guesses.constant,
                "predict": guesses.predicted,
                "extrapolate": guesses.extrapolated,
            }
            return ways[kind](span)
        guess, factor = guesses.constant(span), self._settings.guess_coarsening
        in_time = self._settings.guess_time_coarsening or factor
        with self.faults.at(f"the coarse guess failed on time group {self._ranks.group}"):
            if self._grids:
                guess = guesses.coarse_in_space_and_time(
                    span, in_time, self._grids.grid(factor), kind == "increment"
                )
            else:
                guess = guesses.coarse_in_time(span, in_time, self.single_steps)
        self.faults.in_group()
        return guess

    def _attempt(self, plan: Plan, steps: list[Step], history: History) -> Window:
        solver = self._solver_for(plan.levels)
        window = solver.window
        window.begin(plan, steps, history)
        with logged("Guess", plan.levels):
            guess = self._guess(plan.guess, guesses.Span(window.layout, steps, history))
        window.record = record = solver.solve(guess)
        self.tally.newton_iterations += record.iterations
        self.tally.linear_iterations += record.linear_iterations
        return window

    def solve(self, coming: Iterator[Step], history: History) -> Window | None:
        """As many of the `coming` steps as will converge together; None if not even the first does."""
        steps = list(islice(coming, self.controller.size + 2))
        if self._memory_limits and len(steps) > self.controller.target == self.controller.size:
            self._memory_limits = False
            notice(
                self._ranks.world,
                f"only {self.controller.size} levels fit in memory at once; using such windows",
            )
        while plan := self.controller.plan(len(steps)):
            window = self._attempt(plan, steps[: plan.levels], history)
            if window.record.assembled and self._turn_to_programs_solver():
                continue
            record, at_full_length = window.record, self.controller.size == self.controller.target
            self._complete_jacobian(record, steps[0], history)
            usable = self.controller.hear(record)
            if plan.pipelined:
                self.tally.left_to_line_search += not (usable or self.choices.for_levels)
            if not record.complete and (usable or not plan.pipelined or self.choices.for_levels):
                self._report_failure(window, history, at_full_length and self.controller.size < plan.levels)
            if usable:
                return window
        return None

    def _complete_jacobian(self, record: Record, step: Step, history: History) -> None:
        equation = self._equation
        slow = not record.complete or record.iterations > SLOW_ITERATIONS
        if slow and not equation.by_differences and equation.can_be_completed:
            point = Point(step.time, history.states[-1], 0.0, step.formula.shift)
            self.faults.attempt("Jacobian", step.time, lambda: equation.switch_jacobian(point))
            self.faults.agree()
            self.workspace.jacobians.forget()

    def _report_failure(self, window: Window, history: History, first_cut: bool) -> None:
        record = window.record
        self.tally.cut_short += 1
        reason = record.reason if all(map(math.isfinite, record.norms)) else NOT_FINITE
        named = reason in (NOT_FINITE, Reason.DIVERGED_LINEAR_SOLVE)
        self.failure = cause_of(reason) if named else "it does not converge: check the Jacobian"
        if record.reason < 0 and self._ranks.groups > 1:
            self._require_groups_alike(window, history.states[-1])
        if first_cut and self._settings.window != "auto" and self.tally.cut_short <= 2:
            cause = (
                reason_name(Reason, record.reason) if record.reason < 0 else "a step has several solutions"
            )
            notice(
                self._ranks.world,
                f"{record.plan.levels} levels from t = {window.steps[0].start:.6g} did not solve at once "
                f"({cause}); using shorter windows",
            )

    def _require_groups_alike(self, window: Window, start: np.ndarray) -> None:
        """A NaN may come from a wild iterate. If it comes from one time group, no retry will help."""
        equation, failed = self._equation, np.zeros(self._ranks.groups, dtype=np.intc)
        finite = window.leading(lambda level: bool(np.isfinite(level.residual_at(level.u)).all()))
        step = window.steps[min(window.layout.leading(finite)[0], len(window.steps) - 1)]
        point = Point(step.time, start, 0.0, step.formula.shift)
        if window.record.linear_solver_failed and equation.has_matrix:
            what, values = (
                "Jacobian",
                self.faults.attempt("Jacobian", step.time, lambda: equation.jacobian(point).data),
            )
        else:
            what, values = (
                "function",
                self.faults.attempt("function", step.time, lambda: equation.residual(*point[:3])),
            )
        self.faults.agree()
        failed[self._ranks.group] = values is None or not np.isfinite(values).all()
        self._ranks.world.Allreduce(MPI.IN_PLACE, failed, MPI.MAX)
        if failed.any() and not failed.all():
            raise ParadinError(
                f"the {what} returns a NaN or an infinite value at t = {step.time:.10g} on time group "
                f"{failed.argmax()}, but not on group {failed.argmin()} for the same state"
            )

    def _drop_solver(self) -> None:
        if self.solver is not None:
            self.solver.destroy()
        self.solver = None

    def destroy(self) -> None:
        self._drop_solver()
        for item in (self.workspace.jacobians, self.single_steps, self._grids):
            item.destroy()
