"""The step operators of one time group, which last from window to window."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from paradin_petsc.blocks.level_choice import Method
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.levels.acceptance import Evidence
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.operator import LABEL, StepOperator
from paradin_petsc.levels.own_operator import OwnOperator
from paradin_petsc.levels.tolerances import Tolerance
from paradin_petsc.newton.rules import QUICK_RENEWAL_COST, RENEWAL_COST, Wear
from paradin_petsc.parallel.events import logged


@dataclass(slots=True)
class Kept:
    """Holds an operator, and what has been seen of it since it was assembled."""

    operator: StepOperator
    evidence: Evidence = field(default_factory=Evidence)
    wear: Wear = field(default_factory=Wear)


class Jacobians:
    """Gives each level an operator. Every method is collective over the group; failures go to `Faults`."""

    def __init__(
        self, make: Callable[[], StepOperator], solvers: LevelSolvers, tolerance: Tolerance, drift: float
    ) -> None:
        """An operator's solver serves a step whose shift differs from its own by the share `drift`."""
        self._make = make
        self.solvers = solvers
        self._tolerance = tolerance
        self._drift = drift
        self._pool = [Kept(make())]
        self.first = self._pool[0].operator
        self._of_levels: list[Kept] = []
        self.coarse: OwnOperator | None = None  # Parareal's

    @property
    def operators(self) -> list[StepOperator]:
        return [kept.operator for kept in self._pool]

    @property
    def solves(self) -> int:
        return sum(operator.solves for operator in (*self.operators, self.coarse) if operator)

    def doubt(self) -> None:
        """The program may have changed its equation. What was kept must prove itself again."""
        self.first.mass.doubt()
        for kept in self._pool:
            kept.evidence = Evidence()

    def attach(self, levels: Sequence[Level]) -> list[Kept] | None:
        """Gives what was kept, if it can serve these levels."""
        found = self._of_levels
        if len(found) != len(levels):
            found = found[:1] * len(levels)
        previous = None
        for kept, level in zip(found, levels, strict=False):
            formula = level.step.formula
            if previous is None or kept is not previous[0]:
                if not kept.operator.adapt(formula, self._drift):
                    return None
                previous = kept, formula
            elif isinstance(kept.operator, OwnOperator) and not formula.is_like(previous[1]):
                return None
        return found or None

    def renew(self, levels: Sequence[Level], stride: int = 1, first: int = 0) -> list[Kept] | None:
        """Makes operators for the levels from `first` on. Runs of `stride` equal steps share one."""
        self._of_levels = []
        made: list[Kept] = []
        used = 0
        with logged("Assembly"):
            for i, level in enumerate(levels[first:], first):
                shares = i % stride and level.step.formula.is_like(levels[i - 1].step.formula)
                if made and (shares or not isinstance(self.first, OwnOperator)):
                    made.append(made[-1])
                elif (kept := self._assemble(used, level)) is None:
                    return None
                elif made and _are_equal(made[-1].operator, kept.operator):
                    made.append(made[-1])
                else:
                    made.append(kept)
                    used += 1
            learn = partial(self._tolerance.learn, made[0].operator, levels[first])
            self.solvers.faults.attempt("Jacobian", levels[first].step.time, learn)
        self._of_levels = made[:1] * first + made
        return self._of_levels

    def _assemble(self, place: int, level: Level) -> Kept | None:
        if place == len(self._pool):
            self._pool.append(Kept(self._make()))
        kept, step = self._pool[place], level.step
        kept.evidence = Evidence()
        kept.wear.lost = 0.0
        kept.wear.cost = QUICK_RENEWAL_COST if kept.operator.sets_up_quickly else RENEWAL_COST
        with kept.operator.equation.shown(step):
            assemble = partial(kept.operator.assemble, level.point(), step.formula.theta)
            self.solvers.faults.attempt("Jacobian", step.time, assemble)
        return None if self.solvers.faults.in_group() else kept

    def factor(self, kept: Sequence[Kept]) -> None:
        """Factors them before a sweep needs them, and several at once in the kernel's lanes."""
        operators = list(dict.fromkeys(one.operator for one in kept))
        if len(operators) > 1:
            own = [one for one in operators if isinstance(one, OwnOperator) and not one.matrix.factored]
            if direct := [one.matrix for one in own if one.choice.method is Method.LU]:
                with logged("Factor"):
                    self.solvers.use_kernel(direct, LABEL, operators[0].time)
        for operator in operators:
            operator.factor()

    def forget_after(self, time: float) -> None:
        """Drops those made in steps that were rejected, whose states may be far from any solution."""
        if any(kept.operator.time > time for kept in self._of_levels):
            self.forget()

    def forget(self) -> None:
        self._of_levels = []
        if self.coarse is not None:
            self.coarse.forget()

    def destroy(self) -> None:
        for operator in (*self.operators, self.coarse):
            if operator is not None:
                operator.destroy()


def _are_equal(first: StepOperator, second: StepOperator) -> bool:
    """The levels of a linear equation share one factorization."""
    assert isinstance(first, OwnOperator) and isinstance(second, OwnOperator)
    same_form = (first.shift, first.theta) == (second.shift, second.theta)
    return same_form and first.mass_entries is second.mass_entries and first.matrix.equals(second.matrix.csr)
