"""Newton's first iterate on a window."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise
from operator import mul
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from paradin_petsc.lanes.passes import Passes
from paradin_petsc.levels.fallback import FallbackSolver
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.space import Space
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.parallel.options import option_text
from paradin_petsc.schemes.formulas import Scheme, Sizes, Step, lagrange
from paradin_petsc.schemes.history import History

EXTRAPOLATED_LEVELS = 4
KEPT_LEVELS = 2 * EXTRAPOLATED_LEVELS - 1  # a guess one step ahead takes every other one
COARSE_GUESSES = ("coarse", "increment")
SPLINE_MARGIN = 8  # knots further away than this barely move a cubic spline

Advance = Callable[[float, float, np.ndarray], np.ndarray | None]


class CoarseGrid(Protocol):
    """Gives the same equation on a coarser grid, for whole levels on one rank."""

    @property
    def ts(self) -> PETSc.TS: ...

    def restrict(self, fine: np.ndarray) -> np.ndarray: ...

    def interpolate(self, coarse: np.ndarray, time: float | None = None) -> np.ndarray:
        """Gives a state with the boundary data of `time`, or a correction if that is None."""

    def destroy(self) -> None: ...


@dataclass(frozen=True)
class Span:
    """Holds the steps of a window, and what came before. A guess sends nothing to other time groups."""

    layout: Layout
    steps: Sequence[Step]
    history: History
    passes: Passes

    @property
    def start(self) -> np.ndarray:
        return self.history.states[-1]

    @property
    def local_steps(self) -> Sequence[Step]:
        return self.steps[self.layout.levels.start : self.layout.levels.stop]


def constant(window: Span) -> np.ndarray:
    return np.broadcast_to(window.start, window.layout.shape)


def predicted(window: Span) -> np.ndarray:
    """Uses the scheme's own predictor."""
    degree = len(window.steps[0].formula.predictor) - 1
    return np.reshape(
        [window.history.at(step.end, degree) for step in window.local_steps], window.layout.shape
    )


