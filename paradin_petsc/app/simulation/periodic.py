"""The periodic state of a forced problem, by Newton's method on all the levels of one period at once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.averaging import Periodic
from paradin_petsc.blocks.level import LevelStore
from paradin_petsc.blocks.level_solver import reason_name
from paradin_petsc.blocks.rows import RowReader
from paradin_petsc.blocks.transfer import Transfer
from paradin_petsc.errors import ParadinError
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.newton.operator import SpaceTimeOperator
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.plugin.names import CIRCULANT
from paradin_petsc.schemes.formulas import Scheme, Step

PREFIX = "paradin_periodic_"


class NoPeriodicState(ParadinError):
    pass


def _no_transfer(factor: int) -> Transfer:
    raise ParadinError(f"the periodic solve has no coarse grids: drop -{PREFIX}pc_paradin_spatial_coarsening")


class _Period:
    """The equations of a one-step scheme, in which the level before the first is the last."""

    def __init__(self, ts: PETSc.TS, scheme: Scheme, ranks: RankGrid, made: ExitStack) -> None:
        def kept(item: Any) -> Any:
            made.callback(item.destroy)
            return item

        state, size = ts.getSolution(), ts.getTimeStep()
        self._ts, self._faults, self._read = ts, Faults(ranks), RowReader()
        self._u, self._rate, self._f = (kept(state.duplicate()) for _ in range(3))
        self._mat = kept(ts.getIJacobian()[0])
        self.layout = layout = Layout.balanced(
            ranks, ts.getMaxSteps(), np.array(state.getOwnershipRanges(), np.int64)
        )
        self._steps = [Step(n * size, size, scheme.formula((size,))) for n in layout.levels]
        self._stores = [kept(LevelStore(ranks.space, layout.rows.start)) for _ in "ab"]
        self.operator = kept(SpaceTimeOperator(layout, False, _no_transfer))
        self.x = kept(PETSc.Vec().createMPI((math.prod(layout.shape), None), comm=ranks.world))
        self.x.array_w[:] = np.tile(state.array_r, len(layout.levels))
        self.f, self.snes = kept(self.x.duplicate()), kept(PETSc.SNES().create(ranks.world))

    def _levels(self, x: PETSc.Vec) -> Iterator[tuple[Step, np.ndarray, np.ndarray]]:
        """Each step with its state, and the one before in a row of its own."""
        states = capi.values_of(x).reshape(self.layout.shape)
        return zip(self._steps, states, Periodic.shifted(self.layout, states, 1)[:, None], strict=True)

    def _function(self, time: float, u: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
        self._u.array_w[:], self._rate.array_w[:] = u, rate
        self._ts.computeIFunction(time, self._u, self._rate, self._f)
        return capi.values_of(self._f)

    def _jacobian(self, time: float, u: np.ndarray, shift: float) -> csr_matrix:
        self._u.array_w[:] = u
        self._ts.computeIJacobian(time, self._u, self._rate, shift, self._mat, self._mat)
        return self._read(self._mat)

    def _residual(self, step: Step, u: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        formula = step.formula
        residual = self._function(step.time, formula.state(u, earlier), formula.rate(u, earlier))
        if formula.explicit:
            residual += formula.explicit * self._function(step.start, earlier[-1], 0.0)
        return residual

    def _blocks(self, step: Step, u: np.ndarray, earlier: np.ndarray) -> tuple[csr_matrix, csr_matrix]:
        formula = step.formula
        state = formula.state(u, earlier)
        a = formula.theta * self._jacobian(step.time, state, formula.shift)
        b = a - self._jacobian(step.time, state, 0.0)
        if formula.explicit:
            b = b - formula.explicit * self._jacobian(step.start, earlier[-1], 0.0)
        return a, b

    def _of_each_level(self, x: PETSc.Vec, what: str, work: Any) -> list[Any]:
        found = [
            self._faults.attempt(what, level[0].time, partial(work, *level)) for level in self._levels(x)
        ]
        self._faults.agree()
        return found

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = np.ravel(self._of_each_level(x, "function", self._residual))

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, pmat: PETSc.Mat) -> None:
        pairs = self._of_each_level(x, "Jacobian", self._blocks)
        a, b = (store.load(pair[i] for pair in pairs) for i, store in enumerate(self._stores))
        self.operator.load(Periodic(self.layout, a, b))


def _why_not(snes: PETSc.SNES) -> str:
    if failure := getattr(context_of(snes.ksp.pc), "failure", ""):
        return str(failure)
    if snes.ksp.getConvergedReason() < 0:
        name = reason_name(PETSc.KSP.ConvergedReason, snes.ksp.getConvergedReason())
        return f"the linear solver ended with {name}; the Jacobian may change too much in a period"
    name = reason_name(PETSc.SNES.ConvergedReason, snes.getConvergedReason())
    return f"Newton ended with {name}; try an initial value nearer to it, or -{PREFIX}snes_monitor to see why"


def periodic_state(ts: PETSc.TS, scheme: Scheme, ranks: RankGrid) -> tuple[np.ndarray, int, int]:
    """The state that the steps of `ts` bring back, and the Newton and linear iterations. Collective."""
    with ExitStack() as made:
        period = _Period(ts, scheme, ranks, made)
        snes, layout = period.snes, period.layout
        snes.setOptionsPrefix(PREFIX)
        snes.setFunction(period.function, period.f)
        snes.setJacobian(period.jacobian, period.operator.mat)
        snes.setTolerances(rtol=1e-10, stol=1e-10)
        snes.ksp.setType("fgmres")
        snes.ksp.setGMRESRestart(100)
        snes.ksp.setTolerances(max_it=500)
        snes.ksp.pc.setType(CIRCULANT)
        snes.setFromOptions()
        snes.solve(None, period.x)
        if snes.getConvergedReason() <= 0:
            raise NoPeriodicState(f"no periodic state was found: {_why_not(snes)}")
        state = np.empty(len(layout.rows))
        if layout.levels:
            state[:] = capi.values_of(period.x).reshape(layout.shape)[-1]
        ranks.time.Bcast(state, layout.owner(layout.count - 1))
        return state, snes.getIterationNumber(), snes.getLinearSolveIterations()
