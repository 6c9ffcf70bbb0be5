"""What is to be solved: an equation, its data and a grid. Nothing here knows PETSc or MPI."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
BoundaryKind = Literal["dirichlet", "neumann", "periodic"]

AXIS_NAMES = ("x", "y", "z")


@dataclass(frozen=True)
class Formula:
    """A vectorized `function(u, t, x[, y[, z]])`. Its result need only broadcast against the arguments."""

    function: Callable[..., Any]
    uses_time: bool = True

    @staticmethod
    def constant(value: float) -> Formula:
        return Formula(lambda *_: value, uses_time=False)

    def sample(self, time: float, coordinates: Sequence[Array]) -> Array:
        """A new array of the values at every point, for a formula that does not depend on u."""
        values = np.empty(np.broadcast_shapes(*(coordinate.shape for coordinate in coordinates)))
        with np.errstate(all="ignore"):
            values[...] = self.function(None, np.float64(time), *coordinates)
        return values


@dataclass(frozen=True)
class Term:
    """A coefficient of the equation, and its derivative in u (None where that is zero)."""

    value: Formula
    slope: Formula | None = None


@dataclass(frozen=True)
class Boundary:
    """One side's condition. `data` is u (Dirichlet) or its outward normal derivative (Neumann)."""

    kind: BoundaryKind
    data: Formula = Formula.constant(0.0)


@dataclass(frozen=True)
class Axis:
    """One direction of the grid. Its unknowns are the nodes whose values no boundary condition gives."""

    start: float
    stop: float
    intervals: int
    low: Boundary
    high: Boundary

    @property
    def periodic(self) -> bool:
        return self.low.kind == "periodic"

    @property
    def spacing(self) -> float:
        return (self.stop - self.start) / self.intervals

    @property
    def fewest_intervals(self) -> int:
        """Fewer would leave no unknown, or make a node's two neighbours the same node."""
        return 3 if self.periodic else 2

    @property
    def unknown_nodes(self) -> range:
        return range(int(self.low.kind == "dirichlet"), self.intervals + int(self.high.kind == "neumann"))

    def coordinates(self, nodes: range | None = None) -> Array:
        """Positions of `nodes`, by default of the unknowns."""
        nodes = self.unknown_nodes if nodes is None else nodes
        return self.position(np.arange(nodes.start, nodes.stop))

    def position(self, nodes: NDArray[np.integer]) -> Array:
        # Written so that the two ends come out exactly.
        fraction = nodes / self.intervals
        return np.asarray(self.start * (1 - fraction) + self.stop * fraction, dtype=np.float64)


@dataclass(frozen=True)
class ConservationLaw:
    """u_t + div(flux) = div(viscosity grad u) + reaction + forcing. Absent terms are None.

    The source is split in two because `forcing`, which is free of u, is evaluated once a time level.
    """

    flux: tuple[Term | None, ...]
    viscosity: Term | None = None
    reaction: Term | None = None
    forcing: Formula | None = None


@dataclass(frozen=True)
class FractionalDiffusion:
    """u_t + kappa (-Laplacian)^order (u + beta u^3) = forcing, with u = 0 on the boundary."""

    order: float
    kappa: float
    beta: float
    forcing: Formula


@dataclass(frozen=True)
class ProblemSpec:
    """An equation on a grid. `grid` and the law's fluxes list x first; arrays of values have x last."""

    equation: str
    grid: tuple[Axis, ...]
    law: ConservationLaw | FractionalDiffusion
    initial: Formula
    exact: Formula | None = None

    @property
    def intervals(self) -> tuple[int, ...]:
        return tuple(axis.intervals for axis in self.grid)

    @property
    def shape(self) -> tuple[int, ...]:
        """Unknowns along each axis, slowest first."""
        return tuple(len(axis.unknown_nodes) for axis in reversed(self.grid))

    @property
    def unknowns(self) -> int:
        return math.prod(self.shape)

    @property
    def dense(self) -> bool:
        return isinstance(self.law, FractionalDiffusion)

    @property
    def jacobian_entries(self) -> int:
        """An upper bound on the entries stored in one level's Jacobian."""
        return self.unknowns * (self.unknowns if self.dense else 2 * len(self.grid) + 1)


def open_mesh(coordinates: Sequence[Array]) -> list[Array]:
    """Shape 1-D coordinates (x first) so that they broadcast to an array with x last."""
    return list(np.ix_(*reversed(coordinates)))[::-1]  # type: ignore[arg-type]
