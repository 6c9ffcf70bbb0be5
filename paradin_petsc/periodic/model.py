"""What a few secants tell of the period map: its multipliers, and where many periods would lead.

With P the period map, the gap is g(u) = P(u) - u. A secant is a move of u, and the change of g that it makes.
This file has small dense matrices only.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

INDEPENDENT = 1e-4  # a secant counts if this share of its move is new
MOST_GROWTH = 0.5  # of a mode's rate times the horizon; at 1, a leap would turn the mode round
FAR_ENOUGH = 1e3  # a horizon this much longer than the periods that a leap covers is as good as endless


class Leap(NamedTuple):
    """Is a combination of the secants' moves. Sizes are in the model's norm."""

    weights: np.ndarray
    horizon: float  # in periods
    size: float
    remainder: float  # the part of the gap that the secants do not explain
    limit: str  # what kept the horizon short: "reach", "growth", "horizon", or nothing


class Mode(NamedTuple):
    multiplier: complex
    doubt: float  # the residual of its Ritz vector
    weights: np.ndarray  # of the secants' moves in that vector


class Model:
    """Takes columns in the coordinates of any orthonormal basis, with the newest secant first."""

    def __init__(self, moves: np.ndarray, changes: np.ndarray, gap: np.ndarray, least_move: float) -> None:
        """A move that is shorter than `least_move` is lost in noise."""
        self.gap = gap
        basis = np.empty((len(gap), 0))
        weights = np.empty((moves.shape[1], 0))
        for move, weight in zip(moves.T, np.eye(moves.shape[1]), strict=True):
            new, combination = move, weight
            for _ in range(2):  # the second pass takes out what rounding has left
                known = basis.T @ new
                new = new - basis @ known
                combination = combination - weights @ known
            if (size := np.linalg.norm(new)) > max(INDEPENDENT * np.linalg.norm(move), least_move):
                basis = np.column_stack([basis, new / size])
                weights = np.column_stack([weights, combination / size])
        self._basis = basis
        self._weights = weights  # of the secants, for each vector of the basis
        self._slopes = changes @ weights
        self._projected = basis.T @ self._slopes
        self._rates, self._vectors = np.linalg.eig(self._projected)

    def __len__(self) -> int:
        return len(self._rates)

    @property
    def modes(self) -> list[Mode]:
        """Gives the Ritz values of the period map, with the largest first."""
        doubts = np.linalg.norm((self._slopes - self._basis @ self._projected) @ self._vectors, axis=0)
        modes = map(Mode, (1 + self._rates + 0j).tolist(), doubts.tolist(), (self._weights @ self._vectors).T)
        return sorted(modes, key=lambda mode: -abs(mode.multiplier))

    @property
    def growth(self) -> float:
        """Gives the largest rate, in a period, of the modes that grow without changing sign."""
        return float(self._rates.real.max(initial=0))

    def over(self, horizon: float) -> Leap:
        """Takes a step of backward Euler over `horizon` periods, by least squares. Anderson's has no end."""
        matrix = self._basis / horizon - self._slopes
        move = np.linalg.lstsq(matrix, self.gap, rcond=None)[0]
        remainder = np.linalg.norm(self.gap - matrix @ move)
        return Leap(self._weights @ move, horizon, float(np.linalg.norm(move)), float(remainder), "")

    def leap(self, reach: float, longest: float, noise: float, growth: float = 0.0) -> Leap:
        """Goes as far as it can within `reach` and the `longest` horizon, and outruns no growing mode.

        One may be known to have this `growth`, though the secants do not show it.
        It does not follow a part of the gap that is only `noise`, which would change a conserved amount.
        """
        gap = float(np.linalg.norm(self.gap))
        growth = max(growth, self.growth)
        safe = MOST_GROWTH / growth if growth else math.inf
        leap = Leap(np.zeros(len(self._weights)), 0.0, 0.0, gap, "")
        stride = 16.0
        while not leap.horizon or leap.size / leap.horizon > max(gap / FAR_ENOUGH, noise):
            if leap.horizon >= min(safe, longest):
                return leap._replace(limit="growth" if safe < longest else "horizon")
            further = self.over(min(max(1.0, stride * leap.horizon), safe, longest))
            if further.size <= reach:
                leap = further
            elif (stride := math.sqrt(stride)) < 2:
                return leap._replace(limit="reach")
        return leap

    def lasting(self, horizon: float, repeats: int) -> float:
        """Bounds what is left of the gap, taken as a change of the start, after some steps over `horizon`."""
        matrix = self._basis / horizon - self._slopes
        change, unexplained = self.gap, 0.0
        for _ in range(repeats):
            move = np.linalg.lstsq(matrix, change, rcond=None)[0]
            unexplained += float(np.linalg.norm(change - matrix @ move))
            change = self._basis @ move / horizon
        return unexplained + float(np.linalg.norm(change))

    def nearest(self) -> np.ndarray:
        """Gives the weights of the combination of moves that comes nearest to the gap."""
        return np.asarray(self._weights @ (self._basis.T @ self.gap))
