"""Whatever backward Euler solves, windows solve, and they find the same root."""

import numpy as np
import pytest
from integrator.programs import (
    WORLD,
    Ode,
    allen_cahn,
    assert_same,
    laplacian,
    notices,
    reaction,
    refusal,
    robertson,
    solve,
    stepped,
    van_der_pol,
)
from petsc4py import PETSc

from paradin_petsc.integrator import observe, resume, windows

HARD = {
    "robertson": robertson(),
    "van-der-pol": van_der_pol(dt=4e-4, steps=2200),
    "allen-cahn": allen_cahn(),
}


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", HARD)
def test_stiff_problems_with_default_options(name):
    ours, theirs = solve(HARD[name]), stepped(HARD[name])
    assert theirs.reason > 0
    assert_same(ours, theirs, 1e-7)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", HARD)
def test_stiff_problems_keep_a_pipeline_full(name, pipelined):
    ours, theirs = solve(HARD[name]), stepped(HARD[name])
    assert_same(ours, theirs, 1e-7)
    assert ours.facts["windows"] < theirs.steps / 2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["robertson", "allen-cahn"])
def test_stiff_problems_all_at_once_from_a_constant_guess(name):
    ours = solve(HARD[name], "-ts_paradin_window all -ts_paradin_guess constant", watch=True)
    assert_same(ours, stepped(HARD[name], watch=True), 1e-7)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("guess", ["constant", "extrapolate", "coarse", "extrapolate -ts_paradin_pipeline"])
def test_steps_with_several_roots_get_the_steppers_root(guess):
    random = np.random.default_rng(11)
    for _ in range(6):
        dt, push, speed = random.uniform([1.2, 0.2, 0.1], [4, 1.0, 0.6])
        program = Ode(
            lambda t, u, push=push, speed=speed: u - u**3 + push * np.sin(speed * t),
            lambda t, u: np.diag(1 - 3 * u**2),
            random.uniform(-1.5, 1.5, 1),
            dt,
            20,
            "dense",
        )
        lenient = {"prepare": lambda ts: ts.setErrorIfStepFails(False), "watch": True}
        theirs = stepped(program, **lenient)
        ours = solve(program, f"-ts_paradin_guess {guess}", **lenient)
        count = theirs.steps + 1
        np.testing.assert_allclose(ours.seen[:count], theirs.seen[:count], atol=1e-6)


@pytest.mark.parallel([1, 3])
def test_a_tiny_late_level_is_as_accurate_as_a_large_early_one():
    program = Ode(
        lambda t, u: -u - u**2 * 2.0**t, lambda t, u: np.diag(-1 - 2 * u * 2.0**t), [1.0], 1.0, 50, "dense"
    )
    ours = solve(program, "-ts_paradin_window all", watch=True)
    assert ours.u[0] < 1e-15
    np.testing.assert_allclose(ours.seen, stepped(program, watch=True).seen, rtol=1e-7)


@pytest.mark.parallel([1, 2])
def test_old_jacobians_cost_no_accuracy():
    program = allen_cahn(dt=0.1, steps=120)
    ours = solve(program, "-ts_paradin_reuse_jacobian -ts_paradin_window 2", watch=True)
    assert_same(ours, stepped(program, watch=True))


@pytest.mark.parallel([1, 2])
def test_a_steady_state_keeps_its_windows():
    program = Ode(lambda t, u: 0.3 - u**3, lambda t, u: np.diag(-3 * u**2), [0.6, 0.7], 1.0, 200, "dense")
    ours = solve(program)
    assert_same(ours, stepped(program))
    assert ours.facts["windows"] <= 2 + 200 / 8 / WORLD.size


@pytest.mark.parallel([1, 2])
def test_a_window_of_all_is_cut_to_the_memory(monkeypatch, capfd):
    monkeypatch.setattr(windows, "available_bytes", lambda comm: 80_000)  # a tiny level takes about 22 kB
    ours = solve(reaction(), "-ts_paradin_window all")
    assert_same(ours, stepped(reaction()))
    assert ours.facts["window"] == 3 * WORLD.size
    assert notices(capfd).count("fit in memory") == 1


def test_a_window_of_all_needs_an_end():
    assert "needs an end" in refusal(reaction(steps=2**31 - 2), "-ts_paradin_window all")


@pytest.mark.parallel([1, 2])
def test_a_step_with_no_solution_fails_as_the_stepper_does(capfd):
    program = Ode(lambda t, u: u**2, lambda t, u: np.diag(2 * u), [1.0], 0.05, 40, "dense")
    lenient = {"prepare": lambda ts: ts.setErrorIfStepFails(False)}
    ours = solve(program, **lenient)
    assert ours.reason == PETSc.TS.ConvergedReason.DIVERGED_NONLINEAR_SOLVE
    assert_same(ours, stepped(program, **lenient), 1e-7)
    assert "Newton failed on the single step" in notices(capfd)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", ["f", "jacobian"])
