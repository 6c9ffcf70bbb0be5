"""What the user is told after a solve: that it has not converged after all, or that it took too long."""

from __future__ import annotations

import sys
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.parallel.capi import values_of
from paradin_petsc.parallel.faults import notice
from paradin_petsc.preconditioners.matrix import ForeignMatrix

MARGIN = 100  # times the tolerance; a sound preconditioner stays within a few
ROUND_OFF = 1e-10
FEW_DIGITS = 1e-3  # the most of x that an ill-conditioned matrix may leave to round-off
Reason = PETSc.KSP.ConvergedReason

# By options prefix, as a TS makes a new PC for each window length.
_told_of_iterations: set[str] = set()
_told_of_alpha: set[str] = set()


def _image(operation: Callable[..., None], values: np.ndarray, like: PETSc.Vec) -> np.ndarray:
    given, result = like.duplicate(), like.duplicate()
    with given as entries:
        entries[:] = values
    operation(given, result)
    image = values_of(result)
    given.destroy()
    result.destroy()
    return image


def _why_unsolved(
    ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, matrix: ForeignMatrix, transposed: bool, direct: bool
) -> str:
    """The likely cause if x misses the tolerance, or ''."""
    operator, pc, comm = ksp.getOperators()[direct], ksp.getPC(), matrix.ranks.world
    rtol, atol = ksp.getTolerances()[:2]
    tolerance, dash = max(MARGIN * rtol, ROUND_OFF), f"-{ksp.getOptionsPrefix() or ''}"

    def norms(*parts: np.ndarray) -> np.ndarray:
        return np.sqrt(comm.allreduce(np.array([part @ part for part in parts])))

    remainder = rhs.duplicate()
    (operator.multTranspose if transposed else operator.mult)(solution, remainder)
    remainder.aypx(-1, rhs)
    of_residual, of_b = remainder.norm(), rhs.norm()
    solved = not of_b or of_residual <= max(tolerance * of_b, MARGIN * atol)
    residual, b, x = (np.empty(0) if solved else values_of(vec) for vec in (remainder, rhs, solution))
    remainder.destroy()
    if solved:
        return ""

    precondition = pc.applyTranspose if transposed else pc.apply
    correction, estimate = norms(*(_image(precondition, part, rhs) for part in (residual, b)))
    by_atol = ksp.getConvergedReason() == Reason.CONVERGED_ATOL and ksp.getResidualNorm() > 0
    if by_atol and correction <= MARGIN * atol * np.sqrt(rhs.getSize()):  # KSP parareal's norms are means
        return ""
    found = f"the true relative residual is {of_residual / of_b:.0e}"
    scales = matrix.row_norms(pc)
    scales = comm.allreduce(scales.max(initial=0), MPI.MAX) if transposed else scales
    scaled_residual, scaled_b, of_x = norms(residual / scales, b / scales, x)
    # The backward error is never much larger than the error in x.
    if not scaled_residual / (scaled_b + of_x) <= tolerance:
        return (
            f"{found}. The preconditioner is unstable or inexact on this matrix, or the method does not "
            f"suit it: use {dash}ksp_type fgmres, or {dash}pc_type paradin with LU"
        )
    # But a huge x makes it small, whatever the residual. So the correction must be small too, even if
    # solving for it would amplify it as much as x outgrew the preconditioner's estimate.
    if correction / estimate <= max(tolerance, FEW_DIGITS * min(1, estimate / of_x)):
        return ""
    return f"{found}, with a solution of norm {of_x:.0e}. The matrix is singular, or too nearly so"


def overrule_false_convergence(
    ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, matrix: ForeignMatrix, transposed: bool, direct: bool
) -> None:
    """An unstable sweep, inexact level solves or a singular matrix can mislead a Krylov method's norm.

    A `direct` solve watches none, and answers only for the matrix that it has factored.
    """
    operator, reason = ksp.getOperators()[direct], ksp.getConvergedReason()
    promised = reason > 0 and (direct or reason != Reason.CONVERGED_ITS)
    if not promised or operator.getNullSpace() or operator.getTransposeNullSpace():
        return
    with np.errstate(all="ignore"):
        cause = _why_unsolved(ksp, rhs, solution, matrix, transposed, direct)
    if cause:
        ksp.setConvergedReason(Reason.DIVERGED_BREAKDOWN)
        notice(matrix.ranks.world, f"not converged: {ksp.getType()} has stopped, but {cause}")


def notice_tiny_alpha(ksp: PETSc.KSP, alpha: float) -> None:
    """Say so if the circulant's round-off outweighs what alpha gains, or may have made the solve fail."""
    prefix, failed = ksp.getOptionsPrefix() or "", ksp.getConvergedReason() < 0
    round_off = sys.float_info.epsilon / alpha
    harmful = round_off > alpha or (failed and round_off > max(ksp.getTolerances()[0], ROUND_OFF))
    if harmful and (prefix not in _told_of_alpha or (failed and ksp.getTabLevel() == 0)):
        _told_of_alpha.add(prefix)
        notice(
            ksp.comm.tompi4py(),
            f"-{prefix}pc_paradin_alpha {alpha:g} magnifies round-off to about {round_off:.0e} of the "
            "solution: choose a larger one",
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
