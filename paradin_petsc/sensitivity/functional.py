"""The derivatives of the costs by several levels, as a multistep sweep has them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from paradin_petsc.levels.space import Space
from paradin_petsc.sensitivity.mixing import find_mixing

SHRUNK = 0.1  # an adjoint that the program has cut to this share of its size is a new one


@dataclass
class Functional:
    """Holds the derivatives by the levels that the steps swept so far looked back on, by node.

    Each has a row for each cost. Under error control as many rows follow, of the gradients' estimated errors.
    """

    by_state: dict[int, np.ndarray] = field(default_factory=dict)
    by_integral: dict[int, np.ndarray] = field(default_factory=dict)

    def mixed(self, mixing: np.ndarray) -> Functional:
        """Gives the same for these combinations of the costs, which must have no integrals."""
        return Functional({node: mix(mixing, rows) for node, rows in self.by_state.items()}, self.by_integral)


def mix(mixing: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Combines the rows of the costs, and those of their errors likewise."""
    blocks = rows.reshape(len(rows) // len(mixing), len(mixing), rows.shape[1])
    return np.asarray(mixing @ blocks).reshape(rows.shape)


def as_errors(rows: np.ndarray) -> np.ndarray:
    """Puts a row for each cost in the place of its error's."""
    return np.vstack([np.zeros_like(rows), rows])


def for_each_row(weights: np.ndarray, by_cost: np.ndarray) -> np.ndarray:
    """Multiplies the weight of each row, of a cost or of its error, by that cost's row."""
    return np.asarray(weights * np.tile(by_cost, (len(weights) // len(by_cost), 1)))


def spread(held: dict[int, np.ndarray], weights: Iterable[tuple[int, float]], rows: np.ndarray) -> None:
    """Adds multiples of `rows` at some nodes. It writes to no array, as one may be on its way to a group."""
    for node, weight in weights:
        term = rows if weight == 1 else weight * rows
        held[node] = held[node] + term if node in held else term


def taylor_terms(
    held: dict[int, np.ndarray], offsets: dict[int, float], theta: float
) -> tuple[np.ndarray, np.ndarray]:
    """Gives a and b in: the sum of held[k] du(t + offsets[k]) = (sum of held + a D + b D^2) du(t) + O(h^3).

    D is the change in one linearized step of the theta method, and the offsets count such steps.
    """
    first = np.asarray(sum(offsets[node] * rows for node, rows in held.items()))
    second = np.asarray(sum(offsets[node] ** 2 / 2 * rows for node, rows in held.items()))
    return first, second - theta * first


def kind_of_change(space: Space, shown: np.ndarray, given: np.ndarray, may_mix: bool) -> np.ndarray:
    """Gives the matrix by which the program has multiplied the adjoints that it was `shown`. Collective.

    That is the identity if it has added to them, and 0 if it has put smaller ones in their place.
    """
    costs = len(shown)
    counts = np.count_nonzero([shown != 0, np.abs(given) < SHRUNK * np.abs(shown)], axis=2)
    entries, shrunk = space.reduced(np.array(counts, float))
    # With no more unknowns than costs, any sum is a combination too.
    if may_mix and entries.max() > costs and (mixing := find_mixing(space, shown, given)) is not None:
        return mixing
    return np.zeros((costs, costs)) if (2 * shrunk > entries).any() else np.eye(costs)
