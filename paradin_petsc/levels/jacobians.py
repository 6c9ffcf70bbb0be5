"""A level's Jacobian with its solver: matrices and KSPs of our own, or the program's."""

from __future__ import annotations

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level import LevelMatrix, LevelStore
from paradin_petsc.blocks.level_solver import LevelSolvers, set_up
from paradin_petsc.blocks.pivoting import ZeroPivot
from paradin_petsc.blocks.rows import with_values
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.level import SLIGHT_DRIFT, Jacobian, Level
from paradin_petsc.levels.mass import ProgramMass
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Breakdown
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.schemes.formulas import Formula, Step

NO_MASS = 1e100  # stands for 1 / 0, and leaves a residual of exactly zero at zero
PETSC_RTOL = 1e-5  # a KSP with this tolerance has been given none
LABEL = "time level"
SLOW_TO_SET_UP = ("lu", "cholesky", "redundant", "gamg", "hypre")  # these PCs take as long as many solves

Matrices = tuple[csr_matrix, csr_matrix, csr_matrix]


def _inverse(mass: np.ndarray) -> np.ndarray:
    return np.where(mass > 0, 1 / np.where(mass > 0, mass, 1), NO_MASS)


class Jacobians(ABC):
    """Holds the Jacobians of one time group's levels, which last from window to window."""

    def __init__(self, equation: Equation, solvers: LevelSolvers, drift: float) -> None:
        """A matrix serves a step whose leading coefficient differs from its own by the share `drift`."""
        self.equation, self.solvers, self._drift = equation, solvers, drift
        self.version = 0  # changes with the matrices
        self.linear_iterations = 0  # of the program's KSP
        self._kept: Sequence[Jacobian] = []

    def _serves(self, old: Formula, new: Formula, drift: float | None = None) -> bool:
        return abs(new.alpha - old.alpha) <= (drift or self._drift) * old.alpha and _same_form(old, new)

    @abstractmethod
    def attach(self, levels: Sequence[Level]) -> bool:
        """Give the levels the Jacobians that were kept. False if there are none that fit."""

    @abstractmethod
    def renew(self, levels: Sequence[Level], first: int, stride: int, doubt: bool) -> None:
        """The levels before `first` are final. Runs of `stride` equal steps may share one."""

    @property
    def first_matrix(self) -> LevelMatrix | None:
        """Gives the matrix of the group's first level, if it has a solver of ours."""
        return None

    def factor(self, layout: Layout) -> None:  # noqa: B027
        """Make now whatever solves need."""

    def forget(self) -> None:
        self._kept = []

    @abstractmethod
    def destroy(self) -> None: ...


def _same_form(old: Formula, new: Formula) -> bool:
    return (old.theta, old.explicit) == (new.theta, new.explicit)


def _scaled(csr: csr_matrix, factor: float) -> csr_matrix:
    return csr if factor == 1 else with_values(csr, factor * csr.data)


