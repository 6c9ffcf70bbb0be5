"""Above order 2, BDF can keep a fast oscillation alive that the equation damps.

The error test then holds the step where the mode neither grows nor fades. Its eigenvalue can be read from the
levels, and says which orders are safe at which sizes.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

UNEXPLAINED = 0.01  # the share of the differences' square that may belong to other modes
LEAST_DAMPING = 0.005  # in a step; with less, an oscillation that the steps resolve is part of the answer
COARSE_TURN = 0.55  # radians in a step, which the error test allows only for an amplitude near the tolerance


def difference_weights(order: int) -> np.ndarray:
    """Weighs order + 4 levels at equal steps, oldest first, into the last three differences of order + 1."""
    return np.diff(np.eye(order + 4), order + 1, axis=0)


def underdamped_mode(gram: np.ndarray, order: int, size: float) -> complex | None:
    """Gives its eigenvalue, if one pair rules those three differences. `gram` has their inner products."""
    if not np.linalg.det(gram[:2, :2]) > 1e-6 * gram[0, 0] * gram[1, 1]:
        return None
    older, earlier = weights = np.linalg.solve(gram[:2, :2], gram[:2, 2])
    if earlier**2 + 4 * older >= 0 or gram[2, 2] - weights @ gram[:2, 2] > UNEXPLAINED * gram[2, 2]:
        return None
    growth = (earlier + cmath.sqrt(earlier**2 + 4 * older)) / 2
    scaled = sum((1 - 1 / growth) ** j / j for j in range(1, order + 1))
    # A coarse one would take very long to fade by itself, and its phase would be lost on the way.
    least = 0 if abs(scaled) > COARSE_TURN else min(-LEAST_DAMPING, 2 * math.log(abs(growth)))
    return complex(scaled / size) if scaled.real < least else None


def damps(order: int, scaled: complex) -> bool:
    """Tells whether BDF damps a mode well, or else resolves it and damps it half as fast as it should.

    `scaled` is eigenvalue times step.
    """
    if order <= 2:
        return True
    differences = np.roots([*(1 / j for j in range(order, 0, -1)), -scaled])
    enough = 0.9 if abs(scaled) > COARSE_TURN / 2 else max(0.9, math.exp(scaled.real / 2))
    return bool(np.abs(1 - differences).min() * enough >= 1)
