"""Solves the next window: chooses its length, guess and solver, and retries when Newton fails."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks import costs
from paradin_petsc.blocks.level import LevelStore
from paradin_petsc.blocks.level_solver import LevelSolvers, reason_name
from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator import guesses
from paradin_petsc.integrator.coarse_grids import CoarseGrids
from paradin_petsc.integrator.control import WindowControl, level_bytes
from paradin_petsc.integrator.convergence import Outcome, leading
from paradin_petsc.integrator.equation import Equation
from paradin_petsc.integrator.history import History
from paradin_petsc.integrator.newton import WindowNewton
from paradin_petsc.integrator.pipeline import Pipeline
from paradin_petsc.integrator.pipelining import Pipelining
from paradin_petsc.integrator.reuse import SMALLEST_LEVEL, ReusePolicy
from paradin_petsc.integrator.schemes import Scheme, Step
from paradin_petsc.integrator.stepper import Stepper
from paradin_petsc.integrator.window import Window
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import notice
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.parallel.memory import available_bytes
from paradin_petsc.parallel.options import option_text

SHORTEST_FOR_COARSE_GUESS = 16  # extrapolation serves shorter windows better
ITERATIVE_RENEWAL = 1.5  # assembly and an incomplete factorization, in level solves


@dataclass
class Solved:
    """The accepted levels of a window. They stay on their owners until they are asked for."""

    window: Window
    u: np.ndarray
    residual: np.ndarray
    outcome: Outcome

    def state(self, level: int) -> np.ndarray:
        layout = self.window.layout
        state = (
            self.u[level - layout.levels.start].copy()
            if level in layout.levels
            else np.empty(len(layout.rows))
        )
        layout.ranks.time.Bcast(state, layout.owner(level))
        return state


class Windows:
    def __init__(
        self,
        equation: Equation,
        ranks: RankGrid,
        settings: dict[str, Any],
        grids: CoarseGrids,
        stepper: Stepper,
        solvers: LevelSolvers,
    ) -> None:
        self._equation, self._ranks, self._settings = equation, ranks, settings
        self._grids, self._stepper, self._solvers, self._faults = grids, stepper, solvers, solvers.faults
        self._row_bounds = np.array(equation.u.getOwnershipRanges(), dtype=np.int64)
        self._stores = [LevelStore(ranks.space, equation.first_row) for _ in "ab"]
        self.newton: WindowNewton | None = None
        self._pipeline: Pipeline | None = None
        self._kept_for: list[Step] = []  # the steps that the kept Jacobians belong to
        self.count = self.failures = self.longest = 0
        self.newton_iterations = self.linear_iterations = 0
        prefix = equation.ts.getOptionsPrefix() or ""
        self._chosen_pc = option_text(f"{prefix}pc_type") or settings["program_pc"]
        if self._chosen_pc is None and option_text(f"{prefix}ksp_type") == "parareal":
            self._chosen_pc = "paradin_parareal"
        rows, size = int(np.diff(self._row_bounds).max()), int(self._row_bounds[-1])
        automatic = settings["window"] == "auto"
        fit = int(available_bytes(ranks.world) / level_bytes(rows, size, settings["jacobian_stride"]))
        blind = settings["guess"] not in guesses.COARSE_GUESSES and not (grids and settings["guess"] is None)
        direct_only = bool(settings["pipeline"])
        self.control = WindowControl(settings["window"], ranks.groups, rows, fit, blind, direct_only)
        self._memory_limits = not automatic and self.control.target < self.control.asked
        ours = automatic and self._chosen_pc is None and size >= SMALLEST_LEVEL
        reuse = ours if settings["reuse_jacobian"] is None else settings["reuse_jacobian"]
        self.pipelining = Pipelining(equation, settings, self._chosen_pc, ours)
        if self.pipelining.asked:
            self._chosen_pc = "paradin"
        direct = option_text(f"{prefix}paradin_fine_pc_type") in (None, "lu", "cholesky")
        renewal = costs.SPARSE_FACTOR_SOLVES if direct else ITERATIVE_RENEWAL
        self.reuse = ReusePolicy(reuse and not settings["update_tol"], renewal, ranks.groups)
        self._pipeline_reuse = ReusePolicy(reuse, renewal, 1)  # one more wave costs no sweep

    def _newton_for(self, levels: int) -> WindowNewton:
        pc_type = self._chosen_pc or self.control.pc_type(levels)
        if self.newton is None or (self.newton.layout.count, self.newton.default_pc) != (levels, pc_type):
            self._drop_newton()
            layout = Layout.balanced(self._ranks, levels, self._row_bounds, self._settings["jacobian_stride"])
            self.newton = WindowNewton(
                self._equation,
                layout,
                self._settings,
                pc_type,
                self._stores,
                self.reuse,
                self._grids.transfer,
            )
            if self._trying_parareal:
                self.newton.snes.ksp.setTolerances(max_it=self.control.worthwhile_iterations(levels))
        return self.newton

    @property
    def _trying_parareal(self) -> bool:
        return self._chosen_pc is None and self.newton is not None and self.newton.default_pc != "paradin"

    def _guess_kind(self, window: Window) -> str:
        long = self._grids and window.layout.count >= SHORTEST_FOR_COARSE_GUESS
        return str(self._settings["guess"] or ("coarse" if long else "extrapolate"))

    def _guess(self, window: Window, history: History) -> np.ndarray:
        kind, factor = self._guess_kind(window), self._settings["guess_coarsening"]
        if kind not in guesses.COARSE_GUESSES:
            return guesses.constant(window) if kind == "constant" else guesses.extrapolated(window, history)
        guess, in_time = guesses.constant(window), self._settings["guess_time_coarsening"] or factor
        with self._faults.at(f"the coarse guess failed on time group {self._ranks.group}"):
            if self._grids:
                guess = guesses.coarse_in_space_and_time(
                    window, in_time, self._grids.grid(factor), kind == "increment"
                )
            else:
                guess = guesses.coarse_in_time(window, in_time, self._stepper)
        self._faults.in_group()
        return guess

    def _forget_unfit_jacobians(self, newton: WindowNewton, steps: list[Step]) -> None:
        if len(steps) != len(self._kept_for) or not all(map(Step.is_like, steps, self._kept_for)):
            newton.system, self._kept_for = None, steps
            if self._pipeline is not None:
                self._pipeline.system = None

    def _pipelined(self, newton: WindowNewton, window: Window, guess: np.ndarray) -> Solved | None:
        pipeline = self._pipeline = self._pipeline or Pipeline(
            newton.layout, self._stores, self._solvers, self._pipeline_reuse
        )
        # The two share their level matrices, so only the one that worked last knows what is in them.
        pipeline.system, newton.system = pipeline.system or newton.system, None
        in_step = self._guess_kind(window) not in guesses.COARSE_GUESSES
        outcome = self._counted(pipeline.solve(window, guess, newton.tolerances, self._stepper, in_step))
        newton.show(pipeline.u, outcome.norms)
        if outcome.reason < 0:
            self.pipelining.failed()
            return None
        self.pipelining.succeeded()
        return Solved(window, pipeline.u, pipeline.residual, outcome)

    def _counted(self, outcome: Outcome) -> Outcome:
        self.newton_iterations += outcome.iterations
        self.linear_iterations += outcome.linear_iterations
        return outcome

    def _attempt(self, steps: list[Step], history: History, careful: bool) -> Solved:
        newton = self._newton_for(len(steps))
        stride = 1 if careful else self._settings["jacobian_stride"]
        window = Window(self._equation, newton.layout, steps, history, self._faults, stride)
        with logged("Guess"):
            # The last try starts where the time stepper would.
            guess = guesses.constant(window) if careful and len(steps) == 1 else self._guess(window, history)
        self._forget_unfit_jacobians(newton, steps)
        may_pipeline = not careful and newton.default_pc == "paradin" and self.pipelining.takes_next()
        if may_pipeline and (solved := self._pipelined(newton, window, guess)):
            return solved
        self._faults.agree()  # on the guess; the pipeline does not wait for that
        if self._pipeline is not None:
            self._pipeline.system = None
        outcome = self._counted(newton.solve(window, guess, careful, self._stepper))
        return Solved(window, newton.u, newton.residual, outcome)

    def _require_groups_alike(self, solved: Solved) -> None:
        """A NaN may come from a wild iterate. If it comes from one time group, no retry will help."""
        window, failed = solved.window, np.zeros(self._ranks.groups, dtype=np.intc)
        (finite,) = leading(window.layout, np.isfinite(solved.residual).all(axis=1))
        step = window.steps[min(finite, len(window.steps) - 1)]
        time, what = step.time, "function"
        if solved.outcome.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            what = "Jacobian"
        with self._faults.at(f"the {what} failed on time group {self._ranks.group} at t =", time):
            if what == "Jacobian":
                values = self._equation.jacobian(time, window.start, 0.0, step.shift).data
            else:
                values = self._equation.residual(time, window.start, 0.0)
            failed[self._ranks.group] = not np.isfinite(values).all()
        self._faults.in_group()
        self._faults.agree()
        self._ranks.world.Allreduce(MPI.IN_PLACE, failed, MPI.MAX)
        if failed.any() and not failed.all():
            raise ParadinError(
                f"the {what} returns a NaN or an infinite value at t = {time:.10g} on time group "
                f"{failed.argmax()}, but not on group {failed.argmin()} for the same state"
            )

    def solve(self, sizes: Iterator[float], scheme: Scheme, history: History) -> Solved | None:
        """Solve as many of the coming steps as will converge together; None asks for a single step."""
        steps, time, before = [], history.times[-1], history.last_step
        for size in islice(sizes, self.control.size):
            steps.append(scheme.step(time, size, before))
            time, before = time + size, size
        if self._memory_limits and len(steps) == self.control.target and next(sizes, None):
            self._memory_limits = False
            notice(self._ranks.world, f"only {len(steps)} levels fit in memory at once; using such windows")
        careful = False
        while steps:
            solved = self._attempt(steps, history, careful)
            outcome = solved.outcome
            if self._trying_parareal:
                gave_up = outcome.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
                self.control.parareal_took(
                    math.inf if gave_up else outcome.linear_iterations / max(1, outcome.iterations)
                )
                if gave_up:
                    continue
            if outcome.solved == len(steps):
                self.control.succeeded(len(steps), outcome.iterations)
            else:
                self._give_up(solved, careful)
            if outcome.solved:
                self.count, self.longest = self.count + 1, max(self.longest, outcome.solved)
                return solved
            steps, careful = steps[: self.control.size], True
        self.control.stepped()
        return None

    def _give_up(self, solved: Solved, careful: bool) -> None:
        outcome, steps = solved.outcome, solved.window.steps
        self.failures += 1
        if outcome.reason < 0:
            self._require_groups_alike(solved)
        if outcome.stale and not careful and not outcome.solved:
            return  # new Jacobians may be all that it needs
        if (
            self._settings["window"] != "auto"
            and self.control.size == self.control.target
            and self.failures <= 2
        ):
            cause = (
                reason_name(PETSc.SNES.ConvergedReason, outcome.reason)
                if outcome.reason < 0
                else "a step has several solutions"
            )
            notice(
                self._ranks.world,
                f"{len(steps)} levels from t = {steps[0].start:.6g} did not solve at once ({cause}); "
                "using shorter windows",
            )
        self.control.failed(len(steps), outcome.solved)

    def _drop_newton(self) -> None:
        if self.newton is not None:
            self.newton.destroy()
        self.newton = self._pipeline = None
        self._kept_for = []

    def destroy(self) -> None:
        self._drop_newton()
        for store in self._stores:
            store.destroy()
