"""The solver of each level: our LU in vector lanes by default, or else any KSP."""

from __future__ import annotations

import cmath
import ctypes
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.in_lanes import KernelPC, factor_in_lanes, solve_in_lanes
from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.pivoting import PivotedLU, ZeroPivot
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.errors import ParadinError
from paradin_petsc.lanes.build import agreed_kernel
from paradin_petsc.lanes.lu import MOST_ENTRIES
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import BadRightHandSide, Breakdown, Faults
from paradin_petsc.parallel.options import help_once, option_text, options_under, tuning_options

SMALL_DIAGONAL = 1e-5  # of its row: LU without pivoting would lose about this many digits
PROBE_ERROR = 1e-12  # backward error of a sound factorization
NEWTON_PROBE_ERROR = 1e-9  # the same, where Newton's iteration repairs what is lost
PROBE_DISTANCE = 1e-6  # past this forward error, the LU that pivots judges whether a level is singular
_EXACT = ("cholesky", "redundant", "svd")
_ZERO_PIVOT_ERROR = 71  # PETSC_ERR_MAT_LU_ZRPVT: dense LU raises it, where sparse LU sets a reason
_FAILED_REASON = "PCGetFailedReasonRank" if capi.has("PCGetFailedReasonRank") else "PCGetFailedReason"

Configure = Callable[[PETSc.KSP], None]


class Solvable(Protocol):
    comm: MPI.Intracomm
    ksp: PETSc.KSP | None

    @property
    def vectors(self) -> tuple[PETSc.Vec, ...]: ...


def reason_name(reasons: type, code: int) -> str:
    names = [name for name, value in vars(reasons).items() if name.isupper() and value == code]
    return max(names, key=len, default=str(code))


def refuse_unsafe(prefix: str, ranks: int, ksp: PETSc.KSP | None = None) -> None:
    """The solvers with which PETSc hangs or crashes: those of `ksp`, or else those that the options name."""
    named = option_text(f"{prefix}ksp_type"), option_text(f"{prefix}pc_type")
    ksp_type, pc_type = (ksp.getType(), ksp.pc.getType()) if ksp else named
    if ksp_type == "pipelcg":
        raise ParadinError(
            f"-{prefix}ksp_type pipelcg restarts without end on a matrix that is not symmetric: use gmres"
        )
    if pc_type == "mpi" and MPI.COMM_WORLD.size > 1:
        raise ParadinError(f"-{prefix}pc_type mpi waits for ranks that serve it, and here all ranks work")
    if pc_type == "eisenstat" and ranks > 1:
        raise ParadinError(f"-{prefix}pc_type eisenstat fails in PETSc on more than one rank: use sor")


def set_up(ksp: PETSc.KSP) -> bool:
    """False after a zero pivot on this rank."""
    try:
        # KSP.setUp alone would leave a new factorization to the next solve, in the middle of a sweep.
        ksp.setUp()
        ksp.pc.setUp()
        ksp.setUpOnBlocks()
    except PETSc.Error as error:
        if error.ierr != _ZERO_PIVOT_ERROR:
            raise
        return False
    return not capi.get(_FAILED_REASON, ctypes.c_int, ksp.pc)


def parallel_lu() -> str | None:
    return next((name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)), None)


def use_lu(ksp: PETSc.KSP) -> None:
    """A direct solve that works on any communicator, whatever packages PETSc has."""
    ksp.setType("preonly")
    if ksp.comm.size == 1:
        ksp.pc.setType("lu")
    elif package := parallel_lu():
        ksp.pc.setType("lu")
        ksp.pc.setFactorSolverType(package)
    else:
        ksp.pc.setType("redundant")


def use_gmres(ksp: PETSc.KSP) -> None:
    """PETSc's default solver, for a level whose LU is too large."""
    ksp.setType("gmres")
    ksp.pc.setType("ilu" if ksp.comm.size == 1 else "bjacobi")


def use_python_pc(ksp: PETSc.KSP, context: object) -> None:
    ksp.setType("preonly")
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(context)


def _use_pivoted_lu(ksp: PETSc.KSP) -> None:
    use_python_pc(ksp, PivotedLU())


def _everywhere(matrix: LevelMatrix, flag: object) -> bool:
    return bool(flag if matrix.comm.size == 1 else matrix.comm.allreduce(bool(flag), MPI.LAND))


def _is_dominant(matrix: LevelMatrix) -> bool:
    """Such a matrix is regular, and needs no pivoting."""
    return matrix.comm.size == 1 and bool(
        ((2 - PROBE_ERROR) * np.abs(matrix.diagonal) > matrix.row_norms).all()
    )


def _probe(matrix: LevelMatrix) -> np.ndarray:
    """The known solution on which factors are tried."""
    return _cosines(matrix.first_row, matrix.csr.shape[0])


@lru_cache(maxsize=2)
def _cosines(first: int, count: int) -> np.ndarray:
    return np.asarray(np.cos(first + np.arange(count)))


