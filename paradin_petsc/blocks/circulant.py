"""The alpha-circulant solver: with the levels' mean blocks, an FFT in time leaves independent systems."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.averaging import Average, Bands
from paradin_petsc.blocks.fourier import TimeTransform
from paradin_petsc.blocks.level import LevelMatrix, LevelStore
from paradin_petsc.blocks.level_solver import LevelSolvers, parallel_lu, use_lu, use_python_pc
from paradin_petsc.blocks.pivoting import ComplexLU, ZeroPivot
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Breakdown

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
    """The shifted systems of this time group, with their factors. They outlive a set-up."""

    def __init__(self, system: Bidiagonal, tie: float) -> None:
        self.transform = TimeTransform(system.layout, tie)
        self.bands: Bands = {}
        self.matrices: list[LevelMatrix] = []
        self._store = LevelStore(system.layout.ranks.space, 2 * system.layout.rows.start, False)

    def load(self, bands: Bands) -> None:
        def shifted(shift: complex) -> csr_matrix:
            terms = [shift**lag * band for lag, band in bands.items()]
            return real_form(sum(terms[1:], terms[0]))

        self.bands = bands
        self.matrices = self._store.load(
            shifted(self.transform.shifts[k]) for k in self.transform.modes.levels
        )

    def destroy(self) -> None:
        self._store.destroy()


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
            if kept and (kept.transform.levels is not layout or kept.transform.tie != tie):
                kept.destroy()
                kept = None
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
        if not all(matrix.factored for matrix in self.modes.matrices):
            with logged("Factor"):
                for k, matrix in zip(self.modes.transform.modes.levels, self.modes.matrices, strict=True):
                    self._factor(matrix, k)

    def _factor(self, matrix: LevelMatrix, k: int) -> None:
        solvers = self._solvers
        if not matrix.comm.allreduce(bool(np.isfinite(matrix.csr.data).all()), MPI.LAND):
            with solvers.faults.at(LABEL, k):
                raise Breakdown("the matrix has a NaN or an infinite entry")
            return
        if matrix.ksp is None:
            matrix.make_sparse()
            matrix.mat.setBlockSize(2)
        solvers.factor(matrix, LABEL, k, _use_complex_lu)
        if matrix.factored and solvers.chosen_pc in (None, "lu") and self._is_singular(matrix, k):
            matrix.drop_solver()
            with solvers.faults.at(LABEL, k):
                raise ZeroPivot("its matrix is singular")

    def _is_singular(self, matrix: LevelMatrix, k: int) -> bool:
        """A power iteration with the inverse and the sizes of the terms. It is the same in any units."""
        layout, x = self.system.layout, np.ones(self.system.layout.level_size)
        sizes = [abs(band) for band in self.modes.bands.values()]
        random = np.random.default_rng(layout.rows.start)
        for _ in range(2):
            rhs = np.repeat(sum(size @ x for size in sizes), 2) * random.random(2 * len(layout.rows))
            solution = self._solvers.solve(matrix, rhs, False, LABEL, k)
            x, before = layout.whole_level(np.abs(solution.view(complex))), x.max()
            if x.max() * ROUND_OFF < before:
                return False
        return True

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
            for k, matrix, mode in zip(transform.modes.levels, self.modes.matrices, modes, strict=True):
                mode[:] = self._solvers.solve(matrix, mode.view(float), transpose, LABEL, k).view(complex)
            x = transform.backward(modes, transpose)
            return self._as_mean_level(x, True) if transpose else x

    def destroy(self) -> None:
        if self._mean:
            self._mean.destroy()
