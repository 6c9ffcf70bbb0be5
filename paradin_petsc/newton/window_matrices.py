"""The blocks A_n and B_n of a window's Jacobian, as the preconditioners take them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from paradin_petsc.blocks.level import LevelStore
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.equation import Point
from paradin_petsc.levels.own_operator import OwnOperator, scaled
from paradin_petsc.newton.banded import Banded, bands_of
from paradin_petsc.newton.chord import Chord
from paradin_petsc.newton.jacobians import Kept
from paradin_petsc.newton.window import Window
from paradin_petsc.schemes.alpha import AlphaFormula
from paradin_petsc.schemes.formulas import Formula

LABEL = "time level"


def _own(kept: Kept) -> OwnOperator:
    assert isinstance(kept.operator, OwnOperator)
    return kept.operator


def _memory(window: Window) -> list[tuple[float, ...]] | None:
    return [step.formula.memory for step in window.steps] if window.steps[-1].formula.degree > 1 else None


class WindowMatrices:
    """A is each operator's own matrix, so that the PC's factors serve the operator too."""

    def __init__(self, chord: Chord) -> None:
        self._chord = chord
        self._store = LevelStore(chord.equation.space.comm, chord.equation.first_row)
        self._explicit: dict[OwnOperator, csr_matrix] = {}  # dF/du at the level before each
        self._loaded: object = None

    def take_explicit_terms(self, window: Window, kept: Sequence[Kept]) -> None:
        """Comes after a renewal. Crank-Nicolson's B has the Jacobian of the level before."""
        equation = self._chord.equation
        self._explicit = {}
        for level, operator in zip(window.levels, map(_own, kept), strict=True):
            step = level.step
            if step.formula.explicit and operator not in self._explicit:
                point = Point(step.start, level.before, 0.0, operator.shift)
                with equation.shown(step):
                    found = self._chord.faults.attempt(
                        "Jacobian", step.start, partial(equation.jacobian, point)
                    )
                if found is not None:
                    self._explicit[operator] = found - scaled(operator.mass_entries, operator.shift)

    def _contents(self, window: Window, kept: Sequence[Kept]) -> object:
        return [(id(one.operator), _own(one).changes) for one in kept], _memory(window)

    def differ(self, window: Window, kept: Sequence[Kept]) -> bool:
        """Tells whether they differ from those of the last `system`."""
        return self._loaded != self._contents(window, kept)

    def _coupling(self, operator: OwnOperator, formula: Formula) -> csr_matrix:
        """Gives B, as `StepOperator.coupling` multiplies by it."""
        explicit = self._explicit.get(operator)
        b = scaled(operator.mass_entries, operator.shift * (1 + formula.explicit * (explicit is None)))
        if share := 1 - formula.theta + formula.explicit * (explicit is None):
            b = b - scaled(operator.matrix.csr, share / operator.theta)
        return b if explicit is None else b - scaled(explicit, formula.explicit)

    def system(self, window: Window, kept: Sequence[Kept]) -> Bidiagonal:
        self._loaded = self._contents(window, kept)
        operators = list(map(_own, kept))
        if isinstance(formula := window.steps[0].formula, AlphaFormula):
            bands = {operator: bands_of(operator, formula) for operator in set(operators)}
            a = [operator.matrix for operator in operators]
            return Banded(window.layout, a, [], LABEL, bands=[bands[operator] for operator in operators])
        couplings: dict[OwnOperator, csr_matrix] = {}
        for level, operator in zip(window.levels, operators, strict=True):
            if operator not in couplings:
                couplings[operator] = self._coupling(operator, level.step.formula)
        b = self._store.load(couplings[operator] for operator in operators)
        return Bidiagonal(
            window.layout, [operator.matrix for operator in operators], b, LABEL, _memory(window)
        )

    def destroy(self) -> None:
        self._store.destroy()
