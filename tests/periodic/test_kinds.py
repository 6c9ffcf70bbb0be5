"""Kinds of orbit, and of program, on which a search for the periodic state can go wrong."""

import re
from dataclasses import replace

import numpy as np
import pytest
from integrator.programs import Ode, laplacian, notices, printed, result_of, started
from integrator.test_periodic import PERIOD, STEPS, TAU, failure, forced, found, insulated, settled, wall
from petsc4py import PETSc
from scipy.optimize import brentq

from paradin_petsc.parallel import capi
from paradin_petsc.periodic import search, shooting

GROUPS = pytest.mark.parallel([1, 3])
MIDPOINT = "-ts_paradin_scheme theta"


def lagging():
    return forced(lambda t, u: 1 + np.sin(TAU * t) - 0.3 * u, lambda t, u: -0.3, [0.0])


def rotor(growth, speed, initial):
    """Turns at `speed`, while its radius grows at the rate `growth(radius ** 2)`, which is a polynomial."""
    turn = speed * np.array([[0, -1], [1, 0]])
    return forced(
        lambda t, u: growth(u @ u) * u + turn @ u,
        lambda t, u: growth(u @ u) * np.eye(2) + 2 * growth.deriv()(u @ u) * np.outer(u, u) + turn,
        initial,
        steps=4,
    )


def periods_in(view):
    return sum(map(int, re.search(r"in (\d+) stepped periods\n.* took (\d+) more", view).groups()))


@pytest.mark.slow
@GROUPS
@pytest.mark.parametrize(
    "growth, initial",
    [(np.poly1d([-0.5, 0.5]), [0.3, 0.0]), (np.poly1d([-0.2, 0.25, -0.05]), [0.9, 0.0])],
    ids=["unstable rest", "stable rest"],
)
def test_an_oscillator_of_another_period_does_not_end_on_its_point_of_rest(growth, initial):
    assert "its own period is not 1" in failure(rotor(growth, 1.7, initial), MIDPOINT)


def test_a_weak_forcing_does_not_make_an_oscillators_centre_its_orbit(monkeypatch):
    monkeypatch.setattr(search, "PATIENCE", 60)
    free = rotor(np.poly1d([-0.5, 0.5]), 1.7, [0.3, 0.0])
    program = replace(free, f=lambda t, u: free.f(t, u) + 1e-3 * np.sin(TAU * t))
    assert "its own period is not 1" in failure(program, MIDPOINT)


@pytest.mark.slow
@GROUPS
def test_a_nonlinear_invariant_is_kept_and_the_family_is_named(capfd):
    """A reaction burns its fuel until the flame dies, which leaves some."""

    def rate(t):
        return 0.6 + 0.3 * np.cos(TAU * t)

    program = forced(
        lambda t, u: np.array([-rate(t) * u[0] * u[1], (rate(t) * u[0] - 0.35) * u[1]]),
        lambda t, u: np.array([[-rate(t) * u[1], -rate(t) * u[0]], [rate(t) * u[1], rate(t) * u[0] - 0.35]]),
        [1.0, 0.05],
        steps=4,
    )
    assert found(program).u == pytest.approx(settled(program, 150), abs=1e-6)
    assert "one of a family" in notices(capfd)


def test_an_orbit_that_nothing_damps_draws_a_notice(capfd):
    a = np.array([[0, 2.0], [-2.0, 0]])
    program = forced(lambda t, u: a @ u + [np.cos(TAU * t), 0], lambda t, u: a, [1.0, 0.0], steps=3)
    found(program, MIDPOINT)
    assert "does not attract" in notices(capfd)


def test_a_mode_that_a_symmetric_start_hides_is_found(capfd):
    size = 41
    x = np.linspace(0, 1, size + 2)[1:-1]
    odd = np.sin(TAU * x) / np.linalg.norm(np.sin(TAU * x))
    a = 1e-3 * laplacian(size) + 0.1 * np.outer(odd, odd)
    found(forced(lambda t, u: a @ u + 0.01 + np.cos(TAU * t), lambda t, u: a, np.zeros(size), steps=4))
    assert "unstable" in notices(capfd)


@GROUPS
def test_a_mass_of_another_period_is_named():
    def program():
        ts = forced(lambda t, u: u, lambda t, u: 1, [0.0], "implicit")()

        def mass(t):
            return 2 + np.cos(TAU * t / 3)

        def function(ts, t, u, rate, out):
            out.setArray(mass(t) * rate.array_r + u.array_r - np.cos(TAU * t))

        ts.setIFunction(function)
        ts.setIJacobian(
            lambda ts, t, u, rate, shift, a, p: Ode.assemble(a, p, np.eye(1) * (mass(t) * shift + 1))
        )
        return ts

    assert "does not have the period 1:" in failure(program)


def test_the_monitors_of_a_failed_search_see_only_the_guess():
    seen = []

    def watch(ts):
        ts.setMonitor(lambda ts, step, time, u: seen.append((time, u.array_r[0])))

    failure(replace(lagging(), f=lambda t, u: np.sin(t) - u, initial=[2.0]), prepare=watch)
    assert set(seen) == {(0.0, 2.0)}


@GROUPS
def test_a_wrong_period_that_only_the_orbit_shows_is_named():
    """The tide reaches the basin only once that has drained to its level."""
    program = forced(
        lambda t, u: 5 * np.maximum(np.sin(5 * t + 1) - u, 0) - 0.02 * u,
        lambda t, u: -5.0 * (np.sin(5 * t + 1) > u) - 0.02,
        [3.0],
    )
    assert "does not have the period 1:" in failure(program)


