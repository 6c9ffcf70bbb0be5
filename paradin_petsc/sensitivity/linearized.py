"""The exact operators of steps that were taken, made ahead of their turn."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.level import LevelMatrix, LevelStore
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.mass import Mass
from paradin_petsc.levels.operator import StepOperator
from paradin_petsc.levels.own_operator import OwnOperator
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.schemes.formulas import Step
from paradin_petsc.sensitivity.exact_solves import ExactSolves
from paradin_petsc.sensitivity.terms import Taken, nudge_of

SAME_MASS = 1e-10  # of its product in each row
SAME_BY_DIFFERENCES = 1e-6  # the same, where they give the Jacobian

Product = Callable[[np.ndarray, bool], np.ndarray]  # of a matrix, or of its transpose, with each row


@dataclass
class Linear:
    """Holds a step's Jacobian J, and the terms of B. A is theta J, and `Formula.memory` weighs B."""

    taken: Taken
    operator: StepOperator
    sample: np.ndarray | None  # of the function, if the program may change that before the step's turn
    coupling: Sequence[tuple[float, Product]] = ()
    left_out: float = 0.0  # B also has this multiple of the Jacobian of the step before


def _each_row(times: Callable[..., np.ndarray]) -> Product:
    return lambda rows, transpose: np.reshape([times(row, transpose=transpose) for row in rows], rows.shape)


