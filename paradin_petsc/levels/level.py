"""One time level: a step, and the states that its equation reads."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from paradin_petsc.lanes.lu import aligned_rows
from paradin_petsc.lanes.passes import Passes
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.schemes.formulas import Step


def step_residual(equation: Equation, step: Step, u: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Gives the residual of a step's equation at any state, in a new array."""
    formula = step.formula
    with equation.shown(step):
        residual = equation.residual(step.time, formula.state(u, earlier), formula.rate(u, earlier))
        if formula.explicit:
            residual += formula.explicit * equation.residual(step.start, earlier[-1], 0.0)
    return residual


@dataclass(slots=True)
class Level:
    """`rows` is a view, with a row for each of some levels before this one, and then `u`, its own."""

    step: Step
    rows: np.ndarray
    u: np.ndarray
    before: np.ndarray
    span: int = 1  # the steps since `before`, if a whole block is judged as one level

    @classmethod
    def of(cls, step: Step, rows: np.ndarray) -> Level:
        return cls(step, rows, rows[-1], rows[-2])

    @property
    def earlier(self) -> np.ndarray:
        return self.rows[:-1]

    def point(self) -> Point:
        formula, u, earlier = self.step.formula, self.u, self.earlier
        return Point(self.step.time, formula.state(u, earlier), formula.rate(u, earlier), formula.shift)


class Residuals:
    """Evaluates levels where they lie, within `Equation.shown`. A failure gives NaNs and a fault."""

    def __init__(self, equation: Equation, faults: Faults, passes: Passes) -> None:
        self._equation = equation
        self._faults = faults
        self._passes = passes
        rows = aligned_rows(5, equation.x.getLocalSize())
        rows.fill(0)
        self._stage, self._explicit, self._at_rest, self._rate = rows[:4]
        self._rates = rows[3:]  # of a second-order equation

    def call(self, time: float, state: np.ndarray, rate: np.ndarray, out: np.ndarray) -> None:
        """Evaluates the program's function."""
        evaluate = self._equation.evaluate
        if self._faults.attempt("function", time, lambda: evaluate(time, state, rate, out)) is None:
            out.fill(np.nan)

    def evaluate(self, level: Level, out: np.ndarray, sample: np.ndarray | None = None) -> None:
        """Writes the level's residual. `sample` gets the state, the rate, the value and any velocity."""
        step, formula, state = level.step, level.step.formula, level.u
        rate = self._rate if sample is None else sample[1]
        self._equation.show(step)
        self._passes.combine(rate, level.rows, 0.0, formula.rate_weights)
        if formula.state_weights:
            state = self._stage
            self._passes.combine(state, level.rows, 1.0, formula.state_weights)
            if formula.velocity_weights:
                rate = self._rates if sample is None else sample[1::2]
                self._passes.combine(rate[1], level.rows, 0.0, formula.velocity_weights)
        self.call(step.time, state, rate, out)
        if sample is not None:
            sample[0] = state
            sample[2] = out
        if formula.explicit:
            self.call(step.start, level.before, self._at_rest, self._explicit)
            self._explicit *= formula.explicit
            out += self._explicit

    def repeat(self, level: Level, sample: np.ndarray, out: np.ndarray) -> None:
        """Evaluates the program's function at the arguments of a `sample`."""
        rate = sample[1::2] if level.step.formula.velocity_weights else sample[1]
        self.call(level.step.time, sample[0], rate, out)

    def at(self, level: Level, u: np.ndarray) -> np.ndarray:
        """Gives the residual that the level would have at `u`, in a new array."""
        depth = level.step.formula.degree
        residual = np.empty_like(u)
        self.evaluate(Level.of(level.step, np.vstack([level.rows[-1 - depth : -1], u])), residual)
        return residual
