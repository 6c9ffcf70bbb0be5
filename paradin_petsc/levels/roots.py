"""A stiff step can have several solutions, and a guess made many levels ahead can lead to another one."""

from __future__ import annotations

from functools import partial

import numpy as np
from mpi4py import MPI

from paradin_petsc.levels.equation import Equation
from paradin_petsc.levels.fallback import FallbackSolver
from paradin_petsc.levels.fields import Fields
from paradin_petsc.levels.level import Level, Residuals
from paradin_petsc.levels.operator import StepOperator
from paradin_petsc.levels.tolerances import CLOSEST_SOLVE

LINEARITY = 0.25  # a step whose equation is this close to linear has no nearer solution
FIELD_SHARE = 0.1  # of the scale against which an unknown is measured, this comes from its whole field
# Where along a step its curvature is measured; at one place alone, a cubic can pass for a line.
PROBES = 0.3, 0.7
SAME_ROOT = 0.05  # of the step
STILL = 1e-10  # of the state: a field that moves less than this has not left its root
FEW = 32  # up to this many unknowns, or fields, are each looked at alone


def _largest(equation: Equation, fields: Fields, vectors: np.ndarray) -> np.ndarray:
    """For each row of `vectors`, which it overwrites, and each field, so that a large one hides no other."""
    space, count = equation.space, vectors.shape[1]
    sizes = np.abs(vectors, out=vectors)
    if space.alone and 1 < fields.count <= FEW < count:
        sizes = np.column_stack([sizes.take(members, 1).max(1) for members in fields.members])
    elif not (space.alone and count <= FEW):
        step = equation.x.getBlockSize()
        sizes = np.array([sizes[:, field::step].max(1, initial=0) for field in range(step)]).T
    return space.reduced(np.fmin(sizes, np.inf, order="C"), MPI.MAX)  # a NaN becomes infinite


def is_steppers_root(
    level: Level, operator: StepOperator, fields: Fields, residuals: Residuals, fallback: FallbackSolver
) -> bool:
    """Tells whether a solved level is what Newton finds from the level before."""
    equation, shift = operator.equation, level.step.formula.shift
    largest = partial(_largest, equation, fields)

    def is_small(error: np.ndarray, whole: np.ndarray, share: float = LINEARITY) -> np.ndarray:
        """For each field. Each unknown answers mostly to its own part, as it can change its root alone."""
        excess = np.maximum(np.abs(error) - (1 - FIELD_SHARE) * share * np.abs(whole), 0)
        worst, size = largest(np.array([excess, whole]))
        return np.asarray((worst <= FIELD_SHARE * share * size) & (size < np.inf))

    def is_straight(probe: float) -> np.ndarray:
        bend = residuals.at(level, level.before + probe * move) - (1 - probe) * start
        return is_small(weights * bend, weights * start, 2 * LINEARITY * probe * (1 - probe))

    move = level.u - level.before
    start = residuals.at(level, level.before)
    gap = start + operator.times(move, shift)
    matrix = operator.entries()
    weights = 1.0 if matrix is None else 1 / np.maximum(matrix.row_norms, np.finfo(float).tiny)
    if (safe := is_small(weights * gap, weights * start)).all():
        return True
    moved, state = largest(np.array([move, level.u]))
    if (safe := safe | (moved <= STILL * state)).all():
        return True
    # A constraint has no residual to compare with. So see how far from the level a first update would land.
    if equation.space.everywhere(np.isfinite(gap).all()):
        if (safe := safe | is_small(operator.solve(gap, shift, CLOSEST_SOLVE), move, LINEARITY / 2)).all():
            return True
    # The Jacobian may be old or only approximate, so let the function itself decide.
    if all((safe | is_straight(probe)).all() for probe in PROBES):
        return True
    # Take the step as the stepper would. All groups do this at the same time.
    if (stepped := fallback.solve(level.step, level.earlier)) is None:
        return False

    def is_near(root: np.ndarray) -> bool:
        return bool((safe | (largest((stepped - root)[None])[0] <= SAME_ROOT * moved + 1e-7 * state)).all())

    # A loose test leaves a level short of its root, and one more update shows which root that is.
    return is_near(level.u) or is_near(
        level.u - operator.solve(residuals.at(level, level.u), shift, CLOSEST_SOLVE)
    )
