"""A stiff step can have several solutions, and a guess made many levels ahead can lead to another one."""

from __future__ import annotations

from functools import partial

import numpy as np
from mpi4py import MPI

from paradin_petsc.levels.fallback import FallbackSolver
from paradin_petsc.levels.fields import Fields
from paradin_petsc.levels.level import Level

LINEARITY = 0.25  # a step whose equation is this close to linear has no nearer solution
FIELD_SHARE = 0.1  # of the scale against which an unknown is measured, this comes from its whole field
# Where along a step its curvature is measured; not halfway, which a symmetric pair of roots hides.
PROBE = 0.3
SAME_ROOT = 0.05  # of the step
STILL = 1e-10  # of the state: a field that moves less than this has not left its root
FEW = 32  # up to this many unknowns, or fields, are each looked at alone


def _largest(level: Level, fields: Fields, vectors: np.ndarray) -> np.ndarray:
    """For each row of `vectors`, which it overwrites, and each field, so that a large one hides no other."""
    space, sizes, count = level.equation.space, np.abs(vectors, out=vectors), vectors.shape[1]
    if space.alone and 1 < fields.count <= FEW < count:
        sizes = np.column_stack([sizes.take(members, 1).max(1) for members in fields.members])
    elif not (space.alone and count <= FEW):
        step = level.equation.x.getBlockSize()
        sizes = np.array([sizes[:, field::step].max(1, initial=0) for field in range(step)]).T
    return space.reduced(np.fmin(sizes, np.inf, order="C"), MPI.MAX)  # a NaN becomes infinite


def is_steppers_root(level: Level, fallback: FallbackSolver, from_start: bool) -> bool:
    """Whether a solved level is what Newton finds from the level before.

    `from_start` says that its first iterate was the state at the window's start.
    """
    u, u1 = level.u, level.earlier[-1]
    if not level.has_jacobian or (fields := level.tolerance.fields(level)) is None:
        return True
    if (
        from_start
        and level.iterations == 1
        and level.norm <= LINEARITY * level.equation.space.norm(level.rhs)
    ):
        return True  # one update made the whole move
    start, largest = level.residual_at(u1), partial(_largest, level, fields)

    def is_small(error: np.ndarray, whole: np.ndarray, share: float = LINEARITY) -> np.ndarray:
        """For each field. Each unknown answers mostly to its own part, as it can change its root alone."""
        excess = np.maximum(np.abs(error) - (1 - FIELD_SHARE) * share * np.abs(whole), 0)
        worst, size = largest(np.array([excess, whole]))
        return np.asarray((worst <= FIELD_SHARE * share * size) & (size < np.inf))

    linearized = (
        level.jacobian.times(u - u1) if level.verdict.linearized is None else level.verdict.linearized
    )
    gap, weights = start + linearized, level.jacobian.row_weights
    if (safe := is_small(weights * gap, weights * start)).all():
        return True
    moved, state = largest(np.array([u - u1, u]))
    if (safe := safe | (moved <= STILL * state)).all():
        return True
    # A constraint has no residual to compare with. So see how far from the level a first update would land.
    solves = level.equation.space.everywhere(level.jacobian.can_solve and np.isfinite(gap).all())
    if solves and (safe := safe | is_small(level.jacobian.solve(gap, level), u - u1, LINEARITY / 2)).all():
        return True
    # The Jacobian may be old or only approximate, so let the function itself decide.
    bend = level.residual_at(u1 + PROBE * (u - u1)) - (1 - PROBE) * start
    if (safe | is_small(weights * bend, weights * start, 2 * LINEARITY * PROBE * (1 - PROBE))).all():
        return True
    # Take the step as the stepper would. All groups do this at the same time.
    stepped = fallback.solve(level.step, level.earlier)
    return stepped is not None and bool(
        (safe | (largest((stepped - u)[None])[0] <= SAME_ROOT * moved + 1e-7 * state)).all()
    )
