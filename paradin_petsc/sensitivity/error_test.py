"""The local errors of cost integrals and forward sensitivities, as multiples of their tolerance.

They enter the error test as in CVODES (Serban and Hindmarsh, 2005). But -ts_atol is in the state's units, and
says nothing of theirs. So each integral and each column of sensitivities is held to -ts_rtol of its own size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from paradin_petsc.levels.space import Space
from paradin_petsc.levels.tolerances import ErrorNorm
from paradin_petsc.schemes.formulas import error_weights
from paradin_petsc.schemes.history import History

Values = dict[str, np.ndarray]  # under "integral", "state" and "cost"; a matrix has a row for each column

TIGHTEST = 1e-12  # of a value: the estimate of a smaller error is mostly rounding
NEGLIGIBLE = 1e-50  # in any units. Without it, a pulse's tail would be followed up from underflow.


class Demands(NamedTuple):
    """Says what the stepper asks of the state, and at which orders it wants estimates."""

    orders: Sequence[int]
    rtol: float
    weights: np.ndarray  # of the unknowns in the error test
    accuracy: np.ndarray  # to which each unknown is solved


def relative_tolerance(norm: ErrorNorm) -> float:
    """Gives the tightest -ts_rtol. For a program that has set only -ts_atol, that stands in. Collective."""
    for tolerances in (norm.rtol, norm.atol):
        given = np.ravel(tolerances)
        least = np.array([given[given > 0].min(initial=np.inf)])
        if norm.space.reduced(least, MPI.MIN)[0] < 1:
            return float(max(least[0], TIGHTEST))
    return 1.0


def local_errors(levels: dict[float, Values], history: History, order: int) -> Values:
    """Estimates them for the last level of `history`, had it been reached at this `order`."""
    weights = error_weights(order, history.sizes)
    stencil = [levels[time] for time in history.times[: -order - 3 : -1]]
    return {
        name: np.asarray(sum(weight * level[name] for weight, level in zip(weights, stencil, strict=True)))
        for name in stencil[0]
    }


def sizes_of(space: Space, values: Values, weights: np.ndarray) -> Values:
    """Gives the size of each integral, and the weighted norm of each column of the state's sensitivities."""
    sizes = {name: np.abs(array) for name, array in values.items() if name != "state"}
    if "state" in values:
        weighted = values["state"] * weights
        sizes["state"] = np.sqrt(space.reduced(np.einsum("ij,ij->i", weighted, weighted)))
    return sizes


def larger(one: Values, other: Values) -> Values:
    """Gives the larger of the two in each entry. `other` may lack some names."""
    return {name: np.fmax(array, other.get(name, 0.0)) for name, array in one.items()}


@dataclass
class Scales:
    """Remembers the sizes that errors are compared with."""

    peak: Values = field(default_factory=dict)  # of the accepted steps
    # What starts from 0 has no size yet. A step that was too long shows the one it will have at `until`.
    foreseen: Values = field(default_factory=dict)
    until: float = -np.inf

    def note(self, start: float, end: float, before: Values, after: Values) -> None:
        """Takes in the sizes before and after an attempt."""
        self.peak = larger(before, self.peak)
        self.foreseen = larger(larger(after, before), self.foreseen if start < self.until else {})
        self.until = max(self.until, end)

    def tolerances(self, rtol: float) -> Values:
        """An integral keeps its errors. Those of a sensitivity fade with it, so its peak counts for less."""
        floors = {name: peak * (rtol if name == "state" else 1) for name, peak in self.peak.items()}
        return {name: rtol * size + NEGLIGIBLE for name, size in larger(self.foreseen, floors).items()}


def worst_ratio(space: Space, errors: Values, tolerances: Values) -> float:
    """Gives the largest error over its tolerance. A shorter step cures no NaN, so that does not count."""
    ratios = np.concatenate([np.ravel(errors[name] / tolerances[name]) for name in errors])
    return space.largest(ratios[np.isfinite(ratios)])
