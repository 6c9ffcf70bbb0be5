"""The alpha-circulant solver: with the levels' mean blocks, an FFT in time leaves independent systems."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.averaging import Average, Bands
from paradin_petsc.blocks.fourier import TimeTransform
from paradin_petsc.blocks.in_lanes import solve_in_lanes
from paradin_petsc.blocks.level import LevelMatrix, LevelStore
from paradin_petsc.blocks.level_solver import LevelSolvers, parallel_lu, use_lu, use_python_pc
from paradin_petsc.blocks.patterns import on_one_pattern
from paradin_petsc.blocks.pivoting import ComplexLU, ZeroPivot
from paradin_petsc.blocks.rows import with_values
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.parallel.events import logged

LABEL = "Fourier mode"
ROUND_OFF = (
    1e-13  # of a matrix: a smaller change is none, and a matrix this near to a singular one is singular
)
STALE_SHARE = 0.25  # of the levels' distance from their mean: a mean that has moved less serves as well


def real_form(csr: csr_matrix) -> csr_matrix:
    """It acts on real and imaginary parts in turn, as NumPy stores them."""
    from scipy.sparse import bsr_matrix

    csr.sort_indices()
    real, imaginary = csr.data.real, csr.data.imag
    blocks = np.stack([real, -imaginary, imaginary, real], axis=1).reshape(-1, 2, 2)
    return bsr_matrix((blocks, csr.indices, csr.indptr), (2 * csr.shape[0], 2 * csr.shape[1])).tocsr()


def _use_complex_lu(ksp: PETSc.KSP) -> None:
    if ksp.comm.size > 1 and parallel_lu():
        use_lu(ksp)
    else:
        use_python_pc(ksp, ComplexLU())


class Modes:
    """The shifted systems of this time group, with their factors. They outlive a set-up.

    `matrices` are complex, for the kernel. One that a KSP has to solve also has a form in real numbers.
    """

    def __init__(self, system: Bidiagonal, tie: float) -> None:
        self.transform = TimeTransform(system.layout, tie)
        self.bands: Bands = {}
        self.matrices: list[LevelMatrix] = []
        self.factored = False
        self._real: dict[LevelMatrix, LevelMatrix] = {}
        self._store = LevelStore(system.layout.ranks.space, system.layout.rows.start, False)

    def load(self, bands: Bands) -> None:
        pattern, values = on_one_pattern(list(bands.values()))
        shifts = self.transform.shifts[self.transform.modes.levels]
        weights = shifts[:, None] ** np.array(list(bands))
        self.bands, self.factored = bands, False
        self.matrices = self._store.load(with_values(pattern, row @ values) for row in weights)
        for matrix in self.matrices:
            matrix.make_sparse()

    def in_real_numbers(self, matrix: LevelMatrix) -> LevelMatrix:
        if matrix in self._real:
            self._real[matrix].update(real_form(matrix.csr))
        else:
            self._real[matrix] = LevelMatrix(matrix.comm, 2 * matrix.first_row, real_form(matrix.csr))
        return self._real[matrix]

    def solver_of(self, matrix: LevelMatrix) -> LevelMatrix:
        return matrix if matrix.factors else self._real.get(matrix, matrix)

    def solve(self, solvers: LevelSolvers, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        """A row for each mode. The transpose of a real form is the conjugate transpose."""
        numbers = self.transform.modes.levels
        x = (
            solve_in_lanes(self.matrices, rhs.conj(), True).conj()
            if transpose
            else solve_in_lanes(self.matrices, rhs, False)
        )
        for i in np.flatnonzero(~np.isfinite(x.sum(axis=1))):
            matrix = self.solver_of(self.matrices[i])
            x[i] = solvers.solve(matrix, rhs[i].view(matrix.csr.dtype), transpose, LABEL, numbers[i]).view(
                complex
            )
        return x

    def destroy(self) -> None:
        self._store.destroy()
        for matrix in self._real.values():
            matrix.destroy()


class CirculantSolver:
    """Collective. It takes over `kept`, the modes of the set-up before, and reuses them if they fit."""

    form = "circulant"

    def __init__(
        self,
        system: Bidiagonal,
        further: Sequence[Bands],
        alpha: float,
        solvers: dict[str, LevelSolvers],
        kept: Modes | None,
    ) -> None:
        layout = system.layout
        self.system, self.bounds = system, np.array([0, layout.count])
        self._solvers, self._first_solver = solvers["mode"], solvers["fine"]
        with logged("Assembly"):
            self.average = average = Average(system, further)
            self.periodic = abs(average.corner) > alpha
            # A negative tie leaves no real mode, so that two levels a group make one mode a group.
            tie = round(average.corner, 12) if self.periodic else -alpha
            if kept and (kept.transform.levels is not layout or kept.transform.tie * tie < 0):
                kept.destroy()
                kept = None
            elif kept and kept.transform.tie != tie:  # the same modes, whose solvers can be recycled
                kept.transform, kept.bands = TimeTransform(layout, tie), {}
            self.modes = kept or Modes(system, tie)
            noise = ROUND_OFF * average.size
            self.kept = average.distance_from(self.modes.bands) <= STALE_SHARE * average.spread + noise
            if not self.kept:
                self.modes.load(average.bands)
        self.first_apart = not self.periodic and average.first_distance > 4 * average.spread + noise
        self._mean: LevelMatrix | None = None
        if self.first_apart and 0 in layout.levels:
            self._mean = LevelMatrix(
                layout.ranks.space, layout.rows.start, self.modes.bands[0].sorted_indices()
            )

    @property
    def variation(self) -> str:
        return f"the levels differ from their mean by {self.average.spread / (self.average.size or 1):.1%}"

    def set_up(self) -> None:
        """Failures go to the solvers' `faults`."""
        if self._mean:
            self._first_solver.factor(self.system.a[0], self.system.label, 0)
        if not self.modes.factored:
            with logged("Factor"):
                self._factor_modes()

    def _factor_modes(self) -> None:
        solvers, modes = self._solvers, self.modes
        numbers, lanes = modes.transform.modes.levels, solvers.kernel.width // 2 if solvers.kernel else 1
        for start in range(0, len(numbers), lanes):
            solvers.use_kernel(modes.matrices[start : start + lanes], LABEL, numbers[start], together=True)
        for k, matrix in zip(numbers, modes.matrices, strict=True):
            if not matrix.factors:
                real = modes.in_real_numbers(matrix)
                if real.ksp is None:
                    real.make_sparse()
                    real.mat.setBlockSize(2)
                solvers.factor(real, LABEL, k, _use_complex_lu)
        modes.factored = not solvers.faults.in_group()
        if modes.factored and solvers.chosen_pc in (None, "lu"):
            for k in np.array(numbers)[self._singular()]:
                modes.factored = False
                with solvers.faults.at(LABEL, k):
                    raise ZeroPivot("its matrix is singular")

    def _singular(self) -> np.ndarray:
        """A power iteration with the inverses and the sizes of the terms. It is the same in any units."""
        layout, count = self.system.layout, len(self.modes.matrices)
        sizes = sum(abs(band) for band in self.modes.bands.values())
        random = np.random.default_rng(layout.rows.start)
        x, suspect = np.ones((count, layout.level_size)), np.ones(count, bool)
        for _ in range(2):
            if suspect.any():
                rhs = np.array([sizes @ row for row in x], complex)
                rhs *= random.random(2 * len(layout.rows)).view(complex)
                before, solutions = x.max(axis=1), np.abs(self.modes.solve(self._solvers, rhs, False))
                x = np.array([layout.whole_level(row) for row in solutions])
                suspect &= ~(x.max(axis=1) * ROUND_OFF < before)
        return suspect

    def _as_mean_level(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        """Scale the rows. A first level that is unlike the others gets the right side that the mean needs."""
        result = values * self.average.scales
        if self._mean:
            first = self._mean.times(values[0], True) if transpose else values[0]
            first = self._first_solver.solve(self.system.a[0], first, transpose, self.system.label, 0)
            result[0] = first if transpose else self._mean.times(first)
        return result

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        transform = self.modes.transform
        with logged("FineSolve"):
            modes = transform.forward(rhs if transpose else self._as_mean_level(rhs, False), transpose)
            x = transform.backward(self.modes.solve(self._solvers, modes, transpose), transpose)
            return self._as_mean_level(x, True) if transpose else x

    def destroy(self) -> None:
        if self._mean:
            self._mean.destroy()
