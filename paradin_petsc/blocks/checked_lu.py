"""Sparse LU with pivoting, for matrices that may be badly scaled. Every solve is checked.

Partial pivoting is only as good as the scaling of the rows, and the entries alone do not give that away: one
of 1e-20 may be negligible, or may belong to an unknown in other units. So a scaling from the entries is only
the first. Where it fails, the next comes from the sizes of the solutions that it gave, which is Skeel's.
The componentwise backward error judges each solve, and is the same in any units.

R. D. Skeel, Scaling for numerical stability in Gaussian elimination, J. ACM 26 (1979).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from paradin_petsc.blocks.rows import scaled_rows, with_values
from paradin_petsc.lazy import csr_matrix

SINGULAR_CONDITION = 1e14  # in every scaling: such a matrix is within round-off of a singular one
SOUND_ERROR = 1e-12  # backward error of a sound solve
ROUND_OFF = 1e-15  # one so small that refinement would gain nothing
SCALING_PASSES = 30
MOST_RESCALINGS = 3
MOST_REFINEMENTS = 4
NOISE = 1e-30  # of the solution's norm: an unknown that should be zero is never right to its own size
UNDERFLOW = 1e-290  # below this, round-off is no longer relative


def inverses(sums: np.ndarray) -> np.ndarray:
    return 1 / np.where(sums > 0, sums, 1)


def _balanced_units(sizes: csr_matrix) -> np.ndarray:
    """Column factors that bring the sums of the rows and columns towards 1 (Sinkhorn and Knopp)."""
    units = np.ones(sizes.shape[0])
    for _ in range(SCALING_PASSES):
        units = inverses(inverses(sizes @ units) @ sizes)
    return units


class _ScaledLU:
    """SuperLU's factors for unknowns of the sizes `units`. Raises RuntimeError at a pivot of zero."""

    def __init__(self, csr: csr_matrix, units: np.ndarray) -> None:
        from scipy.sparse.linalg import splu

        self.units = units
        self.rows = inverses(abs(csr) @ units)
        scaled = scaled_rows(with_values(csr, csr.data * units[csr.indices]), self.rows)
        self._factors = splu(scaled.tocsc())

    def conditions(self) -> np.ndarray:
        """Estimates |A^-1| |A| units / units, the condition number of each unknown."""
        loads = np.random.default_rng(0).standard_normal((len(self.units), 3))
        return np.asarray(1 + np.abs(self._factors.solve(loads)).max(axis=1))

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        if transpose:
            return np.asarray(self.rows * self._factors.solve(self.units * rhs, "T"))
        return np.asarray(self.units * self._factors.solve(self.rows * rhs))


def _factor(csr: csr_matrix, units: np.ndarray) -> _ScaledLU | None:
    try:
        return _ScaledLU(csr, units)
    except RuntimeError:
        return None


def _regular_factors(csr: csr_matrix) -> _ScaledLU | None:
    """Factors in a scaling that shows the matrix to be regular, or None if it is singular."""
    units = _balanced_units(abs(csr))
    for _ in range(1 + MOST_RESCALINGS):
        factors = _factor(csr, units)
        # A poor scaling can round a pivot to zero. A matrix within round-off still shows a better one.
        nearest = factors or _factor(with_values(csr, csr.data * (1 + _jitter(len(csr.data)))), units)
        if nearest is None:
            break
        conditions = nearest.conditions()
        if factors is not None and conditions.max() < SINGULAR_CONDITION:
            return factors
        units = units * conditions  # the power method, whose limit gives the least condition number
    return None


def _jitter(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-ROUND_OFF, ROUND_OFF, count)


def _magnitudes(x: np.ndarray) -> np.ndarray:
    sizes = np.abs(x)
    return np.asarray(sizes + NOISE * sizes.max())


class CheckedLU:
    """Solves with a square matrix, or its transpose."""

    def __init__(self, csr: csr_matrix) -> None:
        self._csr = csr.copy()
        self._sizes = abs(csr)
        with np.errstate(all="ignore"):
            self._factors = _regular_factors(csr)
        self.is_singular = self._factors is None

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The solution, or NaNs if no scaling gives a sound one."""
        matrix, sizes = (self._csr.T, self._sizes.T) if transpose else (self._csr, self._sizes)
        factors = self._factors
        with np.errstate(all="ignore"):
            for rescalings_left in range(MOST_RESCALINGS, -1, -1):
                if factors is None:
                    break
                x, error = _refine(matrix, sizes, partial(factors.solve, transpose=transpose), rhs)
                if error <= SOUND_ERROR:
                    return x
                if not (rescalings_left and np.isfinite(x).all()):
                    break
                factors = _factor(csr_matrix(matrix), _magnitudes(x))
                transpose = False  # these are the factors of `matrix` itself
        return np.full_like(rhs, np.nan)


def _refine(
    matrix: csr_matrix, sizes: csr_matrix, solve: Callable[[np.ndarray], np.ndarray], rhs: np.ndarray
) -> tuple[np.ndarray, float]:
    """A solution by iterative refinement, and its componentwise backward error."""
    x = np.zeros_like(rhs)
    residual = rhs
    for refinements in range(1 + MOST_REFINEMENTS):
        x += solve(residual)
        residual = rhs - matrix @ x
        scale = sizes @ _magnitudes(x) + np.abs(rhs) + UNDERFLOW
        error = float((np.abs(residual) / scale).max())
        if error <= (SOUND_ERROR if refinements else ROUND_OFF):
            break
    return x, error
