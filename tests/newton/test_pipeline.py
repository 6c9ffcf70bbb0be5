"""Pipelined Newton gives the stepper's answer, in shorter windows if it must."""

import numpy as np
import pytest
from integrator.paper import paper_case
from integrator.programs import (
    WORLD,
    Ode,
    allen_cahn,
    assert_same,
    printed,
    reaction,
    refusal,
    result_of,
    robertson,
    solve,
    stepped,
)

PIPELINE = "-ts_paradin_pipeline"
LU = "-ksp_type preonly -pc_type lu -snes_rtol 1e-12"


def all_pipelined(result):
    return result.facts["pipelined_windows"] == result.facts["windows"]


@pytest.mark.parallel([1, 2, 3, 5])
@pytest.mark.parametrize("window", [1, 2, 7, "all"])
@pytest.mark.parametrize("reuse", ["true", "false"])
def test_any_window_on_any_ranks(window, reuse):
    text = f"{PIPELINE} -ts_paradin_window {window} -ts_paradin_reuse_jacobian {reuse}"
    ours = solve(reaction(), text, watch=True)
    assert_same(ours, stepped(reaction(), watch=True))
    assert all_pipelined(ours)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("form", ["implicit", "mass", "dae", "colouring", "approximate", "dense"])
def test_any_statement_of_the_equation(form):
    ours = solve(reaction(form), f"{PIPELINE} -ts_paradin_window 5 -snes_rtol 1e-10")
    assert_same(ours, stepped(reaction(form)))
    assert all_pipelined(ours)


@pytest.mark.parallel([1, 3, 5])
@pytest.mark.parametrize("scheme", ["bdf2", "theta", "theta -ts_paradin_theta_endpoint"])
@pytest.mark.parametrize("window", [5, 13])
def test_each_scheme_converges_as_quickly_as_under_the_snes(scheme, window):
    text = f"-ts_paradin_scheme {scheme} -ts_paradin_window {window} -ts_paradin_time_steps 0.01,0.03,0.02"
    ours, theirs = solve(reaction(), f"{text} {PIPELINE}"), solve(reaction(), f"{text} -ksp_rtol 1e-13")
    assert_same(ours, theirs)
    assert all_pipelined(ours)
    # Its last update only shows the rate.
    assert ours.newton <= theirs.newton + 2 * ours.facts["windows"]


@pytest.mark.parallel([2, 3])
def test_random_problems():
    random = np.random.default_rng(5)
    for seed in range(8):
        program = allen_cahn(12, random.uniform(0.02, 0.6), int(random.integers(3, 30)), seed)
        guess = random.choice(["constant", "extrapolate", "coarse"])
        text = f"-ts_paradin_window {random.integers(1, 12)} -ts_paradin_guess {guess} -snes_rtol 1e-10"
        text += f" -ts_paradin_reuse_jacobian {seed % 2}"
        assert_same(solve(program, f"{PIPELINE} {text}", watch=True), stepped(program, watch=True), 1e-7)


@pytest.mark.parallel([1, 3])
def test_a_window_that_needs_a_line_search_is_shortened(capfd):
    ours = solve(robertson(), f"{PIPELINE} -ts_paradin_window 6", watch=True)
    assert_same(ours, stepped(robertson(), watch=True), 1e-7)
    assert ours.facts["pipelined_windows"] > 0 and ours.facts["window"] == 6
    assert "using shorter windows" in capfd.readouterr().err or WORLD.rank


@pytest.mark.parallel([1, 2])
def test_a_steady_state_stays_in_the_pipeline():
    program = Ode(lambda t, u: 0.3 - u**3, lambda t, u: np.diag(-3 * u**2), [0.6, 0.7], 1.0, 200, "dense")
    ours = solve(program, PIPELINE)
    assert_same(ours, stepped(program))
    assert all_pipelined(ours)


