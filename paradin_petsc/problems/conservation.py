"""Central differences for u_t + div(f) = div(mu grad u) + source, and their exact Jacobian.

Along an axis of spacing h, the face between a left node l and a right node r carries

    F = (f_l + f_r) / 2h - (mu_l + mu_r) (u_r - u_l) / 2h^2,

and a node's residual is F on its right less F on its left. A node on a Neumann side has half a cell, closed
by the flux through the boundary itself, which keeps the scheme conservative and second order.

Everything is computed on the flattened padded slab, so that each NumPy operation runs over contiguous memory.
Entry p of a face array belongs to the face between points p and p + stride. Faces between two ghosts hold
rubbish that no unknown reads.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .sampling import sampler
from .slab import Indices, Slab
from .sparse import SparsePattern
from .spec import Array, ConservationLaw, Formula, Term

# Values at every padded point, or one value for all of them.
Nodal = Array | float


@dataclass(frozen=True)
class _NeumannSide:
    outward: int
    points: Indices
    inner_faces: Indices
    outer_faces: Indices
    derivative: Callable[[float], Array]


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

    def __init__(self, law: ConservationLaw, slab: Slab, unknowns: int) -> None:
        self._law = law
        self._slab = slab
        self._spacings = [axis.spacing for axis in slab.grid]
        self._padded = np.ones(slab.padded_shape)
        self._u = self._padded.reshape(-1)
        self._total, self._face, self._work = np.zeros((3, self._u.size))
        # The diagonal, then for each direction -dF/du_l and dF/du_r: the entries below and above it.
        self._bands = np.zeros((2 * len(slab.grid) + 1, self._u.size))
        self._forcing = sampler(law.forcing, slab.mesh) if law.forcing else None
        self._dirichlet, self._neumann = self._find_boundaries()
        self._pattern = self._find_pattern(unknowns)

    def _find_boundaries(
        self,
    ) -> tuple[list[tuple[Indices, Callable[[float], Array]]], list[list[_NeumannSide]]]:
        slab = self._slab
        ghosts: dict[Formula, list[Indices]] = {}  # sides that share a formula share its evaluation
        neumann: list[list[_NeumannSide]] = [[] for _ in slab.grid]
        for direction, outward, boundary, points in slab.sides():
            stride = slab.strides[direction]
            if boundary.kind == "dirichlet":
                ghosts.setdefault(boundary.data, []).append(points + outward * stride)
            else:
                inner, outer = (points, points - stride) if outward < 0 else (points - stride, points)
                derivative = sampler(boundary.data, slab.coordinates_at(points))
                neumann[direction].append(_NeumannSide(outward, points, inner, outer, derivative))
        joined = {formula: np.concatenate(sides) for formula, sides in ghosts.items()}
        return [(at, sampler(formula, slab.coordinates_at(at))) for formula, at in joined.items()], neumann

    def _find_pattern(self, unknowns: int) -> SparsePattern:
        points, size = self._slab.own_points().ravel(), self._u.size
        neighbours, places = [points], [points]
        for direction, stride in enumerate(self._slab.strides):
            neighbours += [points - stride, points + stride]
            places += [(2 * direction + 1) * size + points - stride, (2 * direction + 2) * size + points]
        columns = self._slab.unknown_numbers()[np.stack(neighbours, axis=1)]
        return SparsePattern(columns, np.stack(places, axis=1), unknowns)

    def create_matrix(self) -> PETSc.Mat:
        return self._pattern.create_matrix(self._slab.comm)

    def _load(self, time: float, state: Array) -> None:
        self._padded[self._slab.interior] = state.reshape(self._slab.shape)
        self._slab.fill_ghosts(self._padded)
        for points, values in self._dirichlet:
            self._u[points] = values(time)

    def _nodal(self, formula: Formula, time: float) -> Nodal:
        values = formula.function(self._padded, np.float64(time), *self._slab.padded_mesh)
        if not isinstance(values, np.ndarray) or values.ndim == 0:
            return float(values)
        if values.shape != self._padded.shape:
            values = np.broadcast_to(values, self._padded.shape)
        return values.reshape(-1)

    def _value(self, term: Term | None, time: float) -> Nodal | None:
        return self._nodal(term.value, time) if term else None

    def _slope(self, term: Term | None, time: float) -> Nodal | None:
        return self._nodal(term.slope, time) if term and term.slope else None

    def _per_direction(
        self, evaluate: Callable[[Term | None, float], Nodal | None], time: float
    ) -> list[Nodal | None]:
        """`evaluate` of each direction's flux, once for those that are the same."""
        distinct = {id(term): term for term in self._law.flux}
        values = {key: evaluate(term, time) for key, term in distinct.items()}
        return [values[id(term)] for term in self._law.flux]

    def _boundary_flux(
        self, side: _NeumannSide, time: float, flux: Nodal | None, viscosity: Nodal | None
    ) -> Array:
        """f - mu du/dx on a Neumann side. Being linear in f and mu, it also maps their slopes to its own."""
        return _at(flux, side.points) - side.outward * _at(viscosity, side.points) * side.derivative(time)

    def residual(self, time: float, state: Array, rate: Array, out: Array) -> None:
        with np.errstate(all="ignore"):  # the solver reports a residual that is not finite
            self._load(time, state)
            viscosity = self._value(self._law.viscosity, time)
            total = self._total
            total.fill(0.0)
            for direction, flux in enumerate(self._per_direction(self._value, time)):
                if flux is not None or viscosity is not None:
                    stride = self._slab.strides[direction]
                    face = self._face_fluxes(direction, time, flux, viscosity)
                    total[stride:-stride] += face[stride:]
                    total[stride:-stride] -= face[:-stride]
            if self._law.reaction:
                total -= self._nodal(self._law.reaction.value, time)
            result = out.reshape(self._slab.shape)
            np.add(total.reshape(self._padded.shape)[self._slab.interior], rate.reshape(result.shape), result)
            if self._forcing:
                result -= self._forcing(time)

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

    def jacobian(self, time: float, state: Array, shift: float, matrix: PETSc.Mat) -> None:
        with np.errstate(all="ignore"):
            self._load(time, state)
            viscosity = self._value(self._law.viscosity, time)
            viscosity_slope = self._slope(self._law.viscosity, time)
            self._bands[0] = shift - _at(self._slope(self._law.reaction, time), slice(None))
            for direction, speed in enumerate(self._per_direction(self._slope, time)):
                self._add_direction(direction, time, speed, viscosity, viscosity_slope)
        self._pattern.fill(matrix, self._bands.reshape(-1))

    def _add_direction(
        self,
        direction: int,
        time: float,
        speed: Nodal | None,
        viscosity: Nodal | None,
        viscosity_slope: Nodal | None,
    ) -> None:
        u, stride, h = self._u, self._slab.strides[direction], self._spacings[direction]
        left, right = slice(None, -stride), slice(stride, None)
        diagonal = self._bands[0, stride:-stride]
        below, above = self._bands[2 * direction + 1, left], self._bands[2 * direction + 2, left]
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
