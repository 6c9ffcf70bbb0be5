"""Moving one level between two grids on the same domain, one direction at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import starmap

import numpy as np
from scipy.interpolate import CubicSpline

from .spec import Array, Axis, Field, open_mesh

# Maps values along the last axis of an array.
LineMap = Callable[[Array], Array]

# Past this size a dense 1-D matrix costs more than fitting the spline anew each time.
LARGEST_MATRIX = 2**17


def coarsen(axis: Axis, factor: int) -> Axis:
    return replace(axis, intervals=max(-(-axis.intervals // factor), axis.fewest_intervals))


def _spline_map(axis: Axis, nodes: range, targets: Array) -> LineMap:
    """From values at `nodes` of `axis` to their cubic spline's values at `targets`."""
    knots = axis.coordinates(range(nodes.start, nodes.stop + axis.periodic))

    def fit(values: Array) -> Array:
        if not np.isfinite(values).all():  # SciPy would raise, where the matrix passes NaN on to the solver
            return np.full((*values.shape[:-1], len(targets)), np.nan)
        if axis.periodic:
            values = np.concatenate([values, values[..., :1]], axis=-1)
        ends = "periodic" if axis.periodic else "not-a-knot"
        return np.asarray(CubicSpline(knots, values, axis=-1, bc_type=ends)(targets))

    if len(nodes) * len(targets) > LARGEST_MATRIX:
        return fit
    matrix = np.ascontiguousarray(fit(np.eye(len(nodes))))
    return lambda values: values @ matrix


def _restriction(fine: Axis, coarse: Axis) -> LineMap:
    factor, remainder = divmod(fine.intervals, coarse.intervals)
    if remainder:
        return _spline_map(fine, fine.unknown_nodes, coarse.coordinates())
    shared = factor * np.array(coarse.unknown_nodes) - fine.unknown_nodes.start
    return lambda values: values[..., shared]


def _interpolation(fine: Axis, coarse: Axis) -> LineMap:
    """Takes the values at all coarse nodes, those on Dirichlet sides included."""
    return _spline_map(coarse, range(coarse.intervals + (not coarse.periodic)), fine.coordinates())


class GridTransfer:
    """Restriction and interpolation of whole levels, flattened in natural order."""

    def __init__(self, fine: Sequence[Axis], coarse: Sequence[Axis], fields: Sequence[Field]) -> None:
        self._fields = fields
        self._fine_shape = [len(axis.unknown_nodes) for axis in reversed(fine)]
        self._coarse_shape = [len(axis.unknown_nodes) for axis in reversed(coarse)]
        pairs = list(zip(fine, coarse, strict=True))
        # Equal axes share their maps.
        self._restrictions = list(starmap(cache(_restriction), pairs))
        self._interpolations = list(starmap(cache(_interpolation), pairs))
        self._grid = fine
        # When a direction's turn comes, those before it are already fine, so corners are never needed.
        self._side_meshes = [
            [
                open_mesh([*map(Axis.coordinates, fine[:k]), end, *map(Axis.coordinates, coarse[k + 1 :])])
                for end in np.array([[axis.start], [axis.stop]])
            ]
            for k, axis in enumerate(fine)
        ]

    def _by_field(self, level: Array, shape: list[int]) -> Array:
        return level.reshape(-1, len(self._fields)).T.reshape(-1, *shape)

    def restrict(self, fine: Array) -> Array:
        values = self._by_field(fine, self._fine_shape)
        for direction, restrict in enumerate(self._restrictions):
            values = restrict(values.swapaxes(-1, -1 - direction)).swapaxes(-1, -1 - direction)
        return np.moveaxis(values, 0, -1).ravel()

    def interpolate(self, coarse: Array, time: float | None) -> Array:
        values = self._by_field(coarse, self._coarse_shape)
        for direction, interpolate in enumerate(self._interpolations):
            values = self._with_sides(values, direction, time)
            values = interpolate(values.swapaxes(-1, -1 - direction)).swapaxes(-1, -1 - direction)
        return np.moveaxis(values, 0, -1).ravel()

    def _with_sides(self, values: Array, direction: int, time: float | None) -> Array:
        axis = self._grid[direction]
        parts = [values]
        for side, kind in enumerate((axis.low, axis.high)):
            if kind == "dirichlet":
                mesh = self._side_meshes[direction][side]
                data = np.zeros((len(self._fields), *np.broadcast(*mesh).shape))
                if time is not None:
                    data[:] = [field.boundary[direction][side].sample(time, mesh) for field in self._fields]
                parts.insert(2 * side, data)
        return np.concatenate(parts, axis=-1 - direction)