class OwnJacobian(Jacobian):
    b: LevelMatrix

    def __init__(
        self,
        owner: OwnJacobians,
        step: Step,
        a: LevelMatrix,
        b: LevelMatrix,
        mass: csr_matrix,
        old: Jacobian | None,
    ) -> None:
        super().__init__(step, owner.inverse_mass(mass), b, owner.equation.has_costly_function, old)
        self.a, self.mass, self._solvers = a, mass, owner.solvers

    @property
    def can_solve(self) -> bool:
        return self.a.factored

    def entries(self) -> LevelMatrix:
        return self.a

    def times(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self.a.times(x, transpose)

    def inertia(self, x: np.ndarray) -> np.ndarray:
        return self.b.times(x)

    def solve(self, rhs: np.ndarray, level: Level, transpose: bool = False) -> np.ndarray:
        if self._solvers.adjustable:
            self._solvers.aim(self.a, level.tolerance.linear_rtol(level, rhs))
        return self._solvers.solve(self.a, rhs, transpose, LABEL, level.number)


class OwnJacobians(Jacobians):
    """Each level has a copy of its matrices and a KSP, so that all can be factored at once."""

    def __init__(self, equation: Equation, solvers: LevelSolvers, drift: float) -> None:
        super().__init__(equation, solvers, drift)
        self._stores = [LevelStore(equation.space.comm, equation.first_row) for _ in "ab"]
        self._kept: list[OwnJacobian] = []
        self._last_mass: tuple[csr_matrix, np.ndarray] | None = None

    def inverse_mass(self, mass: csr_matrix) -> np.ndarray:
        if self._last_mass is None or self._last_mass[0] is not mass:
            diagonal = mass.diagonal(self.equation.first_row) if mass.shape[0] else np.empty(0)
            self._last_mass = mass, _inverse(np.abs(diagonal))
        return self._last_mass[1]

    def _matrices(self, level: Level) -> Matrices:
        """Gives A = theta J, B = alpha M - (1 - theta) K - explicit K(u1), and M, where J = K + shift M."""
        point, formula = level.point(), level.step.formula
        with self.equation.shown(level.step):
            jacobian = self.equation.jacobian(point)
            mass = self.equation.mass(point, jacobian)
        b = _scaled(mass, formula.shift * (1 + formula.explicit))
        if formula.theta != 1:
            b = b - _scaled(jacobian, 1 - formula.theta)
        if formula.explicit:
            before = self.equation.jacobian(Point(level.step.start, level.earlier[-1], 0.0, formula.shift))
            b = b - _scaled(before, formula.explicit)
        return _scaled(jacobian, formula.theta), b, mass

    def _load(self, levels: Sequence[Level], matrices: list[Matrices]) -> None:
        """Those that are kept, if any, differ from these only in their shift."""
        old = self._kept
        a, b = (store.load(part[i] for part in matrices) for i, store in enumerate(self._stores))
        self._kept = [
            OwnJacobian(self, level.step, a[i], b[i], matrices[i][2], old[i] if old else None)
            for i, level in enumerate(levels)
        ]
        self.version += 1

    def attach(self, levels: Sequence[Level]) -> bool:
        if len(levels) != len(self._kept):
            return False
        pairs = [(old, level.step.formula) for old, level in zip(self._kept, levels, strict=True)]
        if not all(self._serves(old.formula, new) for old, new in pairs):
            if not all(_same_form(old.formula, new) for old, new in pairs):
                return False
            # Another step size changes only the share of the mass matrix.
            more = [_scaled(old.mass, new.alpha - old.formula.alpha) for old, new in pairs]
            shifted = zip(self._kept, more, strict=True)
            self._load(levels, [(old.a.csr + m, old.b.csr + m, old.mass) for old, m in shifted])
        for level, jacobian in zip(levels, self._kept, strict=True):
            level.take(jacobian, fresh=False)
        return True

    def renew(self, levels: Sequence[Level], first: int, stride: int, doubt: bool) -> None:
        self.forget()
        self.equation.begin_assembly(doubt)
        matrices: list[Matrices] = []
        with logged("Assembly"):
            for i, level in enumerate(levels):
                if i and level.number % stride and level.step.formula.is_like(levels[i - 1].step.formula):
                    matrices.append(matrices[-1])
                elif made := self.solvers.faults.attempt(
                    "Jacobian", level.step.time, partial(self._matrices, level)
                ):
                    matrices.append(made)
                else:
                    return
            self._load(levels, matrices)
        for level, jacobian in zip(levels, self._kept, strict=True):
            level.take(jacobian, fresh=stride == 1)

    def system(self, layout: Layout, memory: list[tuple[float, ...]] | None = None) -> Bidiagonal:
        return Bidiagonal(layout, [j.a for j in self._kept], [j.b for j in self._kept], LABEL, memory)

    def factor(self, layout: Layout) -> None:
        if not all(jacobian.a.factored for jacobian in self._kept):
            self.solvers.factor_all(self.system(layout))

    @property
    def first_matrix(self) -> LevelMatrix | None:
        return self._kept[0].a if self._kept else None

    def destroy(self) -> None:
        for store in self._stores:
            store.destroy()


class ProgramJacobian(Jacobian):
    def __init__(self, owner: ProgramJacobians, level: Level, old: ProgramJacobian | None = None) -> None:
        """Given an `old` one, only the share of the mass matrix changes."""
        equation, mass, point = owner.equation, owner.mass, level.point()
        self._owner, self._equation, self._mass = owner, equation, mass
        self._point = point._replace(u=point.u.copy())
        self._entries: LevelMatrix | None = None
        self._filled: tuple[int, ...] | None = None
        with equation.shown(level.step):
            if old is None:
                mass.assemble(point)
            else:
                mass.add(point.shift - old._point.shift)
            self._set_up()
            lumped = equation.lumped_mass(point, mass.times if mass else None)
        super().__init__(level.step, _inverse(lumped), None, bool(mass), old)

    def _states(self) -> tuple[int, ...]:
        if self._mass:
            held = ctypes.c_void_p()
            capi.call("KSPGetOperators", self._owner.ksp, ctypes.byref(held), None)
            return (held.value or 0,)
        return self._equation.operator.stateGet(), self._equation.preconditioner.stateGet()

    def fill(self) -> None:
        """The matrices and the KSP are the program's, and the fallback or a linear function may use them."""
        if self._filled != self._states():
            if not self._mass:
                self._equation.assemble(self._point)
            self._set_up()

    def _set_up(self) -> None:
        equation = self._equation
        with logged("Factor"):
            sound = set_up(equation.linear_solver(self._mass.shifted))
        if not equation.space.everywhere(sound):
            raise ZeroPivot("zero pivot in the program's preconditioner")
        self._filled = self._states()
        # A solver answers an infinite entry with a correction of zero, which looks like convergence.
        ones = np.ones(len(self._point.u))
        if not equation.matrix_free and equation.space.largest(self._product(ones, False)) == np.inf:
            raise Breakdown("the Jacobian has a NaN or an infinite entry")

    def entries(self) -> LevelMatrix | None:
        if self._entries is None and self._equation.has_matrix:
            self.fill()
            csr = self._equation.entries(self._mass.shifted)
            (self._entries,) = self._owner.store.load([_scaled(csr, self.formula.theta)])
        return self._entries

    def _product(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        return capi.product(self._mass.shifted or self._equation.operator, self._owner.vectors, x, transpose)

    def times(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        self.fill()
        return self.formula.theta * self._product(x, transpose)

    def inertia(self, x: np.ndarray) -> np.ndarray:
        if self._mass:
            return self.formula.alpha * self._mass.times(x)
        return self.formula.theta * self._equation.inertia(self._point, x)

    def solve(self, rhs: np.ndarray, level: Level, transpose: bool = False) -> np.ndarray:
        owner, ksp = self._owner, self._owner.ksp
        owner.solvers.faults.attempt("Jacobian", level.step.time, self.fill)
        rtol = ksp.getTolerances()[0]
        if rtol == PETSC_RTOL:
            ksp.setTolerances(rtol=max(rtol, level.tolerance.linear_rtol(level, rhs)))
        x = owner.solvers.solve(owner, rhs, transpose, LABEL, level.number)
        ksp.setTolerances(rtol=rtol)
        owner.linear_iterations += ksp.getIterationNumber()
        return x if self.formula.theta == 1 else x / self.formula.theta


class ProgramJacobians(Jacobians):
    """PETSc cannot copy a PC, so the levels of a time group share the program's matrices and KSP."""

    def __init__(self, equation: Equation, solvers: LevelSolvers, drift: float) -> None:
        super().__init__(equation, solvers, drift)
        self.comm = equation.space.comm
        self.ksp: PETSc.KSP = equation.snes.getKSP()
        self.vectors = (equation.x.duplicate(), equation.x.duplicate())
        self.store, self.mass = LevelStore(self.comm, equation.first_row), ProgramMass(equation)
        self._kept: list[ProgramJacobian] = []

    def _make(self, level: Level, old: ProgramJacobian | None = None) -> None:
        make = partial(ProgramJacobian, self, level, old)
        with logged("Assembly"):
            made = self.solvers.faults.attempt("Jacobian", level.step.time, make)
        self._kept = [made] if made else []

    def attach(self, levels: Sequence[Level]) -> bool:
        if not levels or not self._kept:
            return False
        old, new = self._kept[0], levels[-1].step.formula
        eager = self.mass and self.ksp.pc.getType() not in SLOW_TO_SET_UP
        if not self._serves(old.formula, new, min(self._drift, SLIGHT_DRIFT) if eager else None):
            if not (self.mass and _same_form(old.formula, new)):
                return False
            self._make(levels[-1], old)
        for level, jacobian in product(levels, self._kept):
            level.take(jacobian, fresh=False)
        return bool(self._kept)

    def renew(self, levels: Sequence[Level], first: int, stride: int, doubt: bool) -> None:
        self.equation.begin_assembly(doubt)
        self._make(levels[first])
        for level, jacobian in product(levels, self._kept):
            level.take(jacobian, fresh=level is levels[first])

    def destroy(self) -> None:
        for item in (*self.vectors, self.store, self.mass, self.ksp):
            item.destroy()
