"""Newton's method on all levels of a period at once, with the first tied to the last.

It heads for any orbit, so it serves where stepping leads to none. It needs no stepped period, and so it finds
an orbit that is too unstable for one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.equation import Point
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.parallel.options import option_as
from paradin_petsc.periodic.period import Period
from paradin_petsc.periodic.scale import Scale
from paradin_petsc.plugin.names import CIRCULANT

Reason = PETSc.SNES.ConvergedReason
MOST_HALVINGS = 20


class Cycle:
    """Each time group holds its own `levels`, which are the states after its steps."""

    def __init__(self, period: Period, state: np.ndarray) -> None:
        self._period = period
        bounds = np.array(period.equation.x.getOwnershipRanges(), np.int64)
        self._layout = Layout.balanced(period.ranks, period.count, bounds)
        self._depth = period.formula.degree
        self.levels = np.tile(state, (len(self._layout.levels), 1))

    def before(self, number: int) -> np.ndarray:
        """Gives every group the levels that this step looks back on."""
        layout = self._layout
        rows = np.empty((self._depth, len(layout.rows)))
        for row, level in zip(rows, np.arange(number - self._depth, number) % layout.count, strict=True):
            if level in layout.levels:
                row[:] = self.levels[level - layout.levels.start]
            layout.ranks.time.Bcast(row, layout.owner(level))
        return rows

    @property
    def sizes(self) -> np.ndarray:
        sizes = np.abs(self.levels).max(axis=0, initial=0)
        self._layout.ranks.time.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return np.asarray(sizes)

    def visit(self, visitor: Callable[[int, np.ndarray], None]) -> None:
        for number, state in zip(self._layout.levels, self.levels, strict=True):
            visitor(number, state)

    def _points(self) -> list[tuple[int, Point, Point]]:
        """Gives each local step's number, the point of its equation, and that of its explicit part."""
        formula = self._period.formula
        depth = self._depth
        points = []
        states = np.concatenate([start := self.before(0), self.levels])
        self._layout.fill_earlier(states, start)
        for index, number in enumerate(self._layout.levels):
            step = self._period.step(number)
            earlier = states[index : index + depth]
            u = states[index + depth]
            own = Point(step.time, formula.state(u, earlier), formula.rate(u, earlier), formula.shift)
            points.append((number, own, Point(step.start, earlier[-1], 0.0, 0.0)))
        return points

    def _residuals(self) -> tuple[np.ndarray, float]:
        period = self._period
        residuals = np.empty_like(self.levels)
        for residual, (number, own, explicit) in zip(residuals, self._points(), strict=True):
            with period.equation.shown(period.step(number)):
                residual[:] = period.function(*own[:3])
                if period.formula.explicit:
                    residual += period.formula.explicit * period.function(*explicit[:3])
        period.faults.agree()
        return residuals, math.sqrt(period.ranks.world.allreduce(np.vdot(residuals, residuals)))

    def _blocks(self, own: Point, explicit: Point) -> list[csr_matrix]:
        """Gives the derivatives of a step's equation by its own level, by the one before, and so on."""
        period = self._period
        formula = self._period.formula
        carried = formula.explicit * period.jacobian(explicit) if formula.explicit else 0
        steady, mass = period.linearized(own)
        blocks = [formula.alpha * weight * mass for weight in (1, *np.negative(formula.memory))]
        blocks[0] += formula.theta * steady
        blocks[1] += (1 - formula.theta) * steady + carried
        return blocks

    def _matrix(self) -> PETSc.Mat:
        """Numbers the unknowns rank by rank, and then level by level."""
        period = self._period
        layout = self._layout
        rows = [np.empty(0, int)]
        columns = [np.empty(0, int)]
        values = [np.empty(0)]
        for index, (number, own, explicit) in enumerate(self._points()):
            with period.equation.shown(period.step(number)):
                blocks = [block.tocoo() for block in self._blocks(own, explicit)]
            for distance, block in enumerate(blocks):
                rows.append(block.row + index * len(layout.rows))
                columns.append(self._numbers((number - distance) % layout.count, block.col))
                values.append(block.data)
        period.faults.agree()
        shape = self.levels.size, layout.count * layout.level_size
        csr = csr_matrix((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape)
        arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
        return PETSc.Mat().createAIJ((shape, shape), csr=arrays, comm=period.ranks.world)

    def _numbers(self, level: int, unknowns: np.ndarray) -> np.ndarray:
        layout = self._layout
        bounds = self._layout.row_bounds
        first, stop = np.searchsorted(layout.owners, [layout.owner(level), layout.owner(level) + 1])
        rank = np.searchsorted(bounds, unknowns, "right") - 1
        within = (level - first) * np.diff(bounds)[rank] + unknowns - bounds[rank]
        return np.asarray(first * layout.level_size + (stop - first) * bounds[rank] + within)

    def _by_level(self, mat: PETSc.Mat) -> PETSc.IS:
        """Lists its unknowns level by level, which is an order that our preconditioners know."""
        levels, unknowns = np.divmod(np.arange(*mat.getOwnershipRange()), self._layout.level_size)
        numbers = [self._numbers(level, unknowns[levels == level]) for level in np.unique(levels).tolist()]
        listed = np.concatenate([np.empty(0, int), *numbers]).astype(PETSc.IntType)
        return PETSc.IS().createGeneral(listed, comm=mat.comm)

    def _update(self, ksp: PETSc.KSP, residuals: np.ndarray) -> np.ndarray | None:
        with ExitStack() as made:
            made.callback((by_rank := self._matrix()).destroy)
            made.callback((order := self._by_level(by_rank)).destroy)
            made.callback((mat := by_rank.createSubMatrix(order, order)).destroy)
            made.callback((own := by_rank.createVecLeft()).destroy)
            x, rhs = mat.createVecs()
            made.callback(x.destroy)
            made.callback(rhs.destroy)
            made.callback(ksp.reset)
            made.callback((scatter := PETSc.Scatter().create(own, order, rhs, None)).destroy)
            own.array_w[:] = -residuals.ravel()
            scatter.scatter(own, rhs)
            ksp.setOperators(mat)
            ksp.solve(rhs, x)
            scatter.scatter(x, own, mode=PETSc.ScatterMode.REVERSE)
            return np.array(own.array_r).reshape(residuals.shape) if ksp.getConvergedReason() > 0 else None

    def solve(self, snes: PETSc.SNES, tolerance: float) -> Any:
        """Takes the limits, the monitors and the KSP of `snes`, and gives a reason of its kind."""
        world = self._period.ranks.world
        scale = None
        residuals, norm = self._residuals()
        for iteration in range(snes.getTolerances()[3] + 1):
            snes.setIterationNumber(iteration)
            snes.monitor(iteration, norm)
            if norm < snes.getTolerances()[1]:
                return Reason.CONVERGED_FNORM_ABS
            if not math.isfinite(norm) or iteration == snes.getTolerances()[3]:
                break
            if (update := self._update(snes.getKSP(), residuals)) is None:
                return Reason.DIVERGED_LINEAR_SOLVE
            before = self.levels
            norm_before = norm
            self.levels = before + update
            scale = scale or Scale(self._period, self.before(0)[-1], self.sizes)
            scale.follow(self.sizes)
            if world.allreduce(np.abs(update / scale.values).max(initial=0), MPI.MAX) <= tolerance:
                return Reason.CONVERGED_SNORM_RELATIVE
            for halvings in range(MOST_HALVINGS):
                self.levels = before + update / 2**halvings
                residuals, norm = self._residuals()
                if norm < norm_before:
                    break
            else:
                return Reason.DIVERGED_LINE_SEARCH
        return Reason.DIVERGED_MAX_IT if math.isfinite(norm) else Reason.DIVERGED_LINE_SEARCH


def set_up_ksp(snes: PETSc.SNES, levels: int) -> None:
    """Gives the SNES the default solver of the cyclic system, and reads its options."""
    ksp = snes.getKSP()
    prefix = snes.getOptionsPrefix()
    ksp.setType("gmres")
    ksp.setGMRESRestart(100)
    ksp.setTolerances(rtol=1e-6, atol=0, max_it=300)
    ksp.pc.setType(CIRCULANT)
    with option_as(f"{prefix}pc_paradin_time_levels", str(levels)), option_as(f"{prefix}snes_type", "python"):
        snes.setFromOptions()
