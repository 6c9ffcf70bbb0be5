"""The constraints of a DAE: a state that meets them, and the unknowns that they determine only by a rate.

A program does not say which unknowns or equations are algebraic, and its mass matrix may mix them. So both
questions are put to backward Euler steps that are far shorter than any time scale of the equation. In such a
step only the constraints can move the state. IDA's initialization rests on the same idea.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from paradin_petsc.levels.equation import Equation, Point, uneven
from paradin_petsc.levels.error_norm import ErrorNorm
from paradin_petsc.levels.instant import InstantSolver
from paradin_petsc.schemes.formulas import Formula, Step

INSTANT = 1e-5  # of the equation's shortest time scale
SETTLED = 0.01  # of the tolerance
MOST_ITERATIONS = 100
MOST_HALVINGS = 40


class Constraints:
    """Examines the equation at one time, before a step of `size`. Every method is collective over a group."""

    def __init__(
        self, equation: Equation, solver: InstantSolver, norm: ErrorNorm, time: float, size: float
    ) -> None:
        self._equation = equation
        self._space = equation.space
        self._solver = solver
        self._norm = norm
        self._time = time
        self._size = size
        self._index_two = False if norm.index_two is None else norm.index_two > 0
        self._shift = 0.0  # of the steps that take an instant

    def _nudge(self, u: np.ndarray) -> np.ndarray:
        """A change of about one tolerance in each unknown."""
        return np.asarray(np.maximum(self._norm.newton_tolerances(u), 1e-8 * np.abs(u)) * uneven(len(u)))

    def _in_step(self, shift: float) -> AbstractContextManager[None]:
        return self._equation.shown(Step(self._time, 1 / shift, Formula((shift,))))

    def _inertia(self, u: np.ndarray, change: np.ndarray, shift: float) -> np.ndarray:
        with self._in_step(shift):
            return self._equation.inertia(Point(self._time, u, 0.0, shift), change)

    def _assemble(self, u: np.ndarray, start: np.ndarray, shift: float) -> None:
        self._solver.move_to(Point(self._time, u, shift * (u - start), shift))

    def _fastest_rate(self, u: np.ndarray) -> float:
        """The largest ratio of stiffness to mass in a row."""
        nudge = self._nudge(u)
        residual = self._equation.residual
        shift = 1 / (INSTANT * self._size)
        mass = np.abs(self._inertia(u, nudge, shift)) / shift
        stiffness = np.abs(residual(self._time, u + nudge, 0.0) - residual(self._time, u, 0.0))
        known = (mass > 0) & np.isfinite(stiffness)
        return max(self._space.largest(stiffness[known] / mass[known]), INSTANT / self._size)

    def index_two(self, u: np.ndarray) -> np.ndarray | None:
        """Finds the unknowns, such as a pressure, that answer an error in the others in proportion to 1 / dt.

        It gives the factor for each, and 0 for the rest. None says that some have a mass, as at index 3.
        """
        nudge = self._nudge(u)
        rate = self._fastest_rate(u)

        def answer(shift: float) -> np.ndarray:
            rhs = self._inertia(u, nudge, shift)
            self._assemble(u, u, shift)
            with self._in_step(shift):
                return np.abs(self._solver.solve(rhs))

        sharp = answer(1000 * rate)
        if self._space.everywhere(not (sharp > 10 * nudge).any()):
            return np.zeros(len(u))
        # Only yet shorter steps tell: the rows of a mixed form hide its fastest rate.
        marked = (sharp > 10 * nudge) & (answer(rate / INSTANT) > 10 * sharp)
        if self._space.everywhere(not marked.any()):
            return np.zeros(len(u))
        their_mass, all_mass = (np.abs(self._inertia(u, part, rate)) for part in (marked * nudge, nudge))
        massless = self._space.everywhere((their_mass <= 1e-8 * all_mass).all())
        return np.where(marked, sharp / (1000 * rate), 0) if massless else None

    def consistent(self, start: np.ndarray) -> np.ndarray | None:
        """The state to which the constraints take `start` at once, or None if Newton does not find it."""
        if self._space.largest(self._equation.residual(self._time, start, 0.0)) == math.inf:
            return start  # the step's own failure says more
        if (first := self._step(start, True)) is None:
            return None
        first = np.where(self._index_two, start, first)  # unknowns of index 2 hold the impulse of the jump
        if (second := self._step(first, False)) is None:
            return None
        # The second step shows how far the state drifts in an instant, and the first has drifted as far.
        state = np.where(self._index_two, start, 2 * first - second)
        return state if self._norm.index_two is not None or self._keeps_mass(start, state) else None

    def _keeps_mass(self, start: np.ndarray, state: np.ndarray) -> bool:
        """A constraint of index 1 moves nothing that has a mass. A solver's rounding might."""
        nudge = self._nudge(np.maximum(np.abs(start), np.abs(state)))
        moved, allowed = (np.abs(self._inertia(state, by, self._shift)) for by in (state - start, nudge))
        return self._space.everywhere((moved <= 10 * allowed).all())

    def _step(self, start: np.ndarray, is_first: bool) -> np.ndarray | None:
        """Damped Newton. It goes by the size of its corrections, which no scale of a row changes.

        The first step finds how long an instant is. That may be quite different at the given state.
        """
        equation = self._equation
        u = start
        settled = False

        def correction_at(v: np.ndarray) -> np.ndarray:
            with self._in_step(self._shift):
                return -self._solver.solve(equation.residual(self._time, v, self._shift * (v - start)))

        for iteration in range(MOST_ITERATIONS):
            if is_first:
                wanted = self._fastest_rate(np.where(self._index_two, start, u)) / INSTANT
                if not wanted / 10 < self._shift < 10 * wanted:
                    self._shift = wanted
                    settled = False
            if settled:
                return u
            if fresh := is_first or iteration > 0:
                self._assemble(u, start, self._shift)
            size_of = self._norm.for_newton(np.maximum(np.abs(u), np.abs(start)), self._shift / INSTANT)
            if not math.isfinite(length := size_of(correction := correction_at(u))):
                return None
            if (found := _search(u, correction, length, correction_at, size_of)) is not None:
                u, settled = found
            elif fresh and not (settled := length <= 1):
                return None
        return None


def _search(
    u: np.ndarray,
    correction: np.ndarray,
    length: float,
    correction_at: Callable[[np.ndarray], np.ndarray],
    size_of: Callable[[np.ndarray], float],
) -> tuple[np.ndarray, bool] | None:
    """An iterate whose correction is shorter than `length`, and whether it is the solution."""
    for halvings in range(MOST_HALVINGS):
        left = size_of(following := correction_at(trial := u + correction / 2**halvings))
        if left <= SETTLED and not halvings:
            return trial + following, True
        if left < length:
            break
    else:
        return None
    # Down the wall of an exponential, Newton's own steps are far too short.
    best = trial
    slow = not halvings and left > length / 4
    for doublings in range(MOST_HALVINGS if slow else 0):
        if not (further := size_of(correction_at(trial + following * 2**doublings))) < left:
            break
        best = trial + following * 2**doublings
        left = further
    return best, False
