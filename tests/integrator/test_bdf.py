"""-ts_type paradin_bdf: the error follows the tolerance, and the program's solver serves the levels."""

from dataclasses import replace

import numpy as np
import pytest
from integrator.programs import (
    WORLD,
    Ode,
    laplacian,
    notices,
    printed,
    reaction,
    result_of,
    robertson,
    solve,
    started,
)
from integrator.stiff import PROBLEMS, UNLIMITED, by_scipy, error_of, options_for
from petsc4py import PETSc
from scipy.integrate import solve_ivp
from scipy.linalg import expm

BDF = "paradin_bdf"
TO_ONE = f"-ts_max_time 1 -ts_max_steps {UNLIMITED} -ts_exact_final_time matchstep"
TOLERANCES = (1e-3, 1e-5, 1e-7, 1e-9)


def tolerance(size):
    return f"-ts_rtol {size} -ts_atol {size}"


def exactly(program, end=1.0):
    return solve_ivp(
        program.f, (0, end), program.initial, "LSODA", rtol=1e-12, atol=1e-14, dense_output=True
    ).sol


@pytest.mark.slow
@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("size", TOLERANCES)
def test_stiff_problems_against_scipy(name, size):
    """SciPy's steps at our error are read off a line through its own runs."""
    ours = solve(PROBLEMS[name][0], options_for(name, size), BDF)
    error = error_of(name, ours.u)
    assert error < 500 * size
    theirs = [by_scipy(name, "BDF", near) for near in (10 * size, size, size / 10, size / 100)]
    line = np.polyfit(
        [np.log(error_of(name, u)) for u, _ in theirs], [np.log(steps) for _, steps in theirs], 1
    )
    assert ours.steps <= 1.5 * np.exp(np.polyval(line, np.log(error)))
    assert WORLD.size == 1 or ours.facts["windows"] < 0.7 * ours.steps


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("form", ["implicit", "both", "mass", "colouring", "differences", "approximate"])
def test_any_statement_of_the_equation(form):
    ours = solve(reaction(form), f"{TO_ONE} {tolerance(1e-6)}", BDF)
    np.testing.assert_allclose(ours.u, exactly(reaction())(1), atol=2e-5)
    assert ours.steps < 90


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "text",
    [
        "-snes_mf_operator",
        "-snes_mf",
        "-ksp_type bcgs -pc_type sor",
        "-paradin_fine_pc_type lu",
        "-pc_type paradin_parareal -ts_paradin_window 6",
        "-ts_paradin_solver_options window",
        "-ts_paradin_window 7",
        "-ts_adapt_type dsp",
        "-ts_adapt_wnormtype infinity",
    ],
)
def test_any_solver(text):
    ours = solve(reaction(), f"{TO_ONE} {tolerance(1e-6)} {text}", BDF)
    np.testing.assert_allclose(ours.u, exactly(reaction())(1), atol=2e-5)
    assert ours.steps < 130
    assert ours.facts["pc"].startswith("paradin") == ("paradin" in text.replace("-ts_paradin_window", ""))


