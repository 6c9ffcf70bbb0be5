"""Puts each attempt to the program's TSAdapt, as PETSc's own steppers do."""

from __future__ import annotations

import ctypes
from functools import partial

import numpy as np
from petsc4py import PETSc

from paradin_petsc.integrator.bdf import UNSET_LEAST_SIZE
from paradin_petsc.integrator.program import Program, schedule_of
from paradin_petsc.integrator.stepper import Attempt
from paradin_petsc.parallel import capi
from paradin_petsc.schemes.formulas import HIGHEST_ORDER
from paradin_petsc.schemes.history import History
from paradin_petsc.schemes.timeline import Timeline

_NAMES = [b"bdf%d" % order for order in range(HIGHEST_ORDER + 1)]  # the adaptor keeps only their addresses


class Adaptor:
    """Has the last word on each step: by the stage checks, and then by TSAdaptChoose."""

    def __init__(self, program: Program) -> None:
        self._program, self._consulted = program, False
        self._error: np.ndarray | None = None

    def accepts(self, ts: PETSc.TS, attempt: Attempt, stage_checks: bool) -> bool:
        """If it does, the TS has the new state. Either way, it has the size that the adaptor wants next."""
        program = self._program
        for step, stage in attempt.stages if stage_checks or attempt.history is None else ():
            capi.assign(x := program.equation.x, stage)
            passed, adapt = ctypes.c_int(0), capi.pointer("TSGetAdapt", ts)
            check = partial(capi.call, "TSAdaptCheckStage", adapt, ts, step.time, x, ctypes.byref(passed))
            program.faults.attempt("stage check", step.time, check)
            program.faults.agree()
            if program.ranks.on_any_rank(not passed.value)[0]:
                rejection = f"the program's check rejected the step to t = {step.end:.10g}"
                attempt.failure = attempt.failure or rejection
                return False
        if attempt.history is None:
            return False
        accepted = self._choose(ts, attempt, attempt.history)
        # The adaptor lets any step pass while an event is being located, and at its default least size.
        judged = self._consulted and attempt.size > 2 * UNSET_LEAST_SIZE
        return not program.ranks.on_any_rank(not accepted)[0] and (judged or attempt.within_tolerance)

    def _choose(self, ts: PETSc.TS, attempt: Attempt, history: History) -> bool:
        """It asks with the new state in place, and the time not yet advanced."""
        adapt, size, end = capi.pointer("TSGetAdapt", ts), ts.getTimeStep(), history.times[-1]
        self._error, self._consulted = attempt.error, False
        if attempt.error is not None:
            name, order = _NAMES[attempt.degree], capi.Int(attempt.degree + 1)
            capi.call("TSAdaptCandidatesClear", adapt)
            capi.call("TSAdaptCandidateAdd", adapt, name, order, order, 1.0, 1.0, ctypes.c_int(1))
        capi.assign(ts.getSolution(), history.states[-1])
        following, accepted = ctypes.c_double(size), ctypes.c_int(not attempt.rejections)
        try:
            capi.call("TSAdaptChoose", adapt, ts, size, None, ctypes.byref(following), ctypes.byref(accepted))
        except PETSc.Error:
            if capi.type_name(adapt) != "history":
                raise
            following.value, accepted.value = 0, 1
        if not following.value and end < ts.getMaxTime():  # the steps of a replay have run out
            # Such a replay has left its track, and its last size may be any. Only a last step keeps that.
            capi.call("TSAdaptSetType", adapt, b"none" if end + size >= ts.getMaxTime() else b"basic")
            following.value = Timeline(*schedule_of(ts)).fitted(end, size)
        ts.setTimeStep(following.value)
        return bool(accepted.value)

    def evaluate(self, ts: PETSc.TS, u: PETSc.Vec) -> bool:
        """The adaptor takes the error from the difference between `u` and the solution."""
        if self._error is not None:
            capi.assign(u, capi.values_of(ts.getSolution()) + self._error)
            self._consulted = True
        return self._consulted
