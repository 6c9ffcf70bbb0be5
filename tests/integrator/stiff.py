"""Classic stiff problems, each as a TS program with its end time and its scale for -ts_atol."""

from functools import cache

import numpy as np
from integrator.programs import Ode, laplacian, robertson, van_der_pol
from scipy.integrate import solve_ivp

UNLIMITED = 10**6


def with_exact_jacobian(f, initial):
    def jacobian(t, u):
        return np.array([f(t, u + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(u))]).T

    return Ode(f, jacobian, np.array(initial, float), 0.1, UNLIMITED, "dense")


def hires(t, y):
    return np.array(
        [
            -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
            1.71 * y[0] - 8.75 * y[1],
            -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
            8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
            -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
            -280 * y[5] * y[7] + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
            280 * y[5] * y[7] - 1.81 * y[6],
            -280 * y[5] * y[7] + 1.81 * y[6],
        ]
    )


def oregonator(t, y):
    first = 77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1]))
    return np.array([first, (y[2] - (1 + y[0]) * y[1]) / 77.27, 0.161 * (y[0] - y[2])])


def brusselator(nodes=20):
    diffusion = np.kron(np.eye(2), laplacian(nodes) / 50)
    rest = np.repeat([1.0, 3.0], nodes)

    def f(t, y):
        u, v = y.reshape(2, -1)
        return diffusion @ (y - rest) + np.r_[1 + u * u * v - 4 * u, 3 * u - u * u * v]

    def jacobian(t, y):
        u, v = map(np.diag, y.reshape(2, -1))
        one = np.eye(nodes)
        return diffusion + np.block([[2 * u * v - 4 * one, u * u], [3 * one - 2 * u * v, -u * u]])

    wave = np.sin(2 * np.pi * np.arange(1, nodes + 1) / (nodes + 1))
    return Ode(f, jacobian, rest + np.r_[wave, 0 * wave], 0.1, UNLIMITED, "dense")


PROBLEMS = {
    "robertson": (robertson(steps=UNLIMITED), 1e4, 1e-5),
    "hires": (with_exact_jacobian(hires, [1, 0, 0, 0, 0, 0, 0, 0.0057]), 321.8122, 1e-3),
    "van-der-pol": (van_der_pol(steps=UNLIMITED), 2.0, 1.0),
    "oregonator": (with_exact_jacobian(oregonator, [1, 2, 3]), 360.0, 1e-2),
    "brusselator": (brusselator(), 10.0, 1.0),
}


@cache
def by_scipy(name, method, tolerance):
    """The end state and the number of steps."""
    program, end, scale = PROBLEMS[name]
    tolerances = {"rtol": tolerance, "atol": tolerance * scale}
    done = solve_ivp(program.f, (0, end), program.initial, method, jac=program.jacobian, **tolerances)
    assert done.success
    return done.y[:, -1], len(done.t) - 1


def error_of(name, state):
    exact = by_scipy(name, "LSODA", 1e-13)[0]
    return np.max(np.abs(state - exact) / (np.abs(exact) + PROBLEMS[name][2]))


def options_for(name, tolerance):
    _, end, scale = PROBLEMS[name]
    return (
        f"-ts_rtol {tolerance} -ts_atol {tolerance * scale} -ts_max_time {end} -ts_exact_final_time matchstep"
    )
