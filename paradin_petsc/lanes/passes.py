"""The passes over a level that Newton makes in every update: fused in C, or else in NumPy.

All arrays are contiguous, writable doubles, but for the labels of the fields, which are C ints.
Those may be fewer than the unknowns, and then repeat.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from paradin_petsc.lanes.build import Kernel
from paradin_petsc.lanes.lu import aligned

TINY = float(np.finfo(float).tiny)
MAXIMA, SUMS = slice(0, 3), slice(3, 6)  # of what `measure` gives


class Passes:
    """Serves where there is no kernel, and says what the C functions do."""

    def combine(self, out: np.ndarray, rows: np.ndarray, keep: float, weights: tuple[float, ...]) -> None:
        """Sets out = keep x_0 + the sum of weights[k - 1] (x_k - x_0), where x_k is k rows before the last.

        By differences, an unknown that stands still stays exactly where it is.
        """
        latest = rows[-1]
        np.dot(weights[::-1], rows[len(rows) - 1 - len(weights) : -1] - latest, out=out)
        if keep:
            out += keep * latest

    def field_scales(
        self, u: np.ndarray, before: np.ndarray, shares: Sequence[float], labels: np.ndarray, count: int
    ) -> np.ndarray:
        """Gives the largest shares[0] |u - before| + shares[1] |u| in each field. It is never 0."""
        own = shares[0] * np.abs(u - before) + shares[1] * np.abs(u)
        scales = np.full(count, TINY)
        if count == 1:
            scales[0] = np.fmax.reduce(own, initial=TINY)
        else:
            np.fmax.at(scales, np.resize(labels, len(u)), own)
        return scales

    def spread(self, scales: np.ndarray, labels: np.ndarray, out: np.ndarray) -> None:
        """Gives each unknown its field's scale."""
        out[:] = np.resize(scales[labels], len(out))

    def tighten(
        self,
        u: np.ndarray,
        before: np.ndarray,
        shares: Sequence[float],
        part: np.ndarray,
        allowed: np.ndarray,
    ) -> None:
        """Lowers `allowed` to that `part` of it, but not below the scale of the unknown itself."""
        own = shares[0] * np.abs(u - before) + shares[1] * np.abs(u)
        np.minimum(allowed, part * allowed + own + TINY, out=allowed)

    def measure(
        self, update: np.ndarray, residual: np.ndarray, inverse_mass: np.ndarray, allowed: np.ndarray
    ) -> np.ndarray:
        """Gives three maxima and three sums of squares, of an update and the residual that it answers.

        The maxima are of update / allowed, of residual inverse_mass / allowed, and of the residual in the
        rows with no mass, where `inverse_mass` is 0. The sums are of the first two, and of the residual.
        """
        change = np.abs(update) / allowed
        left = np.abs(residual)
        by_mass = left * inverse_mass / allowed
        maxima = [values.max(initial=0) for values in (change, by_mass, left[inverse_mass == 0])]
        return np.array([*maxima, change.dot(change), by_mass.dot(by_mass), left.dot(left)])

    def add_ramp(self, rows: np.ndarray, start: np.ndarray, end: np.ndarray) -> None:
        """Adds to each row its point on the straight line from `start`, before the first row, to `end`."""
        for number, row in enumerate(rows, 1):
            share = number / len(rows)
            row += (1 - share) * start + share * end


_byref = ctypes.byref
_first_byte = ctypes.c_char.from_buffer


def _at(array: Any) -> object:
    """Gives the address three times as quickly as NumPy does, and refuses an array that has gaps."""
    return _byref(_first_byte(array))


@lru_cache(maxsize=64)
def _doubles(values: tuple[float, ...]) -> ctypes.Array:
    return (ctypes.c_double * len(values))(*values)


class FusedPasses(Passes):
    """Makes each in one pass, on levels of `size` unknowns."""

    def __init__(self, kernel: Kernel, size: int) -> None:
        self._c = kernel.passes
        self._size = ctypes.c_int64(size)
        self._found = np.zeros(6)
        self._found_at = _at(self._found)
        self._maxima_at = _at(aligned(size))

    def combine(self, out: np.ndarray, rows: np.ndarray, keep: float, weights: tuple[float, ...]) -> None:
        if len(rows) <= len(weights) or not rows.flags.c_contiguous:
            raise ValueError(f"{len(weights)} weights need more than {len(rows)} rows, with no gaps")
        count = len(weights)
        self._c.combine(self._size, _at(out), _at(rows[-1]), ctypes.c_double(keep), count, _doubles(weights))

    def field_scales(
        self, u: np.ndarray, before: np.ndarray, shares: Sequence[float], labels: np.ndarray, count: int
    ) -> np.ndarray:
        scales = np.empty(count)
        scales.fill(TINY)
        fields = _at(labels), len(labels), self._maxima_at, _at(scales)
        self._c.field_scales(self._size, _at(u), _at(before), *map(ctypes.c_double, shares), *fields)
        return scales

    def spread(self, scales: np.ndarray, labels: np.ndarray, out: np.ndarray) -> None:
        self._c.spread(self._size, _at(scales), _at(labels), len(labels), _at(out))

    def tighten(
        self,
        u: np.ndarray,
        before: np.ndarray,
        shares: Sequence[float],
        part: np.ndarray,
        allowed: np.ndarray,
    ) -> None:
        of_move, of_size = map(ctypes.c_double, shares)
        least = ctypes.c_double(TINY)
        self._c.tighten(self._size, _at(u), _at(before), of_move, of_size, _at(part), least, _at(allowed))

    def measure(
        self, update: np.ndarray, residual: np.ndarray, inverse_mass: np.ndarray, allowed: np.ndarray
    ) -> np.ndarray:
        self._c.measure(
            self._size, _at(update), _at(residual), _at(inverse_mass), _at(allowed), self._found_at
        )
        return self._found

    def add_ramp(self, rows: np.ndarray, start: np.ndarray, end: np.ndarray) -> None:
        self._c.add_ramp(self._size, _at(rows), len(rows), _at(start), _at(end))


def passes_for(kernel: Kernel | None, size: int) -> Passes:
    return FusedPasses(kernel, size) if kernel and size else Passes()