@pytest.mark.parametrize("cause", ["viscosity", "NaN"])
def test_a_fault_on_one_group_reaches_all(name, cause):
    program = reaction()
    sound = getattr(program, name)

    def faulty(t, u):
        if WORLD.rank == 1 and 0.1 < t < 0.29:
            return np.nan * sound(t, u) if cause == "NaN" else {}[cause]
        return sound(t, u)

    setattr(program, name, faulty)
    message = refusal(program)
    assert "group 1" in message
    assert cause in message


@pytest.mark.parallel(2)
def test_groups_with_different_data_are_refused():
    assert "time groups differ" in refusal(reaction(dt=0.01 * (1 + WORLD.rank)))


@pytest.mark.parallel([1, 2])
def test_an_observer_can_stop_a_run_that_resumes_as_if_it_had_not():
    class Stop:
        def level(self, step, time, state):
            pass

        def window(self, end):
            self.end = end
            return WORLD.rank == 0 and end.step >= 6

    def go_on(ts):
        ts.setTime(stop.end.time)
        ts.setStepNumber(stop.end.step)
        ts.getSolution().setArray(stop.end.state)
        resume(ts, stop.end.memory)

    stop, text = Stop(), "-ts_paradin_scheme bdf2 -ts_paradin_window 3"
    first = solve(reaction(), text, prepare=lambda ts: observe(ts, stop))
    assert (first.steps, first.reason) == (6, PETSc.TS.ConvergedReason.CONVERGED_USER)
    assert_same(solve(reaction(), text, prepare=go_on), solve(reaction(), text))


@pytest.mark.parallel([1, 2])
def test_a_large_field_hides_no_other_root_of_a_small_one():
    random, lenient = (
        np.random.default_rng(5),
        {"prepare": lambda ts: ts.setErrorIfStepFails(False), "watch": True},
    )
    for _ in range(12):
        dt, push, speed = random.uniform([1.2, 0.2, 0.1], [4, 1.0, 0.6])
        program = Ode(
            lambda t, u, p=push, s=speed: np.array([u[0] - u[0] ** 3 + p * np.sin(s * t), 100 - 0.1 * u[1]]),
            lambda t, u: np.diag([1 - 3 * u[0] ** 2, -0.1]),
            random.uniform(-1.5, 1.5, 2),
            dt,
            8,
            "dense",
        )
        theirs, ours = stepped(program, **lenient), solve(program, **lenient)
        count = theirs.steps + 1
        np.testing.assert_allclose(ours.seen[:count], theirs.seen[:count], atol=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("stiffness", [1e7, 1e10, 1e13, 1e17])
@pytest.mark.parametrize("pipeline", ["true", "false"])
@pytest.mark.parametrize("text", ["4 -ts_paradin_jacobian_stride 4", "2 -ts_paradin_reuse_jacobian"])
@pytest.mark.parametrize("target", [lambda t: 1.0, lambda t: 1 + t])
def test_a_jacobian_from_before_a_penalty_ended_passes_no_wrong_level(stiffness, pipeline, text, target):
    def penalty(t):
        return stiffness * (t < 0.55)

    program = Ode(
        lambda t, u: np.cos(t) - penalty(t) * (u - target(t)),
        lambda t, u: np.array([[-penalty(t)]]),
        [1.0],
        0.1,
        12,
        "dense",
    )
    ours = solve(program, f"-ts_paradin_window {text} -ts_paradin_pipeline {pipeline}")
    assert ours.u[0] == pytest.approx(target(0.5) + 0.1 * np.cos(np.arange(6, 13) / 10).sum(), abs=1e-6)


@pytest.mark.parametrize("largest_move", [3.0, 5.0])
def test_a_large_move_in_a_field_hides_no_other_root_beside_it(largest_move):
    """The first unknown falls to 0.3. Its next step has three roots, and the guess falls to another."""
    diffusion, first = 1e-6 * laplacian(40), np.arange(40) == 0
    push = np.linspace(0, largest_move, 40)

    def f(t, u):
        return diffusion @ u + push + first * (3 * (u - u**3) if t > 3.5 else -1.3)

    def jacobian(t, u):
        return diffusion + np.diag(first * 3 * (1 - 3 * u**2) * (t > 3.5))

    program = Ode(f, jacobian, 4.2 * first, 1.0, 4)
    assert_same(solve(program, watch=True), stepped(program, watch=True))
