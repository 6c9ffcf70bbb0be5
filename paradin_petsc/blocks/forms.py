"""A block solve in one of its two forms: factored, or by the products of ParaDIn (arXiv:2506.10820)."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from paradin_petsc.blocks import conditioning
from paradin_petsc.blocks.factored import FactoredSolver
from paradin_petsc.blocks.level import LevelStore
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.blocks.product_solver import ProductFailure, ProductLimits, ProductSolver
from paradin_petsc.blocks.streaming import StreamingSolver, may_stream
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.errors import ParadinError
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.layout import even_bounds


class BlockSolver:
    """Solves the blocks of a system each by itself or, if `exact`, the whole system.

    `blocks` may be None for an exact solve: the blocks then only keep products short.
    """

    def __init__(
        self,
        system: Bidiagonal,
        blocks: int | None,
        exact: bool,
        form: str,
        solvers: LevelSolvers,
        limits: ProductLimits,
        event: str,
    ) -> None:
        self.system, self.solvers, self._exact, self._event = system, solvers, exact, event
        self.form, self.reason = ("factored", "the default") if form == "auto" else (form, "as asked")
        self.bounds, self._limits = even_bounds(system.layout.count, blocks or 1), limits
        self.solver: FactoredSolver | ProductSolver | StreamingSolver
        self.round_stores: list[LevelStore] = []  # given these, an exact solve may stream
        if form == "product":
            self._estimate = estimate = conditioning.estimate(system)
            if not estimate.invertible_diagonal_b:
                raise ParadinError(
                    f"products need an invertible diagonal B_n, and the {system.label}s have another "
                    f"(a mass matrix, Dirichlet or algebraic rows): use {limits.form_option} factored"
                )
            self.bounds = even_bounds(system.layout.count, blocks or estimate.safe_blocks())
            length, digits = np.diff(self.bounds).max(), estimate.worst_block(self.bounds)
            self.reason += f"; products of {length} levels lose up to {digits:.1f} digits"

    def set_up(self) -> None:
        """Factor the levels. It is a step apart, so that nothing global comes between the time grids' LUs."""
        system, bounds, solvers = self.system, self.bounds, self.solvers
        if self.form == "factored" and self.round_stores and may_stream(system, solvers):
            self.solver = StreamingSolver(system, solvers, self.round_stores)
            self.reason += "; factors are kept once a second solve or a Krylov method needs them"
            return
        if self.form == "factored":
            self.solver = FactoredSolver(system, bounds[[0, -1]] if self._exact else bounds, solvers)
            return
        with self._blaming_singular_levels():
            digits = self._estimate.digits
            self.solver = ProductSolver(system, bounds, solvers, self._limits, digits, self._exact)

    @contextmanager
    def _blaming_singular_levels(self) -> Iterator[None]:
        """A singular level breaks products too, and is the better thing to report."""
        try:
            yield
        except ProductFailure:
            FactoredSolver(self.system, self.bounds, self.solvers)
            self.solvers.faults.agree()
            raise

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        with logged(self._event), self._blaming_singular_levels():
            return self.solver.solve(rhs, transpose)

    def destroy(self) -> None:
        if hasattr(self, "solver"):
            self.solver.destroy()
