"""Puts the iterate of PETSc's Newton to the test of a level.

A Krylov method may neglect a small field, so its update proves nothing. A level's residual goes through the
level's own solver instead, and the update that this gives is judged without being made.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby, islice

import numpy as np

from paradin_petsc.lanes.passes import TINY
from paradin_petsc.levels.acceptance import SUSPECT
from paradin_petsc.levels.guards import beyond_rounding
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.operator import StepOperator
from paradin_petsc.newton.chord import Chord
from paradin_petsc.newton.jacobians import Kept
from paradin_petsc.newton.window import Window

ABREAST = 8  # levels that share an operator are solved for so many at a time, to fill the lanes


class WindowTest:
    """Every method is collective over a group, and belongs within `Equation.shown`."""

    def __init__(self, chord: Chord) -> None:
        self._chord = chord
        self._allowed = np.empty((ABREAST, chord.equation.x.getLocalSize()))
        self._bounds: list[float] = []  # of the error in each level that has passed, by its residual
        self.distance = 0.0  # of the first level that failed, in tolerances

    def leading(
        self, window: Window, kept: Sequence[Kept], residuals: np.ndarray, iteration: int, has_stalled: bool
    ) -> int:
        """Counts the levels that pass, from the group's first. Newton `has_stalled` with new Jacobians."""
        self._bounds = []
        self.distance = 0.0
        if window.levels[0].step.formula.predictor and not iteration:
            return 0  # the step's error is estimated from what Newton adds
        for operator, run in groupby(range(len(kept)), lambda index: kept[index].operator):
            # The first level tells of most failures.
            while batch := list(islice(run, ABREAST if self._bounds else 1)):
                levels = [window.levels[index] for index in batch]
                if not self._pass(levels, operator, residuals[batch[0] : batch[-1] + 1], has_stalled):
                    return len(self._bounds)
        return len(self._bounds)

    def _pass(
        self, levels: list[Level], operator: StepOperator, residuals: np.ndarray, has_stalled: bool
    ) -> bool:
        chord, bounds = self._chord, []
        for level, residual, allowed in zip(levels, residuals, self._allowed, strict=False):
            chord.tolerance.weigh(level, allowed)
            found = chord.measure(level, operator, residual, residual, allowed)
            if not math.isfinite(found.norm):
                return False
            bounds.append(math.inf if found.massless else found.bound)
        if operator.mass.is_diagonal and max(bounds) <= 1:
            self._bounds += bounds
            return True
        if not has_stalled and (least := self._least_error(operator, residuals[0])) > 1:
            self.distance = least
            return False
        formula = levels[0].step.formula
        updates = operator.solve(residuals, formula.shift, chord.tolerance.linear_rtol)
        for level, update, residual, allowed, bound in zip(
            levels, updates, residuals, self._allowed, bounds, strict=False
        ):
            self.distance = chord.measure(level, operator, update, residual, allowed).size
            if self.distance > 1 and not self._is_rounding(level, operator, update, residual, has_stalled):
                return False
            self._bounds.append(bound)
        return True

    def _least_error(self, operator: StepOperator, residual: np.ndarray) -> float:
        """Bounds a level's error from below, which spares most failures a solve, and perhaps its factors."""
        space, matrix = operator.equation.space, operator.entries()
        assert matrix is not None
        return space.largest(residual / np.maximum(matrix.row_norms, TINY)) / space.largest(self._allowed[0])

    def _is_rounding(
        self,
        level: Level,
        operator: StepOperator,
        update: np.ndarray,
        residual: np.ndarray,
        has_stalled: bool,
    ) -> bool:
        chord = self._chord
        if has_stalled and chord.tolerance.is_settled(level, update):
            return True
        return chord.size_of(level, operator, beyond_rounding(operator, level, residual)) <= 1

    def trusted(self, window: Window, kept: Sequence[Kept], count: int, was_tested: bool) -> int:
        """Counts those of `count` leading levels that pass the guards too."""
        chord, is_easy = self._chord, bool(window.plan.block_length)
        for index, level in enumerate(window.levels[:count]):
            operator = kept[index].operator
            is_edge = index in (0, count - 1) or operator is not kept[index + 1].operator
            is_new = operator.time == level.step.time and not window.plan.keeps_jacobians
            if was_tested and is_edge and self._bounds[index] > (SUSPECT if is_new else 1):
                if not chord.is_sound(level, operator):
                    return next(i for i in range(index + 1) if kept[i].operator is operator)
            is_smooth = is_easy and chord.is_smooth(level, math.inf, index > 0 or window.depth > 1)
            if not chord.has_steppers_root(level, operator, is_easy, is_smooth):
                return index
        return count
