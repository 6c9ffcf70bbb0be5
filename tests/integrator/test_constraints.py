"""DAEs under paradin_bdf: inconsistent starts, jumps, unknowns without a tolerance, and higher indices."""

import numpy as np
import pytest
from integrator.implicit import Implicit, within
from integrator.programs import WORLD, options, solve
from petsc4py import PETSc
from scipy.integrate import solve_ivp
from scipy.linalg import expm, null_space
from scipy.optimize import brentq

from paradin_petsc.integrator import set_time_communicator
from paradin_petsc.parallel import split_communicator

BDF = "paradin_bdf"
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def precisely(f, start, end):
    return solve_ivp(f, (0, end), start, "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("guess, mixing", [(0, 0), (-40, 0), (6, 0), (0, 3), (-40, 3), (1.2, 3)])
def test_a_diode_from_a_far_guess(guess, mixing):
    mass = [[1, 0], [mixing, 0]]

    def f(t, u):
        current = 9 - u[0] - u[1]
        return np.array([current, mixing * current + current - 1e-14 * np.expm1(u[1] / 0.025)])

    def current(t, v):
        return [brentq(lambda i: 9 - v[0] - i - 0.025 * np.log1p(i / 1e-14), 0, 9)]

    ours = solve(Implicit(f, [0, guess], 1.0, mass), within(1e-7), BDF)
    assert ours.reason > 0 and ours.steps < 80
    assert ours.u[0] == pytest.approx(precisely(current, [0], 1)[0], abs=2e-5)


@pytest.mark.parallel([1, 2])
def test_a_jump_keeps_the_charge_of_a_floating_capacitor():
    """It lies between two nodes, so only the difference of their voltages has a mass."""
    program = Implicit(lambda t, u: np.array([1 - u[0], -u[1]]), [0.25, 0.0], 1.0, [[1, -1], [-1, 1]])
    across = 1 - 0.75 * np.exp(-0.5)
    ours = solve(program, within(1e-8), BDF)
    np.testing.assert_allclose(ours.u, [(1 + across) / 2, (1 - across) / 2], atol=2e-7)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("rate", [3e3, 1e11])
def test_growth_beside_an_inconsistent_constraint(rate):
    def f(t, u):
        return np.array([rate * u[1] * u[0] * (1 - u[0]), 1 - u[1]])

    ours = solve(Implicit(f, [0.02, 0.0], 1.0, [1, 0], dt=0.2), "", BDF)
    assert ours.reason > 0
    np.testing.assert_allclose(ours.u, 1, atol=1e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("on, height", [(0.0, 1.0), (0.3, 1.0), (0.5, 1.0), (0.5, 1e-5)])
def test_a_constraint_that_jumps(on, height):
    program = Implicit(lambda t, u: np.array([u[1] - u[0], height * (t > on) - u[1]]), [0, 0], 1.0, [1, 0])
    ours = solve(program, within(1e-6), BDF, lambda ts: ts.setTimeSpan([0, 0.5, 1]))
    assert ours.reason > 0
    np.testing.assert_allclose(ours.u, height * np.array([-np.expm1(on - 1), 1]), atol=2e-5 * height**0.25)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "which, huge", [("atol", PETSc.INFINITY), ("atol", np.inf), ("atol", 1e12), ("rtol", 1e12)]
)
def test_an_unknown_that_is_out_of_the_error_test_is_still_solved_for(which, huge):
    def prepare(ts):
        tolerances = ts.getSolution().duplicate()
        tolerances.setArray([huge, 1e-5])
        ts.setTolerances(**{"rtol": 1e-5, "atol": 1e-5, which: tolerances})

    def f(t, u):
        return np.array([30 * u[1] * np.cos(7 * t) - np.sinh(u[0]), -u[1]])

    ours = solve(Implicit(f, [np.arcsinh(30), 1], 2.0, [0, 1]), "", BDF, prepare)
    assert ours.reason > 0
    assert ours.u[0] == pytest.approx(np.arcsinh(30 * np.exp(-2) * np.cos(14)), abs=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_constraint_that_jumps_as_the_time_passes_zero():
    program = Implicit(lambda t, u: np.array([u[1] - u[0], (t > 0) - u[1]]), [0, 0], 1.0, [1, 0], start=-0.3)
    ours = solve(program, within(1e-6), BDF)
    assert ours.steps < 200
    np.testing.assert_allclose(ours.u, [-np.expm1(-1), 1], atol=2e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("penalty", [1e9, 1e16])
def test_a_penalty_that_the_start_does_not_meet(penalty):
    ours = solve(Implicit(lambda t, u: np.array([u[1] - u[0], penalty * (1 - u[1])]), [0, 0], 1.0), "", BDF)
    assert ours.steps < 200
    np.testing.assert_allclose(ours.u, [-np.expm1(-1), 1], atol=1e-3)


def pendulum(constraint):
    def f(t, u):
        return np.array([u[2], u[3], -u[0] * u[4], -9.8 - u[1] * u[4], constraint(u)])

    return Implicit(f, [np.sin(1), -np.cos(1), 0, 0, 0], 3.0, [1, 1, 1, 1, 0])


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-9])
def test_a_pendulum_of_index_two(tolerance):
    ours = solve(pendulum(lambda u: u[:2] @ u[2:4]), within(tolerance), BDF)
    angle, speed = precisely(lambda t, a: [a[1], -9.8 * np.sin(a[0])], [1, 0], 3)
    assert ours.reason > 0 and ours.steps < 30 * tolerance ** (-1 / 6)
    assert ours.u[0] == pytest.approx(np.sin(angle), abs=300 * tolerance)
    assert ours.u[4] == pytest.approx(speed**2 + 9.8 * np.cos(angle), rel=1000 * tolerance)


@pytest.mark.parallel([1, 2])
def test_a_pendulum_of_index_three_is_named():
    ours = solve(pendulum(lambda u: u[:2] @ u[:2] - 1), within(1e-8), BDF)
    assert ours.reason < 0 and "index" in ours.facts["failure"]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("divergence_free", [True, False])
@pytest.mark.parametrize("solver", ["", "-snes_mf_operator", "-paradin_fine_pc_type lu"])
def test_incompressible_flow(divergence_free, solver):
    rng = np.random.default_rng(1)
    viscosity, divergence, force = (
        np.diag(np.geomspace(1, 1e3, 12)),
        rng.normal(size=(4, 12)),
        rng.normal(size=12),
    )
    basis, start = null_space(divergence), rng.normal(size=12)
    whole = np.block([[-viscosity, -divergence.T], [divergence, np.zeros((4, 4))]])
    initial = np.r_[basis @ basis.T @ start if divergence_free else start, np.zeros(4)]
    program = Implicit(
        lambda t, u: whole @ u + np.r_[force, np.zeros(4)],
        initial,
        0.1,
        np.arange(16) < 12,
        lambda t, u: whole,
    )
    reduced = basis.T @ viscosity @ basis
    steady = np.linalg.solve(reduced, basis.T @ force)
    velocity = basis @ (steady + expm(-0.1 * reduced) @ (basis.T @ start - steady))
    pressure = np.linalg.lstsq(divergence.T, force - viscosity @ velocity, rcond=None)[0]
    ours = solve(program, f"{within(1e-6)} {solver}", BDF)
    assert ours.reason > 0 and ours.steps < 150
    np.testing.assert_allclose(ours.u[:12], velocity, atol=2e-5)
    np.testing.assert_allclose(ours.u[12:], pressure, atol=2e-4)


@pytest.mark.parallel([1, 2])
def test_a_constraint_without_a_solution_is_named():
    ours = solve(Implicit(lambda t, u: np.array([-u[0], 1 + u[1] ** 2]), [1, 0.5], 1.0, [1, 0]), "", BDF)
    assert ours.reason < 0 and "constraints" in ours.facts["failure"]
    assert list(ours.u) == [1, 0.5]


@pytest.mark.parallel([2, 4])
def test_ranks_in_space_with_constraints_of_different_kinds():
    """The first has index 2, and the second a cubic constraint with no tolerance. No start is consistent."""
    time_comm, space_comm = split_communicator(WORLD, WORLD.size // 2)
    first, u = space_comm.rank == 0, PETSc.Vec().createMPI((2, 4), comm=space_comm)
    rows, atol = range(*u.getOwnershipRange()), u.duplicate()

    def function(ts, t, u, rate, out):
        y, z = u.array_r
        out.setArray([rate.array_r[0] - z, y - np.sin(t) if first else z**3 + z + y**3 + y])

    def jacobian(ts, t, u, rate, shift, a, p):
        y, z = u.array_r
        p.setValues(rows, rows, [[shift, -1], [1, 0] if first else [3 * y**2 + 1, 3 * z**2 + 1]])
        p.assemble()

    u.setArray([1, 20])
    atol.setArray([1e-7, 1e-7 if first else PETSc.INFINITY])
    ts = PETSc.TS().create(space_comm)
    ts.setIFunction(function, u.duplicate())
    ts.setIJacobian(jacobian, PETSc.Mat().createAIJ([(2, 4)] * 2, nnz=2, comm=space_comm))
    ts.setTolerances(rtol=1e-7, atol=atol)
    set_time_communicator(ts, time_comm)
    with options(f"-ts_type {BDF} -ts_max_time 2 -ts_exact_final_time matchstep -sub_pc_type svd"):
        ts.setFromOptions()
        ts.solve(u)
    ts.destroy()
    np.testing.assert_allclose(
        u.array_r, [np.sin(2), np.cos(2)] if first else np.exp(-2) * np.r_[1, -1], atol=2e-5
    )
    for item in (u, atol):
        item.destroy()
    time_comm.Free()
    space_comm.Free()
