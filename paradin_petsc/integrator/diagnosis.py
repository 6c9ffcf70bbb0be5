"""Tells a NaN that a wild iterate caused from one that a single time group makes of any state."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.program import Program
from paradin_petsc.levels.equation import Point
from paradin_petsc.newton.window import Window
from paradin_petsc.schemes.formulas import Step


def require_groups_alike(program: Program, window: Window) -> None:
    """Raises on all ranks if a failed window's NaN comes from one time group, as no retry will then help."""
    equation = program.equation
    faults = program.faults
    mine = window.layout.levels
    what = "Jacobian" if window.record.linear_solver_failed and equation.has_matrix else "function"
    start = window.history.states[-1]

    def entries(step: Step) -> np.ndarray:
        if what == "function":
            return equation.residual(step.time, start, 0.0)
        return np.asarray(equation.jacobian(Point(step.time, start, 0.0, step.formula.shift)).data)

    def is_finite(step: Step) -> bool:
        with equation.shown(step):
            values = faults.attempt(what, step.time, partial(entries, step))
        return values is not None and equation.space.everywhere(np.isfinite(values).all())

    if what == "function" and all(map(math.isfinite, window.record.norms)):
        return
    first = max(mine.start, window.record.solved)
    failed_at = next((n for n in range(first, mine.stop) if not is_finite(window.steps[n])), mine.stop)
    faults.agree()
    (number,) = window.layout.leading(failed_at - mine.start)
    if number == window.layout.count:
        return
    step = window.steps[number]
    failed = program.ranks.time.allgather(not is_finite(step))
    faults.agree()
    if any(failed) and not all(failed):
        raise ParadinError(
            f"the {what} returns a NaN or an infinite value at t = {step.time:.10g} on time group "
            f"{failed.index(True)}, but not on group {failed.index(False)} for the same state"
        )
