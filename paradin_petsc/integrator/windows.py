"""Solves the next window as the controller plans it, by our Newton or by PETSc's."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level_choice import Method
from paradin_petsc.blocks.level_solver import LevelSolvers, reason_name, refuse_unsafe
from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.controller import Controller, Policy
from paradin_petsc.integrator.diagnosis import require_groups_alike
from paradin_petsc.integrator.forecast import Outlook, Situation
from paradin_petsc.integrator.level_setup import ITERATIVE_RTOL, LevelSetup
from paradin_petsc.integrator.options import TSOptions, levels_choices, read_solver_choices
from paradin_petsc.integrator.program import Program
from paradin_petsc.integrator.tally import Tally
from paradin_petsc.levels.equation import Point
from paradin_petsc.levels.fallback import NOT_FINITE, FallbackSolver, Reason, cause_of
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.tolerances import Tolerance
from paradin_petsc.newton import guesses
from paradin_petsc.newton.coarse_grids import CoarseGrids
from paradin_petsc.newton.line_search import LineSearchNewton, UpdateTest
from paradin_petsc.newton.link import Link
from paradin_petsc.newton.parareal import GUESS_ROWS, coarse_guess, middle_operator
from paradin_petsc.newton.pipelined import Newton
from paradin_petsc.newton.rules import Order, Plan, Record
from paradin_petsc.newton.window import Rows, Window
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.layout import Layout, deal_levels
from paradin_petsc.parallel.memory import available_bytes
from paradin_petsc.schemes.formulas import Step
from paradin_petsc.schemes.history import History

SLOW_ITERATIONS = 4  # past this many for a level, an incomplete Jacobian is worth completing


class WindowSolver:
    """Owns the solvers of a run. `snes` is the one that worked last, and `failure` says why Newton failed."""

    def __init__(
        self, program: Program, options: TSOptions, policy: Policy, tolerance: Tolerance, depth: int
    ) -> None:
        """A step looks back on at most `depth` levels."""
        self._program = program
        self._equation = equation = program.equation
        self.ranks = ranks = program.ranks
        self._options = options
        self._policy = policy
        self._tolerance = tolerance
        self._depth = depth
        self.tally = Tally()
        self._memory = available_bytes(ranks.world)
        prefix = equation.ts.getOptionsPrefix() or ""
        equation.prepare(dense_fits=64 * equation.size**2 < self._memory)
        program.require_same("the size of the problem", *equation.x.getSizes())
        self._grids = CoarseGrids(program.client.coarse_grids, prefix)
        self._solvers = LevelSolvers(f"{prefix}paradin_fine_", program.faults, ITERATIVE_RTOL)
        self._solvers.model = lambda: equation.preconditioner
        self._row_bounds = np.array(equation.x.getOwnershipRanges(), dtype=np.int64)
        self._states, self._samples, self._nodes = (Rows(equation.x.getLocalSize()) for _ in range(3))
        self._window: Window | None = None
        self._layout: tuple[tuple[int, ...], Layout] | None = None  # the last, and its shape
        self._newton: Newton | None = None
        self._line_search: LineSearchNewton | None = None
        self.controller: Controller | None = None  # made at the first window, which sizes up a level
        self.snes = PETSc.SNES()
        self.failure = ""
        self._has_given_up = False  # on the next step, which the fallback then takes
        self.choices = read_solver_choices(equation, options, policy.solver_options, program.kernel)
        if not self.choices.for_levels:
            refuse_unsafe(prefix, ranks.world.size)
            if self.choices.window_pc == "mg":
                program.say(
                    f"-{prefix}pc_type mg acts on a whole window, which has no grids to coarsen: for "
                    f"multigrid on each step, add -{prefix}ts_paradin_solver_options levels"
                )
        keep_solver = self.choices.programs_solver or (program.chose_solver and not self.choices.for_levels)
        self._fallback = FallbackSolver(equation, self._solvers, keep_solver)
        self.setup = self._make_setup()
        self._turn_to_programs_solver()

    def _make_setup(self) -> LevelSetup:
        parts = self._solvers, self._tolerance, self._fallback
        return LevelSetup(self._program, self.choices, *parts, self._memory, self._policy.shift_drift)

    def _turn_to_programs_solver(self) -> bool:
        """Does so where copies of the Jacobian cannot be factored. Collective."""
        if self.choices.programs_solver:
            return False
        found = self.ranks.on_any_rank(not self._equation.has_matrix, self._equation.has_null_space)
        if any(found):
            lack = "no assembled matrix" if found[0] else "a null space"
            self._program.say(
                f"the Jacobian has {lack}, so the program's own linear solver serves the levels"
            )
            self._drop_solvers()
            self._fallback.choose_solver(keep=True)
            self.choices = levels_choices(programs_solver=True)
            self.setup = self._make_setup()
            self.controller = None
        return any(found)

    def _make_controller(self, step: Step, history: History, outlook: Outlook) -> Controller:
        """Sizes up a level by its first Jacobian. Under error control, the program's solver needs no size."""
        operator_bytes, costs, lanes = 0.0, None, 1
        if not (self.choices.programs_solver and self._policy.guess):
            self.setup.expect(outlook.steps / self.ranks.groups)
            self.setup.jacobians.renew([self._level_at_rest(step, history)])
            self.setup.chord.agree_but_for_breakdowns()
            if self._turn_to_programs_solver():
                return self._make_controller(step, history, outlook)
            operator_bytes, costs = self.setup.sizes()
            choice = self.setup.choice()
            lanes = costs.lanes if costs else 1
            if costs and self._options.alpha:
                # To call the function ahead, a level must wait for the products with its bands.
                costs = replace(costs, function=max(0.0, costs.function - self._depth * costs.passes))
            if self.ranks.on_any_rank(choice.method is not Method.LU and not choice.lu_fits)[0]:
                self._fallback.do_without_lu()
        situation = Situation(
            groups=self.ranks.groups,
            rows=int(np.diff(self._row_bounds).max()),
            level_size=self._equation.size,
            memory=self._memory,
            operator_bytes=operator_bytes,
            costs=costs,
            has_coarse_grids=bool(self._grids),
            lanes=lanes,
        )
        controller = Controller(self._options, self.choices, situation, self._policy)
        if self._options.alpha and controller.blocks:
            controller.blocks.verdict = "a coarse step cannot follow generalized alpha"
        return controller

    def _level_at_rest(self, step: Step, history: History) -> Level:
        return Level.of(step, np.vstack([history.last(step.formula.depth), history.states[-1]]))

    def solve(self, coming: Iterator[Step], history: History, outlook: Outlook) -> Window | None:
        """Solves as many of the `coming` steps as converge together. None says that the first does not."""
        steps = list(islice(coming, 1))
        self._has_given_up = False
        while steps:
            if self.controller is None:
                self.controller = self._make_controller(steps[0], history, outlook)
            controller = self.controller
            plan = self._plan_blocks(controller, steps, coming, history, outlook)
            if (plan := plan or self._plan(controller, steps, coming, outlook)) is None:
                break
            window = self._begin(plan, steps[: plan.levels], history, outlook)
            record = self._by_petsc(window) if plan.order is Order.PETSC else self._by_our_newton(window)
            self.tally.count_solve(record)
            if record.assembled and self._turn_to_programs_solver():
                continue
            self._complete_jacobian(record, steps[0], history)
            at_full_length = controller.size == controller.target
            controller.hear(record)
            if not record.complete:
                self._report_failure(window, at_full_length and controller.size < plan.levels)
            if record.solved:
                return window
        self._has_given_up = True
        return None

    def _plan(
        self, controller: Controller, steps: list[Step], coming: Iterator[Step], outlook: Outlook
    ) -> Plan | None:
        longest = controller.longest(outlook)
        steps += islice(coming, max(0, longest - len(steps)))
        known = min(len(steps), longest)
        if self._options.window != "auto" and controller.size == controller.target < min(
            known, controller.asked
        ):
            self._program.say(f"only {controller.size} levels fit in memory at once; using such windows")
        return controller.plan(known, outlook)

    def _plan_blocks(
        self,
        controller: Controller,
        steps: list[Step],
        coming: Iterator[Step],
        history: History,
        outlook: Outlook,
    ) -> Plan | None:
        """Blocks need equal steps, and only those of the plan are looked at."""
        if len(history) < 3 or self._options.alpha or not controller.considers_blocks(outlook):
            return None
        assert controller.blocks is not None
        bend = self._bend(steps[0], history) if controller.blocks.needs_bend else 0.0
        plan = controller.plan_blocks(controller.blocks.reach(outlook), outlook, bend)
        if plan is None:
            return None
        formula = steps[0].formula
        equal = next((i for i, step in enumerate(steps) if not step.formula.is_like(formula)), len(steps))
        while equal == len(steps) < plan.levels and (step := next(coming, None)):
            steps.append(step)
            equal += step.formula.is_like(formula)
        return plan if equal >= plan.levels else controller.plan_blocks(equal, outlook, bend)

    def _bend(self, step: Step, history: History) -> float:
        """The first group's value holds for all, as processors round differently."""
        bend = self.setup.chord.bend(Level.of(step, history.last(3))) if self.ranks.group == 0 else 0.0
        return float(self.ranks.time.bcast(bend))

    def _layout_of(self, plan: Plan) -> Layout:
        """Windows of one shape share the object, and with it PETSc's solvers."""
        in_turn = plan.order is Order.STEPS
        each = plan.levels if in_turn else plan.block_length * plan.blocks_a_group
        if self._layout is None or self._layout[0] != (plan.levels, each, plan.block_length):
            stride = self._options.jacobian_stride
            owners = (
                np.arange(plan.levels) // each
                if each
                else deal_levels(plan.levels, self.ranks.groups, stride)
            )
            self._layout = (
                (plan.levels, each, plan.block_length),
                Layout(self.ranks, owners, self._row_bounds),
            )
        return self._layout[1]

    def _begin(self, plan: Plan, steps: list[Step], history: History, outlook: Outlook) -> Window:
        layout = self._layout_of(plan)
        halo = max(self._depth, guesses.KEPT_LEVELS)
        self._window = window = Window(
            plan, layout, steps, history, self._states.take(halo + len(layout.levels))
        )
        # The second level tells whether the function reads the TS's own state.
        window.keep_samples(range(1, plan.levels if outlook.is_watched else 2), self._samples)
        with logged("Guess", plan.levels):
            if plan.order is Order.STEPS:
                window.states[:halo] = history.last(halo)
            elif not plan.block_length:
                window.u[:] = self._guess(
                    plan.guess, guesses.Span(layout, steps, history, self._program.passes)
                )
                window.fill_halo()
        return window

    def _guess(self, kind: str, span: guesses.Span) -> np.ndarray:
        if kind not in guesses.COARSE_GUESSES:
            return guesses.FROM_HISTORY[kind](span)
        guess, faults = guesses.constant(span), self._program.faults
        factor = self._options.guess_coarsening
        in_time = self._options.guess_time_coarsening or factor
        with faults.at(f"the coarse guess failed on time group {self.ranks.group}"):
            if self._grids:
                grid = self._grids.grid(factor)
                guess = guesses.coarse_in_space_and_time(span, in_time, grid, kind == "increment")
            else:
                guess = guesses.coarse_in_time(span, in_time, self._fallback)
        faults.in_group()
        return guess

    def _by_our_newton(self, window: Window) -> Record:
        if self._newton is None:
            self._newton = Newton(self.setup.chord, self.setup.coarse, self._policy.most_unproven)
        self.snes = self._newton.snes
        if window.plan.most_iterations > self._newton.most_iterations:
            window.plan = replace(window.plan, most_iterations=max(1, self._newton.most_iterations))
        return self._newton.solve(window)

    def _by_petsc(self, window: Window) -> Record:
        self._program.faults.agree()  # on the guess; our Newton does not wait for that
        options = self._options
        if window.plan.block_length and not self._guess_blocks(window):
            window.record = Record(plan=window.plan, solved=0, reason=Reason.DIVERGED_DTOL, iterations=0)
            return window.record
        if self._line_search is None or self._line_search.layout is not window.layout:
            self._drop_line_search()
            test = UpdateTest(options.update_tol or 0, options.update_norm, options.safety_factor)
            transfer = partial(self._grids.transfer, fine=self._equation, window=self._current_window)
            self._line_search = LineSearchNewton(
                window, self.setup.chord, self._depth == 1, test if test.tolerance else None, transfer
            )
        self.snes = self._line_search.snes
        window.record = self._line_search.solve(window)
        return window.record

    def _guess_blocks(self, window: Window) -> bool:
        """Gives PETSc's Newton the coarse guess and the one Jacobian a group that ours would have."""
        chord, coarse, is_ready = self.setup.chord, self.setup.coarse(), True
        if window.levels:
            link = Link(window.layout)
            with self._equation.shown(window.levels[0].step):
                is_ready = coarse_guess(window, coarse, link, self._nodes)
                link.close(is_ready, GUESS_ROWS)
                is_ready = is_ready and middle_operator(window, chord, coarse) is not None
        with suppress(ParadinError):  # a coarse step may have led the program where no stepper would
            self._program.faults.agree()
        return not self.ranks.on_any_rank(not is_ready)[0]

    def _current_window(self) -> Window:
        assert self._window is not None
        return self._window

    def fallback_step(self, step: Step, history: History) -> tuple[np.ndarray | None, str]:
        """Gives the state, or why there is none. Every group takes the step, for the stage callbacks."""
        ts, fallback, faults = self._equation.ts, self._fallback, self._program.faults
        stage = step.time, capi.Int(0), ctypes.byref(ctypes.c_void_p(self._equation.x.handle))
        with logged("SingleStep"):
            faults.attempt("step", step.time, lambda: capi.call("TSPreStage", ts, step.time))
            state = fallback.solve(step, history.last(step.formula.degree))
            faults.attempt("step", step.time, lambda: capi.call("TSPostStage", ts, *stage))
        faults.agree()
        failures = self.ranks.time.allgather(fallback.failure)
        if any(failures) and not all(failures):
            group = next(index for index, failure in enumerate(failures) if failure)
            raise ParadinError(f"on time group {group} alone, {failures[group]}")
        self.tally.newton_iterations += fallback.newton_iterations
        self.tally.linear_iterations += fallback.linear_iterations
        may_polish = self._has_given_up and not self._equation.has_bounds
        self._has_given_up = False
        if state is not None:
            self.ranks.time.Bcast(state)
            if may_polish and (polished := self._polished(step, history, state)) is not None:
                state = polished
        elif may_polish and self.ranks.time.bcast(fallback.may_blame_solver):
            state = self._polished(step, history, history.states[-1])
            if state is not None:
                fallback.excuse()
        return state, fallback.failure

    def _polished(self, step: Step, history: History, state: np.ndarray) -> np.ndarray | None:
        """Takes a state to our test, or gives None. In the fallback's norm, one field can hide another."""
        level = Level.of(step, np.vstack([history.last(step.formula.depth), state]))
        with self._equation.shown(step):
            chord = self.setup.surest_chord(level)
            passes = chord.polish(level, self._policy.most_iterations)
        chord.agree_but_for_breakdowns()
        self.ranks.time.Bcast(level.u)
        return level.u if self.ranks.time.bcast(passes) else None

    def _complete_jacobian(self, record: Record, step: Step, history: History) -> None:
        equation, faults = self._equation, self._program.faults
        each = record.iterations / (record.plan.levels if record.plan.order is Order.STEPS else 1)
        is_slow = (not record.complete or each > SLOW_ITERATIONS) and not record.plan.block_length
        if is_slow and not equation.by_differences and equation.can_be_completed:
            point = Point(step.time, history.states[-1], 0.0, step.formula.shift)
            faults.attempt("Jacobian", step.time, lambda: equation.switch_jacobian(point))
            faults.agree()

    def _report_failure(self, window: Window, first_cut: bool) -> None:
        record = window.record
        self.tally.cut_short += 1
        if record.plan.block_length:
            return  # a trial, which the controller takes back
        if record.linear_solver_failed or record.plan.is_retry:
            self.setup.distrust_iterations()
        reason = record.reason if all(map(math.isfinite, record.norms)) else NOT_FINITE
        named = reason in (NOT_FINITE, Reason.DIVERGED_LINEAR_SOLVE)
        self.failure = cause_of(reason) if named else "it does not converge: check the Jacobian"
        if record.reason < 0 and self.ranks.groups > 1:
            require_groups_alike(self._program, window)
        if first_cut and self._options.window != "auto" and self.tally.cut_short <= 2:
            why = reason_name(Reason, record.reason) if record.reason < 0 else "a step has several solutions"
            self._program.say(
                f"{record.plan.levels} levels from t = {window.steps[0].start:.6g} did not solve at once "
                f"({why}); using shorter windows"
            )

    def _drop_line_search(self) -> None:
        if self._line_search is not None:
            self._line_search.destroy()
        self._line_search = None

    def _drop_solvers(self) -> None:
        self._drop_line_search()
        if self._newton is not None:
            self._newton.destroy()
        self._newton = None
        self.setup.destroy()

    def destroy(self) -> None:
        self._drop_solvers()
        self._window = None
        self._fallback.destroy()
        self._grids.destroy()
