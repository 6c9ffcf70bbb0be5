"""The stepper of -ts_type paradin: a scheme of the table, on the steps that the program gives."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.client import Memory
from paradin_petsc.integrator.forecast import LONGEST
from paradin_petsc.integrator.options import TSOptions
from paradin_petsc.integrator.program import Changes, Program
from paradin_petsc.integrator.stepper import COINCIDENT, Attempt, Stepper
from paradin_petsc.integrator.support import scheme_notices
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.second_order import SecondOrderEquation, is_second_order
from paradin_petsc.newton.chord import Chord
from paradin_petsc.newton.guesses import KEPT_LEVELS
from paradin_petsc.schemes.formulas import Scheme, Sizes, Step
from paradin_petsc.schemes.history import History


def _bends(level: Level, chord: Chord) -> bool:
    """Tells whether a solved level's equation is so far from linear that one linear solve would miss it."""
    with chord.equation.shown(level.step):
        near, middle, far = (
            chord.residuals.at(level, level.before + share * (level.u - level.before))
            for share in (0, 0.5, 1)
        )
        return chord.would_move(level, (near - 2 * middle + far) / 4)


class FixedStepper(Stepper):
    """Its windows may be of any length, as no step waits for a verdict on the one before."""

    follows_adaptors = False
    unused_options = ("max_order",)

    def __init__(self, ts: PETSc.TS, program: Program, options: TSOptions) -> None:
        self._scheme = options.fixed_scheme
        self.name = options.scheme
        self._one_linear_solve = False
        self._depth = self._scheme_depth(options)
        self._kept = max(KEPT_LEVELS, self._depth + 1)
        super().__init__(ts, program, options)

    def _scheme_depth(self, options: TSOptions) -> int:
        return options.fixed_scheme.depth

    @staticmethod
    def scheme_of(options: TSOptions) -> str:
        return str(options.fixed_scheme)

    def memory(self, next_size: float = 0.0) -> Memory:
        count = max(2, self._depth)
        return Memory(self.history.times[-count:], tuple(self.history.states[-count:]))

    def restart(self, ts: PETSc.TS, state: np.ndarray, memory: Memory) -> None:
        if is_second_order(ts) != isinstance(self.program.equation, SecondOrderEquation):
            raise ParadinError("the equation's order has changed since the TS's first step: call TSReset")
        for message in () if self.history else scheme_notices(ts, self.name):
            self.program.say(message)
        super().restart(ts, state, memory)
        linear = ts.getProblemType() == PETSc.TS.ProblemType.LINEAR
        self._one_linear_solve = ts.getSNES().getType() == "ksponly" and not linear

    def _step(self, time: float, sizes: Sizes) -> Step:
        return Step(time, sizes[0], self._scheme.formula(sizes))

    def _usable_history(self, size: float) -> History:
        return self.history.spaced(size * COINCIDENT) if self._depth > 1 else self.history

    def _solve_window(self, ts: PETSc.TS, history: History, parts: list[float] | None) -> None:
        if self.options.window == "all" and self._steps_left(ts) > LONGEST:
            raise ParadinError(
                f"-ts_paradin_window all needs an end within {LONGEST:,} steps: "
                "set -ts_max_steps or -ts_max_time, or use -ts_paradin_window auto"
            )
        super()._solve_window(ts, history, parts)
        if (window := self.cursor.window) is not None and self._one_linear_solve:
            is_solved = window.layout.levels.start < window.record.solved
            bends = is_solved and any(_bends(level, self.solver.setup.chord) for level in window.levels[:1])
            self.program.faults.agree()
            if self.program.ranks.on_any_rank(bends)[0]:
                # One linear solve a step is then a scheme of its own, unlike a converged window.
                self.fall_back("the SNES is ksponly on a nonlinear equation (try -snes_type newtonls)")


class HalvingStepper(FixedStepper):
    """Takes BDF2 or BDF3 with PETSc's start: backward Euler to the middle of the first step, and then BDF2.

    The level in the middle serves until there are enough whole steps.
    """

    start_fractions = (2, 2)
    lacks_derivatives = "PETSc's start of bdf"

    def __init__(self, ts: PETSc.TS, program: Program, options: TSOptions) -> None:
        self._middle: float | None = None  # that level's time
        super().__init__(ts, program, options)

    @staticmethod
    def scheme_of(options: TSOptions) -> str:
        return f"{options.scheme}, started by half a step"

    def follow(self, ts: PETSc.TS, changes: Changes) -> None:
        restarted = changes.restarted or changes.hides_restart
        super().follow(ts, changes._replace(restarted=restarted, hides_restart=False))

    def attempt(self, ts: PETSc.TS, may_skip: bool) -> Attempt:
        attempt = super().attempt(ts, may_skip and len(self.history) > self._depth)
        if len(attempt.parts) > 1:
            self._middle = attempt.parts[0][0].end
        return attempt

    def _step(self, time: float, sizes: Sizes) -> Step:
        return Step(time, sizes[0], Scheme(f"bdf{min(len(sizes), self._depth)}").formula(sizes))

    def _usable_history(self, size: float) -> History:
        history = self.history
        if self._middle in history.times and len(history) > self._depth:
            history = history.only([i for i, time in enumerate(history.times) if time != self._middle])
        return history.spaced(size * COINCIDENT)

    def _coming_steps(self, ts: PETSc.TS, history: History, parts: list[float] | None) -> Iterator[Step]:
        steps = super()._coming_steps(ts, history, parts)
        return islice(steps, 1) if self._middle in history.times and not parts else steps
