"""Central differences for u_t + div(f) = div(mu grad u) + source, and their exact Jacobian.

Each field has an equation of this form, in which f, mu and the source may depend on all fields.

Along an axis of spacing h, the face between a left node l and a right node r carries

    F = (f_l + f_r) / 2h - (mu_l + mu_r) (u_r - u_l) / 2h^2,

and a node's residual is F on its right less F on its left. A node on a Neumann side has half a cell, closed
by the flux through the boundary itself, which keeps the scheme conservative and second order.

All fields share the nodes, so a field can have a node on its Dirichlet side. Such a node is pinned: every
equation reads the data there, and its unknown is a placeholder that stays 0 under u_t + u = 0. The constraint
u = data would make this a DAE, which some steppers cannot take, and u_t = 0 a conserved quantity.

Everything is computed on the flattened padded slab, so that each NumPy operation runs over contiguous memory.
Entry p of a face array belongs to the face between points p and p + stride. Faces between two ghosts hold
rubbish that no unknown reads.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .sampling import sampler
from .slab import Indices, Slab
from .sparse import SparsePattern
from .spec import Array, ConservationLaw, Field, Formula, Term

# Values at every padded point, or one value for all of them.
Nodal = Array | float


@dataclass(frozen=True)
class _NeumannSide:
    outward: int
    points: Indices
    inner_faces: Indices
    outer_faces: Indices
    derivative: Callable[[float], Array]


@dataclass(frozen=True)
class _PinnedSide:
    points: Indices
    nodes: tuple[Indices, ...]
    """The same points, in the slab without its ghosts."""
    data: Callable[[float], Array]


def _at(values: Nodal | None, where: slice | Indices) -> Nodal:
    if values is None:
        return 0.0
    return values[where] if isinstance(values, np.ndarray) else values


def _face_sum(values: Nodal, stride: int, scale: float, out: Array) -> Nodal:
    if not isinstance(values, np.ndarray):
        return 2 * scale * values
    np.add(values[stride:], values[:-stride], out=out)
    out *= scale
    return out


class ConservationScheme:
    """The residual and Jacobian on one slab. Both are collective, and neither depends on earlier calls."""

    def __init__(self, fields: Sequence[Field], slab: Slab, unknowns: int) -> None:
        self._slab = slab
        self._shape = (*slab.shape, len(fields))
        padded = np.ones((len(fields), *slab.padded_shape))
        self._equations = [_Equation(own, field, slab, padded) for own, field in enumerate(fields)]
        blocks = [(e, field, wide) for e in self._equations for field, wide in e.law.couplings(e.own).items()]
        heights = [1 + 2 * len(slab.grid) * wide for _, _, wide in blocks]
        self._bands = np.zeros((sum(heights), padded[0].size))
        parts = np.split(self._bands, np.cumsum(heights)[:-1])
        for (equation, field, _), bands in zip(blocks, parts, strict=True):
            equation.blocks[field] = bands
        self._pattern = self._find_pattern(unknowns)

    def _find_pattern(self, unknowns: int) -> SparsePattern:
        slab, fields = self._slab, len(self._equations)
        points, numbers = slab.own_points().ravel(), [equation.numbers() for equation in self._equations]
        # For each band: how far from a node its neighbour lies, and how far the entry that links the two.
        offsets = [(0, 0), *(pair for s in slab.strides for pair in ((-s, -s), (s, 0)))]
        widest = max(sum(map(len, equation.blocks.values())) for equation in self._equations)
        columns, places = np.full((2, len(points), fields, widest), -1)
        band = 0
        for equation in self._equations:
            entries = [
                (field, pair) for field, bands in equation.blocks.items() for pair in offsets[: len(bands)]
            ]
            pinned = numbers[equation.own][points] < 0
            for slot, (field, (neighbour, entry)) in enumerate(entries):
                # Where there is no unknown, the number is -1 and the column stays negative.
                columns[:, equation.own, slot] = numbers[field][points + neighbour] * fields + field
                itself = (slab.rows.start + np.flatnonzero(pinned)) * fields + field
                columns[pinned, equation.own, slot] = (
                    itself if (field, neighbour) == (equation.own, 0) else -1
                )
                places[:, equation.own, slot] = band * len(numbers[field]) + points + entry
                band += 1
        return SparsePattern(columns.reshape(-1, widest), places.reshape(-1, widest), unknowns, fields)

    def create_matrix(self) -> PETSc.Mat:
        return self._pattern.create_matrix(self._slab.comm)

    def pin(self, state: Array, time: float | None) -> None:
        """Give the pinned nodes of `state` the data of `time`, or their placeholder if None."""
        for equation in self._equations:
            for side in equation.pinned:
                state.reshape(self._shape)[(*side.nodes, equation.own)] = (
                    0 if time is None else side.data(time)
                )

    def _load(self, time: float, state: Array) -> None:
        state = state.reshape(self._shape)
        for equation in self._equations:
            equation.load(time, state[..., equation.own])

    def residual(self, time: float, state: Array, rate: Array, out: Array) -> None:
        rate, out = rate.reshape(self._shape), out.reshape(self._shape)
        with np.errstate(all="ignore"):  # the solver reports a residual that is not finite
            self._load(time, state)
            for equation in self._equations:
                equation.residual(time, rate[..., equation.own], out[..., equation.own])
                for side in equation.pinned:
                    at = (*side.nodes, equation.own)
                    out[at] = rate[at] + state.reshape(self._shape)[at]

    def jacobian(self, time: float, state: Array, shift: float, matrix: PETSc.Mat) -> None:
        with np.errstate(all="ignore"):
            self._load(time, state)
            for equation in self._equations:
                equation.differentiate(time, shift)
        self._pattern.fill(matrix, self._bands.reshape(-1))


class _Equation:
    """The equation of field number `own`. `padded` holds all the fields, and is shared by their equations."""

    def __init__(self, own: int, field: Field, slab: Slab, padded: Array) -> None:
        assert isinstance(field.law, ConservationLaw)
        self.own, self.law = own, field.law
        self.blocks: dict[int, Array] = {}
        """The derivative in each field: the diagonal, then for each direction the bands below and above."""
        self._slab = slab
        self._spacings = [axis.spacing for axis in slab.grid]
        self._fields = list(padded)
        self._padded = padded[own]
        self._u = self._padded.reshape(-1)
        self._total, self._face, self._work = np.zeros((3, self._u.size))
        self._forcing = sampler(self.law.forcing, slab.mesh) if self.law.forcing else None
        self._own_grid = field.own_grid(slab.grid)
        self.pinned: list[_PinnedSide] = []
        self._dirichlet, self._neumann = self._find_boundaries(field)

    def numbers(self) -> Indices:
        return self._slab.unknown_numbers(self._own_grid)

    def _find_boundaries(
        self, field: Field
    ) -> tuple[list[tuple[Indices, Callable[[float], Array]]], list[list[_NeumannSide]]]:
        slab = self._slab
        ghosts: dict[Formula, list[Indices]] = {}  # sides that share a formula share its evaluation
        neumann: list[list[_NeumannSide]] = [[] for _ in slab.grid]
        for direction, outward, kind, points in slab.sides():
            stride, data = slab.strides[direction], field.boundary[direction][outward > 0]
            if kind == "dirichlet":
                ghosts.setdefault(data, []).append(points + outward * stride)
            elif field.kinds[direction][outward > 0] == "dirichlet":
                nodes = tuple(index - 1 for index in np.unravel_index(points, slab.padded_shape))
                self.pinned.append(_PinnedSide(points, nodes, sampler(data, slab.coordinates_at(points))))
            else:
                inner, outer = (points, points - stride) if outward < 0 else (points - stride, points)
                derivative = sampler(data, slab.coordinates_at(points))
                neumann[direction].append(_NeumannSide(outward, points, inner, outer, derivative))
        joined = {formula: np.concatenate(sides) for formula, sides in ghosts.items()}
        return [(at, sampler(formula, slab.coordinates_at(at))) for formula, at in joined.items()], neumann

    def load(self, time: float, values: Array) -> None:
        self._padded[self._slab.interior] = values
        for side in self.pinned:
            self._u[side.points] = side.data(time)
        self._slab.fill_ghosts(self._padded)
        for points, data in self._dirichlet:
            self._u[points] = data(time)

    def _nodal(self, term: Term | None, time: float, slope_in: int | None = None) -> Nodal | None:
        """A term's values, or those of its derivative in a field. None stands for zero."""
        formula = (term.value if slope_in is None else term.slopes.get(slope_in)) if term else None
        if formula is None:
            return None
        values = formula.function(self._fields, np.float64(time), *self._slab.padded_mesh)
        if not isinstance(values, np.ndarray) or values.ndim == 0:
            return float(values)
        if values.shape != self._padded.shape:
            values = np.broadcast_to(values, self._padded.shape)
        return values.reshape(-1)

    def _fluxes(self, time: float, slope_in: int | None = None) -> list[Nodal | None]:
        """`_nodal` of each direction's flux, once for those that are the same."""
        distinct = {id(term): term for term in self.law.flux}
        values = {key: self._nodal(term, time, slope_in) for key, term in distinct.items()}
        return [values[id(term)] for term in self.law.flux]

    def _boundary_flux(
        self, side: _NeumannSide, time: float, flux: Nodal | None, viscosity: Nodal | None
    ) -> Array:
        """f - mu du/dx on a Neumann side. Being linear in f and mu, it also maps their slopes to its own."""
        return _at(flux, side.points) - side.outward * _at(viscosity, side.points) * side.derivative(time)

    def residual(self, time: float, rate: Array, out: Array) -> None:
        viscosity = self._nodal(self.law.viscosity, time)
        total = self._total
        total.fill(0.0)
        for direction, flux in enumerate(self._fluxes(time)):
            if flux is not None or viscosity is not None:
                stride = self._slab.strides[direction]
                face = self._face_fluxes(direction, time, flux, viscosity)
                total[stride:-stride] += face[stride:]
                total[stride:-stride] -= face[:-stride]
        if (reaction := self._nodal(self.law.reaction, time)) is not None:
            total -= reaction
        np.add(total.reshape(self._padded.shape)[self._slab.interior], rate, out)
        if self._forcing:
            out -= self._forcing(time)

    def _face_fluxes(self, direction: int, time: float, flux: Nodal | None, viscosity: Nodal | None) -> Array:
        u, stride, h = self._u, self._slab.strides[direction], self._spacings[direction]
        face, work = self._face[:-stride], self._work[:-stride]
        if viscosity is None:
            face.fill(0.0)
        else:
            np.subtract(u[:-stride], u[stride:], out=face)
            face *= _face_sum(viscosity, stride, 0.5 / h**2, work)
        if flux is not None:
            face += _face_sum(flux, stride, 0.5 / h, work)
        for side in self._neumann[direction]:
            # Mirroring about the boundary flux makes the usual difference that of a half cell.
            through = self._boundary_flux(side, time, flux, viscosity)
            face[side.outer_faces] = 2 / h * through - face[side.inner_faces]
        return face

    def differentiate(self, time: float, shift: float) -> None:
        """Fill `blocks`."""
        for field, bands in self.blocks.items():
            own = field == self.own
            bands[0] = shift * own - _at(self._nodal(self.law.reaction, time, field), slice(None))
            if len(bands) > 1:
                viscosity = self._nodal(self.law.viscosity, time) if own else None
                viscosity_slope = self._nodal(self.law.viscosity, time, field)
                for direction, speed in enumerate(self._fluxes(time, field)):
                    self._add_direction(bands, direction, time, speed, viscosity, viscosity_slope)
        for side in self.pinned:
            self.blocks[self.own][0, side.points] = shift + 1

    def _add_direction(
        self,
        bands: Array,
        direction: int,
        time: float,
        speed: Nodal | None,
        viscosity: Nodal | None,
        viscosity_slope: Nodal | None,
    ) -> None:
        u, stride, h = self._u, self._slab.strides[direction], self._spacings[direction]
        left, right = slice(None, -stride), slice(stride, None)
        diagonal = bands[0, stride:-stride]
        below, above = bands[2 * direction + 1, left], bands[2 * direction + 2, left]
        work = self._work[left]

        diffusion = 0.0 if viscosity is None else _face_sum(viscosity, stride, -0.5 / h**2, work)
        if viscosity_slope is None:
            below[:] = above[:] = diffusion
        else:
            jump = np.subtract(u[right], u[left], out=self._face[left])
            jump *= 0.5 / h**2
            np.multiply(jump, _at(viscosity_slope, left), out=below)
            below += diffusion
            jump *= _at(viscosity_slope, right)
            np.subtract(diffusion, jump, out=above)
        if speed is not None:
            transport = np.multiply(speed, 0.5 / h, out=self._work)
            below -= transport[left]
            above += transport[right]

        for side in self._neumann[direction]:
            through = 2 / h * self._boundary_flux(side, time, speed, viscosity_slope)
            if side.outward < 0:
                above[side.outer_faces] = below[side.inner_faces] + through
            else:
                below[side.outer_faces] = above[side.inner_faces] - through
        diagonal -= below[right]
        diagonal -= above[left]
        for side in self._neumann[direction]:
            (above if side.outward < 0 else below)[side.inner_faces] *= 2
