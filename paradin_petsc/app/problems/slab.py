"""One rank's share of the grid: a slab cut across the slowest axis, inside a layer of ghost nodes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from paradin_petsc.errors import ParadinError

from .spec import AXIS_NAMES, Array, Axis, BoundaryKind, open_mesh

Indices = NDArray[np.intp]


class Slab:
    """Lists here have x first. The padded array, which includes the ghosts, has x last. Rows are nodes."""

    def __init__(self, grid: Sequence[Axis], comm: MPI.Comm) -> None:
        self.grid = grid
        self.comm = comm
        ranks, rank = comm.Get_size(), comm.Get_rank()
        cut_nodes = grid[-1].unknown_nodes
        if ranks > len(cut_nodes):
            raise ParadinError(
                f"cannot split {len(cut_nodes)} grid lines in {AXIS_NAMES[len(grid) - 1]} over {ranks} "
                f"ranks in space: use at most {len(cut_nodes)} ranks in each time group, or a finer grid"
            )
        cuts = [len(cut_nodes) * part // ranks for part in range(ranks + 1)]
        self.nodes = [axis.unknown_nodes for axis in grid[:-1]] + [cut_nodes[cuts[rank] : cuts[rank + 1]]]
        self.shape = tuple(len(nodes) for nodes in reversed(self.nodes))
        self.row_starts = [cut * math.prod(self.shape[1:]) for cut in cuts]
        self.rows = range(self.row_starts[rank], self.row_starts[rank + 1])
        self.mesh = open_mesh([axis.coordinates(nodes) for axis, nodes in zip(grid, self.nodes, strict=True)])

        self.padded_shape = tuple(count + 2 for count in self.shape)
        self.interior = (slice(1, -1),) * len(grid)
        self.strides = [math.prod(self.padded_shape[len(grid) - k :]) for k in range(len(grid))]
        self._padded_nodes = [self._with_ghosts(direction) for direction in range(len(grid))]
        self.padded_mesh = open_mesh([a.position(n) for a, n in zip(grid, self._padded_nodes, strict=True)])

        wraps = grid[-1].periodic
        self._below = (rank - 1) % ranks if wraps or rank > 0 else MPI.PROC_NULL
        self._above = (rank + 1) % ranks if wraps or rank < ranks - 1 else MPI.PROC_NULL
        self._split = ranks > 1
        self._wrapped_here = [k for k, axis in enumerate(grid[:-1] if self._split else grid) if axis.periodic]

    def _with_ghosts(self, direction: int) -> Indices:
        axis, own = self.grid[direction], self.nodes[direction]
        nodes = np.arange(own.start - 1, own.stop + 1)
        return nodes % axis.intervals if axis.periodic else nodes

    def own_points(self) -> Indices:
        """Where this rank's unknowns lie in the flattened padded array, in the shape of the slab."""
        return np.arange(math.prod(self.padded_shape)).reshape(self.padded_shape)[self.interior]

    def unknown_numbers(self, own_grid: Sequence[Axis]) -> Indices:
        """The global number of the node at each padded point, or -1 where `own_grid` has no unknown."""
        numbers = np.zeros(self.padded_shape, dtype=np.intp)
        known = np.zeros(self.padded_shape, dtype=bool)
        stride = 1
        for direction, (axis, nodes) in enumerate(zip(self.grid, self._padded_nodes, strict=True)):
            offsets = (nodes - axis.unknown_nodes.start).reshape((-1,) + (1,) * direction)
            numbers += stride * offsets
            free = own_grid[direction].unknown_nodes
            known |= ((nodes < free.start) | (nodes >= free.stop)).reshape(offsets.shape)
            stride *= len(axis.unknown_nodes)
        numbers[known] = -1
        return numbers.ravel()

    def sides(self) -> list[tuple[int, int, BoundaryKind, Indices]]:
        """(direction, outward sign, condition, outermost unknowns) of each side that this slab touches."""
        points = self.own_points()
        sides = []
        for direction, (axis, nodes) in enumerate(zip(self.grid, self.nodes, strict=True)):
            for outward, end, kind in ((-1, 0, axis.low), (1, -1, axis.high)):
                if not axis.periodic and nodes[end] == axis.unknown_nodes[end]:
                    sides.append((direction, outward, kind, np.ravel(points.take(end, -1 - direction))))
        return sides

    def coordinates_at(self, points: Indices) -> list[Array]:
        indices = np.unravel_index(points, self.padded_shape)[::-1]
        return [line.ravel()[index] for line, index in zip(self.padded_mesh, indices, strict=True)]

    def fill_ghosts(self, padded: Array) -> None:
        """Copy in the unknowns of neighbouring ranks and of periodic images. Collective."""
        for direction in self._wrapped_here:
            lines = padded.swapaxes(0, -1 - direction)
            lines[0], lines[-1] = lines[-2], lines[1]
        if self._split:
            self.comm.Sendrecv(padded[-2:-1], self._above, 1, padded[:1], self._below, 1)
            self.comm.Sendrecv(padded[1:2], self._below, 2, padded[-1:], self._above, 2)
