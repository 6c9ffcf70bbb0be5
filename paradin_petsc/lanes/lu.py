"""Analyse a pattern once, factor any number of matrices that have it, and solve with their factors."""

from __future__ import annotations

import ctypes
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from paradin_petsc.lanes.build import Kernel

SPARE = 7  # as in fronts.h
CACHE_LINE = 64
MOST_ENTRIES = 2**30  # of a pattern, whose indices the kernel holds in 32 bits
# A larger front fills the vectors along its rows, and stays in the caches only if it is factored alone.
LARGEST_IN_LANES = 450


class _Sizes(ctypes.Structure):
    """The head of the Analysis in fronts.h."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("size", "count", "triangle", "largest", "panel", "stack")),
        ("flops", ctypes.c_double),
    ]


def address(array: Any) -> int:
    """Gives the address of the first value of an array that has no gaps."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # three times as quick
    return int(array.__array_interface__["data"][0])


def _addresses(arrays: Sequence[np.ndarray]) -> ctypes.Array:
    return (ctypes.c_void_p * len(arrays))(*map(address, arrays))


def aligned(doubles: int) -> np.ndarray:
    """Gives an array that starts on a cache line."""
    block = np.empty(doubles + CACHE_LINE // 8)
    return block[-address(block) % CACHE_LINE // 8 :][:doubles]


def aligned_rows(count: int, length: int) -> np.ndarray:
    return aligned(count * length).reshape(count, length)


class Analysis:
    """The fronts of a square pattern in compressed rows, whose unknowns are eliminated in the given order."""

    def __init__(self, kernel: Kernel, indptr: np.ndarray, indices: np.ndarray, order: np.ndarray) -> None:
        self.kernel = kernel
        self.size = len(order)
        self.entries = len(indices)
        arrays = [np.ascontiguousarray(part, np.intc) for part in (indptr, indices, order)]
        self._handle = kernel.symbolic.analyse(self.size, *map(address, arrays))
        if not self._handle:
            raise MemoryError("no room for the analysis of a level's pattern")
        weakref.finalize(self, kernel.symbolic.free_analysis, self._handle).atexit = False
        self._sizes = sizes = _Sizes.from_address(self._handle)
        self.flops: float = sizes.flops
        self.fits_lanes: bool = sizes.largest <= LARGEST_IN_LANES
        self.factor_entries: int = 4 * SPARE + 2 * sizes.triangle + self.size
        self.work_bytes: int = 16 * (sizes.panel + sizes.stack)  # that a factorization needs for each lane
        self._work = np.empty(0)
        self._solve_work = aligned(kernel.width * (self.size + sizes.largest + 2 * SPARE))
        self._solve_ends = address(self._solve_work), address(self._solve_work) + self._solve_work.nbytes

    def lanes(self, dtype: np.dtype) -> int:
        """How many matrices of real or complex numbers are factored at a time."""
        return self.kernel.width * 8 // dtype.itemsize

    def _factor(
        self, values: Sequence[np.ndarray], lanes: int, targets: Sequence[np.ndarray], apart: int
    ) -> None:
        dtype = values[0].dtype
        sizes = self._sizes
        if dtype not in (float, complex) or any(
            v.dtype != dtype or v.shape != (self.entries,) for v in values
        ):
            raise ValueError(f"each matrix must have {self.entries} values, all real or all complex")
        parts = dtype.itemsize // 8
        held = [np.ascontiguousarray(v) for v in values]
        if len(self._work) < (needed := 2 * (sizes.panel + sizes.stack) * parts * lanes):
            self._work = aligned(needed)  # kept, as the first write to fresh memory is slow
        waiting = np.empty(sizes.count + 1, np.intc)
        sources = _addresses((held * lanes)[:lanes])
        self.kernel.numeric[parts, lanes].factor(
            self._handle, sources, _addresses(targets), apart, address(self._work), address(waiting)
        )

    def _fits(self, old: Factors | None, dtype: np.dtype, lanes: int) -> bool:
        return old is not None and (old.analysis, old.dtype, old.lanes) == (self, dtype, lanes)

    def factor_together(self, values: Sequence[np.ndarray], old: Factors | None = None) -> Factors:
        """One set of factors for at most `lanes` matrices that are solved at once. It writes over `old`."""
        dtype = values[0].dtype
        lanes = self.lanes(dtype)
        if len(values) > lanes:
            raise ValueError(f"only {lanes} matrices fit side by side")
        if old is None or not self._fits(old, dtype, lanes):
            old = Factors(self, aligned(self.factor_entries * self.kernel.width).view(dtype), lanes)
        self._factor(values, lanes, [old.values], 0)
        old.filled = len(values)
        return old

    def factor_apart(self, values: Sequence[np.ndarray], old: Sequence[Factors | None] = ()) -> list[Factors]:
        """Factors of its own for each matrix, which a solve reads at full speed. It writes over `old`."""
        dtype = values[0].dtype
        found = [kept for kept in old if kept and self._fits(kept, dtype, 1)][: len(values)]
        # One block for all, which is large enough for NumPy to ask for huge pages.
        found += [
            Factors(self, row, 1) for row in np.empty((len(values) - len(found), self.factor_entries), dtype)
        ]
        start = 0
        most = self.lanes(dtype) if self.fits_lanes else 1
        while left := len(values) - start:
            lanes = most if 2 * left >= most else 1
            batch = slice(start, start + min(left, lanes))
            self._factor(values[batch], lanes, [made.values for made in found[batch]], min(left, lanes))
            start = batch.stop
        return found


class Factors:
    """L, D and U of one matrix, or of one in each lane. A pivot of zero gives NaNs in its lane alone."""

    def __init__(self, analysis: Analysis, values: np.ndarray, lanes: int) -> None:
        self.analysis = analysis
        self.values = values
        self.lanes = lanes
        self.dtype = values.dtype
        self.filled = 1  # the lanes that hold a matrix of the caller's
        self._address = address(values)

    def __str__(self) -> str:
        analysis = self.analysis
        kind = "complex " * (self.dtype == complex)
        layout = "apart" if self.lanes == 1 else f"{self.lanes} side by side"
        return (
            f"kernel: {analysis.kernel}; {kind}factors of {analysis.factor_entries} entries, stored {layout}"
        )

    def solve(self, rhs: np.ndarray, transpose: bool = False, out: np.ndarray | None = None) -> np.ndarray:
        """`rhs` is a vector, or a row for each lane's matrix, or any number of rows for the only one."""
        analysis = self.analysis
        dtype = self.dtype
        rhs = np.ascontiguousarray(rhs, dtype)
        count = len(rhs) if rhs.ndim == 2 else 1
        shared = self.lanes == 1
        if rhs.size != count * analysis.size or not (shared or count <= self.lanes):
            raise ValueError(f"right-hand sides of shape {rhs.shape} do not fit these factors")
        x = np.empty_like(rhs) if out is None else out
        if (x.shape, x.dtype) != (rhs.shape, dtype):
            raise ValueError("the solutions must have the shape and type of the right-hand sides")
        most = analysis.lanes(dtype)
        start = 0
        while left := count - start:
            lanes = 1 if shared and left == 1 else most
            offset = start * analysis.size * dtype.itemsize
            ends = address(rhs) + offset, address(x) + offset
            analysis.kernel.numeric[dtype.itemsize // 8, lanes].solve(
                analysis._handle,
                self._address,
                shared,
                transpose,
                *ends,
                min(left, lanes),
                *analysis._solve_ends,
            )
            start += min(left, lanes)
        return x
