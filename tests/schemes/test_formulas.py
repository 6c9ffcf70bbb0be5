"""Coefficients against polynomials and eigenvalues, on seeded random steps."""

import numpy as np
import pytest

from paradin_petsc.schemes.formulas import error_weights, predicted_bdf
from paradin_petsc.schemes.history import History
from paradin_petsc.schemes.stability import damps, difference_weights, underdamped_mode


@pytest.mark.parametrize("order", range(1, 6))
def test_bdf_is_exact_on_polynomials_of_its_order(order):
    random = np.random.default_rng(order)
    times, polynomial = np.cumsum(random.uniform(0.2, 1, 7)), np.poly1d(random.normal(size=order + 1))
    history = History(7, tuple(times), tuple(polynomial(times)[:, None]))
    formula, levels = predicted_bdf(order, history.sizes), history.last(7)
    assert formula.rate(levels[-1], levels[:-1]) == pytest.approx(polynomial.deriv()(times[-1]))
    assert np.dot(formula.predictor, levels[-2::-1][: order + 1]) == pytest.approx(levels[-1])
    assert np.dot(error_weights(order, history.sizes), levels[::-1][: order + 2]) == pytest.approx(
        0, abs=1e-9
    )
    assert sum(formula.memory) == pytest.approx(1)
    assert history.at(times[-3] + 0.1, order) == pytest.approx(polynomial(times[-3] + 0.1))


@pytest.mark.parametrize("order", [3, 4, 5])
def test_a_mode_that_bdf_keeps_alive_is_read_from_the_levels(order):
    eigenvalue, size, levels = -2 + 100j, 0.012, [np.exp(1j * n) for n in range(order)]
    formula = predicted_bdf(order, (size,) * (order + 1))
    for _ in range(60):
        known = np.dot(formula.memory, levels[: -order - 1 : -1])
        levels.append(formula.alpha * known / (formula.alpha - eigenvalue))
    differences = (
        difference_weights(order) @ np.column_stack([np.real(levels), np.imag(levels)])[-order - 4 :]
    )
    assert underdamped_mode(differences @ differences.T, order, size) == pytest.approx(eigenvalue)
    assert [damps(order, step * eigenvalue) for step in (size / 100, size, 100 * size)] == [True, False, True]
