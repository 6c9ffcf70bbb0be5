"""Gradients equal PETSc's where it has the scheme, and else are those of the steps that were taken."""

from dataclasses import replace

import numpy as np
import pytest
from integrator.programs import WORLD
from sensitivity.model import EXACT, OWN_SOLVER, SCHEMES, STOCK, Model, assert_close

from paradin_petsc.sensitivity.exact_solves import ExactSolves

MULTISTEP = ["-ts_type paradin -ts_paradin_scheme bdf2", "-ts_type paradin -ts_paradin_scheme bdf3"]


def assert_second_order(remainders):
    assert (remainders[1:] < remainders[:-1] / 80).all(), remainders


@pytest.mark.parametrize("solver", ["", OWN_SOLVER])
@pytest.mark.parametrize(
    "scheme, form, integral",
    [
        ("beuler", "implicit", ""),
        ("beuler", "rhs", "backward"),
        ("beuler", "mass", "forward"),
        ("beuler", "dae", ""),
        ("cn", "rhs", ""),
        ("cn", "mass", "backward"),
        ("cn", "implicit", "forward"),
        ("theta", "implicit", "forward"),
    ],
)
@pytest.mark.parallel([1, 2, 3])
def test_gradients_equal_petscs(scheme, form, integral, solver):
    model, (theirs, ours) = Model(form, integral), SCHEMES[scheme]
    found = model.adjoint(f"{ours} {EXACT} {solver}")
    model.integral = integral and "forward"  # backward, PETSc's beuler integrates the wrong states
    assert_close(found, model.adjoint(f"{theirs} {STOCK}"))


@pytest.mark.parametrize("scheme", ["beuler", "cn"])
@pytest.mark.parametrize("end, factors", [(0.01, False), (2.0, True)])
@pytest.mark.parallel([1, 3, 4])
def test_short_steps_need_no_factors(scheme, end, factors, monkeypatch):
    model, (theirs, ours), levels = Model(end=end), SCHEMES[scheme], []
    solve = ExactSolves.solve

    def watched(solves, operator, *rest):
        found = solve(solves, operator, *rest)
        levels.append(operator.matrix.factored)
        return found

    monkeypatch.setattr(ExactSolves, "solve", watched)
    found = model.adjoint(f"{ours} {EXACT}", 2 if WORLD.size == 4 else 1)
    assert set(levels) == {factors}
    assert_close(found, model.adjoint(f"{theirs} {STOCK}"), 1e-10)


@pytest.mark.parametrize("scheme", [*MULTISTEP, "-ts_type paradin_bdf"])
@pytest.mark.parametrize("form, integral", [("mass", "backward"), ("dae", "forward"), ("varying", "")])
@pytest.mark.parallel([1, 3])
def test_multistep_gradients_pass_a_taylor_test(scheme, form, integral):
    model = Model(form, integral, size=9)
    text = f"{scheme} {EXACT} -ts_paradin_max_order 2" if "_bdf" in scheme else f"{scheme} {EXACT}"
    assert_second_order(model.taylor_remainders(text, model.adjoint(text)))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("form", ["varying", "imex", "differences", "shell"])
@pytest.mark.parallel([2])
def test_any_way_to_state_the_jacobian_gives_the_gradient(scheme, form):
    model, text = Model(form, size=9), f"{SCHEMES[scheme][1]} {EXACT}"
    assert_second_order(model.taylor_remainders(text, model.adjoint(text), sizes=(1e-1, 1e-2, 1e-3)))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["mass", "dae"])
@pytest.mark.parallel([2])
def test_under_error_control_gradients_converge_with_the_tolerance(form):
    model = Model(form, "backward", size=9)
    text = "-ts_type paradin -ts_paradin_scheme bdf3 -ts_paradin_window 100"
    coarse, fine = (replace(model, steps=steps).adjoint(text) for steps in (200, 400))
    assert form == "dae" or np.abs(coarse.by_start - fine.by_start).max() < 1e-5
    if form == "dae":  # its start is inconsistent, which only backward Euler gets over
        coarse, fine = (replace(model, steps=steps).adjoint("-ts_type paradin") for steps in (200, 400))
        fine = [2 * near - far for near, far in zip(fine, coarse, strict=True)]
    for tolerance, allowed in ((1e-4, 1e-2), (1e-8, 1e-4)):
        found = model.adjoint(f"-ts_type paradin_bdf -ts_rtol {tolerance} -ts_atol {tolerance}")
        assert_close(found, fine, allowed)


@pytest.mark.parametrize(
    "solver", ["-ksp_type preonly -pc_type jacobi", "-snes_lag_preconditioner -2 -ksp_reuse_preconditioner"]
)
@pytest.mark.parallel([2])
def test_a_solver_that_is_only_good_enough_for_newton_spoils_no_gradient(solver):
    model = Model(p=np.array([0.005, 1.3, 0.8]))
    found = model.adjoint(f"-ts_type paradin {OWN_SOLVER} {EXACT} -ksp_type preonly -pc_type lu {solver}")
    assert_close(found, model.adjoint(f"-ts_type beuler {STOCK}"))


@pytest.mark.parallel([1, 3])
def test_an_iterative_solver_of_the_levels_is_as_exact():
    found = Model().adjoint(f"-ts_type paradin {EXACT} -paradin_fine_pc_type jacobi")
    assert_close(found, Model().adjoint(f"-ts_type beuler {STOCK}"))


@pytest.mark.parametrize("scheme", ["beuler", "cn"])
@pytest.mark.parallel([1, 2, 3])
def test_the_groups_share_the_jacobians_and_the_levels(scheme):
    model = Model("mass", steps=192)
    with model.started(SCHEMES[scheme][1]) as ts:
        ts.setSaveTrajectory()
        model.rewind()
        ts.solve(model.u)
        model.seed()
        model.jacobians = 0
        ts.adjointSolve()
    assert WORLD.allreduce(model.jacobians) >= model.steps
    assert model.jacobians <= 1.3 * model.steps / WORLD.size + 2


@pytest.mark.parametrize(
    "scheme", [*MULTISTEP, *(ours for _, ours in SCHEMES.values()), "-ts_type paradin_bdf"]
)
@pytest.mark.parametrize("form, solver", [("varying", ""), ("rhs", OWN_SOLVER), ("shell", "")])
@pytest.mark.parallel([2])
def test_forward_sensitivities_equal_the_adjoints(scheme, form, solver):
    model, text = Model(form, "forward", size=9), f"{scheme} {EXACT} {solver}"
    assert_close([model.tangent(text)], [model.adjoint(text).by_parameters])


@pytest.mark.parallel([1, 2, 3])
def test_forward_sensitivities_equal_petscs():
    model = Model("mass", "forward")
    assert_close([model.tangent(f"{SCHEMES['cn'][1]} {EXACT}")], [model.tangent(f"-ts_type cn {STOCK}")])
