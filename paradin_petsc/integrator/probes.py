"""Calls the program's function, to find out what the program has not said about it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from paradin_petsc.integrator.groups import require_same
from paradin_petsc.integrator.watch import on_any_rank
from paradin_petsc.levels.equation import Equation
from paradin_petsc.levels.level import Level
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.faults import Faults


def examine_function(
    ts: PETSc.TS, equation: Equation, ranks: RankGrid, faults: Faults, state: np.ndarray
) -> tuple[bool, bool]:
    """Whether it reads the TS's state, and its time. It must be the same on every group. Collective."""
    time, ramp = ts.getTime() + ts.getTimeStep(), np.linspace(1, 2, len(state))

    def sample() -> np.ndarray | None:
        return faults.attempt("function", time, lambda: equation.residual(time, state, ramp))

    plain = sample()
    reads_state, reads_time = on_any_rank(ranks, *_reads_the_ts(ts, plain, sample))
    faults.agree()
    assert plain is not None
    if not on_any_rank(ranks, not np.isfinite(plain).all())[0]:
        require_same(ranks, "their function", [np.abs(plain) @ ramp])
    return reads_state, reads_time


def _reads_the_ts(
    ts: PETSc.TS, plain: np.ndarray | None, sample: Callable[[], np.ndarray | None]
) -> tuple[bool, bool]:
    """Whether the function, which gave `plain`, reads the TS's solution or step number, and its time."""
    solution, time, number = ts.getSolution(), ts.getTime(), ts.getStepNumber()
    state = capi.values_of(solution)

    def changes() -> bool:
        now = sample()
        return (
            now is not None and plain is not None and bool((np.abs(now - plain) > 1e-9 * np.abs(plain)).any())
        )

    capi.assign(solution, 1.25 * state + np.abs(state).max(initial=0) / 8)
    ts.setStepNumber(number + 1)
    reads_state = changes()
    ts.setStepNumber(number)
    capi.assign(solution, state)
    ts.setTime(time + ts.getTimeStep())
    reads_time = changes()
    ts.setTime(time)
    return reads_state, reads_time


def bends(level: Level) -> bool:
    """Whether the equation of a solved level is so far from linear that one linear solve would miss it."""
    start = level.earlier[-1]
    near, middle = (level.residual_at(start + share * (level.u - start)) for share in (0, 0.5))
    return not level.tolerance.is_negligible(level, (near - 2 * middle + level.residual) / 4)
