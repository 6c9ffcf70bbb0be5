"""A stiff step can have several solutions, and a guess made many levels ahead can lead to another one."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from paradin_petsc.integrator.schemes import Step
from paradin_petsc.integrator.stepper import Stepper
from paradin_petsc.integrator.window import Levels, Window

LINEARITY = 0.25  # a step whose equation is this close to linear has no nearer solution
# Where along a step its curvature is measured; not halfway, which a symmetric pair of roots hides.
PROBE = 0.3
SAME_ROOT = 0.05  # of the step
STILL = 1e-10  # of the state: a field that moves less than this has not left its root
TOO_STIFF = 10.0
FEW_UNKNOWNS = 32  # in a system this small, each unknown is taken for a field with a scale of its own


def trusted_levels(
    window: Window, levels: Levels, linearized: np.ndarray, solved: int, stepper: Stepper, stale: bool
) -> np.ndarray:
    """Which local levels, of the window's `solved` leading ones, are what Newton finds from the level before.

    `linearized` is A_n (u_n - u_(n-1)). Fields are judged apart, so that a large one hides no small one.
    A `stale` A_n that is far too stiff has made the tolerance far too loose, so that fails the level too.
    """
    layout, (u, u1, u2) = window.layout, levels
    few = layout.level_size <= FEW_UNKNOWNS and layout.ranks.space_ranks == 1
    fields = layout.level_size if few else window.equation.u.getBlockSize()
    trusted = np.ones(len(u), dtype=bool)

    def largest(*vectors: np.ndarray) -> np.ndarray:
        sizes = np.array([np.abs(vector).reshape(-1, fields).max(axis=0, initial=0) for vector in vectors])
        sizes[np.isnan(sizes)] = np.inf
        if layout.ranks.space_ranks > 1:
            layout.ranks.space.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def is_trusted(i: int, step: Step) -> bool:
        move = u[i] - u1[i]
        start = np.array(window.level_residual(step, u1[i], u1[i], u2[i]))
        gap, size, moved, state = largest(start + linearized[i], start, move, u[i])
        safe = ((gap <= LINEARITY * size) & (size < np.inf)) | (moved <= STILL * state)
        if safe.all():
            return True
        if stale and gap.max() > TOO_STIFF * size.max():
            return False
        # The Jacobian may be old or only approximate, so let the function itself decide.
        (bend,) = largest(
            window.level_residual(step, u1[i] + PROBE * move, u1[i], u2[i]) - (1 - PROBE) * start
        )
        if (safe | ((bend <= 2 * LINEARITY * PROBE * (1 - PROBE) * size) & (size < np.inf))).all():
            return True
        # Take the step as the stepper would. All groups do this at the same time.
        stepped = stepper.solve(step, u1[i], u2[i])
        if stepped is None:
            return False
        return bool((largest(stepped - u[i])[0] <= SAME_ROOT * moved + 1e-7 * state.max()).all())

    def check(i: int, step: Step) -> None:
        if layout.levels.start + i < solved and (i == 0 or trusted[i - 1]):
            trusted[i] = is_trusted(i, step)
        else:
            trusted[i] = False

    window.each_level("function", check)
    return trusted
