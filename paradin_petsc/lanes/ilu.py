"""An incomplete LU, which solves a mild level by a few of Richardson's iterations."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable

import numpy as np

from paradin_petsc.lanes.build import Kernel
from paradin_petsc.lanes.lu import address, aligned

POWER_ITERATIONS = 4

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # compressed: starts, columns and values


class _Factors(ctypes.Structure):
    """The Factors of incomplete.c."""

    _fields_ = [("size", ctypes.c_int64), ("arrays", ctypes.c_void_p * 10)]


def _starts(rows: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=size))]).astype(np.intc)


class _Part:
    """Picks some entries of a pattern, as compressed rows."""

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray, places: np.ndarray) -> None:
        self._starts = _starts(rows[places], size)
        self._columns = columns[places].astype(np.intc)
        self._places = places

    def of(self, values: np.ndarray) -> Rows:
        return self._starts, self._columns, values.take(self._places)


class IncompleteLU:
    """Factors any number of matrices of one pattern in turn. Its columns are sorted."""

    def __init__(self, kernel: Kernel, indptr: np.ndarray, indices: np.ndarray) -> None:
        self.kernel = kernel
        self.size = len(indptr) - 1
        self._starts = np.ascontiguousarray(indptr, np.intc)
        self._columns = np.ascontiguousarray(indices, np.intc)
        self._rows = np.repeat(np.arange(self.size, dtype=np.intc), np.diff(indptr))
        self._diagonal = np.flatnonzero(self._rows == self._columns).astype(np.intc)
        self.has_diagonal = len(self._diagonal) == self.size
        self._parts: dict[bool, list[_Part]] = {}
        self._loaded: dict[bool, tuple[_Factors, list[np.ndarray]]] = {}
        self._values = self._factored = np.empty(0)
        self._work = aligned(2 * self.size * kernel.width)

    def __str__(self) -> str:
        return f"kernel: incomplete LU in {self.kernel.width} vector lanes, under Richardson's iteration"

    def fits(self, indptr: np.ndarray, indices: np.ndarray) -> bool:
        return np.array_equal(indptr, self._starts) and np.array_equal(indices, self._columns)

    def factor(self, values: np.ndarray) -> None:
        """A pivot of zero gives NaNs in the solves."""
        self._values = values
        self._factored = np.array(values, float)
        self._loaded = {}
        places = np.full(self.size, -1, np.intc)
        arrays = self._starts, self._columns, self._diagonal, self._factored, places
        self.kernel.incomplete[1].factor(self.size, *map(address, arrays))

    def _split(self, transpose: bool) -> list[_Part]:
        """Gives the whole pattern, or its transpose, and the two triangles of that."""
        if transpose not in self._parts:
            rows, columns = (self._columns, self._rows) if transpose else (self._rows, self._columns)
            order = np.argsort(rows, kind="stable") if transpose else np.arange(len(rows))
            below = (rows > columns)[order]
            above = (rows < columns)[order]
            picks = order, order[below], order[above]
            self._parts[transpose] = [_Part(self.size, rows, columns, places) for places in picks]
        return self._parts[transpose]

    def _load(self, transpose: bool) -> _Factors:
        if transpose not in self._loaded:
            whole, lower, upper = self._split(transpose)
            arrays = [*whole.of(self._values), *lower.of(self._factored), *upper.of(self._factored)]
            arrays.append(self._factored.take(self._diagonal))
            self._loaded[transpose] = _Factors(self.size, tuple(map(address, arrays))), arrays
        return self._loaded[transpose][0]

    def solve(self, rhs: np.ndarray, iterations: int, transpose: bool, out: np.ndarray) -> None:
        """`rhs` is a vector, or any number of rows. `out` is another array of its shape."""
        if rhs.shape != out.shape or rhs.shape[-1] != self.size:
            raise ValueError(f"right-hand sides of shape {rhs.shape} do not fit these factors")
        factors = ctypes.byref(self._load(transpose))
        count = rhs.size // self.size
        for start in range(0, count, self.kernel.width):
            left = min(count - start, self.kernel.width)
            offset = 8 * start * self.size
            library = self.kernel.incomplete[1 if left == 1 else self.kernel.width]
            library.solve(
                factors, iterations, address(rhs) + offset, address(out) + offset, left, address(self._work)
            )

    def contraction(self, times: Callable[[np.ndarray], np.ndarray]) -> float:
        """Estimates what share of an error each iteration leaves. `times` multiplies by the matrix.

        It is the power method. A smooth error is the worst in diffusion, and a rough part finds the rest.
        """
        error = 1 + (np.arange(self.size) * 0.618 % 1 - 0.5) / 4
        correction = np.empty_like(error)
        sizes = []
        for _ in range(POWER_ITERATIONS):
            self.solve(times(error), 1, False, correction)
            error -= correction
            sizes.append(np.abs(error).max())
        if not np.isfinite(sizes).all():
            return math.inf
        if sizes[0] < 1e-12:
            return float(sizes[0])  # the factors are complete, and the rest is rounding
        return float(max(sizes[-1] / (sizes[-2] or 1), sizes[-1] ** (1 / POWER_ITERATIONS)))
