"""An equation F(t, u, du/dt, d2u/dt2) = 0, in the form in which the levels take one of first order.

Its rate has two rows, the acceleration and the velocity. Within a step the velocity changes with the
acceleration in a fixed ratio, so the step's matrix is K + shift (M + ratio C). That sum serves as the mass.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.levels.equation import Equation, Point, callback
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.mass import Mass
from paradin_petsc.levels.space import Space
from paradin_petsc.levels.tolerances import SolverTolerance
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.capi import assign, values_of
from paradin_petsc.schemes.formulas import Step


def is_second_order(ts: PETSc.TS) -> bool:
    return bool(callback("TSGetI2Function", ts) or capi.pointer("TS2GetSolution", ts, None))


class SecondOrderEquation(Equation):
    """Its Jacobians are those of the step that was last shown."""

    def __init__(self, ts: PETSc.TS, space: Space) -> None:
        super().__init__(ts, space)
        self._velocity = self.x.duplicate()
        self._shares = 1.0, 0.0  # of the shift, for the acceleration and the velocity

    def prepare(self, dense_fits: bool = True) -> None:
        super().prepare(dense_fits)
        self.implicit = True

    def show(self, step: Step) -> None:
        if step is not self._shown:
            self._shares = 1.0, step.formula.shift_ratio
        super().show(step)

    @contextmanager
    def by_velocity(self) -> Iterator[None]:
        """Has the shift act on the velocity alone, so that the damping takes the place of the mass."""
        shares = self._shares
        self._shares = 0.0, shares[1]
        try:
            yield
        finally:
            self._shares = shares

    def _compute(self, time: float, u: PETSc.Vec, f: PETSc.Vec) -> None:
        self.ts.computeI2Function(time, u, self._velocity, self._rate, f)

    def evaluate(self, time: float, u: np.ndarray, rate: np.ndarray, out: np.ndarray) -> np.ndarray:
        self.calls += 1
        vectors = (self._u, u), (self._rate, rate[0]), (self._velocity, rate[1]), (self._f, out)
        if self._can_alias:
            for vec, values in vectors:
                vec.placeArray(values)
            try:
                self._compute(time, self._u, self._f)
            finally:
                for vec, _ in vectors:
                    vec.resetArray()
        else:
            for vec, values in vectors[:-1]:
                assign(vec, values)
            self._compute(time, self._u, self._f)
            out[:] = values_of(self._f)
        if self._accessors.take_domain_error(self.snes):
            out[:] = np.inf
        return out

    def residual(self, time: float, u: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
        return self.evaluate(time, np.array(u, float), np.full((2, len(u)), rate, float), np.empty(len(u)))

    def _rate_after(self, point: Point, change: np.ndarray) -> np.ndarray:
        return np.asarray(point.rate + np.outer(self._shares, point.shift * change))

    def inertia(self, point: Point, change: np.ndarray) -> np.ndarray:
        time, u, rate, _ = point
        return np.asarray(
            self.residual(time, u, self._rate_after(point, change)) - self.residual(time, u, rate)
        )

    def _set_rates(self, x: PETSc.Vec) -> None:
        if x.getSize() != self.size:
            raise ParadinError(
                "a second-order equation cannot be evaluated on a coarser grid: add -pc_mg_galerkin"
            )
        acceleration, velocity = self._rate_after(self._stage, values_of(x) - self._stage.u)
        assign(self._rate, acceleration)
        assign(self._velocity, velocity)

    def stage_function(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._set_rates(x)
        self._compute(self._stage.time, x, f)

    def stage_jacobian(self, x: PETSc.Vec, operator: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
        if self.by_differences:
            self._take_differences(x, operator)
            return
        self._set_rates(x)
        of_acceleration, of_velocity = (share * self._stage.shift for share in self._shares)
        self.ts.computeI2Jacobian(
            self._stage.time,
            x,
            self._velocity,
            self._rate,
            of_velocity,
            of_acceleration,
            operator,
            preconditioner,
        )

    def destroy(self) -> None:
        super().destroy()
        self._velocity.destroy()


class SecondOrderMass(Mass):
    """Holds M + ratio C. The levels before a step enter through its `damping` too, which is ratio C."""

    def __init__(self, equation: SecondOrderEquation, converts: bool) -> None:
        super().__init__(equation, converts)
        self._by_velocity = equation.by_velocity
        self.damping = Mass(equation, converts)

    def assemble(self, point: Point) -> None:
        with self._by_velocity():
            self.damping.assemble(point)
        super().assemble(point)
        self.is_exact = self.is_exact and self.damping.is_exact

    def doubt(self) -> None:
        super().doubt()
        self.damping.doubt()

    def destroy(self) -> None:
        super().destroy()
        self.damping.destroy()


class SecondOrderTolerance(SolverTolerance):
    """What Newton leaves in a level stays in the velocity. So the velocity's move is what counts."""

    def weigh(self, level: Level, allowed: np.ndarray) -> None:
        coasted = np.empty_like(allowed)
        self._passes.combine(coasted, level.earlier, 1.0, (-1.0,))
        super().weigh(Level(level.step, level.rows, level.u, coasted), allowed)

    def weigh_by_state(self, level: Level, allowed: np.ndarray) -> None:
        """Goes by the state's move, which stays smooth where an undamped acceleration alternates."""
        super().weigh(level, allowed)


def equation_of(ts: PETSc.TS, space: Space) -> Equation:
    return SecondOrderEquation(ts, space) if is_second_order(ts) else Equation(ts, space)


def mass_of(equation: Equation, converts: bool) -> Mass:
    if isinstance(equation, SecondOrderEquation):
        return SecondOrderMass(equation, converts)
    return Mass(equation, converts)
