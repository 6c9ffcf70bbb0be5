"""-ts_paradin_period, against exact periodic solutions and long stepping by PETSc's own types."""

import re
from dataclasses import replace

import numpy as np
import pytest
from integrator.programs import (
    WORLD,
    Ode,
    laplacian,
    notices,
    printed,
    refusal,
    result_of,
    solve,
    started,
    stepped,
)
from petsc4py import PETSc

PERIOD, STEPS, TAU = "-ts_paradin_period 1", 8, 2 * np.pi
THETA = "-ts_paradin_scheme theta -ts_paradin_theta 0.7"
LEVELS = "-ts_paradin_solver_options levels"
FAILED = PETSc.TS.ConvergedReason.DIVERGED_NONLINEAR_SOLVE


def forced(f, jacobian, initial, form="rhs", steps=STEPS, **rest):
    """Its own end is far off."""
    return Ode(f, lambda t, u: np.atleast_2d(jacobian(t, u)), initial, 1 / steps, 10**6, form, **rest)


def wall(form="rhs", rate=0.01, size=7):
    """Its slowest mode loses about ten times `rate` in a period."""
    x, diffusion = np.linspace(0, 1, size + 2)[1:-1], rate * laplacian(size)
    return forced(
        lambda t, u: diffusion @ u + rate * (8 - u**3) + np.cos(TAU * t + x),
        lambda t, u: diffusion - np.diag(3 * rate * u**2),
        np.sin(np.pi * x),
        form,
    )


def insulated(source, form="rhs", rate=0.002):
    diffusion = rate * laplacian(7)
    diffusion[[0, -1], [0, -1]] /= 2
    return forced(
        lambda t, u: diffusion @ (u + u**3 / 3) + source(t) * np.arange(7),
        lambda t, u: diffusion * (1 + u**2),
        np.linspace(0, 2, 7) ** 2,
        form,
    )


def bistable(rate, initial):
    return forced(
        lambda t, u: rate * (u - u**3) + 0.1 * np.cos(TAU * t) * u,
        lambda t, u: np.diag(rate * (1 - 3 * u**2) + 0.1 * np.cos(TAU * t)),
        initial,
    )


def settled(program, periods, text="", kind="beuler"):
    return stepped(replace(program, steps=round(periods / program.dt)), text, kind).u


def found(program, text="", **rest):
    result = solve(program, f"{PERIOD} {text}", **rest)
    assert result.reason == PETSc.TS.ConvergedReason.CONVERGED_TIME, result.facts["failure"]
    assert result.time == program.start + 1
    return result


def failure(program, text="", **rest):
    def prepare(ts):
        ts.setErrorIfStepFails(False)
        rest.get("prepare", bool)(ts)

    result = solve(program, f"{PERIOD} {text}", prepare=prepare)
    assert result.reason == FAILED
    return result.facts["failure"]


