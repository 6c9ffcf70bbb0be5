"""The FFT along time, of a vector whose levels lie on different time groups."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from paradin_petsc.parallel.layout import Layout, even_bounds


def mode_count(levels: int, tie: float) -> int:
    """The others are their complex conjugates."""
    return levels // 2 + 1 if tie > 0 else (levels + 1) // 2


def _by_rows(layout: Layout, values: np.ndarray) -> np.ndarray:
    """From all rows of this group's levels to this group's slice of the rows of all levels."""
    ranks, cuts = layout.ranks, even_bounds(len(layout.rows), layout.ranks.groups)
    if ranks.groups == 1:
        return values
    widths, held = np.diff(cuts), np.bincount(layout.owners, minlength=ranks.groups)
    sent = np.concatenate([values[:, start:stop] for start, stop in pairwise(cuts.tolist())], axis=None)
    result = np.empty((layout.count, widths[ranks.group]), values.dtype)
    ranks.time.Alltoallv((sent, len(values) * widths), (result, held * widths[ranks.group]))
    return result


def _by_levels(layout: Layout, values: np.ndarray) -> np.ndarray:
    """The inverse of `_by_rows`."""
    ranks, cuts = layout.ranks, even_bounds(len(layout.rows), layout.ranks.groups)
    values = np.ascontiguousarray(values)
    if ranks.groups == 1:
        return values
    widths, held = np.diff(cuts), np.bincount(layout.owners, minlength=ranks.groups)
    mine, received = len(layout.levels), np.empty(np.prod(layout.shape), values.dtype)
    ranks.time.Alltoallv((values, held * widths[ranks.group]), (received, mine * widths))
    slices = (received[mine * a : mine * b].reshape(mine, b - a) for a, b in pairwise(cuts.tolist()))
    return np.concatenate(list(slices), axis=1)


class TimeTransform:
    """Diagonalizes the shift by one level in which `tie` times the last level comes before the first.

    On mode k the shift is a product with `shifts[k]`. The modes are dealt to the groups as levels are.
    """

    def __init__(self, layout: Layout, tie: float) -> None:
        count, odd = layout.count, int(tie < 0)
        self.levels, self.tie = layout, tie
        self.modes = Layout.balanced(layout.ranks, mode_count(count, tie), layout.row_bounds)
        half_turns, radius = 2 * np.arange(self.modes.count) + odd, abs(tie) ** (1 / count)
        self.shifts = radius * np.exp(-1j * np.pi * half_turns / count)
        self._weights = (self.shifts[0] if odd else radius) ** np.arange(count)[:, None]
        self._with_conjugate = np.where(half_turns % count, 2.0, 1.0)[:, None]

    def _scaling(self, transpose: bool) -> np.ndarray:
        return np.asarray(1 / self._weights.conj() if transpose else self._weights)

    def forward(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        from scipy.fft import fft, rfft

        scaled = _by_rows(self.levels, values) * self._scaling(transpose)
        modes = (rfft if self.tie > 0 else fft)(scaled, axis=0, overwrite_x=True)
        return _by_levels(self.modes, modes[: self.modes.count])

    def backward(self, modes: np.ndarray, transpose: bool) -> np.ndarray:
        from scipy.fft import ifft, irfft

        rows, count = _by_rows(self.modes, modes), self.levels.count
        scaled = irfft(rows, count, 0) if self.tie > 0 else ifft(rows * self._with_conjugate, count, 0)
        scaled *= 1 / self._scaling(transpose)
        return _by_levels(self.levels, scaled.real)
