"""The guard against a Jacobian or a solver that makes small updates to any error. It runs on suspicion."""

from __future__ import annotations

import math

import numpy as np

from paradin_petsc.levels.acceptance import FROZEN
from paradin_petsc.levels.error_norm import ROUND_OFF
from paradin_petsc.levels.level import Level, Residuals
from paradin_petsc.levels.operator import StepOperator
from paradin_petsc.levels.tolerances import Tolerance

NUDGE = 1e5 * ROUND_OFF  # of the state, in a difference of the function
TOO_STIFF = 4.0  # times the function's own response
CANCELLED = 8.0  # a row whose product is this much less than its terms says little
ANSWERED = 0.7  # of a residual: a solver that leaves more has done next to nothing


def jacobian_is_sound(
    level: Level,
    operator: StepOperator,
    residuals: Residuals,
    tolerance: Tolerance,
    allowed: np.ndarray,
    is_frozen: bool,
) -> bool:
    """Checks the Jacobian against a difference of the function, in the rows that have a residual left.

    One that is far too stiff would pass any iterate. It may be old, as after a penalty has ended, or new, as
    that of a square root at zero. A level that `is_frozen` is checked even if its residual is small.
    """
    space, u, formula = operator.equation.space, level.u, level.step.formula
    residual = residuals.at(level, u)
    found = tolerance.measure(residual, residual, (operator.mass.inverse_lumped, formula.alpha), allowed)
    if not math.isfinite(found.norm):
        return False
    if not (found.exceeds_tolerance or is_frozen):
        return True
    unevenness = 0.1 + 0.9 * (np.arange(len(u)) * 0.618 % 1)
    one_tolerance = np.where(allowed < np.inf, allowed, 0) * unevenness
    trial = np.maximum(one_tolerance, NUDGE * unevenness * np.abs(u))
    expected = np.abs(operator.times(trial, formula.shift))
    response = np.abs(residuals.at(level, u + trial) - residual)
    terms = operator.term_sizes(trial)
    too_stiff = (expected > TOO_STIFF * response) & (CANCELLED * expected > terms)
    if not space.everywhere(np.isfinite(expected + response).all()):
        return False
    if not space.everywhere(not too_stiff.any()):
        share = operator.term_sizes(one_tolerance)[too_stiff] / terms[too_stiff]
        share *= expected[too_stiff] < FROZEN * response[too_stiff]
        if not space.everywhere((np.abs(residual[too_stiff]) <= share * response[too_stiff]).all()):
            return False
    return operator.is_direct or _solver_answers(level, operator, tolerance, residual, allowed, terms)


def _solver_answers(
    level: Level,
    operator: StepOperator,
    tolerance: Tolerance,
    residual: np.ndarray,
    allowed: np.ndarray,
    row_scales: np.ndarray,
) -> bool:
    """Checks that an iterative solver makes the residual fall. A Krylov method may neglect a small field."""
    formula, norm = level.step.formula, operator.equation.space.norm
    update = operator.solve(residual, formula.shift, tolerance.linear_rtol)
    left = beyond_rounding(operator, level, residual - operator.times(update, formula.shift))
    found = tolerance.measure(update, left, (operator.mass.inverse_lumped, formula.alpha), allowed)
    if not found.exceeds_tolerance:
        return math.isfinite(found.size)
    weights = 1 / np.where(row_scales > 0, row_scales, np.inf)
    return norm(weights * left) <= ANSWERED * norm(weights * residual)


def beyond_rounding(operator: StepOperator, level: Level, residual: np.ndarray) -> np.ndarray:
    """Takes from each row of a residual what the rounding of its terms can leave."""
    rounding = ROUND_OFF / 4 * operator.term_sizes(level.u)
    return np.asarray(residual - np.clip(residual, -rounding, rounding))