SYMBOLS = {  # of the time derivative, for a step of 1 and the shift z back by one level
    "": lambda z: 1 - z,
    "-ts_paradin_scheme bdf2": lambda z: (1 - z) + (1 - z) ** 2 / 2,
    "-ts_paradin_scheme bdf3": lambda z: (1 - z) + (1 - z) ** 2 / 2 + (1 - z) ** 3 / 3,
    f"{THETA} -ts_paradin_theta_endpoint": lambda z: (1 - z) / (0.7 + 0.3 * z),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme", SYMBOLS)
@pytest.mark.parametrize("solver", ["", "-paradin_periodic_pc_type paradin", LEVELS])
def test_the_monitors_see_the_exact_period_of_a_linear_problem(scheme, solver, capfd):
    random = np.random.default_rng(len(scheme + solver))
    a = 10 ** random.uniform(-4, -2) * (laplacian(5) + random.standard_normal((5, 5)))
    swing, mean, start = random.standard_normal(5), a @ random.standard_normal(5), random.uniform(-3, 3)
    program = forced(
        lambda t, u: a @ u - mean + swing * np.cos(TAU * t), lambda t, u: a, np.ones(5), start=start
    )
    seen = found(program, f"{scheme} {solver}", watch=True).seen
    phasor = np.linalg.solve(STEPS * SYMBOLS[scheme](np.exp(-1j * TAU / STEPS)) * np.eye(5) - a, swing)
    exact = np.linalg.solve(a, mean) + (np.exp(1j * TAU * seen[:, 1:2]) * phasor).real
    assert seen[:, 0].tolist() == list(range(STEPS + 1))
    np.testing.assert_allclose(seen[:, 2:], exact, rtol=0, atol=1e-8)
    assert not notices(capfd)


@pytest.mark.parallel([2])
@pytest.mark.parametrize(
    "form, text",
    [
        *((form, "") for form in ("differences", "colouring", "dense", "approximate", "both", "mass", "dae")),
        ("implicit", "-snes_mf_operator"),
        ("implicit", "-snes_mf"),
        ("mass", f"{LEVELS} -ksp_type gmres -pc_type jacobi"),
        ("rhs", "-paradin_periodic_ksp_type fgmres -paradin_periodic_pc_type paradin_circulant"),
        ("rhs", "-paradin_periodic_pc_type lu" if WORLD.size == 1 else "-paradin_periodic_pc_type bjacobi"),
    ],
)
def test_every_form_of_program_gets_what_stepping_settles_on(form, text):
    program = wall(form, 0.02)
    assert found(program, text).u == pytest.approx(settled(program, 90), abs=1e-7)


@pytest.mark.slow
def test_the_one_leg_theta_scheme_gets_what_stepping_settles_on():
    program = wall("mass", 0.02)
    assert found(program, THETA).u == pytest.approx(
        settled(program, 90, "-ts_theta_theta 0.7", "theta"), abs=1e-7
    )


def test_a_jacobian_that_leaves_out_a_slow_term_does_not_mislead():
    program = wall(rate=1e-4)
    assert found(replace(program, jacobian=lambda t, u: 1e-4 * laplacian(7))).u == pytest.approx(
        found(program).u, abs=1e-8
    )


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("text", ["", "-paradin_periodic_pc_type paradin", LEVELS, "-snes_mf"])
def test_a_conserved_amount_is_kept(text, capfd):
    program = insulated(lambda t: 0.1 * np.sin(TAU * t))
    u = found(program, text).u
    assert u.sum() == pytest.approx(sum(program.initial), rel=1e-8)
    assert u == pytest.approx(found(replace(program, initial=np.full(7, u.mean()))).u, abs=1e-7)
    assert "unstable" not in notices(capfd)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "program",
    [
        insulated(lambda t: 1e-6 + np.sin(TAU * t)),
        *(
            forced(lambda t, u: np.exp(-u) * (1 + np.sin(TAU * t)), lambda t, u: -np.exp(-u), [initial])
            for initial in (0.0, 20.0)
        ),
    ],
)
def test_a_drift_is_no_periodic_state(program):
    assert "the state drifts" in failure(program)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("seed", range(16))
def test_rounding_that_outgrows_a_drift_is_no_periodic_state(seed):
    """The body gains heat for ever, and its flux, with the rounding in it, grows as the cube of that."""
    gain, rate = 10 ** np.random.default_rng(seed).uniform([-5, -3], [-1, -1])
    program = insulated(lambda t: gain + np.sin(TAU * t), rate=rate)
    assert "no periodic state was found" in failure(program)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e-4, 1e-2, 0.3, 3])
def test_the_orbit_is_the_one_that_stepping_leads_to(rate, capfd):
    initial = np.array([0.5, -0.5, 1e-3, -0.05, 3.0])
    for values in (initial, *initial[:, None]):
        u = found(bistable(rate, values), "-ts_paradin_scheme theta").u
        assert u == pytest.approx(np.sign(values), abs=0.05)
    assert not notices(capfd)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("initial, winner", [([0.2, 0.21], [0, 1]), ([0.21, 0.2], [1, 0])])