def _divided_differences(times: Sequence[float], states: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Gives a row and a factor for those at all times, at all but the first, ..., and at the last two.

    They start from the changes, so that an unknown that stands still stays exactly where it is.
    """
    rows = states[1:] - states[:-1]
    factors = [1 / (later - earlier) for earlier, later in pairwise(times)]
    for order in range(2, len(times)):
        for k in range(len(times) - order):
            row = rows[k]
            if not math.isclose(factors[k], factors[k + 1]):
                row *= factors[k] / factors[k + 1]
            np.subtract(rows[k + 1], row, out=row)
            factors[k] = factors[k + 1] / (times[k + order] - times[k])
    return rows, factors


def _trusted(weights: list[float], sizes: list[float]) -> int:
    """Counts the leading terms that count: the next is smaller, or it is much smaller than the one before."""
    terms = [weight * size for weight, size in zip(weights, sizes, strict=True)]
    for k, term in enumerate(terms if len(terms) > 1 else ()):
        if not ((k + 1 < len(terms) and terms[k + 1] <= term) or (k and term <= terms[k - 1] / 2)):
            return k
    return len(terms)


def trusted_degrees(
    space: Space, times: Sequence[float], states: np.ndarray, ends: Sequence[float]
) -> list[int]:
    """Gives for each of `ends` the degree at which the terms of the levels' polynomial stop shrinking."""
    if len(times) < 2:
        return [0] * len(ends)
    rows, factors = _divided_differences(times, states)
    sizes = np.sqrt(space.reduced(np.array([row.dot(row) for row in rows]))[::-1]).tolist()
    products = (accumulate([end - time for time in times[:0:-1]], mul) for end in ends)
    return [_trusted(list(map(mul, terms, factors[::-1])), sizes) for terms in products]


def extrapolated(window: Span) -> np.ndarray:
    """Uses the polynomial through the last levels, as far as it can be trusted."""
    times = window.history.times[-EXTRAPOLATED_LEVELS:]
    states = window.history.states[-EXTRAPOLATED_LEVELS:]
    ends = [step.end for step in window.local_steps]
    guess = np.empty(window.layout.shape)
    degrees = trusted_degrees(Space(window.layout.ranks.space), times, states, ends) if ends else []
    for row, end, degree in zip(guess, ends, degrees, strict=True):
        weights = lagrange([end - time for time in times[::-1][: degree + 1]])
        window.passes.combine(row, states, 1.0, weights[1:])
    return guess


class Extrapolator:
    """Gives each level of a window its guess from the levels just before it, as they are solved in turn.

    One chord update leaves a share of the guess's error, and a cubic through neighbouring levels would
    magnify that fifteenfold. Through every other level, it stays stable at three times the rate.
    """

    def __init__(self, space: Space, passes: Passes, history: History) -> None:
        self._space = space
        self._passes = passes
        self._sizes = history.sizes[: KEPT_LEVELS - 1]  # of the steps before, the latest first
        self._degree = 0
        self._age = KEPT_LEVELS  # of that choice, in levels

    def guess(self, level: Level, is_in_doubt: bool) -> None:
        """The degree is chosen again if the last guess `is_in_doubt`, and its levels have moved on."""
        sizes = (level.step.size, *self._sizes)
        spacing = 2 if len(sizes) == KEPT_LEVELS else 1
        if len(sizes) <= KEPT_LEVELS - 1 or (is_in_doubt and self._age >= EXTRAPOLATED_LEVELS):
            distances = list(accumulate(sizes))[::spacing][:EXTRAPOLATED_LEVELS]
            states = level.earlier[::-spacing][: len(distances)][::-1]
            times = [-distance for distance in reversed(distances)]
            (self._degree,) = trusted_degrees(self._space, times, states, [0.0])
            self._age = 0 if spacing == 2 else KEPT_LEVELS
        self._passes.combine(
            level.u, level.earlier, 1.0, _extrapolation_weights(sizes, self._degree, spacing)
        )
        self._sizes = sizes[: KEPT_LEVELS - 1]
        self._age += 1


@lru_cache(maxsize=16)
def _extrapolation_weights(sizes: Sizes, degree: int, spacing: int) -> tuple[float, ...]:
    """Gives those of the levels before the latest."""
    weights = [0.0] * (spacing * degree + 1)
    weights[::spacing] = lagrange(list(accumulate(sizes))[::spacing][: degree + 1])
    return tuple(weights[1:])


FROM_HISTORY = {"constant": constant, "predict": predicted, "extrapolate": extrapolated}


def _time_at(steps: Sequence[Step], position: float) -> float:
    index = min(int(position), len(steps) - 1)
    return steps[index].start + (position - index) * steps[index].size


def _coarse_run(window: Span, factor: int, start: np.ndarray, advance: Advance) -> np.ndarray:
    """Takes steps `factor` times longer, and interpolates the nearby ones to the local levels."""
    from scipy.interpolate import CubicSpline  # slow to import, and most runs need none

    steps, mine = window.steps, window.layout.levels
    # Equal steps stay equal where the factor divides nothing, or a kept LU would belong to another size.
    bounds = np.linspace(0, len(steps), math.ceil(len(steps) / factor) + 1)
    first, last = np.searchsorted(bounds, [mine.start, mine.stop]) + [-SPLINE_MARGIN, SPLINE_MARGIN]
    times = [_time_at(steps, bound) for bound in bounds[: last + 1].tolist()]
    states, failed = [start], False
    for index in range(1, len(times)):
        following = None if failed else advance(times[index - 1], times[index] - times[index - 1], states[-1])
        failed = following is None
        states = [*(states if index > first else []), states[-1] if following is None else following]
    return np.asarray(CubicSpline(times[-len(states) :], states)([step.end for step in window.local_steps]))


def coarse_in_time(window: Span, factor: int, fallback: FallbackSolver) -> np.ndarray:
    def advance(time: float, size: float, state: np.ndarray) -> np.ndarray | None:
        return fallback.solve(Step(time, size, Scheme().formula((size,))), state[None])

    return _coarse_run(window, factor, window.start, advance) if window.local_steps else constant(window)


def coarse_in_space_and_time(window: Span, factor: int, grid: CoarseGrid, increment: bool) -> np.ndarray:
    """Makes the paper's guess: backward Euler on a coarser grid, interpolated by cubic splines.

    With `increment` only the change comes from that grid; detail that it cannot hold stays as it was.
    """
    layout, ts = window.layout, grid.ts
    solution, snes = ts.getSolution(), ts.getSNES()
    may_lag, renew = option_text(f"{ts.getOptionsPrefix()}snes_lag_jacobian") is None, True

    def advance(time: float, size: float, state: np.ndarray) -> np.ndarray | None:
        nonlocal renew
        # Every group takes these steps in turn, so the LU is kept while one iteration is enough.
        resized = not math.isclose(size, ts.getTimeStep(), rel_tol=1e-6)
        for lag in (1,) if renew or resized else (-1, 1):
            if may_lag:
                capi.call("SNESSetLagJacobian", snes, capi.Int(lag))
            solution.array_w[:] = state
            ts.setTime(time)
            ts.setTimeStep(size)
            ts.step()
            if ts.getConvergedReason() >= 0:
                renew = snes.getIterationNumber() != 1
                return np.array(solution.array_r)
        return None

    if not window.local_steps:
        return constant(window)
    start = grid.restrict(layout.whole_level(window.start))
    states = _coarse_run(window, factor, start, advance)
    rows = slice(layout.rows.start, layout.rows.stop)
    guess = np.array(
        [grid.interpolate(v, step.end)[rows] for v, step in zip(states, window.local_steps, strict=True)]
    )
    if increment:
        guess += window.start - grid.interpolate(start, window.steps[0].start)[rows]
    return guess
