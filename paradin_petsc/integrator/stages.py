"""Runs the program's stage callbacks, as PETSc's own steppers do."""

from __future__ import annotations

import ctypes

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.levels.single_step import SingleSteps
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.schemes.formulas import Step
from paradin_petsc.schemes.history import History


def solve_stage(
    ts: PETSc.TS,
    x: PETSc.Vec,
    step: Step,
    history: History,
    single: SingleSteps,
    ranks: RankGrid,
    faults: Faults,
) -> np.ndarray | None:
    """Every group takes the step, so that the program's callbacks see it everywhere, in `x`."""
    stage = ctypes.byref(ctypes.c_void_p(x.handle))
    with logged("SingleStep"):
        faults.attempt("step", step.time, lambda: capi.call("TSPreStage", ts, step.time))
        state = single.solve(step, history.last(step.formula.degree))
        faults.attempt("step", step.time, lambda: capi.call("TSPostStage", ts, step.time, capi.Int(0), stage))
    faults.agree()
    verdicts = ranks.time.allgather(single.failure)
    if any(verdicts) and not all(verdicts):
        group = next(index for index, verdict in enumerate(verdicts) if verdict)
        raise ParadinError(f"on time group {group} alone, {verdicts[group]}")
    return state


def check_stage(ts: PETSc.TS, x: PETSc.Vec, step: Step, faults: Faults) -> bool:
    """This rank's verdict on `x`. PETSc shrinks the step, or ends the run, if it fails. Collective."""
    accepted = ctypes.c_int(0)
    check = capi.pointer("TSGetAdapt", ts), ts, step.time, x, ctypes.byref(accepted)
    faults.attempt("stage check", step.time, lambda: capi.call("TSAdaptCheckStage", *check))
    faults.agree()
    return bool(accepted.value)