@pytest.mark.slow
@GROUPS
@pytest.mark.parametrize("lasts", [1e4, 1e9])
def test_a_very_slow_mode_is_found(lasts, capfd):
    """A quick swing heats a body, and the heat damps the swing."""
    program = forced(
        lambda t, u: np.array([8 * np.cos(TAU * t) - (3 + u[1]) * u[0], (4 * u[0] ** 2 - u[1]) / lasts]),
        lambda t, u: np.array([[-3 - u[1], -u[0]], [8 * u[0] / lasts, -1 / lasts]]),
        [0.0, 0.0],
    )
    symbol = STEPS * (1 - np.exp(-1j * TAU / STEPS))
    heat = brentq(lambda heat: 128 / abs(symbol + 3 + heat) ** 2 - heat, 0, 50)
    assert found(program, "-ts_view").u[1] == pytest.approx(heat, rel=1e-4)
    assert periods_in(printed(capfd)) < 150


def test_a_loose_tolerance_does_not_miss_a_slow_mode():
    program = forced(
        lambda t, u: np.array([np.cos(TAU * t) - u[0], 1e-6 * (2 - u[1])]),
        lambda t, u: np.diag([-1, -1e-6]),
        [1.0, 1.0],
    )
    assert found(program, "-paradin_periodic_snes_rtol 1e-3").u[1] == pytest.approx(2, rel=2e-3)


def test_a_loose_tolerance_is_met_and_keeps_a_conserved_amount():
    loose, program = (
        "-paradin_periodic_snes_rtol 1e-4",
        insulated(lambda t: 0.1 * np.sin(TAU * t), "approximate"),
    )
    assert found(wall(), loose).u == pytest.approx(found(wall()).u, rel=1e-4)
    assert found(program, loose).u.sum() == pytest.approx(sum(program.initial), rel=1e-6)


@GROUPS
def test_a_switched_orbit_is_found(capfd):
    """A rectifier charges a capacitor in a short part of each period."""

    def drive(t):
        return 4 * np.sin(TAU * t)

    program = forced(
        lambda t, u: 0.02 * np.maximum(drive(t) - u, 0) - 2e-4 * u,
        lambda t, u: -0.02 * (drive(t) > u) - 2e-4,
        [0.0],
    )

    def gap(start):
        u = start
        for t in np.arange(1, STEPS + 1) / STEPS:
            blocked = u / (1 + 2e-4 / STEPS)
            u = blocked if blocked >= drive(t) else (STEPS * u + 0.02 * drive(t)) / (STEPS + 0.02 + 2e-4)
        return u - start

    assert found(program, "-ts_view").u == pytest.approx([brentq(gap, 0, 4)], rel=1e-7)
    assert periods_in(printed(capfd)) < 60


@GROUPS
def test_a_large_slow_problem_takes_few_periods_and_shows_its_multiplier(capfd):
    size = 60
    a = 1e-5 * laplacian(size)
    result = found(
        forced(lambda t, u: a @ (u - 1) + np.sin(TAU * t), lambda t, u: a, np.zeros(size)), "-ts_view"
    )
    swing = np.linalg.solve(STEPS * (1 - np.exp(-1j * TAU / STEPS)) * np.eye(size) - a, np.ones(size))
    assert result.u == pytest.approx(1 + swing.imag, abs=1e-7)
    view = printed(capfd)
    multiplier = float(re.search(r"Floquet multiplier: (\S+);", view)[1])
    assert 1 - multiplier == pytest.approx(-np.linalg.eigvalsh(a).max(), rel=0.02)
    assert periods_in(view) < 30


def with_event(handler):
    def prepare(ts):
        def indicator(ts, t, u, values):
            values[0] = u.array_r[0] - 3.4

        ts.setEventHandler([0], [False], indicator, handler)

    return prepare


@GROUPS
def test_an_event_that_only_watches_leaves_the_state(capfd):
    times = []
    result = found(lagging(), prepare=with_event(lambda ts, events, t, u, forward: times.append(t)))
    assert len(times) == 2 and result.u == pytest.approx(found(lagging()).u, abs=0.02)


@pytest.mark.parametrize("changes_state", [False, True])
def test_an_event_that_steps_in_fails_the_period(changes_state):
    extra = [0.0]
    program = replace(lagging(), f=lambda t, u: lagging().f(t, u) + extra[0])

    def handler(ts, events, t, u, forward):
        if changes_state:
            u.shift(0.2)
        else:
            extra[0] = 0.5

    assert "callbacks or events" in failure(program, prepare=with_event(handler))


@GROUPS
def test_output_times_beyond_the_period_are_named(capfd):
    found(lagging(), "-ts_time_span 0,0.5,19.5,20 -ts_exact_final_time matchstep")
    assert "the output times from 19.5 on get no state" in notices(capfd)


@GROUPS
@pytest.mark.parametrize("start", [-2.0, -3.0, 0.0])
def test_one_whole_period_is_given_out_whatever_the_limits(start):
    """Newer PETSc has a limit on the steps of one solve, and takes some negative times for codes."""
    limit = "-ts_run_steps 3" if capi.has("TSSetRunSteps") else "-ts_max_steps 3"
    with started(replace(lagging(), start=start), f"{PERIOD} {limit}") as ts:
        result = result_of(ts)
    assert (result.reason, result.steps) == (PETSc.TS.ConvergedReason.CONVERGED_TIME, STEPS)
    assert result.time == pytest.approx(start + 1, abs=1e-12)


def test_a_long_search_shows_progress(monkeypatch, capfd):
    monkeypatch.setattr(shooting, "QUIET_SECONDS", 0.0)
    found(wall())
    assert "paradin: the search for a periodic state is in period 5, and the last" in notices(capfd)
