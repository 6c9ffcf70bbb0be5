"""The KSP of each level: any PETSc solver, LU by default."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.pivoting import PivotedLU
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.faults import Breakdown, Faults
from paradin_petsc.parallel.options import option_text

SMALL_DIAGONAL = 1e-5  # of its row: LU without pivoting would lose about this many digits

Configure = Callable[[PETSc.KSP], None]


def reason_name(reasons: type, code: int) -> str:
    names = [name for name, value in vars(reasons).items() if name.isupper() and value == code]
    return max(names, key=len, default=str(code))


def use_lu(ksp: PETSc.KSP) -> None:
    """A direct solve that works on any communicator, whatever packages PETSc has."""
    ksp.setType("preonly")
    parallel = [name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)]
    if ksp.comm.size == 1 or parallel:
        ksp.pc.setType("lu")
        if ksp.comm.size > 1:
            ksp.pc.setFactorSolverType(parallel[0])
    else:
        ksp.pc.setType("redundant")


def use_python_pc(ksp: PETSc.KSP, context: object) -> None:
    ksp.setType("preonly")
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(context)


def _use_pivoted_lu(ksp: PETSc.KSP) -> None:
    use_python_pc(ksp, PivotedLU())


class LevelSolvers:
    """Factors and solves LevelMatrix objects with KSPs under one options prefix."""

    def __init__(self, prefix: str, faults: Faults, iterative_rtol: float) -> None:
        self.prefix, self.faults, self.iterative_rtol = prefix, faults, iterative_rtol
        self.chosen_pc = option_text(f"{prefix}pc_type")
        # Under a Krylov method, a level solver may stop at its iteration limit, as in PETSc's own PCs.
        self.must_converge = False

    def _create(self, matrix: LevelMatrix, configure: Configure) -> PETSc.KSP:
        matrix.ksp = ksp = PETSc.KSP().create(matrix.comm)
        ksp.incrementTabLevel(1)
        ksp.setOperators(matrix.mat)
        self.configure(ksp, configure)
        return ksp

    def configure(self, ksp: PETSc.KSP, default: Configure = use_lu) -> None:
        ksp.setOptionsPrefix(self.prefix)
        if self.chosen_pc is None:
            default(ksp)
        elif self.chosen_pc == "lu":
            use_lu(ksp)
        else:
            # A preconditioner named alone must still solve the level.
            ksp.setType("preonly" if self.chosen_pc in ("cholesky", "redundant", "svd") else "gmres")
            ksp.setTolerances(rtol=self.iterative_rtol)
        ksp.setFromOptions()

    def factor(self, matrix: LevelMatrix, label: str, level: int, configure: Configure | None = None) -> None:
        """Set up the solver of `matrix`, unless it is up to date. Failures go to `faults`."""
        if matrix.factored:
            return
        with self.faults.at(label, level):
            finite = bool(np.isfinite(matrix.csr.data.sum()))
            stable = matrix.is_dense or bool(
                (np.abs(matrix.diagonal) > SMALL_DIAGONAL * matrix.row_norms).all()
            )
            if matrix.comm.size > 1:
                finite, stable = (matrix.comm.allreduce(flag, MPI.LAND) for flag in (finite, stable))
            if not finite:
                raise Breakdown("the matrix has a NaN or an infinite entry")
            may_pivot = self.chosen_pc is None and configure is None
            if stable or not may_pivot:
                matrix.factored = self._set_up(matrix, configure or use_lu)
            if may_pivot and not matrix.factored:
                if matrix.ksp is not None and matrix.ksp.pc.getType() != "python":
                    matrix.drop_solver()
                matrix.factored = self._set_up(matrix, _use_pivoted_lu)
            if not matrix.factored:
                raise Breakdown(f"zero pivot: check the matrix, or try another -{self.prefix}pc_type")
        if not matrix.factored:
            matrix.drop_solver()

    def _set_up(self, matrix: LevelMatrix, configure: Configure) -> bool:
        ksp = matrix.ksp or self._create(matrix, configure)
        # KSP.setUp alone would leave a new factorization to the next solve, in the middle of a sweep.
        ksp.pc.setUp()
        ksp.setUp()
        ksp.setUpOnBlocks()
        getter = "PCGetFailedReasonRank" if capi.has("PCGetFailedReasonRank") else "PCGetFailedReason"
        failed = bool(capi.get(getter, ctypes.c_int, ksp.pc))
        return not (matrix.comm.allreduce(failed, MPI.LOR) if matrix.comm.size > 1 else failed)

    def solve(
        self, matrix: LevelMatrix, rhs: np.ndarray, transpose: bool, label: str, level: int
    ) -> np.ndarray:
        """This rank's rows of the solution, valid until the next use of `matrix`; NaN after a failure."""
        with self.faults.at(label, level):
            ksp = matrix.ksp
            if ksp is None:
                raise Breakdown("its solver could not be set up")
            source, solution = matrix.vectors
            source.array_w[:] = rhs
            (ksp.solveTranspose if transpose else ksp.solve)(source, solution)
            reason = ksp.getConvergedReason()
            values: np.ndarray = solution.array_r
            tolerated = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT and not self.must_converge
            if (reason > 0 or tolerated) and math.isfinite(values.sum()):
                return values
            if not np.isfinite(rhs).all():
                raise Breakdown("the right-hand side has a NaN or an infinite entry")
            if reason > 0:
                raise Breakdown("the solution has a NaN or an infinite entry")
            name = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise Breakdown(f"its solver ended with {name}: check the -{self.prefix}* options")
        return np.full(len(rhs), np.nan)
