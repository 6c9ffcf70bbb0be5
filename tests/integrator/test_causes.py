"""A solve that cannot be right ends on every rank, with a negative reason and its cause."""

import sys

import numpy as np
import pytest
from integrator.implicit import Implicit, within
from integrator.programs import WORLD, Ode, notices, reaction, refusal, solve, stepped
from petsc4py import PETSc

from paradin_petsc.errors import root_cause

BDF = "paradin_bdf"
TYPES = ["paradin", BDF]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_function_that_is_not_finite(kind, bad):
    program = Implicit(
        lambda t, u: -u + (bad if t > 0.42 else 0), [1.0], 1.0, jacobian=lambda t, u: [[-1]], dt=0.1
    )
    ours = solve(program, "", kind)
    assert ours.reason < 0 and "function" in ours.facts["failure"] and "NaN" in ours.facts["failure"]
    assert "constraints" not in ours.facts["failure"] and ours.time <= 0.42 and np.isfinite(ours.u).all()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("entry", [0.0, np.nan, np.inf])
def test_a_jacobian_that_is_singular_or_not_finite(kind, entry):
    program = Implicit(
        lambda t, u: np.array([-u[0], 1 + t - u[1]]), [1, 1], 1.0, [1, 0], lambda t, u: np.diag([-1, entry])
    )
    if (kind, entry) == ("paradin", 0):  # as under beuler, a dense LU ends the solve with an error
        assert "Jacobian is singular" in refusal(program)
        return
    ours = solve(program, "-pc_type lu" * (kind == BDF), kind)
    assert ours.reason < 0 and "Jacobian is singular or has a NaN" in ours.facts["failure"]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("form", ["implicit", "dense"])
@pytest.mark.parametrize("empty", [0.0, 5.0])
@pytest.mark.parametrize("guard", [1e-300, 1e-60, 1e-6])
def test_a_huge_jacobian_does_not_freeze_the_state(kind, form, empty, guard):
    """A tank fills from empty, h' = 2 - sqrt(h), and is at h = 1 when t = 4 ln 2 - 2.

    Where the first Jacobian is absurd, the solve may fail instead, at once and naming it.
    """
    program = Ode(
        lambda t, u: 2 - np.sqrt(np.abs(u - empty)),
        lambda t, u: np.diag(-0.5 / np.sqrt(np.abs(u - empty) + guard)),
        [empty],
        1e-3,
        2000,
        form,
    )
    text = f"-ts_max_time {4 * np.log(2) - 2} -ts_exact_final_time matchstep {within(1e-6) * (kind == BDF)}"
    ours = solve(program, text, kind, lambda ts: ts.setErrorIfStepFails(False))
    if ours.reason < 0:
        assert guard < 1e-6 and (ours.time, ours.u[0]) == (0, empty) and "Jacobian" in ours.facts["failure"]
    else:
        assert ours.u[0] == pytest.approx(empty + 1, abs=2e-5 if kind == BDF else 5e-4)


@pytest.mark.parallel([1, 2])
def test_a_step_on_which_the_iterative_solver_fails_gets_an_lu():
    solver = "-paradin_fine_ksp_type richardson -paradin_fine_pc_type none"
    ours = solve(reaction(steps=4), solver)
    assert ours.reason > 0
    assert ours.u == pytest.approx(stepped(reaction(steps=4)).u, abs=1e-7)


@pytest.mark.parallel([1, 2])
def test_one_linear_solve_a_step_that_blows_up():
    def prepare(ts):
        ts.setIFunction(
            lambda ts, t, u, rate, out: out.setArray(rate.array_r + ts.getSolution().array_r ** 5)
        )
        ts.setProblemType(PETSc.TS.ProblemType.LINEAR)

    ours = solve(Implicit(lambda t, u: 0 * u, [3.0], 30.0, dt=1.0), prepare=prepare)
    assert ours.reason < 0 and "NaN" in ours.facts["failure"] and np.isfinite(ours.u).all()


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("status", [None, 3, "no fuel"])
def test_an_exit_in_the_function_reaches_every_group(kind, status, pipelined):
    program = reaction(steps=1000)
    plain = program.f
    program.f = lambda t, u: sys.exit(status) if t > 0.2 and WORLD.rank == WORLD.size - 1 else plain(t, u)
    with pytest.raises((SystemExit, PETSc.Error)) as caught:
        solve(program, "", kind)
    assert root_cause(caught.value).code == (status or 0)


def test_no_notice_says_that_bdf_keeps_another_scheme(capfd):
    solve(reaction(), prepare=lambda ts: ts.setType("arkimex"))
    said = notices(capfd)
    assert "paradin_bdf has error control" in said and "keep" not in said
