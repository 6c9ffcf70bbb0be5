"""What each unknown is measured by, so that neither its units nor its zeros matter."""

from __future__ import annotations

import math
from contextlib import ExitStack

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.rows import to_petsc
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.equation import Point
from paradin_petsc.levels.fields import fields_by_block, find_fields
from paradin_petsc.parallel import capi
from paradin_petsc.periodic.period import Period

LEAST_SCALE = 1e-4  # of the size that an unknown has had, or that those which act on it could give it


class Scale:
    """An unknown counts by its largest size in a period, or by its field's usual size if that is larger."""

    def __init__(self, period: Period, state: np.ndarray, sizes: np.ndarray) -> None:
        """Reads the fields from the Jacobian at `state`. `sizes` are the unknowns' in a period."""
        equation = period.equation
        self._period = period
        self._space = equation.space
        self._fields = fields_by_block(equation.space, len(state), equation.x.getBlockSize())
        self._ever = np.zeros(len(state))  # the largest size that each has had, or could be given
        self.stiffness = 1.0  # by how much the terms of an equation outweigh the change in a step
        self.follow(sizes)
        if equation.has_matrix:
            self._read_jacobian(state, sizes)
            self.follow(sizes)

    def _read_jacobian(self, state: np.ndarray, sizes: np.ndarray) -> None:
        period, equation = self._period, self._period.equation
        csr, inertia = self._linearized(state)
        self._fields = find_fields(
            self._space, csr, equation.first_row, equation.x.getBlockSize(), inertia == 0
        )
        diagonal = csr.diagonal(equation.first_row) if len(state) else sizes
        terms = self._product(csr, sizes)
        # A multiplier of a constraint has no diagonal entry, so it counts by the rows that it acts on.
        reach = self._product(csr, np.where(terms > 0, 1 / terms, 0), transpose=True)
        driven = np.where(diagonal > 0, terms / diagonal, 1 / reach)
        self._ever = np.maximum(self._ever, np.where(np.isfinite(driven), driven, 0))
        period.ranks.time.Bcast(self._ever)
        self._set_stiffness(terms, inertia)

    def renew_stiffness(self, state: np.ndarray, sizes: np.ndarray) -> None:
        """Reads the stiffness again, at a `state` that is far from the last."""
        if self._period.equation.has_matrix:
            csr, inertia = self._linearized(state)
            self._set_stiffness(self._product(csr, sizes), inertia)

    def _set_stiffness(self, terms: np.ndarray, inertia: np.ndarray) -> None:
        stiffness = np.nanmax((terms / inertia)[inertia > 0], initial=1)
        self.stiffness = self._period.ranks.world.allreduce(stiffness, MPI.MAX)

    def _linearized(self, state: np.ndarray) -> tuple[csr_matrix, np.ndarray]:
        """Gives the sizes of a step's Jacobian entries, and of each row's mass term at this scale."""
        period = self._period
        point = Point(period.step(0).time, state, 0.0, period.formula.shift)
        at_rest = period.function(point.time, state, 0.0)
        inertia = np.abs(period.function(point.time, state, point.shift * self.values) - at_rest)
        csr = abs(period.jacobian(point))
        period.faults.agree()
        return csr, inertia

    def _product(self, csr: csr_matrix, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        with ExitStack() as made:
            made.callback((mat := to_petsc(csr, self._space.comm)).destroy)
            for vector in (vectors := mat.createVecs()):
                made.callback(vector.destroy)
            return capi.product(mat, vectors, values, transpose=transpose)

    def follow(self, sizes: np.ndarray) -> None:
        """Goes by a new period, in which the unknowns have these `sizes`."""
        self._ever = np.maximum(self._ever, sizes)
        values = np.maximum(sizes, LEAST_SCALE * self._ever)
        usual = self._fields.norms(values) / self._fields.norms(np.ones(len(values)))
        values = np.maximum(values, usual[self._fields.labels])
        self.values = np.where(values > 0, values, self._space.largest(values) or 1.0)
        self._period.ranks.time.Bcast(self.values)  # unlike processors may round differently

    def largest(self, change: np.ndarray) -> float:
        """Gives the largest share of its scale by which an unknown changes, or infinity for a NaN."""
        return self._agreed(self._space.largest(change / self.values))

    def overall(self, change: np.ndarray) -> float:
        """Is like `largest`, but an unknown that has dwindled keeps the size that it once had."""
        return self._agreed(self._space.largest(change / np.maximum(self.values, self._ever)))

    def dot(self, first: np.ndarray, second: np.ndarray) -> float:
        local = np.vdot(first / self.values, second / self.values)
        return self._agreed(self._space.reduced(np.array([local]))[0])

    def norm(self, change: np.ndarray) -> float:
        return math.sqrt(self.dot(change, change))

    def _agreed(self, value: float) -> float:
        return float(self._period.ranks.world.bcast(value))

    def random(self, seed: int) -> np.ndarray:
        """Gives a change of a start that is the same on all time groups, and in every run."""
        generator = np.random.default_rng([seed, self._period.equation.first_row])
        return self.values * generator.standard_normal((self._period.formula.degree, len(self.values)))
