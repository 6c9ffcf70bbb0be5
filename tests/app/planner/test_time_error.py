"""The planner's error in time, against schemes whose answers are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from mpi4py import MPI

from paradin_petsc.app.config import TimeConfig, load_config
from paradin_petsc.app.planner import time_error
from paradin_petsc.app.planner.ivp import IVP
from paradin_petsc.app.planner.report import describe_error
from paradin_petsc.app.planner.time_error import estimate_time_error
from paradin_petsc.app.simulation.simulation import Simulation

AMPLE = 1000.0  # seconds


@pytest.fixture
def ivp_of(tmp_path):
    def make(fields, end, steps, nx=4):
        problem = {"equation": "custom", "boundary": "periodic", "fields": fields}
        path = tmp_path / "config.yaml"
        path.write_text(yaml.dump({"problem": problem, "grid": {"nx": nx}, "time": {"end": end, "steps": 1}}))
        config = load_config(path, [])

        def simulate(ivp, options):
            alone = replace(config, problem=ivp.spec, time=TimeConfig(ivp.end, ivp.steps))
            return Simulation(alone, MPI.COMM_SELF, options)

        return IVP(config.problem, end, steps, simulate)

    return make


def decay(rate, size=1, name="u"):
    return {name: {"source": f"-{rate}*{name}", "initial": size}}


def euler_error(rate, end):
    n = np.arange(1, 17)
    exact = np.exp(-rate * end * n / 16)
    return np.abs((1 + rate * end / 16) ** -n - exact).max() / exact.max()


def test_a_small_field_that_has_died_out_by_the_end_sets_the_error(ivp_of):
    found = estimate_time_error(ivp_of(decay(0.1) | decay(20, 1e-6, "v"), 1.0, 16), {}, AMPLE)
    (estimate,) = found.estimates
    assert estimate.error == pytest.approx(euler_error(20, 1.0), rel=1e-3)
    assert found.adaptive.error <= estimate.error and found.timed_steps is None


def test_a_wave_has_the_phase_error_of_the_midpoint_rule(ivp_of):
    fields = {"p": {"flux": {"x": "u"}, "initial": "sin(2*pi*x)"}}
    fields["u"] = {"flux": {"x": "p"}, "initial": "sin(2*pi*x)"}
    found = estimate_time_error(ivp_of(fields, 2.0, 64, nx=16), {"ts_paradin_scheme": "theta"}, AMPLE)
    turn = 16 * np.sin(2 * np.pi / 16) * 2 / 64  # of central differences, in one step
    lag = 64 * (turn - 2 * np.arctan(turn / 2))
    assert found.estimates[-1].error == pytest.approx(2 * np.sin(lag / 2), rel=0.01)


def test_a_pulse_that_long_steps_would_miss_is_in_the_reference(ivp_of):
    fields = {"u": {"source": "100*exp(-(200*(t - 0.72))^2)", "initial": 1}}
    found = estimate_time_error(ivp_of(fields, 1.0, 160), {}, AMPLE)
    times, area = np.arange(1, 161) / 160, np.sqrt(np.pi) / 2
    summed = np.sum(100 * np.exp(-((200 * (times - 0.72)) ** 2))) / 160
    assert found.estimates[-1].error == pytest.approx(abs(summed - area) / (1 + area), rel=0.2)


@pytest.mark.slow
def test_chaos_has_no_estimate(ivp_of, monkeypatch):
    monkeypatch.setattr(time_error, "REFERENCE_TOLERANCES", (1e-3, 1e-5))  # tighter ones take a minute
    sources = {"u": "10*(v - u)", "v": "u*(28 - w) - v", "w": "u*v - 8*w/3"}
    ivp = ivp_of({name: {"source": source, "initial": 10} for name, source in sources.items()}, 20.0, 1000)
    found = estimate_time_error(ivp, {}, AMPLE)
    assert not found.estimates and not found.adaptive and "do not agree" in describe_error(found, ivp)


def test_steps_that_fail_have_no_estimate(ivp_of):
    ivp = ivp_of({"u": {"source": "u^2", "initial": 1}}, 0.9, 2)  # u - 0.45 u^2 = 1 has no root
    text = describe_error(estimate_time_error(ivp, {}, AMPLE), ivp)
    assert "unknown" in text and "-ts_type paradin fails" in text


def test_no_time_gives_no_estimate(ivp_of):
    ivp = ivp_of(decay(1), 1.0, 1000)
    assert "unknown, and may be large: time ran out" in describe_error(estimate_time_error(ivp, {}, 0), ivp)


def test_an_estimate_from_a_smaller_grid_is_said_to_be_so(ivp_of, monkeypatch):
    monkeypatch.setattr(time_error, "COST_GROWTH", np.inf)
    ivp = ivp_of(decay(3), 1.0, 16, nx=2048)
    found = estimate_time_error(ivp, {}, AMPLE)
    assert found.estimates[-1].error == pytest.approx(euler_error(3, 1.0), rel=1e-3)
    assert "on a smaller grid, 512. That says little about the error on 2048" in describe_error(found, ivp)
