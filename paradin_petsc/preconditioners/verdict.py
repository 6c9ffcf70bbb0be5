"""What the user is told after a solve: that it has not converged after all, or that it took too long."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.parallel.faults import notice
from paradin_petsc.preconditioners.matrix import ForeignMatrix

MARGIN = 100  # times the tolerance; a sound preconditioner stays within a few
ROUND_OFF = 1e-10
Reason = PETSc.KSP.ConvergedReason

_told_of_iterations: set[str] = set()  # by options prefix, as a TS makes a new PC for each window length


def _local(vec: PETSc.Vec) -> np.ndarray:
    with vec.getBuffer(readonly=True) as values:
        return np.array(values)


def _claims_rtol(ksp: PETSc.KSP, direct: bool) -> bool:
    """A count of iterations promises no accuracy, and nor does an absolute tolerance that we cannot scale."""
    reason = ksp.getConvergedReason()
    if reason == Reason.CONVERGED_ATOL:
        return bool(ksp.getResidualNorm() == 0)
    return bool(reason > 0 and (direct or reason != Reason.CONVERGED_ITS))


def overrule_false_convergence(
    ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, matrix: ForeignMatrix, transposed: bool, direct: bool
) -> None:
    """An unstable sweep or inexact level solves can mislead the norm that a Krylov method watches.

    A `direct` solve watches none, and answers only for the matrix that it has factored.
    """
    operator, comm = ksp.getOperators()[direct], matrix.ranks.world
    if not _claims_rtol(ksp, direct) or operator.getNullSpace() or operator.getTransposeNullSpace():
        return
    product = rhs.duplicate()
    (operator.multTranspose if transposed else operator.mult)(solution, product)
    b, x = _local(rhs), _local(solution)
    residual = b - _local(product)
    product.destroy()
    scales = comm.allreduce(matrix.row_norms.max(initial=0), MPI.MAX) if transposed else matrix.row_norms
    with np.errstate(all="ignore"):
        squares = np.array([part @ part for part in (residual, b, residual / scales, b / scales, x)])
        of_residual, of_b, scaled_residual, scaled_b, of_x = np.sqrt(comm.allreduce(squares))
        # The backward error is never much larger than the error in x.
        error = min(of_residual / of_b, scaled_residual / (scaled_b + of_x))
    if of_b and not error <= max(MARGIN * ksp.getTolerances()[0], ROUND_OFF):
        ksp.setConvergedReason(Reason.DIVERGED_BREAKDOWN)
        prefix = ksp.getOptionsPrefix() or ""
        notice(
            comm,
            f"not converged: {ksp.getType()} has stopped, but the true relative residual is "
            f"{of_residual / of_b:.0e}. The preconditioner is unstable or inexact on this matrix, or the "
            f"method does not suit it: use -{prefix}ksp_type fgmres, or -{prefix}pc_type paradin with LU",
        )


def notice_excess_iterations(ksp: PETSc.KSP, title: str, most: int, why: str) -> None:
    """`why` follows the count of iterations, if there were more than `most`."""
    prefix, iterations = ksp.getOptionsPrefix() or "", ksp.getIterationNumber()
    if iterations > most and prefix not in _told_of_iterations:
        _told_of_iterations.add(prefix)
        notice(
            ksp.comm.tompi4py(),
            f"{title} took {iterations} iterations {why}: use -{prefix}pc_type paradin",
        )
