"""Has one process solve the windows that the solver would choose for many time groups, and times them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import thread_time
from typing import Any
from unittest.mock import patch

from paradin_petsc.app.planner import path
from paradin_petsc.app.planner.events import listening
from paradin_petsc.app.planner.path import Method, Seconds, TimedWindow
from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator import windows
from paradin_petsc.integrator.controller import Controller
from paradin_petsc.integrator.forecast import Situation
from paradin_petsc.integrator.level_setup import LevelSetup
from paradin_petsc.newton.guesses import COARSE_GUESSES
from paradin_petsc.newton.rules import Order, Plan, Record

UNTIMED = "untimed"
PART_OF_EVENT = {
    "Guess": path.GUESS,
    "Residual": path.RESIDUALS,
    "Assembly": path.ASSEMBLY,
    "Products": path.PRODUCTS,
    "Factor": path.FACTORIZATION,
    "FineSolve": path.FINE,
    "CoarseSolve": path.COARSE,
    "SingleStep": path.SINGLE,
}
METHOD_OF_ORDER = {Order.STEPS: Method.IN_TURN, Order.PIPELINE: Method.PIPELINE, Order.BLOCKS: Method.BLOCKS}


class Stopwatch:
    """Adds this thread's CPU time to the innermost part that is running."""

    def __init__(self, outermost: str) -> None:
        self._running = [outermost]
        self._seconds: Seconds = defaultdict(float)
        self._since = thread_time()

    def _book(self) -> None:
        now = thread_time()
        self._seconds[self._running[-1]] += now - self._since
        self._since = now

    def begin(self, part: str) -> None:
        self._book()
        self._running.append(part)

    def end(self) -> None:
        self._book()
        self._running.pop()

    def take(self) -> Seconds:
        """Gives the times since the last call."""
        self._book()
        seconds = self._seconds
        self._seconds = defaultdict(float)
        seconds.pop(UNTIMED, None)
        return seconds


def _any_failed(pieces: list[TimedWindow]) -> bool:
    return any(piece.solved < piece.levels for piece in pieces)


def _side_by_side(pieces: list[TimedWindow], plan: Plan) -> TimedWindow:
    """Joins the pieces of a window of blocks. Those that are missing are taken to be like the rest.

    The coarse guess passes through all groups in turn. All other work is side by side, at the slowest's pace.
    """

    def pace(piece: TimedWindow) -> float:
        return (
            sum(spent for part, spent in piece.seconds.items() if part not in path.IN_SEQUENCE) / piece.levels
        )

    levels = plan.levels
    missing = levels / sum(piece.levels for piece in pieces)
    slowest = max(pieces, key=pace)
    seconds = defaultdict(
        float, {part: spent * levels / slowest.levels for part, spent in slowest.seconds.items()}
    )
    for part in path.IN_SEQUENCE:
        seconds[part] = missing * sum(piece.seconds[part] for piece in pieces)
    solved = sum(piece.solved for piece in pieces)
    return replace(
        slowest,
        levels=levels,
        own=min(levels, plan.block_length * plan.blocks_a_group),
        solved=solved if _any_failed(pieces) else levels,
        jacobians=round(missing * sum(piece.jacobians for piece in pieces)),
        seconds=seconds,
    )


