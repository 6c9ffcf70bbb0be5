"""When a window is solved: every level is held to what the time stepper would ask of it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.integrator.window import Levels, Window
from paradin_petsc.parallel.layout import Layout

# Newton overshoots its tolerance by far, and an iteration with old Jacobians does not. This makes up for it.
STALE_MARGIN = 0.01
ROUND_OFF = 1e-6  # of -snes_stol: by default, about 50 units in the last place
STALL_ITERATIONS = 6  # a window whose residual does not halve in this many is given up
_TINY = np.finfo(float).tiny


@dataclass
class Outcome:
    solved: int  # leading levels that are accepted
    iterations: int
    linear_iterations: int
    norms: tuple[float, ...]
    reason: int
    stale: bool  # some iteration used an old or a shared Jacobian


def level_norm(layout: Layout, level: np.ndarray) -> float:
    if layout.ranks.space_ranks > 1:
        return float(level_norms(layout, level[None])[0, 0])
    return math.sqrt(level.dot(level))


def level_norms(layout: Layout, *vectors: np.ndarray) -> np.ndarray:
    squares = np.array([[level @ level for level in vector] for vector in vectors])
    if layout.ranks.space_ranks > 1:
        layout.ranks.space.Allreduce(MPI.IN_PLACE, squares)
    return np.asarray(np.sqrt(squares))


def leading(layout: Layout, *tests: np.ndarray) -> list[int]:
    """For each test, how many levels from the start of the window have all passed it."""
    start = layout.levels.start
    first = np.array([layout.count if passed.all() else start + int(passed.argmin()) for passed in tests])
    layout.ranks.world.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    return list(map(int, first))


@dataclass(frozen=True)
class Tolerances:
    rtol: float
    atol: float
    stol: float
    most_iterations: int

    def allowed(self, start: Any, fresh: bool) -> Any:
        """The residual norm that passes, of a level or of many. `start` is the one a stepper starts from."""
        return np.maximum(self.atol, self.rtol * start * (1 if fresh else STALE_MARGIN))

    def settled(self, norm: Any, norm_before: Any, change: Any, size: Any, fresh: bool, stalled: bool) -> Any:
        """A small update proves little unless the error that it leaves is small too, or is all rounding.

        A Jacobian that is not `fresh` may be far too stiff, so its update must have halved the residual.
        """
        left = change * np.minimum(1, norm / np.maximum(norm_before, _TINY))
        small = (change > 0) & (change <= self.stol * size) & np.isfinite(norm)
        exact = left <= ROUND_OFF * self.stol * size
        return small & ((exact | stalled) if fresh else exact & (norm <= norm_before / 2))


class Judge:
    """Follows Newton on one window. `solved` counts the leading levels that have converged."""

    def __init__(self, window: Window, tolerances: Tolerances) -> None:
        self._window, self._tolerances = window, tolerances
        self._norms = np.empty(0)
        self.linearized = np.empty(0)
        self.allowed = np.zeros(1)  # the residual norms that the local levels were last held to
        self.solved = 0

    def begin(self, residual: np.ndarray, allowed_before: np.ndarray) -> bool:
        """Whether the guess would have passed in the window before, and so is worth assessing."""
        layout = self._window.layout
        (self._norms,) = level_norms(layout, residual)
        self.solved, hoped = leading(
            layout, self._norms <= self._tolerances.atol, self._norms <= allowed_before
        )
        return self.solved < hoped == layout.count

    def assess(
        self,
        levels: Levels,
        residual: np.ndarray,
        update: np.ndarray | None,
        system: Bidiagonal,
        fresh: bool,
        stalled: bool,
    ) -> None:
        """`fresh`: `update` came from new, unshared Jacobians. `stalled`: the residual did not halve."""
        layout, tolerances = self._window.layout, self._tolerances
        u, u1, _ = levels
        # To first order, the residual that the time stepper starts from, and measures -snes_rtol against.
        self.linearized = u - u1
        for a, move in zip(system.a, self.linearized, strict=True):
            move[:] = a.times(move)
        norms, first, size, change = level_norms(
            layout, residual, self.linearized, u, u if update is None else update
        )
        self.allowed = tolerances.allowed(first, fresh)
        passed = (norms <= self.allowed) & np.isfinite(first)
        settled = np.zeros_like(passed)
        if update is not None:
            settled = tolerances.settled(norms, self._norms, change, size, fresh, stalled)
            settled &= np.isfinite(first)
        self.solved, hoped = leading(layout, passed, passed | settled)
        if update is not None and hoped > self.solved:
            # The line search scales a huge update down, and a Krylov method may neglect a level.
            (answered,) = level_norms(layout, system.times(update))
            (self.solved,) = leading(layout, passed | (settled & (answered >= self._norms / 2)))
        self._norms = norms
