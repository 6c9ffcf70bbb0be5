"""A chunk is the run of levels that one time group iterates on. Here is the one that solves them in turn."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from paradin_petsc.levels.acceptance import Progress, follow
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.operator import StepOperator
from paradin_petsc.levels.roots import LINEARITY
from paradin_petsc.newton.banded import times_bands
from paradin_petsc.newton.chord import Chord
from paradin_petsc.newton.jacobians import Kept
from paradin_petsc.newton.rules import gives_up, needs_renewal, stalls
from paradin_petsc.newton.window import Rows, Window
from paradin_petsc.parallel.events import logged
from paradin_petsc.schemes.alpha import AlphaFormula


class Chunk(ABC):
    """An iteration is `evaluate`, which waits for no other group, and then `propagate` and `judge`."""

    def __init__(self, window: Window, chord: Chord) -> None:
        self.window = window
        self.chord = chord
        self.passed = False
        self.stale = False  # some update came from a Jacobian of another time
        self.sizes: list[float] = []  # of the largest update in each iteration that called the function
        self.norms: list[float] = []  # of the residual, likewise

    @abstractmethod
    def evaluate(self, is_final: bool) -> bool:
        """Calls the function on what has not passed. The levels before may be final. False on failure."""

    @abstractmethod
    def propagate(self, earlier: np.ndarray | None) -> np.ndarray:
        """Follows these new values of the levels before, if any, and gives those of its own last levels."""

    @abstractmethod
    def judge(self) -> bool:
        """Sets `passed`, and returns whether the iteration can go on."""

    @abstractmethod
    def trusted(self) -> int:
        """Counts the leading levels that have passed, and pass the guards too."""


class Unproven:
    """Follows the levels that passed on the word of an old Jacobian, until a guard has looked at that."""

    def __init__(self, chord: Chord, most: int) -> None:
        """At most so many are left unproven at the end of a window."""
        self._chord = chord
        self._most = most
        self._count = 0
        self._first = 0  # of them in this window
        self._last: tuple[Level, StepOperator] | None = None

    def add(self, index: int, level: Level, operator: StepOperator) -> None:
        if self._last is None:
            self._first = index
        self._count += 1
        self._last = level, operator

    def first_unsound(self, is_window_end: bool) -> int | None:
        """Runs the guard on the last of them. If that fails, it gives the index of the first."""
        last = self._last
        self._last = None
        if last is None or (is_window_end and self._count <= self._most):
            return None
        self._count = 0
        return None if self._chord.is_sound(*last) else self._first


class LevelChunk(Chunk):
    """Gives each level one chord update in turn, so that a change passes through it exactly."""

    def __init__(self, window: Window, chord: Chord, unproven: Unproven, length: int, memory: Rows) -> None:
        """It holds `length` levels at a time."""
        super().__init__(window, chord)
        self._unproven = unproven
        self._length = length
        depth = window.depth
        rows = memory.take(depth + 4 * length)
        self._drops = rows[: depth + length]  # what the last iteration took from each level, in all
        # Each level's update, the residual that it answered, and the error that the level is allowed.
        self._vectors = list(zip(*rows[depth + length :].reshape(3, length, rows.shape[1]), strict=True))
        self.unsound_from: int | None = None

    def begin(self, start: int) -> None:
        """Takes up the window's local levels from `start` on, which have their guess."""
        self._start = start
        self._levels = self.window.levels[start : start + self._length]
        self._progress = [Progress() for _ in self._levels]
        self._kept: list[Kept] = []
        self._closed = 0  # leading levels that are final
        self._first = 0  # leading levels that need no call of the function
        self._is_renewed = self._was_renewed = self.passed = False
        self.sizes = []
        self.norms = []

    def evaluate(self, is_final: bool) -> bool:
        self._first = next((i for i, one in enumerate(self._progress) if not one.passed), self._length)
        if is_final:
            self._closed = self._first
        self._is_renewed = False
        if self.passed:
            return True
        if not self._supply_jacobians():
            return False
        self._is_ahead = self._goes_ahead(is_final)
        if self._is_ahead:
            with logged("Residual"):
                for i in range(self._first, self._length):
                    self._call_function(i)
        return not self.chord.faults.in_group()

    def _goes_ahead(self, is_final: bool) -> bool:
        """Tells whether to call the function at once, and let B bring in what the levels before then change.

        Else each level first moves along with those, which is safer for an old Jacobian but has to wait.
        """
        if not self._kept[0].operator.mass.is_exact:
            return False
        if not self.window.plan.keeps_jacobians:
            return True
        # A predictor that reaches over many levels may be far off.
        return not is_final and (self._length == 1 or not self._levels[0].step.formula.predictor)

    def _call_function(self, i: int) -> None:
        self.chord.residuals.evaluate(
            self._levels[i], self._vectors[i][1], self.window.sample(self._start + i)
        )

    def _supply_jacobians(self) -> bool:
        jacobians = self.chord.jacobians
        plan = self.window.plan
        kept = self._kept
        if not kept and plan.keeps_jacobians:
            kept = jacobians.attach(self._levels) or []
        if not (kept and plan.keeps_jacobians) or self._needs_renewal(kept):
            if (unsound := self._unproven.first_unsound(False)) is not None:
                self.unsound_from = unsound
                return False
            stride = 1 if stalls(self.norms, 1) else plan.stride
            kept = jacobians.renew(self._levels, stride, self._closed - self._closed % stride) or []
            self._is_renewed = bool(self.sizes)
            self._was_renewed = True
        self._kept = kept
        jacobians.factor(kept[self._closed :])
        return not self.chord.faults.in_group()

    def _needs_renewal(self, kept: list[Kept]) -> bool:
        left = self.window.plan.most_iterations - len(self.sizes)
        for one, progress in zip(kept, self._progress, strict=True):
            if needs_renewal(one.wear, progress, left):
                return True
        return False

    def propagate(self, earlier: np.ndarray | None) -> np.ndarray:
        window = self.window
        depth = self.window.depth
        drops = self._drops
        stop = window.halo + self._start
        has_moved = earlier is not None
        self._squares = 0.0
        if earlier is not None:
            np.subtract(window.states[stop - depth : stop], earlier, out=drops[:depth])
            window.states[stop - depth : stop] = earlier
        elif self._length > 1:
            drops[: depth + self._closed] = 0
        if not self._is_ahead:
            self._first = self._closed
        with logged("FineSolve", self._length - self._closed):
            for i in range(self._closed, self._length):
                self._update(i, drops[i : i + depth] if has_moved else None)
                has_moved = True
                if not math.isfinite(self._squares):
                    self.window.u[self._start + i + 1 : self._start + self._length] = np.nan
                    break
        return window.states[stop + self._length - depth : stop + self._length]

    def _update(self, i: int, earlier_drops: np.ndarray | None) -> None:
        level = self._levels[i]
        operator = self._kept[i].operator
        formula = level.step.formula
        space = operator.equation.space
        update, residual, _ = self._vectors[i]
        along: np.ndarray | float = 0.0
        if self._is_ahead:
            if i < self._first:
                residual.fill(0)
            norm = space.norm(residual)
            if earlier_drops is not None and isinstance(formula, AlphaFormula):
                residual -= times_bands(operator, formula, earlier_drops)
            elif earlier_drops is not None:
                residual += operator.coupling(_weighted(formula.memory, earlier_drops), formula)
        else:
            if earlier_drops is not None:
                # A guess follows the scheme's predictor, and an iterate the level before it.
                weights = formula.predictor if formula.predictor and not self.sizes else (1.0,)
                along = _weighted(weights, earlier_drops)
                level.u -= along
            if earlier_drops is None or math.isfinite(space.norm(level.u)):
                self._call_function(i)
            else:
                residual.fill(np.nan)
            norm = space.norm(residual)
        self._squares += norm * norm
        if math.isfinite(norm):  # no solver is given anything else
            operator.solve(residual, formula.shift, self.chord.tolerance.linear_rtol, out=update)
        else:
            update.fill(np.nan)
        level.u -= update
        if i + 1 < self._length:
            np.add(update, along, out=self._drops[self.window.depth + i])

    def judge(self) -> bool:
        chord = self.chord
        if not math.isfinite(self._squares):
            self.sizes.append(math.inf)
            self.norms.append(math.nan)
            self._progress[self._closed :] = [Progress() for _ in self._levels[self._closed :]]
            self.passed = False
            return False
        size = 0.0
        self.passed = True
        for i in range(self._closed, self._length):
            level = self._levels[i]
            kept = self._kept[i]
            progress = self._progress[i]
            if i < self._first:
                follow(progress, chord.measure(level, kept.operator, *self._vectors[i]).size)
            else:
                chord.assess(level, kept, progress, self._vectors[i], self._is_renewed)
                size = max(progress.found.size, size)
                self.stale |= kept.operator.time != level.step.time
            self.passed &= progress.passed
        if self._first == self._length:
            return True
        self.sizes.append(size)
        self.norms.append(math.sqrt(self._squares))
        return self.passed or not gives_up(self.sizes, self.norms, self.window.plan.most_iterations)

    def trusted(self) -> int:
        chord = self.chord
        window = self.window
        for i, (level, kept, progress) in enumerate(
            zip(self._levels, self._kept, self._progress, strict=False)
        ):
            index = self._start + i
            if not progress.passed:
                return i
            is_easy = not self._was_renewed and progress.rate < LINEARITY
            is_smooth = is_easy and chord.is_smooth(level, progress.travelled, index > 0 or window.depth > 1)
            if not chord.has_steppers_root(level, kept.operator, is_easy, is_smooth):
                return i
            is_new = kept.operator.time == level.step.time
            if progress.found.may_hide_error and not (progress.doubtful or is_new):
                if i and kept is not self._kept[i - 1]:
                    if (unsound := self._unproven.first_unsound(True)) is not None:
                        return unsound - self._start
                self._unproven.add(index, level, kept.operator)
        return len(self._kept)


def _weighted(weights: tuple[float, ...], earlier: np.ndarray) -> np.ndarray:
    """`earlier` has the latest level last, and `weights` first."""
    if weights == (1.0,):
        return np.asarray(earlier[-1])
    return np.asarray(np.dot(weights[::-1], earlier[-len(weights) :]))
