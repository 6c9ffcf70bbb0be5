"""-pc_type paradin_circulant on the windows of a TS."""

import re

import numpy as np
import pytest
from integrator.programs import TIGHT, Ode, assert_same, reaction, solve, stepped
from integrator.test_tutorials import compiled, solution, tutorial  # noqa: F401

from paradin_petsc.app.planner.events import listening
from paradin_petsc.integrator.controller import Controller
from paradin_petsc.integrator.forecast import Outlook, Situation
from paradin_petsc.integrator.options import SolverChoices, TSOptions
from paradin_petsc.newton.rules import Record

CIRCULANT = "-pc_type paradin_circulant"
CRANK_NICOLSON = "-ts_paradin_scheme theta -ts_paradin_theta_endpoint"


def advection(size=15, steps=21):
    slope = (np.roll(np.eye(size), 1, 0) - np.roll(np.eye(size), -1, 0)) * size / 2
    initial = np.exp(np.sin(2 * np.pi * np.arange(size) / size))
    return Ode(lambda t, u: slope @ u + np.cos(t), lambda t, u: slope, initial, 0.02, steps)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme", ["", CRANK_NICOLSON, "-ts_paradin_scheme bdf2"])
def test_windows_of_a_linear_problem_share_one_set_of_factors(scheme):
    text, begun = f"{TIGHT} {scheme} -ts_paradin_window 7", []
    with listening(lambda event, begins, levels: begun.extend([event] * begins)):
        ours = solve(advection(), f"{text} {CIRCULANT}")
    assert_same(ours, solve(advection(), f"{text} -pc_type paradin"))
    assert (ours.facts["pc"], ours.facts["windows"]) == ("paradin_circulant", 3)
    assert ours.linear <= 2 * ours.newton
    assert begun.count("Factor") == 1


@pytest.mark.parallel([1, 3])
def test_a_nonlinear_problem_matches_the_stepper():
    assert_same(solve(reaction(), f"{TIGHT} {CIRCULANT} -ts_paradin_window all"), stepped(reaction()))


@pytest.mark.parallel([1, 3])
def test_uneven_steps_and_high_orders():
    text = f"{TIGHT} -ts_paradin_time_steps 0.01,0.03,0.02,0.005,0.02 -ts_paradin_window 7"
    assert_same(solve(reaction(), f"{text} {CIRCULANT}"), solve(reaction(), text))
    text = "-ts_adapt_type none -ts_paradin_window 7 -ts_rtol 1e-10 -ts_atol 1e-10"
    ours = solve(advection(), f"{TIGHT} {text} {CIRCULANT}", "paradin_bdf")
    assert ours.facts["pc"] == "paradin_circulant"
    assert_same(ours, solve(advection(), f"{TIGHT} {text}", "paradin_bdf"), 1e-7)


@pytest.mark.parallel([1, 3])
def test_adaptive_steps():
    def ending(ts):
        ts.setMaxTime(0.3)
        ts.setExactFinalTime(ts.ExactFinalTime.MATCHSTEP)

    program, text = reaction(steps=1000), "-ts_rtol 1e-6 -ts_atol 1e-6"
    ours = solve(program, f"{text} {CIRCULANT}", "paradin_bdf", ending)
    assert ours.facts["pc"] == "paradin_circulant"
    assert ours.u == pytest.approx(stepped(program, "-ts_dt 0.001", "cn", prepare=ending).u, abs=1e-4)


def test_petscs_advection_tutorial_matches_crank_nicolson(tutorial):  # noqa: F811
    name, text = "advection-diffusion-reaction/ex3.c", "-d 0 -upwind 0 -ts_dt 0.01 -ts_max_steps 48"
    ours = tutorial(
        name, f"{text} {CIRCULANT} {CRANK_NICOLSON} -ts_paradin_window 24 -ksp_converged_reason", 2
    )
    expected = solution(tutorial(name, f"{text} -ts_type cn"))
    np.testing.assert_allclose(solution(ours), expected, rtol=0, atol=1e-8 * np.abs(expected).max())
    assert "2 windows of up to 24 levels" in ours.stdout and "12 Fourier modes" in ours.stdout
    assert max(map(int, re.findall(r"Linear solve converged .* iterations (\d+)", ours.stdout))) <= 3


def test_many_iterations_shorten_the_window_and_few_lengthen_it():
    size = 10**5
    situation = Situation(
        groups=480, rows=size, level_size=size, memory=1e10, operator_bytes=1e8, has_coarse_grids=True
    )
    control = Controller(TSOptions.by_default(), SolverChoices("paradin_circulant"), situation)
    lengths = []
    for linear in (38, 21, 8, 4, 4, 4):
        plan = control.plan(10**6, Outlook(10**6, 1e-9))
        control.hear(Record(plan=plan, solved=plan.levels, reason=1, iterations=1, linear_iterations=linear))
        lengths.append(plan.levels)
    assert lengths == [960, 480, 240, 240, 480, 960]