@pytest.mark.parallel(2)
def test_a_level_solver_that_barely_moves_solves_nothing():
    idle = "-paradin_fine_pc_type jacobi -paradin_fine_ksp_type richardson -paradin_fine_ksp_max_it 1"
    idle += " -paradin_fine_ksp_richardson_scale 1e-12 -ts_max_steps 4"
    ours = solve(reaction(), f"{PIPELINE} {idle}", prepare=lambda ts: ts.setErrorIfStepFails(False))
    assert ours.facts["pipelined_windows"] == 0


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", ["f", "jacobian"])
@pytest.mark.parametrize("cause", ["viscosity", "NaN"])
@pytest.mark.parametrize("group", [0, 1])
def test_a_fault_on_one_group_reaches_all(name, cause, group):
    program = reaction()
    sound = getattr(program, name)

    def faulty(t, u):
        if WORLD.rank == group and 0.01 < t < 0.29:
            return np.nan * sound(t, u) if cause == "NaN" else {}[cause]
        return sound(t, u)

    setattr(program, name, faulty)
    message = refusal(program, PIPELINE)
    assert f"group {group}" in message
    assert cause in message


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "option",
    ["-pc_type paradin_parareal", "-ksp_type gmres", "-pc_paradin_form product", "-snes_mf_operator"],
)
def test_a_solver_that_cannot_be_pipelined_is_named(option):
    assert option in refusal(reaction(), f"{PIPELINE} {option}")


@pytest.mark.parallel([1, 3])
def test_the_monitor_shows_the_norms_of_the_snes(capfd):
    def norms(text):
        solve(reaction(), f"-ts_paradin_window all -snes_monitor {text}")
        return [float(line.split()[-1]) for line in printed(capfd).splitlines()]

    ours, theirs = norms(PIPELINE), norms("")
    assert len(ours) > 3 < len(theirs)
    assert ours[:3] == pytest.approx(theirs[:3], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("text", "pipelined"),
    [
        ("", True),
        ("-snes_rtol 1e-9 -paradin_fine_pc_type ilu", True),
        (f"{PIPELINE} false", False),
        ("-snes_linesearch_type l2", False),
        ("-ts_paradin_window 6", False),
    ],
)
def test_automatic_settings_pipeline_every_window(text, pipelined):
    with paper_case("burgers", 120, 18, text) as (_, ts):
        ours = result_of(ts)
    with paper_case("burgers", 120, 18, LU, kind="beuler") as (_, ts):
        assert_same(ours, result_of(ts))
    assert ours.facts["pipelined_windows"] == pipelined * ours.facts["windows"]


@pytest.mark.parallel([3, 5])
@pytest.mark.parametrize("window", [4, 11])
def test_levels_that_were_well_predicted_take_one_update(window):
    text = f"{PIPELINE} -ts_paradin_window {window} -ts_paradin_reuse_jacobian -ts_paradin_guess extrapolate"
    with paper_case("heat", 150, 18, f"{text} -snes_rtol 1e-3") as (_, ts):
        ours = result_of(ts)
    with paper_case("heat", 150, 18, LU, kind="beuler") as (_, ts):
        assert_same(ours, result_of(ts))
    assert all_pipelined(ours)
    assert ours.newton <= ours.facts["windows"] + 1  # one more shows the rate


@pytest.mark.slow
@pytest.mark.parallel(4)
@pytest.mark.parametrize("text", ["", "-ts_paradin_scheme bdf2 -paradin_fine_pc_type bjacobi"])
def test_time_and_space_together(text):
    results = []
    for choice in ("true", "false"):
        with paper_case("burgers", 45, (9, 14), f"{text} {PIPELINE} {choice} -snes_rtol 1e-10", 2) as (_, ts):
            results.append(result_of(ts))
    assert_same(*results)
    assert results[0].facts["pipelined_windows"] > 0


def test_an_iterative_level_solver_stops_early_unless_it_has_a_tolerance(capfd):
    def inner_iterations(text):
        text += " -snes_rtol 1e-2 -paradin_fine_pc_type ilu -paradin_fine_ksp_converged_reason"
        with paper_case("burgers", 200, 18, text) as (_, ts):
            result_of(ts)
        return np.mean([int(line.split()[-1]) for line in printed(capfd).splitlines()])

    assert inner_iterations("") < 0.8 * inner_iterations("-paradin_fine_ksp_rtol 1e-5")
