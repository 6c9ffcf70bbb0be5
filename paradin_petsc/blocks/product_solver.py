"""The product form of ParaDIn (arXiv:2506.10820): each level solves its own system, and none waits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.level_solver import Configure, LevelSolvers, use_lu, use_python_pc
from paradin_petsc.blocks.partial_products import BlockProducts
from paradin_petsc.blocks.pivoting import BandedLU, bandwidth
from paradin_petsc.blocks.rows import scaled_rows, with_values
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.errors import ParadinError
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Breakdown

TARGET_ERROR = 1e-14  # backward error at which refinement stops
ACCEPTED_ERROR = 1e-12
MOST_GROWTH = 1e8  # of the solution over the right-hand side
NEGLIGIBLE = 1e-40  # of the largest unknown: a tail of the solution, as no choice of units is so far apart
MOST_REFINEMENTS = 30
KRYLOV_DIGITS = 3.0  # a product with log10(condition) below this is solved quickly without factors
BAND_FILL = 0.02  # band LU beats sparse LU once this share of the band is filled


class ProductFailure(ParadinError):
    """The product form cannot solve this system; the factored form can."""


@dataclass
class ProductLimits:
    drop_tolerance: float
    free_bytes: float  # what is left of this rank's budget; shared by the fine and the coarse solver
    prefix: str  # of the PC's options

    @property
    def form_option(self) -> str:
        return f"-{self.prefix}pc_paradin_form"

    @property
    def advice(self) -> str:
        return f"use {self.form_option} factored, or raise -{self.prefix}pc_paradin_blocks"


def _use_band_lu(ksp: PETSc.KSP) -> None:
    use_python_pc(ksp, BandedLU())


def _use_krylov(ksp: PETSc.KSP) -> None:
    ksp.setType("bcgs")
    ksp.pc.setType("jacobi")
    ksp.setTolerances(rtol=1e-15, max_it=500)


class ProductSolver:
    """Solves each block of `bounds` by itself or, if `chained`, the whole system block after block.

    Every solution is checked against A_n and B_n, and refined, because products lose digits.
    `digits` estimates the log10 of the condition number of each A_n.
    """

    def __init__(
        self,
        system: Bidiagonal,
        bounds: np.ndarray,
        solvers: LevelSolvers,
        limits: ProductLimits,
        digits: np.ndarray,
        chained: bool,
    ) -> None:
        self.system, self.solvers, self._limits, self._chained = system, solvers, limits, chained
        layout = system.layout
        self._longest = int(np.diff(bounds).max())
        self._coupled = ~system.block_starts(bounds[:1] if chained else bounds)
        self._scales = np.reshape(system.row_scales, layout.shape)
        for i, level in enumerate(layout.levels):
            if level:
                self._scales[i] = system.b[i].diagonal
        self._owned: dict[int, LevelMatrix] = {}
        # Even blocks, then odd ones: a rank that serves two blocks must not chain them all together.
        segments = sorted(layout.segments(bounds), key=lambda segment: segment.block % 2)
        self._blocks = [BlockProducts(layout, segment) for segment in segments]
        try:
            with logged("Products"), np.errstate(all="ignore"):
                for block in self._blocks:
                    self._form(block)
            solvers.faults.agree()
            with logged("Factor"):
                self._factor(digits)
            solvers.faults.agree()
        except ParadinError as error:
            self.destroy()
            if isinstance(error, Breakdown):
                raise self._inaccurate(str(error)) from None
            raise

    @property
    def matrices(self) -> list[LevelMatrix]:
        return [self._owned[level] for level in self.system.layout.levels]

    def _too_large(self) -> ProductFailure:
        return ProductFailure(
            f"products of up to {self._longest} levels will not fit in memory: "
            f"raise -{self._limits.prefix}pc_paradin_product_memory or "
            f"-{self._limits.prefix}pc_paradin_drop_tolerance, or {self._limits.advice}"
        )

    def _inaccurate(self, symptom: str) -> ProductFailure:
        return ProductFailure(
            f"the product form has lost its accuracy on products of up to {self._longest} levels "
            f"({symptom}): {self._limits.advice}"
        )

    def _form(self, block: BlockProducts) -> None:
        layout, limits, mine = self.system.layout, self._limits, block.segment.levels
        first = layout.levels.start
        factors = {n: scaled_rows(self.system.a[n - first].csr, 1 / self._scales[n - first]) for n in mine}
        for level, product, kept in block.form(factors, limits.drop_tolerance):
            size = kept
            if level in mine:
                self._owned[level] = LevelMatrix(layout.ranks.space, layout.rows.start, product)
                size += 12 * len(product.indices)
            limits.free_bytes -= size
            # Products only grow along a block, so this is the least that is still to come.
            to_come = kept * (block.segment.whole.stop - level - 1)
            flags = np.array([to_come > limits.free_bytes, not np.isfinite(product.data).all()], np.intc)
            block.comm.Allreduce(MPI.IN_PLACE, flags, MPI.MAX)
            too_large, overflows = flags
            if too_large or overflows:
                with self.solvers.faults.at(""):
                    raise self._inaccurate("they overflow") if overflows else self._too_large()
                return

    def _direct_solver(self, product: LevelMatrix) -> tuple[Configure, float]:
        """The quickest LU for this product, and the bytes that it takes on a rank."""
        size, ranks = self.system.layout.level_size, product.comm.size
        band = 3 * product.comm.allreduce(bandwidth(product.csr, product.first_row), MPI.MAX) + 1
        if ranks == 1 and (product.is_dense or band > 2 * size):
            product.is_dense = product.is_dense or product.entries > BAND_FILL * size * size
        if product.is_dense:
            return use_lu, 16.0 * size * size
        if ranks == 1 and product.entries > BAND_FILL * size * band:
            return _use_band_lu, 8.0 * size * band
        return use_lu, 12.0 * min(20 * product.entries, size * min(band, size)) / ranks

    def _factor(self, digits: np.ndarray) -> None:
        limits, plans = self._limits, []
        for segment in (block.segment for block in self._blocks):
            for level in segment.levels:
                mild = digits[segment.whole.start : level + 1].sum() < KRYLOV_DIGITS
                plans.append((mild, *self._direct_solver(self._owned[level]), level))
        # Memory goes first to the products that cannot do without factors, then to the smallest.
        # Those that can do without leave half of it to the coarse grid, whose products are stiffer.
        reserve = limits.free_bytes / 2
        for mild, configure, size, level in sorted(plans, key=lambda plan: (plan[0], plan[2], plan[3])):
            product = self._owned[level]
            if self.solvers.chosen_pc is None:
                if product.comm.allreduce(size <= limits.free_bytes - mild * reserve, MPI.LAND):
                    limits.free_bytes -= size
                elif mild:
                    configure = _use_krylov
                else:
                    with self.solvers.faults.at(""):
                        raise self._too_large()
                    return
            self.solvers.factor(product, self.system.label, level, configure)

    def _solve_block(self, block: BlockProducts, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        first, levels = self.system.layout.levels.start, block.segment.levels
        scales = self._scales[levels.start - first : levels.stop - first]
        decoupled = rhs if transpose else block.right_hand_sides(rhs / scales, False)
        x = np.empty_like(rhs)
        for i, level in enumerate(levels):
            x[i] = self.solvers.solve(self._owned[level], decoupled[i], transpose, self.system.label, level)
        return block.right_hand_sides(x, True) / scales if transpose else x

    def _solve_once(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        layout, b = self.system.layout, self.system.b
        x, sends = np.empty_like(rhs), []
        blocks = self._blocks
        if self._chained:
            blocks = sorted(blocks, key=lambda block: block.segment.block, reverse=transpose)
        for block in blocks:
            segment = block.segment
            low, high = (n - layout.levels.start for n in (segment.levels.start, segment.levels.stop))
            follows = self._chained and segment.opens and segment.levels.start > 0
            precedes = self._chained and segment.closes and segment.levels.stop < layout.count
            r = rhs[low:high].copy()
            if follows and not transpose:
                r[0] += b[low].times(layout.receive(segment.levels.start - 1))
            if precedes and transpose:
                r[-1] += layout.receive(segment.levels.stop)
            x[low:high] = self._solve_block(block, r, transpose)
            if precedes and not transpose:
                sends.append(layout.send(x[high - 1], segment.levels.stop))
            if follows and transpose:
                sends.append(layout.send(b[low].times(x[low], True), segment.levels.start - 1))
        MPI.Request.Waitall(sends)
        return x

    def _residual(self, rhs: np.ndarray, x: np.ndarray, transpose: bool) -> tuple[np.ndarray, float, float]:
        """The residual, its size relative to the terms that make it up, and the digits that rows miss.

        The size alone would overlook a field with small units, so then each row answers to its own terms.
        """
        system = self.system
        coupling = system.coupling(x, self._coupled, transpose)
        residual = rhs + coupling
        for i, a in enumerate(system.a):
            residual[i] -= a.times(x[i], transpose)
        norms = np.reshape([a.row_norms for a in system.a], x.shape)
        # Rows are compared on one scale; the transposed system has that scale on its unknowns.
        terms = (residual, rhs, x * norms) if transpose else (residual / norms, rhs / norms, x)
        sizes = np.nan_to_num([np.abs(term).max(initial=0) for term in terms], nan=np.inf, posinf=np.inf)
        system.layout.ranks.world.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        if not np.isfinite(sizes[1]):
            self.solvers.faults.agree()
        # The huge solution of a singular level must not excuse its residual.
        scale = sizes[1] + min(sizes[2], MOST_GROWTH * sizes[1])
        error = float(sizes[0] / scale) if sizes[0] else 0.0
        if not 0 < error <= ACCEPTED_ERROR:
            return residual, error, np.inf if error else 0.0
        own = np.abs(rhs) + np.abs(coupling) + NEGLIGIBLE * scale * (1 if transpose else norms)
        for i, a in enumerate(system.a):
            own[i] += self._absolute_product(a, x[i], transpose)
        missing = np.log10(np.fmax(1, np.abs(residual) / (ACCEPTED_ERROR * own))).sum()
        return residual, error, system.layout.ranks.world.allreduce(missing)

    def _absolute_product(self, a: LevelMatrix, x: np.ndarray, transpose: bool) -> np.ndarray:
        layout, sizes = self.system.layout, with_values(a.csr, np.abs(a.csr.data))
        if transpose:
            return np.asarray(a.comm.allreduce(np.abs(x) @ sizes)[layout.rows])
        return np.asarray(sizes @ layout.whole_level(np.abs(x)))

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        x, residual, error, missing = np.zeros_like(rhs), rhs, np.inf, np.inf
        with np.errstate(all="ignore"):
            for _ in range(MOST_REFINEMENTS):
                x += self._solve_once(residual, transpose)
                error_before, missing_before = error, missing
                residual, error, missing = self._residual(rhs, x, transpose)
                if not (TARGET_ERROR < error < error_before / 2 or 0 < missing < missing_before):
                    break
        if missing:
            try:
                self.solvers.faults.agree()
            except Breakdown as breakdown:
                raise self._inaccurate(str(breakdown)) from None
            raise self._inaccurate(
                f"relative residual {error:.0e}" if missing == np.inf else "in unknowns with small values"
            )
        return x

    def destroy(self) -> None:
        for product in self._owned.values():
            product.destroy()
        for block in self._blocks:
            block.destroy()
        self._owned, self._blocks = {}, []
