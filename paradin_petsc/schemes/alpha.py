"""Generalized alpha (Chung and Hulbert 1993; Jansen, Whiting and Hulbert 2000) as a multistep formula.

With equal steps, the state and its derivatives are fixed combinations of the last levels of one sequence y.
For an equation of second order, and with y1 and y2 the two levels before y:

    a = (y - 2 y1 + y2) / h^2,  v = (y1 - y2) / h + gamma h a,  u = y1 + (gamma - 1/2) (y1 - y2) + beta h^2 a

Newmark's two relations then hold for any y. For first order, v = (y - y1) / h and u = y1 + gamma h v.
So a window's levels are those of y: they have the program's size, and the equation may be nonlinear.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from paradin_petsc.schemes.formulas import Formula

Weights = tuple[float, ...]


def _by_changes(weights: Weights, y: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Gives weights[0] (y1 - y) + weights[1] (y2 - y) + ..."""
    return np.asarray(np.dot(weights[::-1], earlier[-len(weights) :] - y))


@dataclass(frozen=True)
class AlphaFormula(Formula):
    """`rates` give the highest derivative, and `theta` is the weight of y in the state."""

    alpha_f: float = 1.0
    states: Weights = ()  # of y1 - y, y2 - y, ... in the state
    velocities: Weights = ()  # likewise, if the equation is of second order
    at_rest: Weights = ()  # of y2 - y1, y3 - y1, ... in the y that leaves the state as it is

    @cached_property
    def stage(self) -> float:
        return self.alpha_f

    @cached_property
    def state_weights(self) -> Weights:
        return self.states

    @cached_property
    def velocity_weights(self) -> Weights:
        return self.velocities

    @cached_property
    def shift_ratio(self) -> float:
        return -sum(self.velocities) / self.alpha

    @cached_property
    def couplings(self) -> tuple[Weights, Weights, Weights]:
        """Gives the weights of y1, y2, ... in the products with A, with the mass and with the damping."""
        states, rates = np.array(self.states), np.array(self.rate_weights)
        damping = np.array(self.velocities) / self.shift_ratio - rates if self.velocities else ()
        return tuple(states / self.theta), tuple(rates - self.shift * states), tuple(damping)

    def state(self, u: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        return np.asarray(u + _by_changes(self.states, u, earlier))

    def rate(self, u: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """An equation of second order gets two rows: the acceleration and the velocity."""
        highest = super().rate(u, earlier)
        return np.array([highest, _by_changes(self.velocities, u, earlier)]) if self.velocities else highest

    def standstill(self, earlier: np.ndarray) -> np.ndarray:
        return np.asarray(earlier[-1] + _by_changes(self.at_rest, earlier[-1], earlier[:-1]))


@dataclass(frozen=True)
class Alpha:
    """Holds the parameters, as PETSc names them. Only an equation of second order has a `beta`.

    A *motion* has a row for the state, and one for each of its derivatives up to the equation's order.
    """

    alpha_m: float = 0.5
    alpha_f: float = 0.5
    gamma: float = 0.5
    beta: float | None = None

    @classmethod
    def of_radius(cls, order: int, radius: float) -> Alpha:
        """Gives the method of second-order accuracy whose spectral radius at infinity this is."""
        alpha_m = (2 - radius if order == 2 else (3 - radius) / 2) / (1 + radius)
        alpha_f = 1 / (1 + radius)
        beta = (1 + alpha_m - alpha_f) ** 2 / 4 if order == 2 else None
        return cls(alpha_m, alpha_f, 0.5 + alpha_m - alpha_f, beta)

    @property
    def order(self) -> int:
        """This is the order of the equation."""
        return 1 if self.beta is None else 2

    @property
    def starter(self) -> Alpha:
        """PETSc finds the highest derivative at the start from two half steps of this method."""
        return Alpha(1.0, 1.0, 1.0, None if self.beta is None else 0.5)

    def formula(self, size: float) -> AlphaFormula:
        return _formula(self, size)

    def weights(self, size: float) -> np.ndarray:
        """Row k has the weights of y, y1, ... in the k-th derivative."""
        gamma, beta = self.gamma, self.beta
        if beta is None:
            return np.array([[gamma, 1 - gamma], [1 / size, -1 / size]])
        slope, bend = np.array([0.0, 1, -1]), np.array([1.0, -2, 1])
        state = np.array([0, 1, 0]) + (gamma - 0.5) * slope + beta * bend
        return np.array([state, (slope + gamma * bend) / size, bend / size**2])

    def motion(self, levels: np.ndarray, size: float) -> np.ndarray:
        """Gives the motion at the last of these levels of y."""
        motion = _decoder(self, size) @ (levels[-1 - self.order : -1] - levels[-1])
        motion[0] += levels[-1]
        return np.asarray(motion)

    def levels(self, motion: np.ndarray, size: float) -> np.ndarray:
        """Gives the last levels of y for a motion, the latest last."""
        scales = size ** np.arange(1, self.order + 1)
        return np.asarray(motion[0] + (np.linalg.inv(self.weights(1.0))[::-1, 1:] * scales) @ motion[1:])

    def __str__(self) -> str:
        shared = f"alpha_m {self.alpha_m:g}, alpha_f {self.alpha_f:g}, gamma {self.gamma:g}"
        return f"alpha, {shared}" if self.beta is None else f"alpha2, {shared}, beta {self.beta:g}"


@lru_cache(maxsize=16)
def _decoder(alpha: Alpha, size: float) -> np.ndarray:
    return np.ascontiguousarray(alpha.weights(size)[:, :0:-1])


@lru_cache(maxsize=16)
def _formula(alpha: Alpha, size: float) -> AlphaFormula:
    weights = alpha.weights(size)
    new, old = np.pad(weights, ((0, 0), (0, 1))), np.pad(weights, ((0, 0), (1, 0)))
    shares = np.array([alpha.alpha_f] * alpha.order + [alpha.alpha_m])[:, None]
    stage = shares * new + (1 - shares) * old
    return AlphaFormula(
        rates=tuple(np.cumsum(stage[-1, :-1]).tolist()),
        theta=float(stage[0, 0]),
        alpha_f=alpha.alpha_f,
        states=tuple(stage[0, 1:].tolist()),
        velocities=tuple(stage[1, 1:].tolist()) if alpha.order == 2 else (),
        at_rest=tuple(((old - new)[0, 2:] / new[0, 0]).tolist()),
    )
