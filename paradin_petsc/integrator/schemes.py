"""The time discretizations, as one formula with different coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


# Not frozen: every rank makes one for each level of a window, and that would take four times as long.
@dataclass(slots=True)
class Step:
    """The equation of the level u at `start + size`, after the levels u1 and u2, for F(t, u, du/dt) = 0:

    F(time, theta u + (1 - theta) u1, alpha (u - u1) - beta (u1 - u2)) + explicit F(start, u1, 0) = 0
    """

    start: float
    size: float
    alpha: float
    beta: float = 0.0
    theta: float = 1.0
    explicit: float = 0.0

    @property
    def end(self) -> float:
        return self.start + self.size

    @property
    def time(self) -> float:
        return self.start + self.theta * self.size

    @property
    def shift(self) -> float:
        return self.alpha / self.theta

    def is_like(self, other: Step) -> bool:
        """Whether the two have the same coefficients, but for rounding."""
        return abs(self.alpha - other.alpha) + abs(self.beta - other.beta) <= 1e-9 * self.alpha

    def state(self, u: np.ndarray, u1: np.ndarray) -> np.ndarray:
        return u if self.theta == 1 else u1 + self.theta * (u - u1)

    def rate(self, u: np.ndarray, u1: np.ndarray, u2: np.ndarray) -> np.ndarray:
        rate = np.subtract(u, u1)
        rate *= self.alpha
        if self.beta:
            rate -= self.beta * (u1 - u2)
        return np.asarray(rate)


@dataclass(frozen=True)
class Scheme:
    name: str = "bdf1"
    theta: float = 0.5
    endpoint: bool = False

    def step(self, start: float, size: float, size_before: float | None) -> Step:
        if self.name == "theta" and self.endpoint:
            return Step(start, size, 1 / (self.theta * size), explicit=(1 - self.theta) / self.theta)
        if self.name == "theta":
            return Step(start, size, 1 / size, theta=self.theta)
        if self.name == "bdf2" and size_before:
            ratio = size / size_before
            return Step(start, size, (1 + 2 * ratio) / (1 + ratio) / size, ratio**2 / (1 + ratio) / size)
        # One backward Euler step starts BDF2 and keeps its second order.
        return Step(start, size, 1 / size)

    def __str__(self) -> str:
        if self.name != "theta":
            return self.name
        return f"theta {self.theta:g}, {'endpoint' if self.endpoint else 'one-leg'} form"