def test_a_leap_does_not_cross_a_saddle(initial, winner):
    rivalry = np.array([[1, 1.5], [1.5, 1]])

    def rates(t, u):
        return 0.1 * (1 + 0.5 * np.sin(TAU * t) - rivalry @ u)

    program = forced(
        lambda t, u: u * rates(t, u), lambda t, u: np.diag(rates(t, u)) - 0.1 * u[:, None] * rivalry, initial
    )
    assert found(program).u == pytest.approx(winner, abs=0.02)


@pytest.mark.slow
def test_crank_nicolson_keeps_a_nonlinear_constraint():
    def program():
        ts = forced(lambda t, u: u, lambda t, u: np.ones((2, 2)), [0.0, 1.0], "implicit")()

        def function(ts, t, u, rate, out):
            x, z = u.array_r
            out.setArray([rate.array_r[0] + 0.1 * (x - z), z**3 + z - 2 - np.sin(TAU * t) - x / 2])

        def jacobian(ts, t, u, rate, shift, a, p):
            Ode.assemble(a, p, np.array([[shift + 0.1, -0.1], [-0.5, 3 * u.array_r[1] ** 2 + 1]]))

        ts.setIFunction(function)
        ts.setIJacobian(jacobian)
        return ts

    program.start = 0.0
    x, z = found(program, "-ts_paradin_scheme theta -ts_paradin_theta_endpoint").u
    assert x > 1 and z**3 + z == pytest.approx(2 + x / 2, abs=1e-5)


def test_a_growing_oscillation_beside_a_slow_mode_draws_a_notice(capfd):
    a = np.diag([-1e-3, 1e-3, 1e-3])
    a[1, 2] = 2 * STEPS * np.tan(TAU / STEPS)  # two turns in a period of the midpoint rule
    a[2, 1] = -a[1, 2]
    found(
        forced(lambda t, u: a @ u + np.cos(TAU * t), lambda t, u: a, np.ones(3)), "-ts_paradin_scheme theta"
    )
    assert "unstable" in notices(capfd)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("rate, steps", [(0.002, 8), (1, 8), (35, 100)])
def test_an_unstable_orbit_draws_a_notice(rate, steps, capfd):
    program = forced(lambda t, u: rate * u + np.cos(TAU * t), lambda t, u: rate, [1.0], steps=steps)
    exact = (1 / (steps * (1 - np.exp(-1j * TAU / steps)) - rate)).real
    assert found(program).u == pytest.approx([exact], abs=1e-9)
    factor = re.search("unstable: .* by a factor of (\\S+)", notices(capfd))[1]
    assert float(factor) == pytest.approx((1 - rate / steps) ** -steps, rel=1e-4)


def test_a_start_on_an_unstable_orbit_draws_a_notice(capfd):
    assert found(bistable(0.5, [0.0])).u == [0]
    assert "unstable" in notices(capfd)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_a_slow_field_is_found_in_any_units(unit):
    def program(unit):
        return forced(
            lambda t, u: np.array(
                [np.cos(TAU * t) - 30 * u[0], 1e-3 * unit * (u[0] ** 2 + 2 - (u[1] / unit) ** 2)]
            ),
            lambda t, u: np.array([[-30, 0], [2e-3 * unit * u[0], -2e-3 * u[1] / unit]]),
            [0, unit],
        )

    assert found(program(unit)).u / [1, unit] == pytest.approx(found(program(1)).u, rel=1e-8)
    assert found(program(1)).u[1] == pytest.approx(2**0.5, abs=1e-3)


def test_an_orbit_of_zero_is_found():
    program = forced(
        lambda t, u: -0.01 * (1 + np.sin(TAU * t)) * u, lambda t, u: -0.01 * (1 + np.sin(TAU * t)), [1.0]
    )
    assert abs(found(program).u[0]) < 1e-11


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "forcing", [np.sin, lambda t: np.sin(np.pi * t), lambda t: np.sin(TAU * t) + t / 1e3]
)
def test_a_function_of_another_period_is_named(forcing):
    program = forced(lambda t, u: forcing(t) - u, lambda t, u: -1, [1.0])
    assert "does not have the period 1:" in failure(program)


