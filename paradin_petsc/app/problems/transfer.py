"""Moving one level between two grids on the same domain, one direction at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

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
        self._fine_shape, self._coarse_shape = (
            (*(len(axis.unknown_nodes) for axis in reversed(grid)), len(fields)) for grid in (fine, coarse)
        )
        maps = cache(lambda *pair: (_restriction(*pair), _interpolation(*pair)))  # equal axes share theirs
        self._fields = []
        for own, field in enumerate(fields):
            own_fine, own_coarse = field.own_grid(fine), field.own_grid(coarse)
            transfer = _FieldTransfer(own_fine, own_coarse, field, list(map(maps, own_fine, own_coarse)))
            self._fields.append((transfer, (*_part(own_fine, fine), own), (*_part(own_coarse, coarse), own)))

    def restrict(self, fine: Array) -> Array:
        coarse = np.zeros(self._coarse_shape)
        for transfer, in_fine, in_coarse in self._fields:
            coarse[in_coarse] = transfer.restrict(fine.reshape(self._fine_shape)[in_fine])
        return coarse.ravel()

    def interpolate(self, coarse: Array, time: float | None) -> Array:
        fine = np.zeros(self._fine_shape)
        for transfer, in_fine, in_coarse in self._fields:
            fine[in_fine] = transfer.interpolate(coarse.reshape(self._coarse_shape)[in_coarse], time)
        return fine.ravel()


def _part(own_grid: Sequence[Axis], grid: Sequence[Axis]) -> list[slice]:
    """Where a field's own unknowns lie among the nodes of all."""
    pairs = [(own.unknown_nodes, axis.unknown_nodes.start) for own, axis in zip(own_grid, grid, strict=True)]
    return [slice(nodes.start - first, nodes.stop - first) for nodes, first in reversed(pairs)]


class _FieldTransfer:
    def __init__(
        self, fine: Sequence[Axis], coarse: Sequence[Axis], field: Field, maps: list[tuple[LineMap, LineMap]]
    ) -> None:
        self._field, self._maps = field, maps
        # When a direction's turn comes, those before it are already fine, so corners are never needed.
        self._side_meshes = [
            [
                open_mesh([*map(Axis.coordinates, fine[:k]), end, *map(Axis.coordinates, coarse[k + 1 :])])
                for end in np.array([[axis.start], [axis.stop]])
            ]
            for k, axis in enumerate(fine)
        ]

    def restrict(self, values: Array) -> Array:
        for direction, (restrict, _) in enumerate(self._maps):
            values = restrict(values.swapaxes(-1, -1 - direction)).swapaxes(-1, -1 - direction)
        return values

    def interpolate(self, values: Array, time: float | None) -> Array:
        for direction, (_, interpolate) in enumerate(self._maps):
            values = self._with_sides(values, direction, time)
            values = interpolate(values.swapaxes(-1, -1 - direction)).swapaxes(-1, -1 - direction)
        return values

    def _with_sides(self, values: Array, direction: int, time: float | None) -> Array:
        parts = [values]
        for side, kind in enumerate(self._field.kinds[direction]):
            if kind == "dirichlet":
                mesh, data = self._side_meshes[direction][side], self._field.boundary[direction][side]
                line = np.zeros(np.broadcast(*mesh).shape) if time is None else data.sample(time, mesh)
                parts.insert(2 * side, line)
        return np.concatenate(parts, axis=-1 - direction)
