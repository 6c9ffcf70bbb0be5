"""The paper's inner stopping test: a linear solve ends when its error is a share of Newton's tolerance."""

from __future__ import annotations

import math

from petsc4py import PETSc

from paradin_petsc.preconditioners.iteration import mean_norm

Reason = PETSc.KSP.ConvergedReason
LEAST_REDUCTION = 0.1  # of the residual; before that, the iterate says little about the solution's size


class InnerTest:
    """For Krylov methods, which see residuals: the error is taken to shrink as the residual does."""

    def __init__(self, tolerance: float, norm: str, work: PETSc.Vec) -> None:
        self._tolerance, self._norm, self._work = tolerance, norm, work
        self._first = 0.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        if iteration == 0:
            self._first = residual
        if not math.isfinite(residual):
            return int(Reason.DIVERGED_NANORINF)
        if residual == 0:
            return int(Reason.CONVERGED_ATOL)
        reduction = residual / self._first
        if reduction <= LEAST_REDUCTION:
            ksp.buildSolution(self._work)
            if reduction * mean_norm(self._work, self._norm) <= self._tolerance:
                return int(Reason.CONVERGED_ATOL)
        return int(Reason.DIVERGED_DTOL if reduction > ksp.divtol else 0)
