"""What is to be solved: an equation, its data and a grid. Nothing here knows PETSc or MPI."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
BoundaryKind = Literal["dirichlet", "neumann", "periodic"]

AXIS_NAMES = ("x", "y", "z")


@dataclass(frozen=True)
class Formula:
    """A vectorized `function(u, t, x[, y[, z]])`, where `u[k]` holds the values of field k.

    Its result need only broadcast against the arguments.
    """

    function: Callable[..., Any]
    uses_time: bool = True

    @staticmethod
    def constant(value: float) -> Formula:
        return Formula(lambda *_: value, uses_time=False)

    def sample(self, time: float, coordinates: Sequence[Array]) -> Array:
        """A new array of the values at every point, for a formula that does not depend on u."""
        values = np.empty(np.broadcast(*coordinates).shape)
        with np.errstate(all="ignore"):
            values[...] = self.function(None, np.float64(time), *coordinates)
        return values


@dataclass(frozen=True)
class Term:
    """A coefficient of an equation, and its derivative in each field that it depends on, by field number."""

    value: Formula
    slopes: Mapping[int, Formula]


@dataclass(frozen=True)
class Axis:
    """One direction of the grid. Its unknowns are the nodes where some field has no given value."""

    start: float
    stop: float
    intervals: int
    low: BoundaryKind
    high: BoundaryKind

    @property
    def periodic(self) -> bool:
        return self.low == "periodic"

    @property
    def spacing(self) -> float:
        return (self.stop - self.start) / self.intervals

    @property
    def fewest_intervals(self) -> int:
        """Fewer would leave no unknown, or make a node's two neighbours the same node."""
        return 3 if self.periodic else 2

    @property
    def unknown_nodes(self) -> range:
        return range(int(self.low == "dirichlet"), self.intervals + int(self.high == "neumann"))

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

    def couplings(self, own: int) -> dict[int, bool]:
        """The fields in the equation of field `own`, and whether each enters at a node's neighbours too."""
        at_node = self.reaction.slopes if self.reaction else ()
        around = [own, *(field for term in (*self.flux, self.viscosity) if term for field in term.slopes)]
        return dict.fromkeys(at_node, False) | dict.fromkeys(around, True)


@dataclass(frozen=True)
class FractionalDiffusion:
    """u_t + kappa (-Laplacian)^order (u + beta u^3) = forcing, with u = 0 on the boundary."""

    order: float
    kappa: float
    beta: float
    forcing: Formula


@dataclass(frozen=True, order=True)
class Origin:
    """The saved level of an earlier run that an initial value comes from."""

    path: Path
    run: str
    status: str
    step: int
    time: float


@dataclass(frozen=True)
class Field:
    """One unknown function, with its equation and data."""

    name: str
    law: ConservationLaw | FractionalDiffusion
    initial: Formula
    exact: Formula | None
    boundary: tuple[tuple[Formula, Formula], ...]
    """At the low and the high side of each axis: the value (Dirichlet) or outward derivative (Neumann)."""
    kinds: tuple[tuple[BoundaryKind, BoundaryKind], ...]
    origin: Origin | None = None

    def own_grid(self, grid: Sequence[Axis]) -> list[Axis]:
        """`grid` without the nodes that it has only for the Neumann sides of other fields."""
        return [replace(axis, low=low, high=high) for axis, (low, high) in zip(grid, self.kinds, strict=True)]


@dataclass(frozen=True)
class ProblemSpec:
    """Equations on a grid. Tuples list x first. Arrays have x last, and a node's fields side by side."""

    equation: str
    grid: tuple[Axis, ...]
    fields: tuple[Field, ...]

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.fields]

    @property
    def exact(self) -> list[Formula]:
        """The solution, field by field; empty if it is not known."""
        return [field.exact for field in self.fields if field.exact]

    @property
    def origins(self) -> list[Origin]:
        return sorted({field.origin for field in self.fields if field.origin})

    @property
    def intervals(self) -> tuple[int, ...]:
        return tuple(axis.intervals for axis in self.grid)

    @property
    def shape(self) -> tuple[int, ...]:
        """Unknown nodes along each axis, slowest first."""
        return tuple(len(axis.unknown_nodes) for axis in reversed(self.grid))

    @property
    def unknowns(self) -> int:
        return math.prod(self.shape) * len(self.fields)

    @property
    def dense(self) -> bool:
        return isinstance(self.fields[0].law, FractionalDiffusion)

    @property
    def jacobian_entries(self) -> int:
        """An upper bound on the entries stored in one level's Jacobian."""
        entries = 0
        for own, field in enumerate(self.fields):
            if isinstance(field.law, FractionalDiffusion):
                entries += self.unknowns
            else:
                entries += sum(1 + 2 * len(self.grid) * wide for wide in field.law.couplings(own).values())
        return entries * math.prod(self.shape)


def open_mesh(coordinates: Sequence[Array]) -> list[Array]:
    """Shape 1-D coordinates (x first) so that they broadcast to an array with x last."""
    return list(np.ix_(*reversed(coordinates)))[::-1]  # type: ignore[arg-type]
