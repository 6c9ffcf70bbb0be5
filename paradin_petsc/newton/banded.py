"""A window's Jacobian under generalized alpha, where each level before a step has a block of its own."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.lazy import csr_matrix
from paradin_petsc.levels.operator import StepOperator
from paradin_petsc.levels.own_operator import OwnOperator, scaled
from paradin_petsc.levels.second_order import SecondOrderMass
from paradin_petsc.schemes.alpha import AlphaFormula


@dataclass
class Banded(Bidiagonal):
    """`bands` has each local level's blocks for the levels before it, in the place of B_n.

    It can only be assembled. The PC then finds the blocks as it does in a program's own matrix.
    """

    bands: list[list[csr_matrix]] = field(default_factory=list)


def times_bands(operator: StepOperator, formula: AlphaFormula, earlier: np.ndarray) -> np.ndarray:
    """Gives what these changes of the levels before, the latest last, add to a level's residual."""
    by_matrix, by_mass, by_damping = formula.couplings
    changes, mass = earlier[-formula.degree :], operator.mass
    product = operator.times(np.dot(by_matrix[::-1], changes), formula.shift)
    product += mass.times(np.dot(by_mass[::-1], changes))
    if isinstance(mass, SecondOrderMass):
        product += mass.damping.times(np.dot(by_damping[::-1], changes))
    return product


def bands_of(operator: OwnOperator, formula: AlphaFormula) -> list[csr_matrix]:
    """Gives the blocks by which `times_bands` multiplies, the latest level's first."""
    terms = [operator.matrix.csr, operator.mass_entries]
    if isinstance(operator.mass, SecondOrderMass):
        terms.append(operator.mass.damping.entries(operator.jacobian))
    blocks = []
    for weights in zip(*formula.couplings[: len(terms)], strict=True):
        first, *rest = map(scaled, terms, weights)
        blocks.append(sum(rest, first))
    return blocks
