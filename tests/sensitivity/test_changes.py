"""A program may rescale, combine or replace its derivatives between steps, under a multistep scheme too."""

import numpy as np
import pytest
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm
from sensitivity.model import watch_adjoint
from sensitivity.small import BDF, BDF2, BDF3, Small, assert_near

A = np.array([[1.5, 2, 0], [-2, 0.5, 1], [0.3, 0, -3]])
LOAD = np.array([1.0, -2, 0.5])
SCHEMES = [BDF, BDF2, BDF3]


def varying(t):
    return A * (1 + np.sin(2 * t) / 2)


def propagator(start, end):
    """The matrices of all times commute."""
    return expm(A * (end - start + (np.cos(2 * start) - np.cos(2 * end)) / 4))


def response(start, end):
    return quad_vec(lambda t: propagator(t, end) @ LOAD, start, end, epsrel=1e-8)[0]


def program(loaded=False):
    by_parameters = (lambda t, u: LOAD[:, None]) if loaded else None
    return Small(lambda t, u: varying(t) @ u, lambda t, u: varying(t), [1, 0, 1], by_parameters)


CHANGES = {
    "shrunk": lambda columns: 1e-6 * columns,
    "turned over": lambda columns: -3 * columns,
    "orthogonalized": lambda columns: np.linalg.qr(columns)[0],
    "replaced": lambda columns: np.array([[1, 0.5], [-2, 1], [0.3, 1]]),
    "replaced by less": lambda columns: 1e-5 * np.array([[1, 0.5], [-2, 1], [0.3, 1]]),
    "projected": lambda columns: columns - np.outer([1, 1, 0], [1, 1, 0]) @ columns / 2,
}


@pytest.mark.parametrize("text", SCHEMES)
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("loaded", [False, True])
def test_sensitivities_go_on_from_what_the_program_leaves(text, change, loaded):
    small = program(loaded)
    with small.under(text, step=0.004):
        mat = small.tangents(np.eye(3, 2) if not loaded else np.eye(3, 1))
        small.solve_to(0.6)
        left = CHANGES[change](mat.getDenseArray().copy())[:, : 2 - loaded]
        mat.getDenseArray()[:] = left
        small.solve_to(1.2)
        right = propagator(0.6, 1.2) @ left + loaded * response(0.6, 1.2)[:, None]
        assert_near(mat.getDenseArray(), right, 1e-3)


@pytest.mark.parametrize("text", [BDF, BDF2])
@pytest.mark.parallel([1, 2, 3])
def test_normalizing_at_every_step_costs_neither_order_nor_steps(text):
    def growth(normalizes):
        small = program()
        logs = []

        def normalize(ts):
            logs.append(np.log(mat.norm()))
            mat.scale(1 / mat.norm())

        with small.under(text) as ts:
            mat = small.tangents([[1], [0], [0]])
            ts.setPostStep(normalize if normalizes else lambda ts: None)
            small.solve_to(1)
            return sum(logs) + np.log(mat.norm()), ts.getStepNumber()

    (found, steps), (plain, plain_steps) = growth(True), growth(False)
    assert found == pytest.approx(plain, abs=1e-4) and steps <= 1.2 * plain_steps
    assert found == pytest.approx(np.log(np.linalg.norm(propagator(0, 1)[:, 0])), abs=3e-3)


@pytest.mark.parametrize("text", SCHEMES)
@pytest.mark.parallel([1, 2])
def test_an_integral_may_be_cleared_or_begun_in_mid_run(text):
    small = Small.linear([[-1]], [1])
    with small.under(text, step=0.005):
        small.solve_to(0.5)
        total = small.integrate(lambda t, u: u[0])
        small.solve_to(1)
        assert_near(total[0], np.exp(-0.5) - np.exp(-1), 3e-4)
        total.set(0)
        small.solve_to(1.5)
        assert_near(total[0], np.exp(-1) - np.exp(-1.5), 3e-4)


@pytest.mark.parametrize("text", SCHEMES)
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parallel([1, 3])
def test_adjoints_go_on_from_what_the_program_leaves(text, change):
    small = program(loaded=True)
    with small.under(text, step=0.005, trajectory=True) as ts:
        small.solve_to(1.2)
        by_state, by_load = small.seed(np.eye(2, 3), parameters=1)
        time = small.back(ts.getStepNumber() // 2)
        shown = np.array([vec.array for vec in by_state])
        assert_near(shown, propagator(time, 1.2)[:2], 2e-3)
        assert_near([vec[0] for vec in by_load], response(time, 1.2)[:2], 2e-3)
        left = CHANGES[change](shown.T).T
        for vec, other, row in zip(by_state, by_load, left, strict=True):
            vec.array[:] = row
            other.set(0)
        small.back()
        assert_near([vec.array for vec in by_state], left @ propagator(0, time), 3e-3)
        assert_near([vec[0] for vec in by_load], left @ response(0, time), 3e-3)


@pytest.mark.parametrize("factor", [1e-8, 0.5, 1e5])
@pytest.mark.parallel([1, 2])
def test_a_single_unknown_may_be_rescaled_though_that_looks_like_a_sum(factor):
    small = Small.linear([[2]], [1])
    with small.under(BDF, trajectory=True) as ts:
        small.solve_to(3)
        (adjoint,), _ = small.seed([[1]])
        small.back(ts.getStepNumber() // 2)
        adjoint.scale(factor)
        small.back()
        assert_near(adjoint[0] / factor, np.exp(6), 1e-3)


@pytest.mark.parallel([1, 2, 3])
def test_a_monitor_may_normalize_the_adjoint_at_every_step():
    def gradient(normalizes):
        def normalize(number, time):
            norms.append(adjoint.normalize() if normalizes else 1)

        small = program()
        norms = []
        with small.under(BDF3, step=0.05, trajectory=True) as ts:
            small.solve_to(1.2)
            (adjoint,), _ = small.seed([[1, 2, 3]])
            watch_adjoint(ts, normalize)
            small.back()
            return np.prod(norms) * adjoint.array

    assert_near(gradient(True), gradient(False), 1e-10)


@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parallel([1, 3])
def test_a_piece_of_the_sweep_ends_with_the_integral_from_there_on(forward):
    small = Small.linear([[-0.7]], [1], by_parameters=lambda t, u: [[np.cos(t)]])
    with small.under(BDF, trajectory=True) as ts:
        total = small.integrate(lambda t, u: u[0] ** 2, lambda t, u: 2 * u, forward)
        small.solve_to(3)
        (adjoint,), (gradient,) = small.seed([[0]], parameters=1)
        time = small.back(ts.getStepNumber() // 2)

        def backward(t, y):
            return [0.7 * y[0] - 2 * np.exp(-0.7 * t), -np.cos(t) * y[0], -np.exp(-1.4 * t)]

        right = solve_ivp(backward, [3, time], [0, 0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
        assert_near([adjoint[0], gradient[0]], right[:2], 1e-3)
        assert_near(total[0], (1 - np.exp(-4.2)) / 1.4 if forward else right[2], 1e-3)
