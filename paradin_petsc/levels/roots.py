"""A stiff step can have several solutions, and a guess made many levels ahead can lead to another one."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from paradin_petsc.levels.level import Level
from paradin_petsc.levels.single_step import SingleSteps
from paradin_petsc.levels.tolerances import SolverTolerance

LINEARITY = 0.25  # a step whose equation is this close to linear has no nearer solution
# Where along a step its curvature is measured; not halfway, which a symmetric pair of roots hides.
PROBE = 0.3
SAME_ROOT = 0.05  # of the step
STILL = 1e-10  # of the state: a field that moves less than this has not left its root
FEW = 32  # up to this many unknowns, or fields, are each looked at alone


def _largest(level: Level, tolerance: SolverTolerance, *vectors: np.ndarray) -> np.ndarray:
    """A row for each vector and a column for each field, so that a large field hides no small one."""
    space, sizes, fields = level.equation.space, np.abs(vectors), tolerance.fields(level)
    if space.alone and 1 < fields.count <= FEW < len(level.u):
        sizes = np.transpose([sizes[:, fields.labels == field].max(axis=1) for field in range(fields.count)])
    elif not (space.alone and len(level.u) <= FEW):
        sizes = sizes.reshape(len(vectors), -1, level.equation.x.getBlockSize()).max(axis=1, initial=0)
    sizes[np.isnan(sizes)] = np.inf
    return space.reduced(sizes, MPI.MAX)


def is_steppers_root(level: Level, single_steps: SingleSteps) -> bool:
    """Whether a solved level is what Newton finds from the level before. Under error control, it is near."""
    tolerance, u, u1 = level.tolerance, level.u, level.earlier[-1]
    if not isinstance(tolerance, SolverTolerance) or not level.has_jacobian:
        return True
    move, a = u - u1, level.jacobian.entries()
    weights = 1.0 if a is None else 1 / np.maximum(a.row_norms, np.finfo(float).tiny)
    start = level.residual_at(u1)
    linearized = level.jacobian.times(move) if level.linearized is None else level.linearized
    gap, size, moved, state = _largest(
        level, tolerance, weights * (start + linearized), weights * start, move, u
    )
    safe = ((gap <= LINEARITY * size) & (size < np.inf)) | (moved <= STILL * state)
    if safe.all():
        return True
    # The Jacobian may be old or only approximate, so let the function itself decide.
    (bend,) = _largest(
        level, tolerance, weights * (level.residual_at(u1 + PROBE * move) - (1 - PROBE) * start)
    )
    if (safe | ((bend <= 2 * LINEARITY * PROBE * (1 - PROBE) * size) & (size < np.inf))).all():
        return True
    # Take the step as the stepper would. All groups do this at the same time.
    stepped = single_steps.solve(level.step, level.earlier)
    if stepped is None:
        return False
    return bool(
        (safe | (_largest(level, tolerance, stepped - u)[0] <= SAME_ROOT * moved + 1e-7 * state)).all()
    )
