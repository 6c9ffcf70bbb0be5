"""The mass matrix dF/d(du/dt), which no program gives by itself. It is derived here, and nowhere else."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.rows import same_pattern, to_petsc, with_values
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.parallel import capi

RAISED_SHIFT = 1024.0  # a second shift this much larger separates the mass matrix from a stiff Jacobian
CHECK_PERIOD = 16  # assemblies, at most, between looks at a mass matrix that has been constant
MISMATCH = 1e-3  # what differences and rounding may leave of a true mass matrix
_PLAIN = ("seqaij", "mpiaij", "seqdense", "mpidense")


class Mass:
    """Holds the mass matrix at the last point where it differed. Every method is collective over a group.

    It is the difference of the program's Jacobian at two shifts, or the identity if there is no IFunction.
    A Jacobian need not be exact, nor linear in its shift, so the function is the judge of the result.
    """

    def __init__(self, equation: Equation, converts: bool, strict: bool = False) -> None:
        """It `converts` a matrix of any type to AIJ. If `strict`, it follows every change, however small."""
        self._equation = equation
        self._converts = converts
        self._strict = strict
        self._vectors = equation.x.duplicate(), equation.x.duplicate()
        self.matrix = PETSc.Mat()  # null for the identity, or where the Jacobian cannot be read
        self.pattern: tuple[int, int] | None = (
            None  # the stamp of the program's matrix, if it has that pattern
        )
        self.is_exact = False  # products agree with the function, and cost no call of it
        self.inverse_lumped = np.empty(0)  # 0 in a row that has no mass
        self._diagonal: np.ndarray | None = None  # if it has no other entries
        self._entries: csr_matrix | None = None
        self._point: Point | None = None
        self._trial = self._inertia = np.empty(0)  # a rate, and the mass times it by the function
        self._version = -1  # of the equation
        self._assemblies = 0
        self._varies = False

    @property
    def is_diagonal(self) -> bool:
        return self._diagonal is not None

    def assemble(self, point: Point) -> None:
        """Has the program fill its matrices at `point`, and brings the mass up to date."""
        equation = self._equation
        is_known = self._version == equation.version
        self._assemblies = self._assemblies + 1 if is_known else 1
        if is_known and self._has_changed(point):
            is_known = False
        if is_known:
            equation.assemble(point)
            return
        self._version = -1
        self._derive(point)
        self._version = equation.version

    def doubt(self) -> None:
        """Has the next assembly look whether the mass has changed."""
        self._assemblies = 0

    def _has_changed(self, point: Point) -> bool:
        """Asks the function, which costs less than a Jacobian, and less and less often."""
        equation, count = self._equation, self._assemblies
        is_due = self._strict or self._varies or count.bit_count() == 1 or count % CHECK_PERIOD == 0
        if not (equation.implicit and is_due):
            return False
        inertia = equation.inertia(point, self._trial) / point.shift
        same = np.allclose(inertia, self._inertia, 1e-10 if self._strict else 1e-6, 0)
        self._varies = not equation.space.everywhere(same)
        return self._varies

    def _derive(self, point: Point) -> None:
        equation = self._equation
        self.matrix.destroy()
        self._entries = None
        self._point = point._replace(u=point.u.copy())
        if not equation.implicit:
            equation.assemble(point)
            self._diagonal = self.inverse_lumped = np.ones(len(point.u))
            self.is_exact = True
            return
        self._trial = equation.trial(point.u)
        self._inertia = equation.inertia(point, self._trial) / point.shift
        self._diagonal = None
        self.matrix = self._difference(point)
        lumped = self._inertia / self._trial
        if self.matrix:
            self.matrix.getDiagonal(self._vectors[0])
            lumped = capi.values_of(self._vectors[0])
            product = self.times(self._trial)
            if equation.space.everywhere(np.array_equal(product, lumped * self._trial)):
                self._diagonal = lumped
        has_mass = (lumped != 0) & (self._inertia != 0)
        self.inverse_lumped = has_mass / np.where(has_mass, np.abs(lumped), 1)
        self.is_exact = bool(self.matrix) and self._matches_function(point)

    def _copy(self) -> PETSc.Mat:
        equation = self._equation
        if not equation.matrix_free and equation.operator.getType() in _PLAIN:
            return equation.operator.duplicate(copy=True)
        entries = equation.entries()
        return to_petsc(with_values(entries, entries.data.copy()), equation.space.comm)

    def _difference(self, point: Point) -> PETSc.Mat:
        """Leaves the program's matrices filled at `point`."""
        equation = self._equation
        is_plain = not equation.matrix_free and equation.operator.getType() in _PLAIN
        if not (is_plain or (self._converts and equation.has_matrix)):
            equation.assemble(point)
            return PETSc.Mat()
        equation.assemble(point._replace(shift=RAISED_SHIFT * point.shift))
        stamp = capi.pattern_stamp(equation.operator) if is_plain else None
        mass = self._copy()
        try:
            equation.assemble(point)
            same = equation.space.everywhere(is_plain and stamp == capi.pattern_stamp(equation.operator))
            self.pattern = stamp if same else None
            if same:
                mass.axpy(-1, equation.operator, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            else:
                subtrahend = self._copy()
                mass.axpy(-1, subtrahend, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
                subtrahend.destroy()
        except BaseException:
            mass.destroy()
            raise
        mass.scale(1 / ((RAISED_SHIFT - 1) * point.shift))
        return mass

    def _matches_function(self, point: Point) -> bool:
        space, trial, found = self._equation.space, self._trial, self._inertia
        for is_last in (False, True):
            sizes = np.abs(found)
            gaps = np.abs(self.times(trial) - found)
            # Rows may be in any units, but those of a penalty are all rounding.
            wrong, rows = space.reduced(np.count_nonzero([gaps > MISMATCH * sizes, sizes], axis=1))
            if space.norm(gaps) <= MISMATCH * space.norm(sizes) and wrong <= rows / 10:
                return True
            if not is_last:
                trial = trial * (found != 0)  # FEniCS and others clear a Dirichlet unknown's column too
                found = self._equation.inertia(point, trial) / point.shift
        return False

    def times(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        """With no matrix, it takes a difference of the function, and has no transpose."""
        if self._diagonal is not None:
            return np.multiply(self._diagonal, x)
        if self.matrix:
            return capi.product(self.matrix, self._vectors, x, transpose)
        assert self._point is not None and not transpose
        return self._equation.inertia(self._point, x) / self._point.shift

    def entries(self, jacobian: csr_matrix) -> csr_matrix:
        """Gives the local rows, without the noise of the `jacobian` that it was derived with.

        The object stays the same for as long as the mass does.
        """
        if self._entries is None:
            self._entries = self._read(jacobian) if self.matrix else self._identity(jacobian.shape)
        return self._entries

    def _identity(self, shape: tuple[int, int]) -> csr_matrix:
        columns = np.arange(shape[0]) + self._equation.first_row
        return csr_matrix((np.ones(shape[0]), columns, np.arange(shape[0] + 1)), shape)

    def _read(self, jacobian: csr_matrix) -> csr_matrix:
        assert self._point is not None
        whole = self._equation.entries(self.matrix)
        noise: np.ndarray | float = 0.0
        if same_pattern(whole, jacobian):
            share = 1e-14 if self._equation.is_analytic else 1e-6
            noise = share / (RAISED_SHIFT * self._point.shift) * np.abs(jacobian.data)
        kept = np.flatnonzero(np.abs(whole.data) > noise)
        mass = with_values(whole, whole.data[kept])
        mass.indices = whole.indices[kept]
        mass.indptr = np.searchsorted(kept, whole.indptr).astype(whole.indptr.dtype)
        return mass

    def destroy(self) -> None:
        for item in (self.matrix, *self._vectors):
            item.destroy()
