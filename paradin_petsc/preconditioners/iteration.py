"""The KSP type parareal: the iteration of ParaDIn-Parareal (arXiv:2506.10820), with its stopping test."""

from __future__ import annotations

import ctypes
import math

from petsc4py import PETSc

from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import Context
from paradin_petsc.parallel.options import defaults, read_options

FAMILY = "ksp_parareal_"
Reason = PETSc.KSP.ConvergedReason


def mean_norm(vec: PETSc.Vec, norm: str) -> float:
    """The paper's norms: l1 is the mean of the absolute values, l2 the root mean square."""
    if norm == "l1":
        return float(vec.norm(PETSc.NormType.N1) / vec.getSize())
    return float(vec.norm() / math.sqrt(vec.getSize()))


class PararealIteration(Context):
    """x += PC(b - A x), until the change in x is below -ksp_atol, or below -ksp_rtol times x.

    Iteration k reports the change that follows k corrections, as KSPRICHARDSON does.
    """

    retire = ("KSPSetType", b"preonly")

    def __init__(self) -> None:
        self.norm: str = defaults(FAMILY)["norm"]

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        self.norm = read_options(ksp, FAMILY).get("norm", self.norm)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == "ascii":
            viewer.printfASCII(f"  stops on the {self.norm} norm of the change in the iterate\n")

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, x: PETSc.Vec, transpose: bool = False) -> None:
        operator, pc, norm = ksp.getOperators()[0], ksp.getPC(), self.norm
        multiply, correct = (
            (operator.multTranspose, pc.applyTranspose) if transpose else (operator.mult, pc.apply)
        )
        rtol, atol, dtol, most = ksp.getTolerances()
        residual, change = rhs.copy(), x.duplicate()
        reason, iteration, first = 0, 0, 0.0
        try:
            while not reason:
                if iteration or ksp.getInitialGuessNonzero():
                    multiply(x, residual)
                    residual.aypx(-1, rhs)
                correct(residual, change)
                size = mean_norm(change, norm)
                first = first or size
                ksp.setIterationNumber(iteration)
                ksp.setResidualNorm(size)
                ksp.logConvergenceHistory(size)
                ksp.monitor(iteration, size)
                if not math.isfinite(size):
                    failed = capi.get("PCGetFailedReason", ctypes.c_int, pc)
                    reason = Reason.DIVERGED_PCSETUP_FAILED if failed else Reason.DIVERGED_NANORINF
                elif size <= max(atol, rtol * mean_norm(x, norm)):
                    reason = Reason.CONVERGED_ATOL if size <= atol else Reason.CONVERGED_RTOL
                elif size > dtol * first:
                    reason = Reason.DIVERGED_DTOL
                elif iteration >= most:
                    reason = Reason.DIVERGED_MAX_IT
                if reason >= 0:
                    x.axpy(1, change)
                iteration += 1
        finally:
            residual.destroy()
            change.destroy()
        ksp.setConvergedReason(reason)

    def solveTranspose(self, ksp: PETSc.KSP, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solve(ksp, rhs, x, True)
