"""An incomplete LU, which solves a mild level by one or a few of Richardson's iterations."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable

import numpy as np

from paradin_petsc.lanes.build import Kernel
from paradin_petsc.lanes.lu import MOST_ENTRIES, address, aligned

POWER_ITERATIONS = 4
# Fill below this share of its row's sum is dropped. The first leaves a tenth of an error in diffusion.
DROPS = (0.02, 0.15, math.inf)
MOST_FILL = 5  # times the matrix's entries; factors that would need more take the next of those shares


class _Rows(ctypes.Structure):
    """Holds the arrays of a Rows in incomplete.c."""

    _fields_ = [("addresses", ctypes.c_void_p * 4)]

    def __init__(self, *arrays: np.ndarray) -> None:
        super().__init__(tuple(map(address, arrays)))
        self.arrays = arrays

    @classmethod
    def empty(cls, size: int, entries: int) -> _Rows:
        starts, order = np.empty((2, size + 1), np.intc)
        return cls(starts, np.empty(entries, np.intc), np.empty(entries), order)


class _Factors(ctypes.Structure):
    """The Factors of incomplete.c."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("size", "capacity")),
        *((name, _Rows) for name in ("matrix", "lower", "upper")),
        ("inverse_diagonal", ctypes.c_void_p),
    ]


class IncompleteLU:
    """Factors any number of matrices of one pattern in turn. Its columns are sorted."""

    def __init__(self, kernel: Kernel, indptr: np.ndarray, indices: np.ndarray) -> None:
        self.kernel = kernel
        self.size = size = len(indptr) - 1
        self.entries = 0  # of the factors
        self._drops = list(DROPS)  # those that have not overflowed
        self._starts = np.ascontiguousarray(indptr, np.intc)
        self._columns = np.ascontiguousarray(indices, np.intc)
        self._values = np.empty(len(indices))
        self._inverse_diagonal = np.empty(size)
        self._work = aligned(2 * size * kernel.width)
        # The pages that the factors do not reach are never touched, and take no memory.
        capacity = min(MOST_FILL * len(indices) // 2, MOST_ENTRIES)
        self._triangles = [_Rows.empty(size, capacity) for _ in range(4)]
        matrix = _Rows(self._starts, self._columns, self._values)
        diagonal = address(self._inverse_diagonal)
        self._by_rows = _Factors(size, capacity, matrix, *self._triangles[:2], diagonal)
        self._by_wavefronts = _Factors(size, capacity, matrix, *self._triangles[2:], diagonal)

    def __str__(self) -> str:
        return (
            f"kernel: incomplete LU of {self.entries} entries in {self.kernel.width} vector lanes, "
            "under Richardson's iteration"
        )

    def fits(self, indptr: np.ndarray, indices: np.ndarray) -> bool:
        return np.array_equal(indptr, self._starts) and np.array_equal(indices, self._columns)

    def try_more_fill(self) -> None:
        self._drops = list(DROPS)

    def factor(self, values: np.ndarray) -> None:
        """A pivot of zero gives NaNs in the solves."""
        self._values[:] = values
        while not self._eliminate(self._drops[0]):
            del self._drops[0]
        self.entries = self.size
        for is_upper in (False, True):
            by_rows, by_wavefronts = self._triangles[is_upper::2]
            self.kernel.incomplete[1].schedule(
                self.size, ctypes.byref(by_rows), ctypes.byref(by_wavefronts), is_upper, address(self._work)
            )
            self.entries += int(by_rows.arrays[0][-1])

    def _eliminate(self, drop: float) -> bool:
        """Returns whether the factors fit."""
        lists = np.zeros(2 * self.size + 1, np.intc)
        factors = ctypes.byref(self._by_rows)
        return bool(self.kernel.incomplete[1].factor(factors, drop, address(lists), address(self._work)))

    def solve(self, rhs: np.ndarray, iterations: int, transpose: bool, out: np.ndarray) -> None:
        """`rhs` is a vector, or any number of rows. `out` is another array of its shape."""
        if rhs.shape != out.shape or rhs.shape[-1] != self.size:
            raise ValueError(f"right-hand sides of shape {rhs.shape} do not fit these factors")
        factors = ctypes.byref(self._by_wavefronts)
        count = rhs.size // self.size
        width = self.kernel.width
        start = 0
        while left := count - start:
            lanes = width if 2 * left > width else 1  # a few are quicker one by one
            offset = 8 * start * self.size
            ends = address(rhs) + offset, address(out) + offset
            solve = self.kernel.incomplete[lanes].solve
            solve(factors, iterations, transpose, *ends, min(left, lanes), address(self._work))
            start += min(left, lanes)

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
