"""Derivatives that a program gives as a matrix with no function, or need not give."""

import numpy as np
import pytest
from integrator.programs import fill
from sensitivity.small import BDF, BDF3, Small, assert_near, dense

from paradin_petsc.errors import explain

CN = "-ts_type paradin -ts_paradin_scheme theta -ts_paradin_theta_endpoint"
DECAY = [[-2, 0], [1, -1]]
LOADS = np.array([[1, 0], [3, -2.0]])
RESPONSE = np.linalg.solve(
    DECAY, (np.array([[np.exp(-2), 0], [np.exp(-1) - np.exp(-2), np.exp(-1)]]) - np.eye(2)) @ LOADS
)


@pytest.mark.parametrize("text", [CN, BDF3, BDF])
@pytest.mark.parametrize("implicit", [True, False])
@pytest.mark.parallel([1, 2, 3])
def test_a_constant_derivative_by_the_parameters_counts(text, implicit):
    small = Small.linear(DECAY, [1, 1], mass=np.eye(2) if implicit else None)
    given = dense(-LOADS if implicit else LOADS)
    (small.ts.setIJacobianP if implicit else small.ts.setRHSJacobianP)(None, given)
    with small.under(text, trajectory=True):
        tangents = small.tangents(np.zeros((2, 2)))
        small.solve_to(1)
        assert_near(tangents.getDenseArray(), RESPONSE, 1e-4)
        _, gradients = small.seed(np.eye(2), parameters=2)
        small.back()
    assert_near([vec.array for vec in gradients], RESPONSE, 1e-4)
    assert np.array_equal(np.abs(given.getDenseArray()), np.abs(LOADS))


def test_a_derivative_that_the_program_has_replaced_counts_no_more():
    small = Small.linear(DECAY, [1, 1], by_parameters=lambda t, u: 7 * LOADS)
    with small.under(CN, trajectory=True) as ts:
        small.solve_to(1)
        ts.setRHSJacobianP(lambda ts, t, u, mat: fill(mat, LOADS), dense(LOADS))
        _, gradients = small.seed(np.eye(2), parameters=2)
        small.back()
    assert_near([vec.array for vec in gradients], RESPONSE, 1e-4)


def gradient_of_integral(integrand, by_state):
    """The integrand's derivative by the one parameter is 5."""
    small = Small.linear([[-1]], [1], by_parameters=lambda t, u: [[0]])
    small.integrate(integrand)
    if by_state is not None:
        small.quadrature.setRHSJacobian(None, dense([[by_state]]))
    small.quadrature.setRHSJacobianP(None, dense([[5]]))
    with small.under(CN, trajectory=True):
        small.solve_to(1)
        (adjoint,), (gradient,) = small.seed([[0]], parameters=1)
        small.back()
    return adjoint[0], gradient[0]


@pytest.mark.parametrize("by_state", [None, 0, 9])
@pytest.mark.parallel([1, 3])
def test_an_integrand_that_reads_no_state_needs_no_derivative_by_it(by_state):
    assert gradient_of_integral(lambda t, u: t, by_state) == pytest.approx((0, 5))


@pytest.mark.parallel([1, 2])
def test_a_constant_derivative_of_the_integrand_counts():
    assert_near(gradient_of_integral(lambda t, u: 3 * u[0], 3), [3 * (1 - np.exp(-1)), 5], 1e-4)


@pytest.mark.parametrize("by_state", [None, 0])
@pytest.mark.parallel([1, 2])
def test_an_integrand_that_reads_the_state_needs_its_derivative(by_state, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(Exception) as caught:
        gradient_of_integral(lambda t, u: u[0] ** 2, by_state)
    assert "TSSetRHSJacobian" in explain(caught.value)
