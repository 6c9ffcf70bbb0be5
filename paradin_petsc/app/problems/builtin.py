"""The built-in equations and their exact solutions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from paradin_petsc.errors import ParadinError

from .spec import Array, Axis, ConservationLaw, Field, Formula, FractionalDiffusion, ProblemSpec, Term

Domain = Sequence[tuple[float, float]]
Law = ConservationLaw | FractionalDiffusion


def _heat(domain: Domain, mu0: float, alpha: float) -> tuple[Law, Formula]:
    gradient = math.sqrt(alpha / mu0)
    viscosity = Term(Formula(lambda u, *_: mu0 * u[0] * u[0]), {0: Formula(lambda u, *_: 2 * mu0 * u[0])})
    exact = Formula(lambda u, t, x, y: np.sqrt(gradient * (x + y) + (alpha * t + 1)))
    return ConservationLaw((None, None), viscosity), exact


def _burgers(domain: Domain, mu: float, v: float) -> tuple[Law, Formula]:
    flux = Term(Formula(lambda u, *_: 0.5 * u[0] * u[0]), {0: Formula(lambda u, *_: u[0])})
    exact = Formula(lambda u, t, x, y: v / 2 * (1 - np.tanh(v / (4 * mu) * (x + y - v * t))))
    return ConservationLaw((flux, flux), Term(Formula.constant(mu), {})), exact


def _fractional(domain: Domain, order: float, kappa: float, beta: float) -> tuple[Law, Formula]:
    """The solution is the lowest sine mode, pulsing. Its cube is a few modes, so the forcing is exact."""
    lowest = (1,) * len(domain)

    def mode(waves: Sequence[int], point: Sequence[Array]) -> Array:
        angles = (k * np.pi * (x - a) / (b - a) for k, x, (a, b) in zip(waves, point, domain, strict=True))
        return np.asarray(math.prod(np.sin(angle) for angle in angles))

    def decay_rate(waves: Sequence[int]) -> float:
        eigenvalue = sum((k * math.pi / (b - a)) ** 2 for k, (a, b) in zip(waves, domain, strict=True))
        return float(kappa * eigenvalue**order)

    def amplitude(t: float) -> float:
        return 1 + math.sin(2 * math.pi * t) / 2

    def forcing(u: None, t: float, *point: Array) -> Array:
        growth = math.pi * math.cos(2 * math.pi * t)
        total = (growth + decay_rate(lowest) * amplitude(t)) * mode(lowest, point)
        for waves in itertools.product((1, 3), repeat=len(domain)):
            weight = math.prod(0.75 if k == 1 else -0.25 for k in waves)  # sin^3 a = (3 sin a - sin 3a) / 4
            total += beta * amplitude(t) ** 3 * weight * decay_rate(waves) * mode(waves, point)
        return total

    exact = Formula(lambda u, t, *point: amplitude(t) * mode(lowest, point))
    return FractionalDiffusion(order, kappa, beta, Formula(forcing)), exact


@dataclass(frozen=True)
class Builtin:
    """An equation's default parameters (all positive) and extent along each axis."""

    define: Callable[..., tuple[Law, Formula]]
    parameters: Mapping[str, float]
    extent: tuple[float, float]
    dimensions: tuple[int, ...]


BUILTINS = {
    "heat": Builtin(_heat, {"mu0": 1e-6, "alpha": 1.0}, (0.1, 1.1), (2,)),
    "burgers": Builtin(_burgers, {"mu": 1e-3, "v": 0.5}, (-0.2, 0.8), (2,)),
    "fractional": Builtin(_fractional, {"order": 0.5, "kappa": 0.01, "beta": 1.0}, (0.0, 1.0), (1, 2, 3)),
}


def builtin_spec(
    equation: str,
    intervals: Sequence[int],
    parameters: Mapping[str, float] | None = None,
    domain: Domain | None = None,
) -> ProblemSpec:
    """A built-in equation on a grid of `intervals` (x first), with Dirichlet data from its exact solution."""
    builtin = BUILTINS[equation]
    if len(intervals) not in builtin.dimensions:
        raise ParadinError(f"the {equation} equation is not defined in {len(intervals)}-D")
    domain = domain or [builtin.extent] * len(intervals)
    law, exact = builtin.define(domain, **{**builtin.parameters, **(parameters or {})})
    grid = tuple(
        Axis(*ends, count, "dirichlet", "dirichlet") for ends, count in zip(domain, intervals, strict=True)
    )
    kinds = tuple((axis.low, axis.high) for axis in grid)
    return ProblemSpec(equation, grid, (Field("u", law, exact, exact, ((exact, exact),) * len(grid), kinds),))
