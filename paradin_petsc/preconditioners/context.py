"""What the PC types share: PETSc's callbacks, and failing on all ranks at once."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from importlib import import_module

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.circulant import CirculantSolver
from paradin_petsc.blocks.coarsening import CoarseStores
from paradin_petsc.blocks.forms import BlockSolver
from paradin_petsc.blocks.level_solver import LevelSolvers, refuse_unsafe
from paradin_petsc.blocks.pivoting import ZeroPivot
from paradin_petsc.blocks.product_solver import ProductLimits
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.lanes.build import kernel
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import Context
from paradin_petsc.parallel.faults import OTHER_REASON, ZERO_PIVOT_REASON, Breakdown, Faults, notice
from paradin_petsc.parallel.memory import available_bytes
from paradin_petsc.parallel.options import defaults, options_under, read_options
from paradin_petsc.preconditioners.cycles import Method, grids_of
from paradin_petsc.preconditioners.extraction import SOURCE_ATTRIBUTE, Source
from paradin_petsc.preconditioners.matrix import ForeignMatrix
from paradin_petsc.preconditioners.ordering import WINDOW
from paradin_petsc.preconditioners.settings import FAMILY, PCOptions
from paradin_petsc.preconditioners.verdict import overrule_false_convergence
from paradin_petsc.preconditioners.view import view_pc

PRODUCT_SHARE_OF_MEMORY = 0.4
SOLVERS = ("fine", "coarse", "mode")  # each has the prefix paradin_<name>_


def _require_finite(faults: Faults, system: Bidiagonal, values: Iterable[np.ndarray], name: str) -> None:
    for level, part in zip(system.layout.levels, values, strict=True):
        if not np.isfinite(part).all():
            with faults.at(system.label, level):
                raise Breakdown(f"{name} has a NaN or an infinite entry")
    faults.agree()


class TimeGrids:
    """Makes the block solvers of one set-up, finest first, and holds what they share."""

    def __init__(
        self, settings: PCOptions, limits: ProductLimits, faults: Faults, under_newton: bool
    ) -> None:
        self.faults, self._settings, self._limits = faults, settings, limits
        self.block_solvers: list[BlockSolver | CirculantSolver] = []
        # Newton repairs what loose level solves leave; a Krylov method that is not flexible does not.
        rtol = 1e-5 if under_newton else 1e-12
        self.level_solvers = {
            grid: LevelSolvers(f"{limits.prefix}paradin_{grid}_", faults, rtol) for grid in SOLVERS
        }
        for solvers in self.level_solvers.values():
            solvers.probes = not under_newton
            refuse_unsafe(solvers.prefix, faults.ranks.space_ranks)

    def add(self, system: Bidiagonal, blocks: int | None, exact: bool, grid: str) -> BlockSolver:
        form, event = self._settings.form_on(grid), f"{grid.capitalize()}Solve"
        solver = BlockSolver(system, blocks, exact, form, self.level_solvers[grid], self._limits, event)
        self.block_solvers.append(solver)
        return solver

    def set_up(self) -> None:
        for depth, solver in enumerate(self.block_solvers):
            self.faults.stage = depth  # a broken level breaks its coarse level too
            solver.set_up()
        self.faults.stage = 0
        self.faults.agree()


class TimePC(Context):
    """A preconditioner for a block bidiagonal matrix. Subclasses say how the blocks are combined.

    The levels come from `_source` if a TS has them in place, and from `_matrix` otherwise.
    """

    retire = ("PCSetType", b"none")
    title = ""
    exact = False  # whether one application solves the system

    def __init__(self) -> None:
        import_module("scipy.sparse")  # on all ranks at once, and not in the middle of a solve
        kernel()
        self.settings = PCOptions(**defaults(FAMILY))
        self.method: Method | None = None
        self.failure = ""
        self.outside = 0
        self._source: Source | None = None
        self._matrix: ForeignMatrix | None = None
        self._grids: TimeGrids | None = None
        self._stores = CoarseStores()
        self._memory: float | None = None
        self._level_options: dict[str, str | None] = {}
        self._transposed = False

    def build(self, pc: PETSc.PC, system: Bidiagonal, grids: TimeGrids) -> Method:
        raise NotImplementedError

    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        before = self.settings, self._level_options
        self.settings = replace(self.settings, **read_options(pc, FAMILY))
        self._level_options = options_under(*(f"{prefix}paradin_{name}_" for name in SOLVERS))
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
        system, prefix = self._load(pc), pc.getOptionsPrefix() or ""
        limits = ProductLimits(self.settings.drop_tolerance, self._product_bytes(system), prefix)
        self._grids = grids = TimeGrids(self.settings, limits, Faults(system.layout.ranks), not self._matrix)
        if self._matrix:
            _require_finite(grids.faults, system, [b.csr.data for b in system.b], "the matrix")
        method = self.build(pc, system, grids)
        grids.set_up()
        self.method = method
        if isinstance(method, BlockSolver) and getattr(method.solver, "includes_memory", False):
            self.outside = 0

    def _load(self, pc: PETSc.PC) -> Bidiagonal:
        source: Source | None = pc.getOperators()[1].getAttr(SOURCE_ATTRIBUTE)
        if source and self.settings.space_ranks in (None, source.system.layout.ranks.space_ranks):
            if self._matrix:
                self.reset(pc)
            self._source, self.outside = source, source.outside
            return source.system
        if not self._matrix:
            self.reset(pc)
            self._matrix = ForeignMatrix(pc, self.settings)
        system = self._matrix.load(pc, source)
        self.outside = self._matrix.extraction.outside
        return system

    def _product_bytes(self, system: Bidiagonal) -> float:
        if self.settings.product_memory:
            return self.settings.product_memory * 2**20
        if "product" not in map(self.settings.form_on, ("fine", "coarse")):
            return 0
        if self._memory is None:
            self._memory = PRODUCT_SHARE_OF_MEMORY * available_bytes(system.layout.ranks.world)
        return self._memory

    def _set_failure(self, pc: PETSc.PC, breakdown: Breakdown | None) -> None:
        self.failure = str(breakdown or "")
        reason = ZERO_PIVOT_REASON if isinstance(breakdown, ZeroPivot) else OTHER_REASON
        capi.call("PCSetFailedReason", pc, reason if breakdown else 0)
        # The TS retries with a shorter window, and reports only if that fails too.
        if breakdown and self._matrix:
            notice(self._matrix.ranks.world, f"PC {pc.getType()} failed at {breakdown}")

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        refuse_unsafe(ksp.getOptionsPrefix() or "", ksp.comm.size, ksp)
        failed_before = bool(self.failure)
        pc.setUp()  # KSPSetUp leaves new values of the same Mat to the first application
        if self.outdated:
            self.setUp(pc)
        if self.method and self._grids:
            if failed_before:  # the KSP may have taken over that reason already
                self._set_failure(pc, None)
                ksp.setConvergedReason(0)
            for solvers in self._grids.level_solvers.values():
                solvers.must_converge = self._is_the_solver(ksp)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        if self.method and self._matrix and ksp.getTabLevel() == 0:
            promised = self.exact and self._is_the_solver(ksp)
            overrule_false_convergence(ksp, rhs, solution, self._matrix, self._transposed, promised)

    def _is_the_solver(self, ksp: PETSc.KSP) -> bool:
        """Whether one application goes to the user as the solution, with no other solver to check it."""
        return bool(self._matrix) and ksp.getTabLevel() == 0 and ksp.getType() == "preonly"

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        if self.outdated:
            self.setUp(pc)
        result: np.ndarray | float = math.inf
        if self.method and self._grids:
            self._transposed = transpose
            moves = self._matrix.extraction if self._matrix else None
            try:
                with x.getBuffer(readonly=True) as values:  # a nested Vec has no array outside its buffer
                    rhs = moves.to_levels(values) if moves else values
                    solved = self._solve(self.method, self._grids.faults, rhs, transpose).ravel()
                result = moves.from_levels(solved) if moves else solved
            except Breakdown as breakdown:
                self._set_failure(pc, breakdown)
        with y as values:
            values[:] = result

    def _solve(self, method: Method, faults: Faults, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        system = grids_of(method)[0].system
        rhs = rhs.reshape(system.layout.shape)
        try:
            with np.errstate(all="ignore"):
                result = method.solve(rhs, transpose)
            faults.agree()
        except Breakdown:
            _require_finite(faults, system, rhs, "the right-hand side")
            raise
        return result

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(pc, x, y, True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == "ascii":
            ordering = self._matrix.extraction.ordering.name if self._matrix and self.method else WINDOW
            view_pc(viewer, self.title, self.method, ordering, self.outside, self.failure)

    def _drop_method(self) -> None:
        for solver in self._grids.block_solvers if self._grids else ():
            solver.destroy()
        self.method = self._grids = None

    def reset(self, pc: PETSc.Object) -> None:
        self._drop_method()
        self._stores.destroy()
        if self._matrix:
            self._matrix.destroy()
        self._matrix = self._source = None
