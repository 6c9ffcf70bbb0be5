"""The time discretizations, as one formula with different coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate

import numpy as np

Sizes = tuple[float, ...]  # of a step, then of the steps before it, the latest first
HIGHEST_ORDER = 5  # BDF6 is unstable on all but nearly real spectra
KEEP = "keep"  # in the place of a scheme's name: the program's own, which is one of these types
KEPT_TYPES = ("beuler", "cn", "theta", "bdf", "alpha", "alpha2")


@dataclass(frozen=True)
class Formula:
    """States the equation of the level u after the levels u1, u2, ..., for F(t, u, du/dt) = 0:

    F(t, theta u + (1 - theta) u1, rates[0] (u - u1) + rates[1] (u1 - u2) + ...) + explicit F(t1, u1, 0) = 0

    `predictor` weighs u1, u2, ... to give a first iterate, where the scheme has one of its own.
    """

    rates: tuple[float, ...]
    theta: float = 1.0
    explicit: float = 0.0
    predictor: tuple[float, ...] = ()

    @property
    def alpha(self) -> float:
        return self.rates[0]

    @cached_property
    def shift(self) -> float:
        return self.rates[0] / self.theta

    @cached_property
    def stage(self) -> float:
        """The equation is evaluated at this share of the step."""
        return self.theta

    @cached_property
    def state_weights(self) -> tuple[float, ...]:
        """With these weights, u1 - u, u2 - u, ... add up to the state less u."""
        return () if self.theta == 1 else (1 - self.theta,)

    @cached_property
    def velocity_weights(self) -> tuple[float, ...]:
        """Likewise for the velocity, if the equation is of second order. Its rate is the acceleration."""
        return ()

    @cached_property
    def shift_ratio(self) -> float:
        """This is the velocity's shift over the acceleration's."""
        return 0.0

    @property
    def degree(self) -> int:
        """This is the degree of the polynomial that gives the states within the step."""
        return len(self.rates)

    @property
    def depth(self) -> int:
        return max(len(self.rates), len(self.predictor))

    @cached_property
    def memory(self) -> tuple[float, ...]:
        """With these weights, changes of u1, u2, ... enter the equation. Their sum is 1."""
        return tuple((c - d) / self.alpha for c, d in zip(self.rates, (*self.rates[1:], 0), strict=True))

    @cached_property
    def rate_weights(self) -> tuple[float, ...]:
        """With these weights, u1 - u, u2 - u, ... add up to the rate."""
        return tuple(-self.alpha * weight for weight in self.memory)

    def is_like(self, other: Formula) -> bool:
        """Tells whether the two are the same but for rounding."""
        return self is other or (
            (self.degree, self.theta, self.explicit) == (other.degree, other.theta, other.explicit)
            and math.dist(self.rates, other.rates) <= 1e-9 * self.alpha
        )

    def state(self, u: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        return u if self.theta == 1 else earlier[-1] + self.theta * (u - earlier[-1])

    def rate(self, u: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """`earlier` has a row for each level before u, the latest last."""
        rate = np.subtract(u, earlier[-1])
        rate *= self.rates[0]
        if (degree := len(self.rates)) > 1:
            rate += np.dot(self.rates[:0:-1], earlier[1 - degree :] - earlier[-degree:-1])
        return np.asarray(rate)

    def standstill(self, earlier: np.ndarray) -> np.ndarray:
        """Gives the level at which the state has not moved."""
        return np.asarray(earlier[-1])


# Not frozen: every rank makes one for each level of a window, and that would take four times as long.
@dataclass(slots=True)
class Step:
    start: float
    size: float
    formula: Formula
    number: int | None = None  # the TS's count of steps before it, if that is not the present count

    @property
    def end(self) -> float:
        return self.start + self.size

    @property
    def time(self) -> float:
        """The equation is evaluated at this time."""
        return self.start + self.formula.stage * self.size


def lagrange(distances: Sequence[float]) -> tuple[float, ...]:
    """Gives the weights of the values at these distances from a point, in their polynomial at that point."""
    return tuple(
        math.prod(far / (far - own) for m, far in enumerate(distances) if m != j)
        for j, own in enumerate(distances)
    )


def _bdf_rates(sizes: Sizes) -> tuple[float, ...]:
    distances = list(accumulate(sizes))
    slopes = [-weight / far for weight, far in zip(lagrange(distances), distances, strict=True)]
    return tuple(accumulate(slopes[:-1], initial=sum(1 / far for far in distances)))


def _bdf(scheme: Scheme, sizes: Sizes) -> Formula:
    return Formula(_bdf_rates(sizes))


def _theta(scheme: Scheme, sizes: Sizes) -> Formula:
    if scheme.endpoint:
        return Formula((1 / (scheme.theta * sizes[0]),), explicit=(1 - scheme.theta) / scheme.theta)
    return Formula((1 / sizes[0],), scheme.theta)


# For each scheme, the formula of its first step, of its second, and so on; the last serves from there on.
# The n-th is given n step sizes. The first may be one order lower than the scheme.
SCHEMES: dict[str, tuple[Callable[[Scheme, Sizes], Formula], ...]] = {
    "bdf1": (_bdf,),
    "theta": (_theta,),
    "bdf2": (_bdf, _bdf),
    "bdf3": (lambda scheme, sizes: _theta(Scheme(theta=0.5), sizes), _bdf, _bdf),
}


@dataclass(frozen=True)
class Scheme:
    """Names one of SCHEMES, with its parameters."""

    name: str = "bdf1"
    theta: float = 0.5
    endpoint: bool = False

    @property
    def depth(self) -> int:
        """A formula looks back on at most this many levels."""
        return len(SCHEMES[self.name])

    def formula(self, sizes: Sizes) -> Formula:
        return _fixed_formula(self, sizes[: self.depth])

    def __str__(self) -> str:
        if self.name != "theta":
            return self.name
        return f"theta {self.theta:g}, {'endpoint' if self.endpoint else 'one-leg'} form"


@lru_cache(maxsize=64)
def _fixed_formula(scheme: Scheme, sizes: Sizes) -> Formula:
    return SCHEMES[scheme.name][len(sizes) - 1](scheme, sizes)


@lru_cache(maxsize=64)
def predicted_bdf(order: int, sizes: Sizes) -> Formula:
    """Gives BDF (Gear 1971) with its predictor, of `order` or of the highest for which there are levels."""
    order = max(1, min(order, len(sizes) - 1))
    return Formula(_bdf_rates(sizes[:order]), predictor=lagrange(list(accumulate(sizes[: order + 1]))))


def error_weights(order: int, sizes: Sizes) -> tuple[float, ...]:
    """Gives the weights of u, u1, u2, ... in the local error of BDF: a share of what the predictor missed.

    After much longer steps that share is tiny, but only if the solution is smooth. So it has a floor.
    """
    distances = list(accumulate(sizes[: order + 1]))
    share = max(sizes[0] / distances[-1], 0.5 / (order + 1))
    return (share, *(-share * weight for weight in lagrange(distances)))
