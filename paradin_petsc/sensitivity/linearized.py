"""The exact matrices of steps that were taken, made ahead of their turn, and the solves with them."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level import LevelMatrix, LevelStore
from paradin_petsc.blocks.level_solver import LevelSolvers, Solvable, set_up
from paradin_petsc.blocks.pivoting import ZeroPivot
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.equation import Equation, Point, uneven
from paradin_petsc.levels.mass import RAISED_SHIFT
from paradin_petsc.levels.program_operator import PETSC_RTOL
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Breakdown, Faults
from paradin_petsc.parallel.options import option_text, options_under
from paradin_petsc.schemes.formulas import Step
from paradin_petsc.sensitivity.refinement import Refiner, System
from paradin_petsc.sensitivity.terms import NUDGE, Taken

LABEL = "the linearized step"
SAME_MASS = 1e-10  # of its product in each row
KRYLOV_SLACK = 10  # a Krylov method has stopped by a norm of its own, most often a preconditioned one
MOST_SWEEPS = 24  # of Jacobi's method, for all right-hand sides: they cost a few solves with an LU's factors
ROUNDING = 1e-14

Matrix = LevelMatrix | Point | None  # a copy, the program's Jacobian at that point, or the identity


@dataclass
class Linear:
    """Holds a step's Jacobian J, and the terms of B. A is theta J, and `Formula.memory` weighs B."""

    taken: Taken
    jacobian: LevelMatrix | Point
    coupling: list[tuple[float, Matrix]]
    left_out: float  # B also has this multiple of the Jacobian of the step before
    sample: np.ndarray | None  # of the function, if the program may change that before the step's turn


