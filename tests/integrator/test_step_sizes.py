"""Steps are as long as the tolerance allows, and follow the adaptor's settings."""

import re

import numpy as np
import pytest
from integrator.implicit import Implicit, decay, within
from integrator.programs import notices, printed, solve

from paradin_petsc.plugin.toolchain import find_toolchain

BDF = "paradin_bdf"


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("damping, frequency, height", [(1, 200, 4e-5), (0.2, 900, 1e-5), (2, 5000, 2e-5)])
def test_a_weakly_damped_fast_mode_does_not_hold_the_step(damping, frequency, height):
    operator = np.array([[-damping, frequency, 0], [-frequency, -damping, 0], [0, 0, -0.02]])
    program = Implicit(lambda t, u: operator @ u, [height, 0, 1], 100.0, jacobian=lambda t, u: operator)
    ours = solve(program, "-ts_rtol 1e-4 -ts_atol 1e-6", BDF)
    assert ours.time == 100 and ours.steps < 600
    np.testing.assert_allclose(ours.u, [0, 0, np.exp(-2)], rtol=2e-3, atol=2e-6)


@pytest.mark.parallel([1, 2])
def test_values_below_max_ignore_do_not_count():
    program = Implicit(lambda t, u: [-2, -3e4] * u, [1, 1], 1.0, dt=1e-6)
    ours = solve(program, "-ts_rtol 1e-5 -ts_atol 0 -ts_adapt_max_ignore 1e-7", BDF)
    assert ours.time == 1 and ours.steps < 250
    assert ours.u[0] == pytest.approx(np.exp(-2), rel=2e-4)


def test_a_smaller_safety_factor_shortens_the_steps():
    usual, safer = (
        solve(decay(10.0), f"{within(1e-8)} {text}", BDF) for text in ("", "-ts_adapt_safety 0.3")
    )
    assert 2 < safer.steps / usual.steps < 4
    assert abs(safer.u[0] - np.exp(-10)) < abs(usual.u[0] - np.exp(-10)) / 10


@pytest.mark.parallel([1, 2])
def test_steps_of_the_least_size_stand_with_a_notice(capfd):
    ours = solve(decay(dt=0.05), f"{within(1e-12)} -ts_adapt_dt_min 0.05", BDF)
    assert (ours.time, ours.steps) == (2, 40) and ours.u[0] == pytest.approx(np.exp(-2), rel=5e-3)
    assert notices(capfd).count("-ts_adapt_dt_min") == 1


@pytest.mark.parallel([1, 2])
def test_the_adaptors_monitor_names_the_order(capfd):
    solve(decay(), f"{within(1e-8)} -ts_adapt_monitor", BDF)
    assert set(re.findall(r" 0:(.*?) step", printed(capfd))) == {f"bdf{order}" for order in range(1, 6)}


@pytest.mark.slow
def test_a_replay_that_runs_out_goes_on_under_error_control(launch, compile_program, loader, tmp_path):
    """PETSc's bouncing ball replays its steps, and uses them up in its search for the first bounce."""
    source = find_toolchain().directory / "share/petsc/examples/src/ts/tutorials/ex41.c"
    if not source.exists():
        pytest.skip("PETSc's examples are not installed")
    text = f"-ts_type {BDF} {within(1e-8)} -ts_max_time 10 -ts_event_post_event_step 3e-6 -ts_dt 1e-4"
    command = [
        compile_program(source),
        "-dll_append",
        loader,
        *text.split(),
        "-ts_max_steps",
        1000,
        "-ts_monitor",
    ]
    shown = launch(command, cwd=tmp_path).stdout
    assert re.findall(r"ground at t = +(\S+)", shown) == ["4.08", "7.76"] * 2
    steps, time = re.findall(r"(\d+) TS dt \S+ time (\S+)", shown)[-1]
    assert int(steps) < 200 and float(time) >= 10
