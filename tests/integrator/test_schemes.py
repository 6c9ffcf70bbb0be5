from dataclasses import replace

import numpy as np
import pytest
from integrator.programs import TIGHT, assert_same, reaction, refusal, solve, stepped
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from paradin_petsc import ParadinError
from paradin_petsc.integrator import set_time_steps

SECOND_ORDER = ["theta", "theta -ts_paradin_theta_endpoint", "bdf2"]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("form", ["rhs", "mass"])
@pytest.mark.parametrize("theta", [0.5, 0.7])
@pytest.mark.parametrize("endpoint", [0, 1])
def test_theta_matches_petsc(form, theta, endpoint):
    program = reaction(form)
    ours = f"-ts_paradin_scheme theta -ts_paradin_theta {theta} -ts_paradin_theta_endpoint {endpoint}"
    theirs = stepped(program, f"-ts_theta_theta {theta} -ts_theta_endpoint {endpoint}", "theta", watch=True)
    assert_same(solve(program, f"{ours} -ts_paradin_window 5", watch=True), theirs)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "scheme, order",
    [*((scheme, 2) for scheme in SECOND_ORDER), ("bdf3", 3), ("bdf3 -ts_paradin_pipeline", 3)],
)
@pytest.mark.parametrize("uneven", [0, 0.3])
def test_order(scheme, order, uneven):
    program = reaction()
    exact = solve_ivp(program.f, (0, 1), program.initial, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    errors = []
    for steps in (32, 64):
        sizes = (1 + uneven * (-1) ** np.arange(steps)) / steps
        given = ",".join(str(float(size)) for size in sizes)
        ours = solve(
            replace(program, steps=steps), f"-ts_paradin_scheme {scheme} -ts_paradin_time_steps {given}"
        )
        assert ours.time == pytest.approx(1)
        errors.append(np.abs(ours.u - exact).max())
    assert order - 0.15 < np.log2(errors[0] / errors[1]) < order + 0.2


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("solver", ["-ts_paradin_window 4", "-pc_type paradin_parareal -pc_paradin_blocks 3"])
def test_bdf2_on_random_steps_matches_its_definition(solver):
    program, sizes = reaction(steps=11), np.random.default_rng(3).uniform(0.01, 0.04, 11)
    times, levels = np.cumsum([0, *sizes]), [program.initial]
    for n in range(1, 12):
        known = times[max(0, n - 2) : n + 1] - times[n]

        def residual(u, known=known, n=n):
            slope = np.polyfit(known, np.array([*levels[-2:], u]), len(known) - 1)[-2]
            return slope - program.f(times[n], u)

        levels.append(fsolve(residual, levels[-1], xtol=1e-11))
    ours = solve(
        program,
        f"{TIGHT} -ts_paradin_scheme bdf2 {solver}",
        prepare=lambda ts: set_time_steps(ts, sizes),
        watch=True,
    )
    np.testing.assert_allclose(ours.seen[:, 1:], np.column_stack([times, levels]), atol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "-ts_paradin_theta 0",
        "-ts_paradin_scheme bdf9",
        "-ts_paradin_time_steps 0.1,-1",
        "-ts_paradin_window 0",
    ],
)
def test_bad_values_are_refused_by_name(text):
    assert text.split()[0] in refusal(reaction(), text)


def test_bad_steps_are_refused():
    with pytest.raises(ParadinError, match="positive"):
        set_time_steps(reaction()(), [0.1, np.nan])