class Rehearsal:
    """Follows one solve, in which a window of blocks is solved piece by piece, and any other at once.

    Each group has a Jacobian of its own for its blocks, and one process has one in all. So a piece is one
    group's share. If the Jacobian is constant, it can be longer, and then shows how errors add up along it.
    """

    def __init__(
        self,
        groups: int,
        memory: float,
        *,
        longest: int,
        piece: int = 0,
        pc: Method = Method.SWEEP,
        blocks: int = 0,
    ) -> None:
        """A piece may have up to `piece` levels, and another window `longest`. `pc` has so many `blocks`."""
        self._piece = piece
        self.groups = groups
        self.memory = memory
        self.longest = longest
        self._pc = pc
        self._blocks = blocks
        self.watch = Stopwatch(path.STEPPING)
        self.operator_bytes = 0.0
        self.set_up = 0.0  # seconds before the first window
        self._windows: list[TimedWindow] = []
        self._pieces: list[TimedWindow] = []  # of the window of blocks that is under way
        self._records: list[Record] = []  # likewise
        self._whole: Plan | None = None  # its plan
        self._current: TimedWindow | None = None
        self._guess = path.GUESS

    @property
    def windows(self) -> list[TimedWindow]:
        unfinished = [_side_by_side(self._pieces, self._whole)] if self._whole and self._pieces else []
        return self._windows + unfinished

    def next_piece(self) -> Plan | None:
        """Goes on with a window of blocks, if one is under way."""
        return self.begin(self._whole) if self._pieces else None

    def _timed_window(self, plan: Plan) -> TimedWindow:
        method = METHOD_OF_ORDER.get(plan.order, self._pc)
        own = plan.levels
        if method not in (Method.IN_TURN, Method.BLOCKS):
            if plan.levels > self.longest:
                raise ParadinError(f"windows of {plan.levels} levels take too long to try; raise --seconds")
            own = min(own, plan.stride * math.ceil(plan.levels / plan.stride / self.groups))
        blocks = self._blocks or math.isqrt(plan.levels)
        return TimedWindow(method=method, levels=plan.levels, own=own, stride=plan.stride, blocks=blocks)

    def begin(self, plan: Plan | None) -> Plan | None:
        """Gives the part of `plan` to solve now. The solver may drop that, and begin with another."""
        if plan is None:
            return None
        if not (self._windows or self._pieces):
            self.set_up += sum(self.watch.take().values())
        if plan.order is Order.BLOCKS:
            self._whole = plan
            left = plan.levels - sum(piece.solved for piece in self._pieces)
            most = self._pieces[-1].levels // 2 if _any_failed(self._pieces) else self._piece
            shares = max(1, most // (plan.block_length * plan.blocks_a_group))
            blocks = min(shares * plan.blocks_a_group, left // plan.block_length)
            plan = replace(plan, levels=blocks * plan.block_length, blocks_a_group=blocks)
        self._current = self._timed_window(plan)
        self._guess = path.COARSE_GUESS if plan.guess in COARSE_GUESSES else path.GUESS
        return plan

    def hear_event(self, event: str, begins: bool, levels: int) -> None:
        window, part = self._current, PART_OF_EVENT[event]
        if not begins:
            self.watch.end()
            return
        if window is not None:
            if event == "Guess":
                self.watch.begin(path.NEWTON)
                part = self._guess
            elif part == path.COARSE and window.method is Method.BLOCKS and not window.updates:
                part = path.COARSE_GUESS
            window.updates += levels * (part == path.FINE)
            window.jacobians += part == path.ASSEMBLY
        self.watch.begin(part)

    def end(self, record: Record) -> Record | None:
        """Gives what the controller would hear of a whole window, once there is one."""
        window = self._current
        self._current = None
        assert window is not None
        self.watch.end()
        window.seconds = self.watch.take()
        window.solved = record.solved
        window.iterations = record.iterations
        window.sweeps = record.linear_iterations
        if window.method is not Method.BLOCKS:
            self._windows.append(window)
            return record
        assert self._whole is not None
        self._pieces.append(window)
        self._records.append(record)
        solved = sum(piece.solved for piece in self._pieces)
        if not _any_failed(self._pieces):
            if solved < self._whole.levels:
                return None
        elif not record.solved and record.plan.blocks_a_group > self._whole.blocks_a_group:
            return (
                None  # real groups would keep the leading shares that converge, which a shorter piece finds
            )
        self._windows = self.windows
        later = self._records[len(self._records) // 2 :]
        record = replace(
            record,
            plan=self._whole,
            solved=solved,
            iterations=max(one.iterations for one in self._records),
            first_size=max(one.first_size for one in later),
            rate=max(one.rate for one in later),
            guess_updates=sum(one.guess_updates for one in self._records),
        )
        self._pieces = []
        self._records = []
        return record


@contextmanager
def rehearsing(rehearsal: Rehearsal) -> Iterator[None]:
    """Within it, the solver believes that it has the rehearsal's groups."""

    class Rehearsed(Controller):
        def __init__(self, options: Any, choices: Any, situation: Situation, *policy: Any) -> None:
            self._is_free = options.window == "auto"
            rehearsal.operator_bytes = situation.operator_bytes
            situation = replace(situation, groups=rehearsal.groups, memory=rehearsal.memory)
            super().__init__(options, choices, situation, *policy)

        def plan_blocks(self, *facts: Any) -> Plan | None:
            return rehearsal.next_piece() or rehearsal.begin(super().plan_blocks(*facts))

        def plan(self, *facts: Any) -> Plan | None:
            plan = super().plan(*facts)
            if plan and self._is_free and plan.order is not Order.STEPS:
                # Fewer groups then work in it, so the price errs on the high side.
                plan = replace(plan, levels=min(plan.levels, rehearsal.longest))
            return rehearsal.begin(plan)

        def hear(self, record: Record) -> None:
            if whole := rehearsal.end(record):
                super().hear(whole)

    class SharedSetup(LevelSetup):
        def expect(self, steps: float) -> None:
            super().expect(steps / rehearsal.groups)

    with (
        patch.multiple(windows, Controller=Rehearsed, LevelSetup=SharedSetup),
        listening(rehearsal.hear_event),
    ):
        yield
