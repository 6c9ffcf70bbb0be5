"""The memory of the search. Each time group holds its share of the rows of every secant."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.layout import even_bounds
from paradin_petsc.periodic.model import Leap, Model
from paradin_petsc.periodic.scale import Scale

MOST_SECANTS = 30

Answer = TypeVar("Answer")


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, "r")) if matrix.size else matrix


class Secants:
    """Holds moves of the start, and the changes of the gap that they made, with the newest first."""

    def __init__(self, ranks: RankGrid, scale: Scale, shape: tuple[int, ...]) -> None:
        self._ranks = ranks
        self._scale = scale
        self._shape = shape
        self._bounds = even_bounds(int(np.prod(shape)), ranks.groups)
        self._moves: deque[np.ndarray] = deque(maxlen=MOST_SECANTS)
        self._changes: deque[np.ndarray] = deque(maxlen=MOST_SECANTS)

    def __len__(self) -> int:
        return len(self._moves)

    def _share(self, values: np.ndarray) -> np.ndarray:
        first, stop = self._bounds[self._ranks.group : self._ranks.group + 2]
        return np.array(np.broadcast_to(values, self._shape).ravel()[first:stop])

    def add(self, move: np.ndarray, change: np.ndarray) -> None:
        self._moves.appendleft(self._share(move))
        self._changes.appendleft(self._share(change))

    def ask(self, gap: np.ndarray, least_move: float, question: Callable[[Model], Answer]) -> Answer:
        """Puts a question to the model at a start with this `gap`. All ranks get the same answer."""
        world, count = self._ranks.world, len(self)
        columns = np.array([*self._moves, *self._changes, self._share(gap)]) / self._share(self._scale.values)
        # A QR factorization of each rank's rows, and then one of their factors, keeps all digits.
        factor = _triangle(columns.T)
        if world.size > 1:
            factor = _triangle(np.vstack(world.allgather(factor)))
        model = Model(factor[:, :count], factor[:, count:-1], factor[:, -1], least_move)
        answer: Answer = world.bcast(question(model))
        return answer

    def move(self, weights: np.ndarray) -> np.ndarray:
        return self._combined(weights, self._moves)

    def change(self, weights: np.ndarray) -> np.ndarray:
        return self._combined(weights, self._changes)

    def remainder(self, gap: np.ndarray, leap: Leap) -> np.ndarray:
        """Gives the part of the `gap` that this leap from it leaves unexplained."""
        return np.asarray(gap + self.change(leap.weights) - self.move(leap.weights) / max(leap.horizon, 1))

    def _combined(self, weights: np.ndarray, parts: deque[np.ndarray]) -> np.ndarray:
        counts = np.diff(self._bounds)
        mine = np.zeros(counts[self._ranks.group])
        for weight, part in zip(weights, parts, strict=True):
            mine += weight * part
        whole = np.empty(self._shape)
        self._ranks.time.Allgatherv(mine, (whole, counts))
        return whole
