"""Under paradin_bdf, integrals and sensitivities enter the error test, and an adjoint tells of long steps."""

import re

import numpy as np
import pytest
from integrator.programs import WORLD, notices
from scipy.integrate import quad, solve_ivp
from sensitivity.small import Small, assert_near

BDF = "-ts_type paradin_bdf -ts_rtol 1e-6 -ts_atol 1e-6"
SPRING = np.array([[0, 1], [-16, -0.3]])
INTEGRANDS = {
    "quick": lambda t, u: u * np.cos(9 * t) ** 2,
    "from nothing": lambda t, u: t**3 * np.sin(6 * t) ** 2,
    "switched on": lambda t, u: u * (t > 2.345),
    "pulse": lambda t, u: u * np.exp(-(((t - 2.5) / 0.3) ** 2)),
}


@pytest.mark.parametrize("name", INTEGRANDS)
@pytest.mark.parametrize("unit", [1e-19, 1e19])
@pytest.mark.parallel([1, 2, 3])
def test_an_integral_meets_the_tolerance_in_any_units(name, unit):
    small = Small.linear([[-0.05]], [1])
    with small.under(BDF) as ts:
        total = small.integrate(lambda t, u: unit * INTEGRANDS[name](t, u[0]))
        small.solve_to(4)
        assert ts.getStepNumber() < 1500
    right = quad(lambda t: INTEGRANDS[name](t, np.exp(-0.05 * t)), 0, 4, points=[2.345], limit=200)[0]
    assert_near(total[0] / unit, right, 1e-4)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_an_integral_that_is_taken_backward_chooses_the_steps_too():
    small = Small.linear([[-0.05]], [1])
    with small.under(BDF, trajectory=True):
        total = small.integrate(
            lambda t, u: u[0] * np.cos(9 * t) ** 2, lambda t, u: [np.cos(9 * t) ** 2], False
        )
        small.solve_to(4)
        assert total[0] == 0
        (adjoint,), _ = small.seed([[0]])
        small.back()
    right = quad(lambda t: np.exp(-0.05 * t) * np.cos(9 * t) ** 2, 0, 4, limit=200)[0]
    assert_near([total[0], adjoint[0]], [right, right], 1e-4)


def push(t):
    return np.array([0, np.sin(4 * t)])


def response(end):
    return solve_ivp(lambda t, y: SPRING @ y + push(t), [0, end], [0, 0], rtol=1e-10, atol=1e-12).y[:, -1]


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
@pytest.mark.parallel([1, 2, 3])
def test_sensitivities_of_a_state_at_rest_meet_the_tolerance(unit):
    small = Small.linear(SPRING, [0, 0], by_parameters=lambda t, u: unit * push(t)[:, None])
    with small.under(BDF):
        tangent = small.tangents([[0], [0]])
        small.solve_to(4)
    assert_near(tangent.getDenseArray()[:, 0] / unit, response(4), 3e-4)


def test_sensitivities_that_a_constraint_makes_jump_stop_no_run():
    """u' = v - u and v = p s(t), where s is 1 from the start and 3 later. At p = 0 the state only decays."""
    a = [[-1, 1], [0, -1]]
    small = Small.linear(a, [1, 0], by_parameters=lambda t, u: [[0], [1 + 2 * (t > 1)]], mass=np.diag([1, 0]))
    with small.under(BDF):
        tangent = small.tangents([[0], [0]])
        small.solve_to(2)
    assert_near(tangent.getDenseArray()[:, 0], [3 - np.exp(-2) - 2 * np.exp(-1), 3], 1e-4)


def test_derivatives_that_are_all_rounding_cost_few_steps():
    """The sum of the unknowns is conserved, and both the integrand and df/dp are its drift."""

    def steps(derivatives):
        small = Small.linear(
            [[-1, 0.3], [1, -0.3]], [0.7, 0.3], by_parameters=lambda t, u: [[u.sum() - 1], [0]]
        )
        with small.under(BDF) as ts:
            if derivatives:
                small.integrate(lambda t, u: u.sum() - 1)
                small.tangents([[0], [0]])
            small.solve_to(5)
            return ts.getStepNumber()

    assert steps(True) <= 1.5 * steps(False)


def gradient_of_spring(text, amplitude, capfd):
    def f(t, u):
        return SPRING @ u + amplitude * push(t)

    small = Small(f, lambda t, u: SPRING, [0, 0], lambda t, u: push(t)[:, None])
    with small.under(text, trajectory=True):
        small.solve_to(4)
        _, (gradient,) = small.seed([[1, 0]], parameters=1)
        small.back()
    return abs(gradient[0] / response(4)[0] - 1), notices(capfd)


@pytest.mark.slow
@pytest.mark.parallel([1, 2, 3])
def test_a_notice_tells_where_the_steps_were_too_long_for_the_adjoint(capfd):
    error, said = gradient_of_spring(BDF, 0, capfd)
    assert error > 0.5 and "-ts_adapt_dt_max" in said
    for text, amplitude in ((f"{BDF} -ts_adapt_dt_max 0.004", 0), (BDF, 1)):
        error, said = gradient_of_spring(text, amplitude, capfd)
        assert error < 1e-3 and not said


@pytest.mark.parallel([1, 2])
def test_the_estimate_is_near_the_error(capfd):
    small = Small.linear([[-1]], [0])
    with small.under(f"{BDF} -ts_paradin_max_order 1 -ts_adapt_dt_max 0.1", step=0.1, trajectory=True):
        small.solve_to(4)
        (adjoint,), _ = small.seed([[1]])
        small.back()
    estimate = float(re.search(r"may be ([\d.e-]+)", WORLD.bcast(notices(capfd)))[1])
    assert 0.5 < estimate / abs(adjoint[0] / np.exp(-4) - 1) < 2


def test_a_stiff_transient_of_the_adjoint_is_no_cause_for_a_notice(capfd):
    a = np.array([[-1, 0.5], [1e5, -2e5]])
    small = Small.linear(a, [1, 0.5], by_parameters=lambda t, u: [[u[0]], [0]])
    with small.under(BDF, trajectory=True):
        small.solve_to(3)
        _, (gradient,) = small.seed([[0, 1]], parameters=1)
        small.back()
    assert_near(gradient[0], 1.5 * np.exp(-2.25), 1e-3)
    assert not notices(capfd)
