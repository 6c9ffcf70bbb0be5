"""What the three PC types share: PETSc's callbacks, the matrix, and failing on all ranks at once."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from paradin_petsc.blocks.coarsening import CoarseStores
from paradin_petsc.blocks.forms import BlockSolver
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.blocks.product_solver import ProductLimits
from paradin_petsc.blocks.rows import RowReader, has_entries, row_norms, same_pattern
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.errors import ParadinError
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.contexts import Context
from paradin_petsc.parallel.faults import OTHER_REASON, ZERO_PIVOT_REASON, Breakdown, Faults, explain, notice
from paradin_petsc.parallel.memory import available_bytes
from paradin_petsc.parallel.options import defaults, misspelt_options, options_under, read_options
from paradin_petsc.preconditioners.cycles import Cycle, grids_of
from paradin_petsc.preconditioners.extraction import SOURCE_ATTRIBUTE, Extraction, Source
from paradin_petsc.preconditioners.ordering import given_levels, of_layout
from paradin_petsc.preconditioners.structure import find_ordering
from paradin_petsc.preconditioners.verdict import overrule_false_convergence
from paradin_petsc.preconditioners.view import view_pc

FAMILY = "pc_paradin_"
PRODUCT_SHARE_OF_MEMORY = 0.4


class TimePC(Context):
    """A preconditioner for a block bidiagonal matrix. Subclasses say how the blocks are combined."""

    retire = ("PCSetType", b"none")
    title = ""

    def __init__(self) -> None:
        self.settings: dict[str, Any] = defaults(FAMILY)
        self.method: BlockSolver | Cycle | None = None
        self.failure = ""
        self.outside = 0
        self.ordering = ""
        self._source: Source | None = None
        self._extraction: Extraction | None = None
        self._reader = RowReader()
        self._stores = CoarseStores()
        self._block_solvers: list[BlockSolver] = []
        self._memory: float | None = None
        self._level_options: dict[str, str | None] = {}
        self._index_sets: list[PETSc.IS] = []
        self._transposed = False

    def build(self, pc: PETSc.PC, system: Bidiagonal) -> BlockSolver | Cycle:
        raise NotImplementedError

    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        before = dict(self.settings), self._level_options
        self.settings.update(read_options(pc, FAMILY))
        self._level_options = options_under(f"{prefix}paradin_fine_", f"{prefix}paradin_coarse_")
        self.outdated |= before != (self.settings, self._level_options)

    def setUp(self, pc: PETSc.PC) -> None:
        if self.outdated:
            self.reset(pc)
        self._drop_method()
        self._set_failure(pc, None)
        self.outdated = True  # PETSc does not repeat a set-up that raised
        try:
            with np.errstate(all="ignore"):
                self._set_up(pc)
        except Breakdown as breakdown:
            self._set_failure(pc, breakdown)
        self.outdated = False

    def _set_up(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        system = self._load(pc)
        self.faults = Faults(system.layout.ranks)
        # Newton repairs what loose level solves leave; a Krylov method that is not flexible does not.
        rtol = 1e-12 if self._source is None else 1e-5
        self._solvers = {
            grid: LevelSolvers(f"{prefix}paradin_{grid}_", self.faults, rtol) for grid in ("fine", "coarse")
        }
        self._limits = ProductLimits(self.settings["drop_tolerance"], self._product_bytes(system), prefix)
        if self._source is None:
            for solvers in self._solvers.values():
                solvers.probes = True
            self._require_finite(system, [b.csr.data for b in system.b], "the matrix")
        method = self.build(pc, system)
        for depth, solver in enumerate(self._block_solvers):
            self.faults.stage = depth  # a broken level breaks its coarse level too
            solver.set_up()
        self.faults.stage = 0
        self.faults.agree()
        self.method = method
        if isinstance(method, BlockSolver) and getattr(method.solver, "includes_momentum", False):
            self.outside = 0

    def _require_finite(self, system: Bidiagonal, values: Iterable[np.ndarray], name: str) -> None:
        for level, part in zip(system.layout.levels, values, strict=True):
            if not np.isfinite(part).all():
                with self.faults.at(system.label, level):
                    raise Breakdown(f"{name} has a NaN or an infinite entry")
        self.faults.agree()

    def _product_bytes(self, system: Bidiagonal) -> float:
        if self.settings["product_memory"]:
            return float(self.settings["product_memory"]) * 2**20
        forms = {self.form("fine"), self.form("coarse")}
        if "product" not in forms and ("auto" not in forms or system.layout.ranks.groups < 3):
            return 0
        if self._memory is None:
            self._memory = PRODUCT_SHARE_OF_MEMORY * available_bytes(system.layout.ranks.world)
        return self._memory

    def _load(self, pc: PETSc.PC) -> Bidiagonal:
        mat, prefix = pc.getOperators()[1], pc.getOptionsPrefix() or ""
        source: Source | None = mat.getAttr(SOURCE_ATTRIBUTE)
        space_ranks = self.settings["space_ranks"]
        if source is not None and space_ranks in (None, source.system.layout.ranks.space_ranks):
            self._source, self.outside, self.ordering = source, source.outside, "a window of the TS"
            return source.system
        self._source = None
        comm, (rows, columns) = mat.comm.tompi4py(), mat.getSize()
        if comm.size % (space_ranks or 1):
            raise ParadinError(
                f"-{prefix}pc_paradin_space_ranks {space_ranks} does not divide the {comm.size} ranks: "
                "choose a divisor"
            )
        if not has_entries(mat):
            raise ParadinError(
                f"a Mat of type {mat.getType()} has no entries to factor: "
                "give KSPSetOperators an assembled Pmat"
            )
        if rows != columns or rows == 0:
            raise ParadinError(f"the matrix is {rows} x {columns}, but it must be square and not empty")
        try:
            csr = self._reader(mat)
        except PETSc.Error as error:
            raise ParadinError(
                f"cannot read the entries of this Mat of type {mat.getType()} ({explain(error)}): "
                "give KSPSetOperators an assembled AIJ Pmat"
            ) from error
        self._row_norms = row_norms(csr)
        system = self._load_as_planned(pc, mat, csr)
        if system is None:
            self._plan(pc, mat, csr, source)
            assert self._extraction is not None
            system = self._extraction.load(csr)
        assert self._extraction is not None
        self.outside, self.ordering = self._extraction.outside, self._extraction.ordering.name
        return system

    def _load_as_planned(self, pc: PETSc.PC, mat: PETSc.Mat, csr: csr_matrix) -> Bidiagonal | None:
        """The system, if only the values changed."""
        if self._extraction is None:
            return None
        known = same_pattern(csr, self._extraction.pattern) and given_levels(pc, mat) == self._index_sets
        if not all(mat.comm.tompi4py().allgather(known)):
            return None
        outside = self._extraction.outside
        system = self._extraction.load(csr)
        # Stored zeros that have become entries can mean other levels.
        return system if outside or not self._extraction.outside else None

    def _plan(self, pc: PETSc.PC, mat: PETSc.Mat, csr: csr_matrix, source: Source | None) -> None:
        comm, prefix = mat.comm.tompi4py(), pc.getOptionsPrefix() or ""
        if self._extraction is None and source is None:
            for message in misspelt_options(prefix, (FAMILY,)):
                notice(comm, message)
        self._drop_matrices()
        self._index_sets = given_levels(pc, mat)
        if source is None:
            ordering = find_ordering(pc, mat, csr, self.settings["time_levels"])
        else:
            ordering = of_layout(source.system.layout)
        space_ranks = self.settings["space_ranks"] or 1
        if ordering.size < space_ranks:
            raise ParadinError(f"a level has {ordering.size} unknowns: lower -{prefix}pc_paradin_space_ranks")
        self._extraction = Extraction(mat, csr, ordering, RankGrid(comm, space_ranks))

    def form(self, grid: str) -> str:
        return str(self.settings[f"{grid}_form"] or self.settings["form"])

    def block_solver(self, system: Bidiagonal, blocks: int | None, exact: bool, grid: str) -> BlockSolver:
        event = f"{grid.capitalize()}Solve"
        solver = BlockSolver(system, blocks, exact, self.form(grid), self._solvers[grid], self._limits, event)
        self._block_solvers.append(solver)
        return solver

    def _set_failure(self, pc: PETSc.PC, breakdown: Breakdown | None) -> None:
        self.failure = str(breakdown or "")
        reason = 0 if breakdown is None else ZERO_PIVOT_REASON if "pivot" in self.failure else OTHER_REASON
        capi.call("PCSetFailedReason", pc, reason)
        # The TS retries with a shorter window, and reports only if that fails too.
        if breakdown is not None and self._source is None:
            notice(pc.comm.tompi4py(), f"PC {pc.getType()} failed at {breakdown}")

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        failed_before = bool(self.failure)
        pc.setUp()  # KSPSetUp leaves new values of the same Mat to the first application
        if self.outdated:
            self.setUp(pc)
        if self.method is not None:
            if failed_before:  # the KSP may have taken over that reason already
                self._set_failure(pc, None)
                ksp.setConvergedReason(0)
            self.expect_exact(ksp.getType() == "preonly" and self._is_outermost(ksp))

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        if self.method is not None and self._is_outermost(ksp):
            overrule_false_convergence(ksp, rhs, solution, self._row_norms, self._transposed)

    def _is_outermost(self, ksp: PETSc.KSP) -> bool:
        """Whether no other solver will check the result of `ksp`."""
        return self._source is None and ksp.getTabLevel() == 0

    def expect_exact(self, expected: bool) -> None:
        """Hear whether the result of one application goes to the user as the solution."""
        for solvers in self._solvers.values():
            solvers.must_converge = expected

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        if self.outdated:
            self.setUp(pc)
        if self.method is not None:
            self._transposed = transpose
            moves = self._extraction if self._source is None else None
            # A nested Vec has no array outside its buffer.
            with x.getBuffer(readonly=True) as values:
                rhs = np.array(values if moves is None else moves.to_levels(values))
            try:
                result = self._solve(self.method, rhs, transpose)
            except Breakdown as breakdown:
                self._set_failure(pc, breakdown)
            else:
                with y as values:
                    values[:] = result.ravel() if moves is None else moves.from_levels(result.ravel())
                return
        with y as values:
            values[:] = math.inf

    def _solve(self, method: BlockSolver | Cycle, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        system = grids_of(method)[0].system
        rhs = rhs.reshape(system.layout.shape)
        try:
            with np.errstate(all="ignore"):
                result = method.solve(rhs, transpose)
            self.faults.agree()
        except Breakdown:
            self._require_finite(system, rhs, "the right-hand side")
            raise
        return result

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(pc, x, y, True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == "ascii":
            view_pc(viewer, self.title, self.method, self.ordering, self.outside, self.failure)

    def _drop_method(self) -> None:
        for solver in self._block_solvers:
            solver.destroy()
        self.method, self._block_solvers = None, []

    def _drop_matrices(self) -> None:
        self._stores.destroy()
        if self._extraction is not None:
            self._extraction.destroy()
        self._extraction = self._source = None

    def reset(self, pc: PETSc.Object) -> None:
        self._drop_method()
        self._drop_matrices()
        self._index_sets = []