class Linearizer:
    """Works on one time group, but all groups make it at once.

    PETSc cannot copy a PC, so the program's own solver can be made ready for only one step.
    """

    def __init__(self, equation: Equation, faults: Faults, copies: bool, room: float) -> None:
        """It solves with `copies` of the program's matrix, or by the program's KSP, within `room` bytes."""
        self._equation = equation
        self._ranks = faults.ranks
        self._room = room
        self.kind = copies, equation.matrix_free
        self._mass_may_vary = equation.ts.getEquationType() != PETSc.TS.EquationType.ODE_EXPLICIT
        self._mass = Mass(equation, converts=not equation.matrix_free, strict=self._mass_may_vary)
        self._solves = ExactSolves(equation, faults, self._mass, copies, room)
        self._operators: list[StepOperator] = []
        self._masses = LevelStore(equation.space.comm, equation.first_row)
        self._earlier = LevelStore(equation.space.comm, equation.first_row)  # dF/du at the levels before
        self._ready: dict[int, Linear] = {}  # by the identity of the step, which it keeps alive
        self._bytes = 0.0  # of the largest of the last operators
        self.vectors = equation.x.duplicate(), equation.x.duplicate()

    @property
    def iterations(self) -> int:
        return sum(operator.linear_iterations for operator in self._operators)

    def agreed_width(self) -> int | None:
        """Tells how many steps are worth preparing at once, or None before the first. Collective."""
        if self._solves.lanes == 1:
            return 1
        largest = self._ranks.world.allreduce(self._bytes, MPI.MAX)
        return int(np.clip(self._room // largest, 1, self._solves.lanes)) if largest else None

    def has(self, step: Step) -> bool:
        return id(step) in self._ready

    def forget(self) -> None:
        self._ready = {}

    def prepare(self, steps: Iterable[Taken], exposed: Callable[[Taken], bool]) -> None:
        """Makes ready as many of the first steps as fit. The program may act before those `exposed`."""
        self._ready = {}
        self._bytes = 0.0
        made: list[Linear] = []
        masses = []
        earlier = []
        for taken in steps:
            if len(made) == len(self._operators):
                self._operators.append(self._solves.new_operator())
            operator = self._operators[len(made)]
            with taken.shown(self._equation), logged("Assembly"):
                made.append(Linear(taken, operator, self._sample(taken) if exposed(taken) else None))
                operator.assemble(taken.stages[0].point)
                masses.append(self._mass_copy(operator))
                earlier.append(self._earlier_jacobian(taken))
            self._bytes = max(self._bytes, self._solves.choose_solver(operator))
            if not self._equation.space.everywhere((len(made) + 1) * self._bytes <= self._room):
                break
        self._solves.factor(self._operators[: len(made)])
        copies = zip(_load(self._masses, masses), _load(self._earlier, earlier), strict=True)
        for linear, (mass, before) in zip(made, copies, strict=True):
            linear.coupling, linear.left_out = self._coupling(linear.taken, linear.operator, mass, before)
            self._ready[id(linear.taken.step)] = linear

    def _sample(self, taken: Taken) -> np.ndarray:
        time, u, rate, shift = taken.stages[0].point
        nudge = nudge_of(u)
        return self._equation.residual(time, u + nudge, rate + shift * nudge)

    def _mass_copy(self, operator: StepOperator) -> csr_matrix | None:
        """The steps that are prepared at once may each have another."""
        return (
            operator.mass_entries if isinstance(operator, OwnOperator) and self._equation.implicit else None
        )

    def _earlier_jacobian(self, taken: Taken) -> csr_matrix | None:
        """Gives dF/du at the level before, if the formula has it and it needs a copy."""
        if len(taken.stages) == 1 or self._equation.matrix_free or self._is_lent(taken):
            return None
        return self._equation.jacobian(taken.stages[1].point)

    def _is_lent(self, taken: Taken) -> bool:
        """Tells whether that is part of the Jacobian of the step before: same function, and same mass."""
        if not taken.twin:
            return False
        equation = self._equation
        time, u, _, _ = taken.stages[1].point
        u = u + nudge_of(u)
        at_rest = equation.residual(time, u, 0.0)
        with taken.shown(equation, back=1):
            if not equation.space.everywhere(np.array_equal(at_rest, equation.residual(time, u, 0.0))):
                return False
            if not (equation.implicit and self._mass_may_vary):
                return True
            rate = taken.step.formula.shift * equation.trial(u)
            inertia = equation.residual(time, u, rate) - at_rest
        share = SAME_MASS if equation.is_analytic else SAME_BY_DIFFERENCES
        return equation.space.everywhere(np.allclose(inertia, self._mass.times(rate), share, 0))

    def _coupling(
        self, taken: Taken, operator: StepOperator, mass: LevelMatrix | None, before: LevelMatrix | None
    ) -> tuple[list[tuple[float, Product]], float]:
        """B = shift M - (1 - theta) J - explicit K(u1), where J = K + shift M."""
        equation = self._equation
        formula = taken.step.formula
        point = taken.stages[0].point
        left_out = 0.0 if before or equation.matrix_free else -formula.explicit
        of_jacobian = formula.theta - 1
        of_mass = point.shift * (1 - left_out)
        terms: list[tuple[float, Product]] = [(of_mass, lambda rows, transpose: rows)]
        if equation.implicit and equation.matrix_free:
            of_jacobian += 1
            terms = [(-1.0, partial(self._by_program, point._replace(shift=0.0)))]
        elif equation.implicit:
            terms = [(of_mass, _each_row((mass or self._mass).times))]
        terms.insert(0, (of_jacobian, _each_row(partial(operator.times, shift=point.shift))))
        explicit = _each_row(before.times) if before else partial(self._by_program, taken.stages[-1].point)
        terms.append((-formula.explicit - left_out, explicit))
        return [term for term in terms if term[0]], left_out

    def _by_program(self, point: Point, rows: np.ndarray, transpose: bool) -> np.ndarray:
        self._equation.assemble(point)
        return _each_row(partial(capi.product, self._equation.operator, self.vectors))(rows, transpose)

    def take(self, taken: Taken, again: bool = False) -> Linear:
        """Gives the step's operator, made anew if the program has changed its function since.

        `again` says that it will be taken once more, after the program has had its turn.
        """
        linear = self._ready.get(id(taken.step))
        stale = linear is None
        if linear is not None and linear.sample is not None:
            stale = not self._equation.space.everywhere(np.array_equal(linear.sample, self._sample(taken)))
        if stale:
            self.prepare([taken], lambda taken: again)
        return self._ready[id(taken.step)] if again else self._ready.pop(id(taken.step))

    def couple(self, linear: Linear, rows: np.ndarray, transpose: bool) -> np.ndarray:
        """Multiplies each row by B, or by its transpose."""
        return np.asarray(sum(weight * times(rows, transpose) for weight, times in linear.coupling))

    def solve(self, linear: Linear, rows: np.ndarray, transpose: bool) -> np.ndarray:
        """Solves with A, or with its transpose, for each row."""
        taken = linear.taken
        found = self._solves.solve(linear.operator, taken.stages[0].point, rows, transpose)
        return found if taken.step.formula.theta == 1 else found / taken.step.formula.theta

    def destroy(self) -> None:
        for operator in self._operators:
            operator.destroy()
        for item in (self._solves, self._mass, self._masses, self._earlier, *self.vectors):
            item.destroy()


def _load(store: LevelStore, matrices: Sequence[csr_matrix | None]) -> list[LevelMatrix | None]:
    copies = iter(store.load(csr for csr in matrices if csr is not None))
    return [None if csr is None else next(copies) for csr in matrices]
