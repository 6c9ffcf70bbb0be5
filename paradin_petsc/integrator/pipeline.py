"""Newton's iterations as waves that follow one another through a window.

A level needs only the levels before it. So a time group starts its next iteration as soon as it has passed
its update on, and k iterations cost one sweep of the window where the SNES needs k. Nothing is global before
the end: there is no line search, and a window that would need one is left to the SNES.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.level import LevelMatrix, LevelStore
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.integrator.convergence import STALL_ITERATIONS, Outcome, Tolerances, leading, level_norm
from paradin_petsc.integrator.reuse import ReusePolicy
from paradin_petsc.integrator.roots import trusted_levels
from paradin_petsc.integrator.schemes import Step
from paradin_petsc.integrator.stepper import Stepper
from paradin_petsc.integrator.window import Window
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Breakdown
from paradin_petsc.parallel.layout import Layout

MOST_ITERATIONS = 50
GROWTH = 2.0  # an update that raises a level's residual this much needs a line search
LINEAR_SHARE = 0.1  # of the residual that passes, an iterative level solver may leave this much
EARLIER = 2  # levels before its own that a group keeps copies of
# Tags of the messages from a group to the next. Only an update has a body, and only an update has a sequel.
UPDATE, FINISHED, GAVE_UP = 2, 3, 4


@dataclass
class _Level:
    """`u` and `x` hold the states and the last updates of the two levels before, then its own."""

    number: int
    u: np.ndarray
    x: np.ndarray
    residual: np.ndarray
    linearized: np.ndarray
    rhs: np.ndarray
    start: float = 0.0  # the residual norm that the stepper would start from, as last estimated
    norm: float = math.inf
    norm_before: float = math.inf
    passed: bool = False
    fresh: bool = False  # its last update came from a new Jacobian, or only followed one that passed


class Pipeline:
    """Solves windows of one layout. `u` and `residual` hold the local levels of the last one."""

    def __init__(
        self, layout: Layout, stores: list[LevelStore], solvers: LevelSolvers, reuse: ReusePolicy
    ) -> None:
        self.layout, self._stores, self._solvers, self._reuse = layout, stores, solvers, reuse
        count, rows = layout.shape
        self._states, self._updates = np.zeros((2, EARLIER + count, rows))
        self.residual, self._linearized, rhs = np.zeros((3, count, rows))
        self.u = self._states[EARLIER:]
        self._levels = [
            _Level(n, self._states[i : i + EARLIER + 1], self._updates[i : i + EARLIER + 1], *vectors)
            for i, (n, *vectors) in enumerate(
                zip(layout.levels, self.residual, self._linearized, rhs, strict=True)
            )
        ]
        self._final = 0  # all groups know that this many leading levels need no iteration
        self._joint_renewal = 0
        self._status = MPI.Status()
        self.system: Bidiagonal | None = None

    def solve(
        self, window: Window, guess: np.ndarray, tolerances: Tolerances, stepper: Stepper, in_step: bool
    ) -> Outcome:
        """Uses `system` while it serves. If the outcome has a negative reason, nothing was solved.

        `in_step` says that all groups had their guess at the same time.
        """
        self._window, self._tolerances = window, tolerances
        self._most = min(tolerances.most_iterations, MOST_ITERATIONS)
        self._norms: list[float] = []  # of the local levels together, before each iteration and at the end
        self._too_slow: list[int] = []  # the iterations after which this group needed a renewal
        self._fresh = self._stale = False
        self.u[:] = guess
        _, u1, u2 = window.with_earlier(self.u)
        renew = self.system is None or not self._reuse.keeps(None)
        if renew:
            self.system = None
            self._reuse.renewed()
        solved, trusted = True, np.ones(0, bool)
        if self._levels:
            self._states[0], self._states[1] = u2[0], u1[0]
            solved = not window.faults.in_group() and self._evaluate(0)
        self._final = 0
        if in_step and not renew and self.layout.ranks.groups > 2:
            # One reduction is quicker than passing the word along all the groups whose guess is good.
            (self._final,) = leading(
                self.layout, np.array([solved and level.passed for level in self._levels])
            )
        if self._levels:
            solved = self._iterate(solved, renew)
            if solved:
                trusted = trusted_levels(
                    window, self._shifts, self._linearized, self.layout.count, stepper, self._stale
                )
        elif renew:
            self.system = window.jacobian(self._shifts, self._stores, False)
        return self._conclude(solved, trusted)

    @property
    def _shifts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.u, self._states[1:-1], self._states[:-2]

    def _iterate(self, going: bool, renew: bool) -> bool:
        """Whether this group's levels, and all before them, have converged."""
        upstream = FINISHED if self.layout.levels.start <= self._final else UPDATE
        first = 0  # the local levels before this one are final
        while going:
            if renew and not self._renew():
                break
            if upstream == UPDATE:
                upstream = self._receive()
            if upstream == GAVE_UP:
                break
            if upstream == FINISHED:
                first = next(
                    (i for i in range(first, len(self.u)) if not self._levels[i].passed), len(self.u)
                )
                if first == len(self.u):
                    self._send(FINISHED)
                    return True
                self._updates[: EARLIER + first] = 0
            going = len(self._norms) <= self._most and self._sweep(first) and self._evaluate(first)
            renew = going and self._renews(first)
        self._send(GAVE_UP)
        while upstream == UPDATE:
            upstream = self._receive()
        return False

    def _receive(self) -> int:
        layout, wanted = self.layout, self._updates[EARLIER - self._window.depth : EARLIER]
        layout.ranks.time.Recv(wanted, layout.owner(layout.levels.start - 1), MPI.ANY_TAG, self._status)
        return int(self._status.tag)

    def _send(self, tag: int) -> None:
        """It blocks, as MPI may leave a message where it is while this rank factors."""
        layout = self.layout
        if self._final < layout.levels.stop < layout.count:
            body = self._updates[-self._window.depth :] if tag == UPDATE else self._updates[:0]
            layout.ranks.time.Send(body, layout.owner(layout.levels.stop), tag)

    def _renew(self) -> bool:
        window = self._window
        window.equation.begin_assembly()
        stalled = len(self._norms) > 1 and self._norms[-1] > self._norms[-2] / 2
        share = window.stride > 1 and not stalled
        self.system, self._fresh = window.jacobian(self._shifts, self._stores, share), not share
        if self.system is not None:
            self._solvers.factor_all(self.system)
        return not window.faults.in_group()

    def _sweep(self, first: int) -> bool:
        """x_n = A_n^-1 (B_n x_(n-1) - r_n)"""
        system = self.system
        assert system is not None
        with logged("FineSolve"):
            for i, level in enumerate(self._levels[first:], first):
                older, earlier, update = level.x
                if system.momentum is not None:
                    earlier = earlier + system.momentum[level.number] * (earlier - older)
                np.subtract(system.b[i].times(earlier), level.residual, out=level.rhs)
                if self._solvers.adjustable:
                    enough = LINEAR_SHARE * self._tolerances.allowed(level.start, self._fresh)
                    self._solvers.aim(system.a[i], enough, level_norm(self.layout, level.rhs))
                update[:] = self._solvers.solve(system.a[i], level.rhs, False, system.label, level.number)
        if self._window.faults.in_group():
            return False
        self._send(UPDATE)
        moved = slice(first + EARLIER - self._window.depth, None)
        self._states[moved] += self._updates[moved]
        return True

    def _evaluate(self, first: int) -> bool:
        """Judge the levels from `first` on. False if Newton cannot go on like this."""
        window, updated = self._window, bool(self._norms)

        def evaluate(i: int, step: Step) -> None:
            self.residual[i] = window.level_residual(step, *self._levels[i].u[::-1])

        with logged("Residual"):
            if not window.each_level("function", evaluate, first):
                return False
        sound = True
        for i, level in enumerate(self._levels[first:], first):
            level.norm_before, level.norm = level.norm, level_norm(self.layout, level.residual)
            level.fresh = updated and (self._fresh or (level.fresh and level.passed))
            # A guess is worth judging if it would have passed in the window before.
            hopeful = updated or level.norm <= self._tolerances.allowed(level.start, False)
            level.passed = (
                hopeful and self.system is not None and self._passes(level, self.system.a[i], updated)
            )
            if not level.passed:
                sound &= level.norm < (GROWTH * level_norm(self.layout, level.rhs) if updated else math.inf)
        self._stale |= not self._fresh and (updated or self.system is not None)
        self._fresh = False
        norms = self._norms
        norms.append(math.hypot(*(level.norm for level in self._levels)))
        return sound and not self._stalls(first)

    def _passes(self, level: _Level, a: LevelMatrix, updated: bool) -> bool:
        layout, tolerances, (_, u1, u) = self.layout, self._tolerances, level.u
        level.linearized[:] = a.times(np.subtract(u, u1, out=level.linearized))
        if not math.isfinite(start := level_norm(layout, level.linearized)):
            return False
        level.start = start
        if level.norm <= tolerances.allowed(start, level.fresh):
            return True
        if not updated:
            return False
        stalled = level.norm > level.norm_before / 2
        sizes = level_norm(layout, level.x[-1]), level_norm(layout, u)
        if not tolerances.settled(level.norm, level.norm_before, *sizes, level.fresh, stalled):
            return False
        # A level solver that does next to nothing gives small updates too.
        return level_norm(layout, a.times(level.x[-1]) - level.rhs) <= level_norm(layout, level.rhs) / 2

    def _stalls(self, first: int) -> bool:
        norms = self._norms
        halved = len(norms) <= STALL_ITERATIONS or norms[-1] <= norms[-1 - STALL_ITERATIONS] / 2
        return not halved and not all(level.passed for level in self._levels[first:])

    def _renews(self, first: int) -> bool:
        """Renewals in one iteration overlap, and those in different ones can add up.

        So a group that needs none yet still joins in where another needed one in the last window.
        """
        iteration, allowed = len(self._norms) - 1, self._tolerances.allowed
        unsolved = [level for level in self._levels[first:] if not level.passed]
        if any(self._reuse.would_pay(v.norm_before, v.norm, allowed(v.start, False)) for v in unsolved):
            self._too_slow.append(iteration)
            return True
        return bool(unsolved) and iteration == self._joint_renewal

    def _conclude(self, solved: bool, trusted: np.ndarray) -> Outcome:
        """One sum over all ranks tells how the window went."""
        layout, faults, known = self.layout, self._window.faults, len(self._norms)
        tally = np.zeros((4, self._most + 4))
        flags, reached, squares, too_slow = tally
        too_slow[self._too_slow] = 1
        flags[:4] = bool(faults), not solved, not trusted.all(), self._stale
        if known:
            reached[:known], squares[:known], squares[known:] = 1, self._norms, self._norms[-1]
            squares *= squares
        layout.ranks.world.Allreduce(MPI.IN_PLACE, tally)
        self._joint_renewal = int(np.argmax(too_slow > 0))
        faulty, gave_up, doubtful, stale = flags[:4]
        iterations = max(0, int(np.count_nonzero(reached)) - 1)
        norms = tuple(np.sqrt(squares[: iterations + 1] / layout.ranks.space_ranks).tolist())
        if faulty:
            try:
                faults.agree()
            except Breakdown:
                gave_up = True
        if gave_up:
            self.system = None
            return Outcome(0, iterations, iterations, norms, -1, bool(stale))
        self._reuse.window_took(max(1, iterations))
        count = leading(layout, trusted)[0] if doubtful else layout.count
        return Outcome(count, iterations, iterations, norms, 1, bool(stale))