class Linearizer:
    """Works on one time group. `width` says how many steps are worth preparing at once.

    PETSc cannot copy a PC, so the program's own solver can be made ready for only one.
    """

    def __init__(self, equation: Equation, faults: Faults, copies: bool) -> None:
        """It solves with `copies` of the program's matrix, or else by the program's own KSP."""
        prefix, self._equation = equation.ts.getOptionsPrefix() or "", equation
        self.copies = copies
        self._rtol = max(equation.snes.getTolerances()[0], 1e-12)  # as closely as the steps were solved
        family = "paradin_fine_" if self.copies else "ksp_"
        self._solvers = solvers = LevelSolvers(prefix + family, faults, self._rtol)
        solvers.must_converge = solvers.probes = True
        solvers.model = lambda: equation.preconditioner
        self.width = solvers.kernel.width if self.copies and solvers.kernel else 1
        self.comm, self.vectors = equation.space.comm, (equation.x.duplicate(), equation.x.duplicate())
        self._exact_solvers = LevelSolvers(prefix + "paradin_exact_", faults, self._rtol)
        self._exact_solvers.probes = True
        self._refiner = Refiner(equation.space, equation.x.getLocalSize(), equation.x.getBlockSize())
        self.ksp: PETSc.KSP | None = None
        self.iterations = 0
        self._sweeps: dict[LevelMatrix, int] = {}  # for the matrices that need no factors
        self._may_sweep, self._sides = not options_under(prefix + family), 1
        self._stores = [LevelStore(self.comm, equation.first_row) for _ in range(5)]
        self._ready: dict[int, Linear] = {}  # by the identity of the step, which it keeps alive
        self._filled: tuple[Point, tuple[int, int]] | None = None
        self._trial = self._inertia = uneven(equation.x.getLocalSize())  # a rate, and the mass times it
        self._mass: csr_matrix | None = None

    def has(self, step: Step) -> bool:
        return id(step) in self._ready

    def forget(self) -> None:
        self._ready, self._mass = {}, None

    def _stamp(self) -> tuple[int, int]:
        return self._equation.operator.handle, self._equation.operator.stateGet()

    def _fill(self, point: Point) -> None:
        """Makes the program's matrices those at `point`, unless they are."""
        if not self._filled or self._filled[0] is not point or self._filled[1] != self._stamp():
            self._equation.assemble(point)
            self._filled = point, self._stamp()

    def _entries(self, point: Point) -> csr_matrix:
        self._fill(point)
        return self._equation.entries()

    def _sample(self, taken: Taken) -> np.ndarray:
        time, u, rate, shift = taken.stages[0].point
        nudge = NUDGE * self._equation.trial(u)
        return self._equation.residual(time, u + nudge, rate + shift * nudge)

    def _is_known(self, inertia: np.ndarray) -> bool:
        return self._equation.space.everywhere(np.allclose(inertia, self._inertia, SAME_MASS, 0))

    def _mass_at(self, point: Point) -> csr_matrix:
        """Two calls of the function tell whether the last mass matrix still holds."""
        equation, known = self._equation, self._mass
        if known is not None and equation.ts.getEquationType() == PETSc.TS.EquationType.ODE_EXPLICIT:
            return known
        if known is None:
            self._trial = equation.trial(point.u)
        inertia = equation.inertia(point, self._trial) / point.shift
        if known is None or not self._is_known(inertia):
            raised = self._entries(point._replace(shift=RAISED_SHIFT * point.shift))
            self._mass = known = (raised - self._entries(point)) / ((RAISED_SHIFT - 1) * point.shift)
            self._inertia = inertia
        return known

    def _is_lent(self, taken: Taken) -> bool:
        """Tells whether dF/du at the level before is part of the Jacobian of the step that led there."""
        if not taken.twin or len(taken.stages) == 1:
            return False
        equation, (time, u, _, _), shift = self._equation, taken.stages[1].point, taken.step.formula.shift
        at_rest = equation.residual(time, u := u + NUDGE * self._trial, 0.0)
        with taken.shown(equation, back=1):
            return self._is_known((equation.residual(time, u, shift * self._trial) - at_rest) / shift)

    def _assemble(self, taken: Taken) -> tuple[csr_matrix | None, ...]:
        """Gives J, the mass matrix, and dF/du at the level before, as far as each needs a copy."""
        point = taken.stages[0].point
        mass = self._mass_at(point) if self._equation.implicit else None
        explicit = len(taken.stages) > 1 and not self._is_lent(taken)
        before = self._entries(taken.stages[1].point) if explicit else None
        return self._entries(point) if self.copies else None, mass, before

    def prepare(self, steps: Sequence[Taken], exposed: Callable[[Taken], bool]) -> None:
        """The program may act before the turn of those `exposed`."""
        self._ready, self._filled, made, samples = {}, None, [], []
        with logged("Assembly"):
            for taken in steps:
                with taken.shown(self._equation):
                    samples.append(self._sample(taken) if exposed(taken) else None)
                    made.append((None,) * 3 if self._equation.matrix_free else self._assemble(taken))
                    if not self.copies:
                        self._set_up(taken.stages[0].point)
        loaded = []
        for i, store in enumerate(self._stores[:3]):
            copies = iter(store.load(parts[i] for parts in made if parts[i] is not None))
            loaded.append([None if parts[i] is None else next(copies) for parts in made])
        if self.copies and steps:
            self._factor(loaded[0], steps)
        for taken, jacobian, mass, before, sample in zip(steps, *loaded, samples, strict=True):
            own = jacobian or taken.stages[0].point
            self._ready[id(taken.step)] = Linear(
                taken, own, *self._coupling(taken, own, mass, before), sample
            )

    def _coupling(
        self, taken: Taken, jacobian: Matrix, mass: Matrix, before: Matrix
    ) -> tuple[list[tuple[float, Matrix]], float]:
        """B = shift M - (1 - theta) J - explicit K(u1), where J = K + shift M."""
        formula, point, equation = taken.step.formula, taken.stages[0].point, self._equation
        left_out = 0.0 if before or equation.matrix_free else -formula.explicit
        inertia: list[tuple[float, Matrix]] = [(point.shift * (1 - left_out), mass)]
        if equation.matrix_free and equation.implicit:
            inertia = [(1.0, point), (-1.0, point._replace(shift=0.0))]
        terms = [(formula.theta - 1, jacobian), *inertia]
        terms.append((-formula.explicit - left_out, before or taken.stages[-1].point))
        return [term for term in terms if term[0]], left_out

    def _factor(self, matrices: list[LevelMatrix | None], steps: Sequence[Taken]) -> None:
        numbers = {matrix: taken.number for matrix, taken in zip(matrices, steps, strict=True) if matrix}
        with logged("Factor"):
            self._sweeps = {matrix: count for matrix in numbers if (count := self._sweeps_for(matrix))}
            hard = [matrix for matrix in numbers if matrix not in self._sweeps]
            self._solvers.use_kernel(hard, LABEL, steps[0].number)
            for matrix in hard:
                self._solvers.factor(matrix, LABEL, numbers[matrix])

    def _sweeps_for(self, matrix: LevelMatrix) -> int:
        """A short step's matrix is so dominant that this many are sure to reach rounding. Else gives 0."""
        with np.errstate(all="ignore"):
            rate = max(self._equation.space.largest(matrix.row_norms / np.abs(matrix.diagonal) - 1), ROUNDING)
        count = math.ceil(math.log(self._rtol / KRYLOV_SLACK, rate)) if self._may_sweep and rate < 1 else 0
        return count if count * self._sides <= MOST_SWEEPS else 0

    def _swept(self, matrix: LevelMatrix, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        x = rhs / matrix.diagonal
        for _ in range(self._sweeps[matrix] - 1):
            x += (rhs - matrix.times(x, transpose)) / matrix.diagonal
        if math.isinf(self._equation.space.largest(x)):
            raise Breakdown("the solution has a NaN or an infinite entry")
        return np.asarray(x)

    def _set_up(self, point: Point) -> PETSc.KSP:
        self._fill(point)
        ksp = self._equation.linear_solver()
        lagged = capi.get("KSPGetReusePreconditioner", ctypes.c_int, ksp)
        capi.call("KSPSetReusePreconditioner", ksp, ctypes.c_int(0))
        sound = set_up(ksp)
        capi.call("KSPSetReusePreconditioner", ksp, ctypes.c_int(lagged))
        if not self._equation.space.everywhere(sound):
            raise ZeroPivot("zero pivot in the program's preconditioner")
        return ksp

    def take(self, taken: Taken, again: bool = False) -> Linear:
        """Gives the step's matrices, made anew if the program has changed its function since.

        `again` says that they will be taken once more, after the program has had its turn.
        """
        linear = self._ready.get(id(taken.step))
        stale = linear is None
        if linear is not None and linear.sample is not None:
            same = np.array_equal(linear.sample, self._sample(taken), equal_nan=True)
            stale = not self._equation.space.everywhere(same)
        if stale:
            self.prepare([taken], lambda taken: again)
        return self._ready[id(taken.step)] if again else self._ready.pop(id(taken.step))

    def _times(self, matrix: Matrix, rows: np.ndarray, transpose: bool) -> np.ndarray:
        if matrix is None:
            return rows
        if isinstance(matrix, LevelMatrix):
            return np.reshape([matrix.times(row, transpose) for row in rows], rows.shape)
        self._fill(matrix)
        operator = self._equation.operator
        return np.reshape([capi.product(operator, self.vectors, row, transpose) for row in rows], rows.shape)

    def couple(self, linear: Linear, rows: np.ndarray, transpose: bool) -> np.ndarray:
        """Multiplies each row by B, or by its transpose."""
        return np.asarray(sum(weight * self._times(m, rows, transpose) for weight, m in linear.coupling))

    def solve(self, linear: Linear, rows: np.ndarray, transpose: bool) -> np.ndarray:
        """Solves with A, or with its transpose, for each row."""
        jacobian, taken, count = linear.jacobian, linear.taken, len(rows)
        self._sides = count
        if isinstance(jacobian, LevelMatrix) and jacobian in self._sweeps:
            swept = partial(self._swept, jacobian, transpose=transpose)
            found = self._refined(linear, swept, rows, transpose, self._rtol, "sweeps")
        elif isinstance(jacobian, LevelMatrix) and self._solvers.chosen_pc in (None, "lu"):
            found = self._solvers.solve_many(
                [jacobian] * count, rows, transpose, LABEL, [taken.number] * count
            )
        elif isinstance(jacobian, LevelMatrix):
            found = self._by_ksp(jacobian, linear, rows, transpose)
        else:
            self.ksp = ksp = self._set_up(jacobian)
            own = ksp.getTolerances()[0]
            unset = own == PETSC_RTOL and option_text(f"{ksp.getOptionsPrefix() or ''}ksp_rtol") is None
            ksp.setTolerances(rtol=min(own, self._rtol) if unset else own)
            try:
                found = self._by_ksp(self, linear, rows, transpose)
            finally:
                ksp.setTolerances(rtol=own)
                ksp.destroy()
        return np.asarray(found / taken.step.formula.theta)

    def _by_ksp(self, owner: Solvable, linear: Linear, rows: np.ndarray, transpose: bool) -> np.ndarray:
        equation, ksp = self._equation, owner.ksp

        def solve(rhs: np.ndarray) -> np.ndarray:
            x = self._solvers.solve(owner, rhs, transpose, LABEL, linear.taken.number)
            self.iterations += ksp.getIterationNumber() if ksp else 0
            return x

        direct = ksp is None or (
            ksp.pc.getType() in ("lu", "cholesky") and equation.operator == equation.preconditioner
        )
        if direct or equation.has_null_space:
            return np.reshape([solve(row) for row in rows], rows.shape)
        assert ksp is not None
        if ksp.getType() == "preonly":
            return self._refined(linear, solve, rows, transpose, self._rtol, "preonly")
        return self._refined(linear, solve, rows, transpose, KRYLOV_SLACK * ksp.getTolerances()[0], "krylov")

    def _refined(
        self,
        linear: Linear,
        solve: Callable[[np.ndarray], np.ndarray],
        rows: np.ndarray,
        transpose: bool,
        rtol: float,
        kind: str,
    ) -> np.ndarray:
        """Newton can live with a solver that neglects a field, but a derivative cannot."""

        @cache
        def entries() -> LevelMatrix | None:
            if isinstance(linear.jacobian, LevelMatrix):
                return linear.jacobian
            if self._equation.matrix_free:
                return None
            return self._stores[3].load([self._entries(linear.jacobian)])[0]

        def times(x: np.ndarray) -> np.ndarray:
            return np.asarray(self._times(linear.jacobian, x[None], transpose)[0])

        system = System(solve, times, entries, transpose, kind != "krylov")
        found = np.empty_like(rows)
        for rhs, solution in zip(rows, found, strict=True):
            x = self._refiner.solve(system, rhs, rtol, kind != "preonly")
            solution[:] = self._exactly(entries(), rhs, transpose, linear.taken.number) if x is None else x
        return found

    def _exactly(
        self, matrix: LevelMatrix | None, rhs: np.ndarray, transpose: bool, number: int
    ) -> np.ndarray:
        if matrix is None:
            raise Breakdown("the linear solver does not solve it in every field: use a better preconditioner")
        (copy,) = self._stores[4].load([matrix.csr])
        self._exact_solvers.factor(copy, LABEL, number)
        return self._exact_solvers.solve(copy, rhs, transpose, LABEL, number)

    def destroy(self) -> None:
        for item in (*self._stores, *self.vectors):
            item.destroy()
