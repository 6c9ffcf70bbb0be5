"""Chooses the form of a block solve by conditioning and cost, and says why."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks import conditioning, costs
from paradin_petsc.blocks.factored import FactoredSolver
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.blocks.product_solver import ProductFailure, ProductLimits, ProductSolver
from paradin_petsc.blocks.rows import DENSE_SHARE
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
        self._forced, self._limits = form != "auto", limits
        self.bounds = even_bounds(system.layout.count, blocks or 1)
        self.reason = "as asked"
        self._solver: FactoredSolver | ProductSolver | None = None
        self._product_bounds, self._digits = self.bounds, np.empty(0)
        self._solves, self._switch_after = 0, math.inf
        if form != "factored":
            self._consider_products(blocks is None)

    def set_up(self) -> None:
        """Apart from the choice of form, so that nothing global comes between the LUs of the time grids."""
        if self._switch_after == 0:
            self._use_products()
        else:
            self._use_factored()

    @property
    def solver(self) -> FactoredSolver | ProductSolver:
        assert self._solver is not None
        return self._solver

    @property
    def form(self) -> str:
        return "product" if isinstance(self.solver, ProductSolver) else "factored"

    def _consider_products(self, choose_blocks: bool) -> None:
        """Decide after how many solves products take over, if ever."""
        system, layout = self.system, self.system.layout
        if not self._forced:
            if layout.ranks.groups < 3:
                self.reason = "products pay only on three or more time groups"
                return
            entries = layout.ranks.world.allreduce(max((a.entries for a in system.a), default=0), MPI.MAX)
            if entries <= DENSE_SHARE * layout.level_size**2:
                self.reason = "the levels are sparse, and their products would fill in"
                return
        estimate = conditioning.estimate(system)
        if not estimate.invertible_diagonal_b:
            self.reason = "products need an invertible diagonal B_n"
            if self._forced:
                raise ParadinError(
                    f"{self.reason}, and the {system.label}s have another (a mass matrix, Dirichlet or "
                    f"algebraic rows): use {self._limits.form_option} factored"
                )
            return
        bounds = even_bounds(layout.count, estimate.safe_blocks()) if choose_blocks else self.bounds
        digits, length = estimate.worst_block(bounds), int(np.diff(bounds).max())
        losses = f"products of {length} levels lose up to {digits:.1f} digits"
        self._product_bounds, self._digits = bounds, estimate.digits
        if self._forced:
            self.reason, self._switch_after = f"as asked; {losses}", 0
        elif digits > conditioning.SAFE_DIGITS:
            self.reason = losses
        else:
            # Nobody knows how many solves will come. Switching once as many have come as products
            # need to pay off costs at most twice what the better choice would have.
            groups = math.ceil(length / layout.most_levels)
            self._switch_after = solves = costs.solves_to_repay_products(layout.level_size, length, groups)
            gain = f"pay off after {solves:.0f} solves" if solves < math.inf else "would solve no faster"
            self.reason = f"{losses}, and {gain}"

    def _use_products(self) -> None:
        bounds, digits = self._product_bounds, self._digits
        self._switch_after = math.inf
        try:
            self._solver = ProductSolver(self.system, bounds, self.solvers, self._limits, digits, self._exact)
            self.bounds = bounds
        except ProductFailure as failure:
            self._fall_back(failure)

    def _use_factored(self) -> None:
        bounds = self.bounds[[0, -1]] if self._exact else self.bounds
        self._solver = FactoredSolver(self.system, bounds, self.solvers)

    def _fall_back(self, failure: ProductFailure) -> None:
        if self._forced:
            # A singular level breaks products too, and is the better thing to report.
            FactoredSolver(self.system, self.bounds, self.solvers)
            self.solvers.faults.agree()
            raise failure
        self.reason = failure.cause
        self._use_factored()

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self._solves >= self._switch_after:
            self._use_products()
        self._solves += 1
        with logged(self._event):
            try:
                return self.solver.solve(rhs, transpose)
            except ProductFailure as failure:
                products = self.solver
                self._fall_back(failure)
                products.destroy()
                return self.solver.solve(rhs, transpose)

    def destroy(self) -> None:
        if self._solver:
            self._solver.destroy()
