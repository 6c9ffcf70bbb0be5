"""Checks a solve that the KSP calls converged against the true residual."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.parallel.faults import notice

MARGIN = 100  # times the tolerance; a sound preconditioner stays within a few
ROUND_OFF = 1e-10
Reason = PETSc.KSP.ConvergedReason


def _local(vec: PETSc.Vec) -> np.ndarray:
    with vec.getBuffer(readonly=True) as values:
        return np.array(values)


def overrule_false_convergence(
    ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, row_norms: np.ndarray, transposed: bool
) -> None:
    """An unstable sweep or inexact level solves can mislead the norm that a Krylov method watches."""
    operator, comm = ksp.getOperators()[0], ksp.comm.tompi4py()
    relative = ksp.getConvergedReason() in (Reason.CONVERGED_RTOL, Reason.CONVERGED_HAPPY_BREAKDOWN)
    if not relative or operator.getNullSpace() or operator.getTransposeNullSpace():
        return
    product = rhs.duplicate()
    (operator.multTranspose if transposed else operator.mult)(solution, product)
    b, x = _local(rhs), _local(solution)
    residual = b - _local(product)
    product.destroy()
    scales = comm.allreduce(row_norms.max(initial=0), MPI.MAX) if transposed else row_norms
    with np.errstate(all="ignore"):
        squares = np.array([part @ part for part in (residual, b, residual / scales, b / scales, x)])
        of_residual, of_b, scaled_residual, scaled_b, of_x = np.sqrt(comm.allreduce(squares))
        # The backward error is never much larger than the error in x.
        error = min(of_residual / of_b, scaled_residual / (scaled_b + of_x))
    if of_b and error > max(MARGIN * ksp.getTolerances()[0], ROUND_OFF):
        ksp.setConvergedReason(Reason.DIVERGED_BREAKDOWN)
        prefix = ksp.getOptionsPrefix() or ""
        notice(
            comm,
            f"not converged: the KSP met its tolerance, but the true relative residual is "
            f"{of_residual / of_b:.0e}. The preconditioner is unstable or inexact on this matrix: "
            f"use -{prefix}ksp_type fgmres, or -{prefix}pc_type paradin",
        )