class LevelSolvers:
    """Factors and solves LevelMatrix objects with KSPs under one prefix. All ranks make it at once."""

    def __init__(self, prefix: str, faults: Faults, iterative_rtol: float) -> None:
        self.prefix = prefix
        self.faults = faults
        self.iterative_rtol = iterative_rtol
        self.chosen_pc = option_text(f"{prefix}pc_type")
        has_own = tuning_options(prefix) or faults.ranks.space_ranks > 1
        self.kernel = None if has_own else agreed_kernel(faults.ranks.world)
        self.is_watched = bool(options_under(prefix))
        # Whether the levels have an iterative solver whose tolerance the user has left to us.
        self.adjustable = (
            self.chosen_pc not in (None, "lu", *_EXACT) and option_text(f"{prefix}ksp_rtol") is None
        )
        # Under a Krylov method, a level solver may stop at its iteration limit, as in PETSc's own PCs.
        self.must_converge = False
        # Whether to try out PETSc's LU too, as no Newton iteration will repair what it loses.
        self.probes = False
        # The program's matrix. GAMG and fieldsplit read its block size and near null space.
        self.model: Callable[[], PETSc.Mat] | None = None
        # Most of PETSc's preconditioners and external packages take AIJ only.
        self._needs_aij = self.chosen_pc not in (None, "lu", "cholesky") or bool(
            option_text(f"{prefix}pc_factor_mat_solver_type")
        )

    def _create(self, matrix: LevelMatrix, configure: Configure) -> PETSc.KSP:
        if self._needs_aij:
            matrix.make_sparse()
            if self.model is not None:
                matrix.mat.setBlockSize(self.model().getBlockSize())
                capi.call(
                    "MatSetNearNullSpace", matrix.mat, capi.pointer("MatGetNearNullSpace", self.model())
                )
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
            ksp.setType("preonly" if self.chosen_pc in _EXACT else "gmres")
            ksp.setTolerances(rtol=self.iterative_rtol)
        with help_once(self.prefix):
            ksp.setFromOptions()

    def factor(
        self, matrix: LevelMatrix, label: str, level: float, configure: Configure | None = None
    ) -> None:
        """Set up the solver of `matrix`, unless it is up to date. Failures go to `faults`."""
        if configure is None:
            self.use_kernel([matrix], label, level)
        self._use_ksp(matrix, label, level, configure)

    def suits_kernel(self, matrix: LevelMatrix) -> bool:
        return self.kernel is not None and not matrix.is_dense and matrix.entries <= MOST_ENTRIES

    def use_kernel(
        self, matrices: Iterable[LevelMatrix], label: str, level: float, together: bool = False
    ) -> None:
        """Give sparse matrices the kernel's factors. Those for which they are unsound are left unfactored."""
        distinct = list(filter(self.suits_kernel, dict.fromkeys(matrices)))
        stale = [
            m for m in distinct if not m.factored or (m.factors and m.factors.lanes > 1 and not together)
        ]
        if self.kernel is None or not stale:
            return
        if together:
            stale = distinct
        with self.faults.at(label, level):
            factor_in_lanes(self.kernel, stale, together)
            doubtful = [matrix for matrix in stale if not _is_dominant(matrix)]
            for some in [doubtful] * bool(doubtful) if together else ([matrix] for matrix in doubtful):
                known = _probe(some[0])
                solved = solve_in_lanes(some, np.array([matrix.csr @ known for matrix in some]), False)
                for matrix, error in zip(some, solved - known, strict=True):
                    if not self._is_sound(matrix, error, matrix.csr @ error):
                        matrix.drop_solver()

    def _is_sound(self, matrix: LevelMatrix, error: np.ndarray, residual: np.ndarray) -> bool:
        """A pivot that is tiny but not zero spoils an LU, or hides a singular matrix."""
        backward = np.abs(residual) <= (PROBE_ERROR if self.probes else NEWTON_PROBE_ERROR) * matrix.row_norms
        return _everywhere(
            matrix, backward.all() and (not self.probes or (np.abs(error) < PROBE_DISTANCE).all())
        )

    def _passes_probe(self, matrix: LevelMatrix) -> bool:
        assert matrix.ksp is not None
        known, (source, solution) = _probe(matrix), matrix.vectors
        source.array_w[:] = matrix.times(known)
        matrix.ksp.solve(source, solution)
        error = solution.array_r - known
        return self._is_sound(matrix, error, matrix.times(error))

    def _use_ksp(
        self, matrix: LevelMatrix, label: str, level: float, configure: Configure | None = None
    ) -> None:
        if matrix.factored:
            if self.is_watched and matrix.ksp is None:
                self._create(matrix, lambda ksp: use_python_pc(ksp, KernelPC(matrix)))
            return
        place = (label, level)
        matrix.factors = None
        kind: type[Breakdown]
        if not _everywhere(matrix, np.isfinite(matrix.csr.data.sum())):
            kind = Breakdown
            cause = "the matrix has a NaN or an infinite entry"
        else:
            if self.chosen_pc is None and configure is None:
                matrix.factored = self._set_up_lu(matrix, place)
            else:
                matrix.factored = self._set_up(matrix, configure or use_lu, place)
            if matrix.factored:
                return
            kind = ZeroPivot
            cause = "zero pivot: the matrix of this level is singular"
            if self.chosen_pc is not None:
                cause = f"zero pivot: check the matrix, or try another -{self.prefix}pc_type"
            if label.startswith("coarse"):
                cause += "; another block count changes the coarse levels"
        matrix.drop_solver()
        with self.faults.at(*place):
            raise kind(cause)

    def factor_all(self, system: Bidiagonal, abreast: Sequence[Sequence[LevelMatrix]] = ()) -> None:
        """The matrices in each of `abreast` are going to be solved at once, by `solve_many`."""
        with logged("Factor"):
            place = (system.label, system.layout.levels.start)
            taken = {a for team in abreast for a in team}
            for team in abreast:
                self.use_kernel(team, *place, together=True)
            self.use_kernel((a for a in system.a if a not in taken), *place)
            for level, a in zip(system.layout.levels, system.a, strict=True):
                self._use_ksp(a, system.label, level)
                if self.adjustable and a.ksp is not None:
                    a.ksp.setTolerances(rtol=self.iterative_rtol)
            # Made on first use, these would be made in the middle of a sweep, by one rank after another.
            for matrix in (*system.a, *system.b):
                matrix.prepare()

    def _set_up_lu(self, matrix: LevelMatrix, place: tuple[str, float]) -> bool:
        """PETSc's LU where it is safe, else one that pivots."""
        # A matrix that suits the kernel is here because its factors without pivoting were unsound.
        if not self.suits_kernel(matrix) and (matrix.ksp is None or matrix.ksp.pc.getType() != "python"):
            pivots = matrix.is_dense or (matrix.comm.size > 1 and parallel_lu())
            # Under Newton, a matrix that was safe once is trusted until its LU fails.
            known = matrix.ksp is not None and not self.probes
            safe = (
                pivots
                or known
                or _everywhere(matrix, (np.abs(matrix.diagonal) > SMALL_DIAGONAL * matrix.row_norms).all())
            )
            if safe and self._set_up(matrix, use_lu, place):
                sound = True
                if self.probes and not _is_dominant(matrix):
                    with self.faults.at(*place):
                        sound = self._passes_probe(matrix)
                if sound:
                    return True
            matrix.drop_solver()
        return self._set_up(matrix, _use_pivoted_lu, place)

    def _set_up(self, matrix: LevelMatrix, configure: Configure, place: tuple[str, float]) -> bool:
        done = False
        with self.faults.at(*place):
            ksp = matrix.ksp or self._create(matrix, configure)
            done = set_up(ksp)
        if matrix.comm.size > 1 and self.faults.in_group():
            return False
        return _everywhere(matrix, done)

    def aim(self, matrix: LevelMatrix, rtol: float) -> None:
        """Let the solver of `matrix` stop early, until it is next set up."""
        if matrix.ksp is not None:
            matrix.ksp.setTolerances(rtol=max(self.iterative_rtol, rtol))

    def solve(
        self, matrix: Solvable, rhs: np.ndarray, transpose: bool, label: str, level: float
    ) -> np.ndarray:
        """This rank's rows of the solution; NaN after a failure."""
        values = None
        with self.faults.at(label, level):
            if (ksp := matrix.ksp) is not None:
                source, solution = matrix.vectors
                capi.assign(source, rhs)
                (ksp.solveTranspose if transpose else ksp.solve)(source, solution)
                reason = ksp.getConvergedReason()
                found = capi.values_of(solution)
            elif isinstance(matrix, LevelMatrix) and matrix.factors:
                reason = 1
                found = solve_in_lanes([matrix], rhs[None], transpose)[0]
            else:
                raise Breakdown("its solver could not be set up")
            if reason <= 0 or not cmath.isfinite(found.sum()):
                self._check(reason, rhs, found)
            values = found
        if matrix.comm.size > 1:
            self.faults.in_group()  # ends the job if this rank left the others inside the solve
        return np.full_like(rhs, np.nan) if values is None else values

    def solve_many(
        self,
        matrices: Sequence[LevelMatrix],
        rhs: np.ndarray,
        transpose: bool,
        label: str,
        levels: Sequence[int],
    ) -> np.ndarray:
        """Independent solves, with a row of `rhs` for each. What the lanes leave unsolved goes by itself."""
        x = solve_in_lanes(matrices, rhs, transpose)
        for i in np.flatnonzero(~np.isfinite(x.sum(axis=1))):
            x[i] = self.solve(matrices[i], rhs[i], transpose, label, levels[i])
        return x

    def _check(self, reason: int, rhs: np.ndarray, solution: np.ndarray) -> None:
        tolerated = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT and not self.must_converge
        if (reason > 0 or tolerated) and np.isfinite(solution).all():
            return
        if not np.isfinite(rhs).all():
            raise BadRightHandSide("the right-hand side has a NaN or an infinite entry")
        if reason > 0:
            raise Breakdown("the solution has a NaN or an infinite entry")
        name = reason_name(PETSc.KSP.ConvergedReason, reason)
        raise Breakdown(f"its solver ended with {name}: check the -{self.prefix}* options")
