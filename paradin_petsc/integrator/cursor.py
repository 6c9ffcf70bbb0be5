"""The cursor knows which of a window's states comes next, and when the window is spoilt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from paradin_petsc.integrator.program import Program
from paradin_petsc.integrator.tally import Tally
from paradin_petsc.integrator.windows import WindowSolver
from paradin_petsc.levels.level import Level
from paradin_petsc.newton.rules import Order
from paradin_petsc.newton.window import Window
from paradin_petsc.schemes.formulas import Step

LONE_STEPS = 32  # this many single steps in a row are worth a notice


class Cursor:
    """Gives out the states of one window after another, and counts what each came to."""

    def __init__(self, program: Program, solver: WindowSolver) -> None:
        self._program = program
        self._solver = solver
        self._tally = solver.tally
        self.window: Window | None = None
        self.next = 0  # the window's first level that has not been given out
        self._has_delivered = False  # the TS has got a step from the window
        self._lone_steps = 0
        self._undisturbed = 0  # steps since the program last stepped in
        self.expects_single_steps = program.ranks.groups == 1

    def open(self, window: Window | None) -> None:
        self.window = window
        self.next = 0
        self._has_delivered = False

    @property
    def step(self) -> Step | None:
        return None if self.window is None else self.window.steps[self.next]

    @property
    def is_at_end(self) -> bool:
        """Tells whether no level comes after the next."""
        return self.window is None or self.next + 1 == self.window.record.solved

    @property
    def holds_next_state(self) -> bool:
        """Tells whether this time group has solved the next step already."""
        return self.window is not None and self.next in self.window.layout.levels

    def function_changed(self, suspected: bool) -> bool:
        """Tells whether that state is a solution no longer. It looks if `suspected`, and now and then."""
        window, chord = self.window, self._solver.setup.chord
        if window is None or not self.holds_next_state:
            return False
        # The function may also read the TS's own solution, which lags in a window.
        spot_check = self.next == 1 and (self._tally.windows + 1).bit_count() == 1
        if chord.equation.space.everywhere(not (spot_check or suspected)):
            return False
        index = self.next - window.layout.levels.start
        return chord.has_changed(window.levels[index], window.sample(index))

    def share(self) -> tuple[int, list[tuple[int, Level]]]:
        """Gives the group that solved the next level, and this group's levels from it on, by distance."""
        if (window := self.window) is None:
            return 0, []
        mine = window.layout.levels
        numbers = range(max(self.next, mine.start), min(window.record.solved, mine.stop))
        return window.layout.owner(self.next), [
            (n - self.next, window.levels[n - mine.start]) for n in numbers
        ]

    def skip_to(self, last: int) -> list[tuple[float, np.ndarray | None]]:
        """Goes on to a later level. It gives the times of those before it, and this group's states."""
        assert self.window is not None
        window, mine = self.window, self.window.layout.levels
        skipped = range(self.next, last)
        self.next = last
        return [(window.steps[n].end, window.u[n - mine.start] if n in mine else None) for n in skipped]

    def delivered(self, steps: int, by_fallback: bool) -> None:
        """The TS has moved on by so many `steps`."""
        self._undisturbed += steps
        if self.window is not None:
            self.next += 1
            self._has_delivered = True
        elif by_fallback:
            self._tally.fallback_steps += 1
            self._count_single_steps(1)

    def spoil(self) -> None:
        """The program has changed its function in the middle of the window."""
        if self.window is not None and self._solver.controller:
            self._solver.controller.shrink(self.window.plan.levels, self.next)

    def interrupt(self, mid_run: bool) -> None:
        """The program has stepped in."""
        self.drop()
        self._solver.setup.jacobians.doubt()
        if mid_run and self._solver.controller:
            self._solver.controller.interrupted(self._undisturbed)
        self._undisturbed = 0

    def drop(self) -> None:
        """Counts what the window came to, and forgets it."""
        window, tally = self.window, self._tally
        self.window = None
        if window is None:
            return
        tally.cut_short += self.next < window.record.solved
        if not self._has_delivered:
            return
        tally.longest = max(tally.longest, self.next)
        is_in_turn = window.plan.order is Order.STEPS
        if self._program.ranks.groups > 1 and (self.next == 1 or is_in_turn):
            tally.pipelined += self.next * (window.plan.order is not Order.PETSC)
            self._count_single_steps(self.next, is_in_turn and self._undisturbed > 1)
        else:
            tally.pipelined += window.plan.order is not Order.PETSC
            tally.windows += 1
            self._lone_steps = 0

    def _count_single_steps(self, count: int, by_choice: bool = False) -> None:
        self._tally.single_steps += count
        before = self._lone_steps
        self._lone_steps += count
        enough = (
            LONE_STEPS**2 if by_choice else LONE_STEPS
        )  # blocks may only be waiting for a transient to end
        if before < enough <= self._lone_steps and not self.expects_single_steps:
            self._program.say(f"{enough} steps in a row had no parallelism in time: {self._cause(by_choice)}")

    def _cause(self, by_choice: bool) -> str:
        controller = self._solver.controller
        if by_choice and controller and controller.blocks:
            return f"one group is the quickest, and there are no blocks as {controller.blocks.verdict}"
        if self._undisturbed <= 1:
            return "the program changes the state, the time step or its function at every step"
        if controller and controller.size <= 2 and self._tally.cut_short:
            return "longer windows fail, or the program cuts them"
        return "-ts_max_steps or -ts_max_time allows only one step at a time"

    def tally_so_far(self) -> Tally:
        if self.window is None:
            return self._tally
        longest = max(self._tally.longest, self.window.record.solved)
        return replace(self._tally, windows=self._tally.windows + 1, longest=longest)