def test_a_switch_at_a_level_and_a_multiple_of_the_period_are_fine():
    program = forced(lambda t, u: (2 * t % 1 < 0.5) - 0.1 * u, lambda t, u: -0.1, [1.0], steps=20)
    assert found(program).u == pytest.approx([5], abs=1.1)


def test_a_function_without_forcing_draws_a_notice(capfd):
    assert found(forced(lambda t, u: 0.01 * (2 - u), lambda t, u: -0.01, [1.0])).u == pytest.approx([2])
    assert "does not change with time" in notices(capfd)


@pytest.mark.parallel([1, 2])
def test_a_problem_that_settles_at_once_is_only_stepped(capfd):
    program = wall(rate=5)
    result = found(program, "-ts_view")
    assert result.u == pytest.approx(settled(program, 4), abs=1e-8)
    view = printed(capfd)
    assert "found in 2 stepped periods\n" in view and view.count("TS Object") <= WORLD.size


@pytest.mark.parallel([1, 2])
def test_a_callback_that_changes_the_period_fails_it():
    def kick(ts):
        if ts.getStepNumber() == 3:
            ts.getSolution().shift(0.1)

    assert "callbacks or events" in failure(wall(), prepare=lambda ts: ts.setPostStep(kick))


@pytest.mark.parallel([1, 3])
def test_each_solve_finds_its_own_state_and_keeps_the_programs_limits(capfd):
    source = [1.0]
    program = forced(lambda t, u: 0.01 * (source[0] - u) * (2 + np.sin(TAU * t)), lambda t, u: -0.02, [0.0])
    with started(program, f"{PERIOD} -ts_dt 0.6 -ts_max_time 0.7 -ts_exact_final_time matchstep") as ts:
        for solves in (1, 2, 3):
            source[0] = solves
            result = result_of(ts)
            assert (result.time, result.steps, ts.getMaxTime()) == (solves, 2 * solves, 0.7)
            assert result.u == pytest.approx([solves])
    assert "2 steps of 0.5, in the place of 0.6" in notices(capfd)


def test_a_time_span_gets_the_period():
    with started(wall(), f"{PERIOD} -ts_time_span 0,0.25,1 -ts_exact_final_time matchstep") as ts:
        last = result_of(ts).u
        first, _, end = (vec.array_r for vec in ts.getTimeSpanSolutions())
        assert first == pytest.approx(last, abs=1e-8) and end == pytest.approx(last)


def test_a_loop_over_steps_starts_from_the_periodic_state():
    with started(wall(), PERIOD) as ts:
        for _ in range(2 * STEPS):
            ts.step()
        assert ts.getSolution().array_r == pytest.approx(found(wall()).u, abs=1e-7)


def test_the_options_reach_the_snes(capfd):
    cause = failure(wall(), "-paradin_periodic_snes_max_it 1 -paradin_periodic_snes_monitor")
    assert "no periodic state was found: Newton ended with DIVERGED_MAX_IT" in cause
    assert "1 SNES Function norm" in printed(capfd)


def test_a_failure_is_an_error_unless_the_program_says_otherwise(capfd):
    with pytest.raises(PETSc.Error):
        solve(wall(), "-ts_paradin_period 0.7")
    assert "paradin: no periodic state was found" in notices(capfd)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "text, kind, cause",
    [
        ("", "paradin_bdf", "-ts_paradin_period needs equal steps"),
        ("-ts_paradin_time_steps 0.1,0.2", "paradin", "needs equal steps"),
        ("-ts_save_trajectory -ts_trajectory_type memory", "paradin", "trajectory"),
        ("-ts_time_span 0,0.3,1 -ts_exact_final_time matchstep", "paradin", "miss the output time 0.3"),
        ("-ts_dt 1e-13", "paradin", "fit in memory"),
    ],
)
def test_what_cannot_go_with_a_period_is_refused(text, kind, cause):
    assert cause in refusal(wall(), f"{PERIOD} {text}", kind=kind)
