"""A step that was taken, and what the program adds to its derivatives: dF/dp and the cost's integrand."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.rows import RowReader
from paradin_petsc.errors import ParadinError
from paradin_petsc.levels.equation import Equation, Point, callback, uneven
from paradin_petsc.parallel import capi
from paradin_petsc.plugin.accessors import Wishes, accessors
from paradin_petsc.schemes.formulas import Step

NUDGE = 1e-6  # of the state: at the solution itself, a change of a function may not show


class Stage(NamedTuple):
    """Is one call of F in a step's equation. Its state has `share` of the new level, and else the last."""

    weight: float
    share: float
    point: Point


class Taken:
    """Is a solved step within the TS's step `number`. `states` has the levels before it, and then its own."""

    def __init__(self, number: int, step: Step, states: np.ndarray, twin: bool = False) -> None:
        """`twin` says that a backward sweep goes straight on to a whole step of the same formula."""
        formula, self.u, earlier = step.formula, states[-1], states[:-1]
        self.number, self.step, self.twin = number, step, twin
        state, rate = formula.state(self.u, earlier), formula.rate(self.u, earlier)
        self.stages = [Stage(1.0, formula.theta, Point(step.time, state, rate, formula.shift))]
        if formula.explicit:
            self.stages.append(Stage(formula.explicit, 0.0, Point(step.start, earlier[-1], 0.0, 0.0)))

    def shown(self, equation: Equation, back: int = 0) -> AbstractContextManager[None]:
        """The program's callbacks find the TS as it was in this step, or so many steps `back`."""
        start = self.step.start - back * self.step.size
        return equation.shown(replace(self.step, start=start, number=self.number - back))


def nudge_of(u: np.ndarray) -> np.ndarray:
    """Gives a small change of each unknown, in its own units."""
    return np.asarray(NUDGE * uneven(len(u)) * np.where(u == 0, 1, np.abs(u)))


def dense(mat: PETSc.Mat) -> np.ndarray:
    """Gives a copy of this rank's rows."""
    if mat.getType().endswith("dense"):
        return np.array(mat.getDenseArray(readonly=True))
    return np.asarray(RowReader()(mat).toarray())


class Terms:
    """Calls the program for them. They hold for one call from PETSc, as the program may set others."""

    def __init__(self, equation: Equation) -> None:
        self._ts = equation.ts
        self._space = equation.space
        self._u = equation.x.duplicate()
        self._rate = equation.x.duplicate()
        self.integrates_forward, self.quadrature = self._ts.getQuadratureTS()
        self._wishes = wishes = accessors().wishes(self._ts)
        self._implicit = self._by_parameters(wishes.f_p, wishes.fills_f_p)
        self._explicit = self._by_parameters(wishes.rhs_p, wishes.fills_rhs_p)

    def _by_parameters(self, handle: int | None, is_filled: bool) -> PETSc.Mat | None:
        """A matrix that has no function is constant, unless the program never gave it values."""
        mat = capi.held(self._ts, handle)
        if mat and not (is_filled or mat.isAssembled()):
            mat.destroy()
        return mat or None

    @property
    def has_parameters(self) -> bool:
        return bool(self._implicit or self._explicit)

    def by_parameters(self, taken: Taken) -> Iterator[tuple[float, PETSc.Mat]]:
        """Fills the program's matrices in turn. With these weights, they add up to -dG/dp."""
        for weight, _, (time, u, rate, _) in taken.stages:
            capi.assign(self._u, u)
            if self._implicit:
                if self._wishes.fills_f_p:
                    capi.assign(self._rate, rate)
                    shift = taken.step.formula.shift
                    self._ts.computeIJacobianP(time, self._u, self._rate, shift, self._implicit, imex=True)
                yield -weight, self._implicit
            if self._explicit:
                if self._wishes.fills_rhs_p:
                    self._ts.computeRHSJacobianP(time, self._u, self._explicit)
                yield weight, self._explicit

    def _integrand_at(self, taken: Taken) -> Iterator[tuple[float, float, float]]:
        """The integral is one more unknown of the scheme. Gives each stage's weight, share and time."""
        for weight, share, point in taken.stages if self.quadrature else ():
            capi.assign(self._u, point.u)
            yield weight / taken.step.formula.alpha, share, point.time

    def integrand(self, taken: Taken) -> np.ndarray:
        """Gives what the step adds to the integrals."""
        out = self.quadrature.getSolution().duplicate()
        total = np.zeros(out.getLocalSize())
        for weight, _, time in self._integrand_at(taken):
            self.quadrature.computeRHSFunction(time, self._u, out)
            total += weight * capi.values_of(out)
        out.destroy()
        return total

    def integrand_by_state(self, taken: Taken, costs: int) -> np.ndarray:
        """Gives the derivatives of that by the level before and by the new one, with a row for each cost."""
        total = np.zeros((2, costs, len(taken.u)))
        is_filled = self.quadrature and callback("DMTSGetRHSJacobian", self.quadrature.getDM(), 0)
        if not (is_filled or self._integrand_reads_state(taken)):
            return total
        mat = self.quadrature.getRHSJacobian()[0] if is_filled else self._constant_by_state()
        for weight, share, time in self._integrand_at(taken):
            if is_filled:
                self.quadrature.computeRHSJacobian(time, self._u, mat, mat)
            total += np.multiply.outer([weight * (1 - share), weight * share], _by_cost(mat, costs))
        return total

    def _integrand_reads_state(self, taken: Taken) -> bool:
        if not (self.quadrature and callback("TSGetRHSFunction", self.quadrature)):
            return False
        states = np.array([taken.stages[-1].point.u] * taken.step.formula.degree + [taken.u])
        nudge = nudge_of(taken.u)
        plain, nudged = (self.integrand(Taken(taken.number, taken.step, states + by)) for by in (0, nudge))
        return not self._space.everywhere(np.array_equal(plain, nudged, equal_nan=True))

    def _constant_by_state(self) -> PETSc.Mat:
        mat = capi.held(self._ts, accessors().wishes(self.quadrature).by_state)
        if not (mat and mat.isAssembled() and mat.norm()):
            raise ParadinError("the cost integral has no derivative: give its TS a TSSetRHSJacobian")
        return mat

    def integrand_by_parameters(self, taken: Taken, costs: int) -> np.ndarray:
        total = np.zeros((costs, 1))
        wishes = accessors().wishes(self.quadrature) if self.quadrature else Wishes()
        if mat := self._by_parameters(wishes.rhs_p, wishes.fills_rhs_p):
            for weight, _, time in self._integrand_at(taken):
                if wishes.fills_rhs_p:
                    self.quadrature.computeRHSJacobianP(time, self._u, mat)
                total = total + weight * _by_cost(mat, costs)
        return total

    def close(self) -> None:
        """A lasting reference would keep the TS from being destroyed."""
        for item in filter(None, (self._u, self._rate, self.quadrature, self._implicit, self._explicit)):
            item.destroy()
        self._ts = None


def _by_cost(mat: PETSc.Mat, costs: int) -> np.ndarray:
    """PETSc reads the columns as they lie in memory, so that a single one may also be given as a row."""
    return dense(mat).ravel(order="F").reshape(costs, -1)
