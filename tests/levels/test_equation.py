"""Every way of stating a problem gives backward Euler's answer, and gives it by windows."""

import ctypes

import numpy as np
import pytest
from integrator.programs import (
    Ode,
    assert_same,
    laplacian,
    matrix,
    notices,
    reaction,
    robertson,
    solve,
    stepped,
)
from petsc4py import PETSc

from paradin_petsc.parallel import capi

FORMS = ["rhs", "implicit", "both", "dense", "differences", "colouring", "approximate", "mass"]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("form", FORMS)
def test_forms_match_backward_euler(form):
    program = reaction(form, start=0.7)
    ours = solve(program, watch=True)
    assert_same(ours, stepped(reaction(start=0.7), watch=True))
    assert ours.facts["windows"] <= 2


@pytest.mark.parallel([1, 2])
def test_index_one_dae():
    program = reaction("dae")
    ours = solve(program)
    assert_same(ours, stepped(program))
    assert ours.facts["windows"] <= 2
    assert_same(solve(robertson("dae", dt=0.01)), stepped(robertson(dt=0.01)))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", ["bdf1", "theta"])
def test_linear_problem_with_a_constant_matrix(scheme):
    operator, initial = laplacian(6), np.arange(6.0)

    class Linear(Ode):
        def state_rhs(self, ts, u):
            ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
            ts.setRHSFunction(PETSc.TS.computeRHSFunctionLinear)
            # petsc4py's wrapper of this function would hide from PETSc that the matrix is constant.
            mat, constant = matrix(operator), ctypes.c_void_p(capi.address("TSComputeRHSJacobianConstant"))
            capi.call("TSSetRHSJacobian", ts, mat, mat, constant, None)

    ours = solve(Linear(None, None, initial, 0.01, 8), f"-ts_paradin_scheme {scheme}")
    theta = 1 if scheme == "bdf1" else 0.5
    step = np.linalg.solve(np.eye(6) - theta * 0.01 * operator, np.eye(6) + (1 - theta) * 0.01 * operator)
    np.testing.assert_allclose(ours.u, np.linalg.matrix_power(step, 8) @ initial, rtol=1e-10)
    assert ours.facts["windows"] == 1


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("form", ["rhs", "implicit"])
def test_matrix_free_operator(form):
    ours = solve(reaction(form), "-snes_mf_operator")
    assert_same(ours, stepped(reaction()), 1e-7)
    assert ours.facts["windows"] <= 2


@pytest.mark.parallel([1, 2])
def test_no_matrix_at_all_takes_single_steps(capfd):
    assert_same(solve(reaction("differences"), "-snes_mf"), stepped(reaction()), 1e-7)
    assert "no assembled matrix" in notices(capfd)
