"""Newton's first iterate on a window."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from operator import mul
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from paradin_petsc.levels.fallback import FallbackSolver
from paradin_petsc.levels.space import Space
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.parallel.options import option_text
from paradin_petsc.schemes.formulas import Scheme, Step
from paradin_petsc.schemes.history import History

EXTRAPOLATED_LEVELS = 4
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
    return np.array([window.history.at(step.end, degree) for step in window.local_steps])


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


def _trusted(weights: list[float], sizes: list[float]) -> list[float]:
    """A term counts if the next is smaller, or if it is much smaller than the one before."""
    terms = [weight * size for weight, size in zip(weights, sizes, strict=True)]
    for k, term in enumerate(terms if len(terms) > 1 else ()):
        if not ((k + 1 < len(terms) and terms[k + 1] <= term) or (k and term <= terms[k - 1] / 2)):
            return weights[:k] + [0.0] * (len(terms) - k)
    return weights


def extrapolated(window: Span) -> np.ndarray:
    """Uses the polynomial through the last levels, cut off for each level where its terms stop shrinking."""
    history, steps = window.history, window.local_steps
    if len(history) < 2 or not steps:
        return constant(window)
    times, states = history.times[-EXTRAPOLATED_LEVELS:], history.states[-EXTRAPOLATED_LEVELS:]
    rows, factors = _divided_differences(times, states)
    squares = Space(window.layout.ranks.space).reduced(np.array([row.dot(row) for row in rows]))
    sizes, weights = np.sqrt(squares[::-1]).tolist(), []
    for step in steps:
        products = accumulate([step.end - time for time in times[:0:-1]], mul)
        weights.append(_trusted(list(map(mul, products, factors[::-1])), sizes)[::-1])
    guess = np.dot(weights, rows)
    guess += window.start
    return np.asarray(guess)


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