@pytest.mark.parallel([1, 2])
def test_the_programs_own_shell_preconditioner_serves_the_levels(capfd):
    class Jacobi:
        applications = 0

        def apply(self, pc, x, y):
            self.applications += 1
            y.setArray(x.array_r / pc.getOperators()[1].getDiagonal().array_r)

    def prepare(ts):
        ts.getSNES().getKSP().pc.setType("python")
        ts.getSNES().getKSP().pc.setPythonContext(shell)

    shell = Jacobi()
    ours = solve(reaction(), f"{TO_ONE} -ts_view", BDF, prepare)
    np.testing.assert_allclose(ours.u, exactly(reaction())(1), atol=2e-3)
    assert shell.applications > ours.steps / WORLD.size
    assert "the program's own KSP, below, is the solver of the levels" in printed(capfd)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_fixed_steps_converge_at_the_highest_order(order):
    program, errors = reaction(), []
    for steps in (16, 32):
        text = f"{TO_ONE} -ts_adapt_type none -ts_paradin_max_order {order} -snes_rtol 1e-11"
        ours = solve(replace(program, dt=1 / steps), text, BDF, watch=True)
        np.testing.assert_allclose(np.diff(ours.seen[:, 1]), 1 / steps)
        errors.append(np.abs(ours.u - exactly(program)(1)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.4)


@pytest.mark.parallel([1, 2])
def test_high_orders_do_not_magnify_the_errors_of_a_start_on_given_steps():
    program = Ode(lambda t, u: -u, lambda t, u: -np.eye(3), np.ones(3), 0.1, 7)
    ours = solve(program, "-ts_adapt_type none", BDF)
    np.testing.assert_allclose(ours.u, np.exp(-0.7), rtol=5e-4)


@pytest.mark.parallel([1, 2])
def test_spans_interpolation_and_final_times_keep_the_tolerance():
    program, times, inside = reaction(steps=UNLIMITED), np.linspace(0, 1, 8), []
    exact = exactly(program)

    def look(ts):
        middle, time = ts.getSolution().duplicate(), (ts.getPrevTime() + ts.getTime()) / 2
        ts.interpolate(time, middle)
        inside.append(np.abs(middle.array_r - exact(time)).max())

    with started(program, f"{tolerance(1e-8)} -ts_exact_final_time matchstep", BDF) as ts:
        ts.setTimeSpan(times)
        ts.setPostStep(look)
        assert result_of(ts).time == 1
        newer = hasattr(ts, "getEvaluationSolutions")
        found = [
            u.array_r.copy() for u in (ts.getEvaluationSolutions()[1] if newer else ts.getTimeSpanSolutions())
        ]
    np.testing.assert_allclose(found, exact(times).T, atol=3e-7)
    assert max(inside) < 3e-7 and len(inside) < 200
    ours = solve(program, f"{tolerance(1e-8)} -ts_max_time 0.77 -ts_exact_final_time interpolate", BDF)
    np.testing.assert_allclose(ours.u, exact(0.77), atol=3e-7)


@pytest.mark.parallel([1, 2])
def test_limits_on_the_step_and_vectors_of_tolerances(capfd):
    limited = solve(reaction(), f"{TO_ONE} -ts_adapt_dt_max 0.013 -ts_adapt_monitor", BDF, watch=True)
    assert np.diff(limited.seen[:, 1]).max() == pytest.approx(0.013, rel=0.01)
    assert printed(capfd).count("accepted") == limited.steps
    program = Ode(
        lambda t, u: [-1, -9] * u, lambda t, u: np.diag([-1.0, -9]), [1.0, 1e-9], 0.1, UNLIMITED, "dense"
    )

    def prepare(ts):
        atol = ts.getSolution().duplicate()
        atol.setArray([1e-3, 1e-20])
        ts.setTolerances(rtol=1e-6, atol=atol)

    assert solve(program, TO_ONE, BDF, prepare).u[1] == pytest.approx(1e-9 * np.exp(-9), rel=2e-4, abs=0)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("start", [0.0, 0.3])
def test_an_index_one_dae_with_any_initial_value_of_its_algebraic_unknown(start):
    def prepare(ts):
        ts.getSolution().setValue(2, start)

    text = f"{TO_ONE} -ts_rtol 1e-6 -ts_atol 1e-10 -ts_max_time 40"
    ours = solve(robertson("dae"), text, BDF, prepare)
    np.testing.assert_allclose(ours.u, exactly(robertson(), 40)(40), rtol=1e-4)
    assert ours.steps < 260


@pytest.mark.parallel([1, 2])
def test_the_order_falls_where_the_higher_ones_are_unstable():
    """A fast, lightly damped pair beside slow modes. Held at order 5, steps stay near 1 / 100."""
    operator = np.diag([-5.0, -5, -0.5, -0.1])
    operator[0, 1], operator[1, 0] = 100, -100
    program = Ode(lambda t, u: operator @ u, lambda t, u: operator, np.ones(4), 1e-3, UNLIMITED, "dense")
    ours = solve(
        program, f"{tolerance(1e-4)} -ts_max_time 40 -ts_exact_final_time matchstep", BDF, watch=True
    )
    np.testing.assert_allclose(ours.u, expm(40 * operator) @ np.ones(4), atol=1e-3)
    assert np.count_nonzero(ours.seen[:, 1] > 5) < 300


@pytest.mark.parallel([1, 2, 3])
def test_a_bouncing_ball():
    program = Ode(
        lambda t, u: np.array([u[1], -10.0]), lambda t, u: np.eye(2, k=1), [5.0, 0.0], 0.1, UNLIMITED, "dense"
    )
    bounces = []

    def bounce(ts, events, time, u, forward):
        bounces.append(time)
        u.setArray([0, -0.8 * u.array_r[1]])

    def prepare(ts):
        ts.setEventHandler(
            [-1], [False], lambda ts, t, u, values: values.__setitem__(0, u.array_r[0]), bounce
        )

    ours = solve(program, f"{tolerance(1e-7)} -ts_max_time 5 -ts_adapt_dt_max 0.05", BDF, prepare)
    np.testing.assert_allclose(bounces, [1, 2.6, 3.88, 4.904], atol=1e-4)
    assert WORLD.size == 1 or ours.facts["windows"] < 0.75 * ours.steps


@pytest.mark.parallel([1, 2])
def test_a_state_that_is_changed_after_every_step():
    def prepare(ts):
        ts.setPostStep(lambda ts: ts.getSolution().scale(1 / ts.getSolution().norm()))

    spin = np.array([[0, 1.0], [-1, 0]])
    ours = solve(
        Ode(lambda t, u: spin @ u, lambda t, u: spin, [1.0, 0], 0.1, UNLIMITED, "dense"), TO_ONE, BDF, prepare
    )
    np.testing.assert_allclose(ours.u, [np.cos(1), -np.sin(1)], atol=1e-3)
    assert ours.steps < 120


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "text, cause",
    [
        ("-ts_rtol 1e-19 -ts_atol 1e-19", "more digits"),
        (f"{tolerance(1e-9)} -ts_adapt_dt_min 0.01", "-ts_adapt_dt_min"),
        (f"{tolerance(1e-9)} -ts_max_reject 1", "-ts_max_reject"),
        ("-ts_max_time 2", "rounding of the time"),
    ],
)
def test_a_tolerance_that_cannot_be_met(text, cause, capfd):
    blow_up = Ode(lambda t, u: u**2, lambda t, u: np.diag(2 * u), [1.0], 0.1, UNLIMITED, "dense")
    ours = solve(blow_up, f"{TO_ONE} {text}", BDF, lambda ts: ts.setErrorIfStepFails(False), watch=True)
    assert ours.reason == PETSc.TS.ConvergedReason.DIVERGED_STEP_REJECTED
    assert cause in ours.facts["failure"] and cause in notices(capfd)
    assert list(ours.seen[ours.steps, 1:]) == [ours.time, *ours.u] and np.isfinite(ours.u).all()


@pytest.mark.parallel([1, 2])
def test_a_kept_jacobian_that_has_become_far_too_stiff():
    def penalty(t):
        return 1e14 * (t < 0.3) * (np.arange(20) == 0)

    diffusion = 0.01 * laplacian(20)
    program = Ode(
        lambda t, u: diffusion @ u + 1 - penalty(t) * u,
        lambda t, u: diffusion - np.diag(penalty(t)),
        np.zeros(20),
        0.01,
        UNLIMITED,
    )
    held = solve_ivp(
        lambda t, u: (diffusion @ u + 1) * (np.arange(20) > 0), (0, 0.3), np.zeros(20), rtol=1e-10, atol=1e-12
    )
    exact = solve_ivp(lambda t, u: diffusion @ u + 1, (0.3, 1), held.y[:, -1], rtol=1e-10, atol=1e-12).y[
        :, -1
    ]
    np.testing.assert_allclose(
        solve(program, f"{TO_ONE} {tolerance(1e-6)} -ts_max_reject 50", BDF).u, exact, atol=5e-5
    )
