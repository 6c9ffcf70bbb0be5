"""Where the function and its Jacobian are costly, paradin_bdf calls them seldom and stays right."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pytest
from integrator.implicit import Implicit, within
from integrator.programs import WORLD, fill, laplacian, matrix, solve
from petsc4py import PETSc
from scipy.integrate import solve_ivp

from paradin_petsc.levels.consistency import Constraints

on_groups = pytest.mark.parallel([1, 2, 3])
SIZE, END = 71, 12.0
X = np.linspace(0, 1, SIZE + 2)[1:-1]
MASS = np.eye(SIZE) + laplacian(SIZE) / (6 * (SIZE + 1) ** 2)
STIFFNESS, HELD = -0.01 * laplacian(SIZE), np.abs(X - 0.5) < 0.03
KERNEL = "-paradin_fine_ksp_type preonly"  # the levels get matrices of their own


@dataclass
class Rod:
    """(1 + capacity u^2) M du/dt + K u + cubic u^3 = f by linear elements, with a penalty until `release`."""

    cubic: float = 0.0
    capacity: float = 0.0
    release: float = -1.0
    lumped: bool = False  # in the Jacobian alone
    bent: float = 0.0  # the Jacobian's share of the mass is off by this power of the shift
    calls: Counter = field(default_factory=Counter)

    def penalty(self, t):
        return 1e12 * HELD * (t <= self.release)

    def force(self, t, u):
        return np.sin(2 * t + 3 * X) - STIFFNESS @ u - self.cubic * u**3 - self.penalty(t) * u

    def function(self, ts, t, u, rate, out):
        self.calls["function"] += 1
        out.setArray((1 + self.capacity * u.array_r**2) * (MASS @ rate.array_r) - self.force(t, u.array_r))

    def jacobian(self, ts, t, u, rate, shift, a, p):
        self.calls["Jacobian"] += 1
        u, mass = u.array_r, np.eye(SIZE) if self.lumped else MASS
        own = 3 * self.cubic * u**2 + self.penalty(t) + 2 * self.capacity * u * (MASS @ rate.array_r)
        inertia = shift ** (1 + self.bent) * (1 + self.capacity * u**2)[:, None] * mass
        fill(p, inertia + STIFFNESS + np.diag(own))

    def __call__(self):
        ts, u = PETSc.TS().create(PETSc.COMM_SELF), PETSc.Vec().createSeq(SIZE, comm=PETSc.COMM_SELF)
        ts.setSolution(u)
        ts.setIFunction(self.function, u.duplicate())
        ts.setIJacobian(self.jacobian, matrix(MASS))
        ts.setTimeStep(1e-3)
        ts.setMaxTime(END)
        ts.setMaxSteps(10_000)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        return ts

    def exact(self):
        u, inverse = np.zeros(SIZE), np.linalg.inv(MASS)

        def rate(t, u):
            return inverse @ (self.force(t, u) / (1 + self.capacity * u**2))

        if self.release > 0:
            free = ~HELD
            part = np.linalg.inv(MASS[np.ix_(free, free)])

            def held(t, u):
                full = np.zeros(SIZE)
                full[free] = part @ self.force(t, u)[free]
                return full

            u = solve_ivp(held, (0, self.release), u, "LSODA", rtol=1e-9, atol=1e-9).y[:, -1]
        start = np.nextafter(max(0, self.release), END)
        return solve_ivp(rate, (start, END), u, "LSODA", rtol=1e-9, atol=1e-9).y[:, -1]


@pytest.mark.parametrize("solver", ["", "-pc_type lu", KERNEL])
@on_groups
def test_a_linear_program_is_called_little_more_than_once_a_step(solver):
    rod = Rod()
    ours = solve(rod, f"{within(1e-7)} {solver}", "paradin_bdf")
    assert np.abs(ours.u - rod.exact()).max() < 1e-5
    assert rod.calls["Jacobian"] <= 8 and ours.steps > 100
    assert rod.calls["function"] < (1.4 if WORLD.size == 1 else 2 / WORLD.size) * ours.steps


@pytest.mark.parametrize("solver", ["", KERNEL])
@pytest.mark.parametrize(
    "how",
    [{"cubic": 5}, {"capacity": 4}, {"release": 11.5}, {"lumped": True}, {"bent": 0.02}],
    ids=str,
)
@on_groups
def test_a_jacobian_that_changes_or_is_inexact_spoils_no_answer(how, solver):
    rod = Rod(**how)
    ours = solve(rod, f"{within(1e-6)} {solver}", "paradin_bdf")
    assert ours.reason > 0 and ours.steps < 500
    assert np.abs(ours.u - rod.exact()).max() < 1e-4


@pytest.mark.slow
@on_groups
def test_dirichlet_columns_that_are_cleared_do_not_hide_the_mass():
    ends = np.isin(np.arange(SIZE), (0, SIZE - 1))

    class Clamped(Rod):
        def function(self, ts, t, u, rate, out):
            super().function(ts, t, u, rate, out)
            out.setArray(np.where(ends, u.array_r, out.array_r))

        def jacobian(self, ts, t, u, rate, shift, a, p):
            self.calls["Jacobian"] += 1
            fill(p, np.outer(~ends, ~ends) * (shift * MASS + STIFFNESS) + np.diag(1.0 * ends))

    rod = Clamped()
    ours, stock = solve(rod, within(1e-7), "paradin_bdf"), solve(Clamped(), within(1e-8), "rosw")
    assert rod.calls["Jacobian"] <= 8 and np.abs(ours.u - stock.u).max() < 1e-5


@on_groups
def test_the_potential_of_a_mixed_form_is_not_taken_for_a_pressure(monkeypatch):
    found, index_two = [], Constraints.index_two
    monkeypatch.setattr(Constraints, "index_two", lambda *both: found.append(index_two(*both)) or found[-1])
    bend, none = laplacian(SIZE), np.zeros(SIZE)

    def f(t, u):
        return np.concatenate([bend @ u[SIZE:], u[SIZE:] + 0.02 * bend @ u[:SIZE]])

    program = Implicit(f, [*np.sin(np.pi * X), *none], 1.0, [*(none + 1), *none])
    assert solve(program, within(1e-5), "paradin_bdf").reason > 0
    assert found and not np.any(found)


@pytest.mark.parametrize("number", [60, 61, 62])
@on_groups
def test_a_monitors_change_of_the_function_holds_from_the_next_step(number):
    def change(ts, step, time, u):
        if step == number:
            rod.cubic, changed[:] = 50.0, (time, u.array_r.copy())

    rod, changed = Rod(), []
    text = f"{within(1e-7)} -ts_max_steps {number + 30}"
    ours = solve(rod, text, "paradin_bdf", prepare=lambda ts: ts.setMonitor(change))
    span, rate = (changed[0], ours.time), lambda t, u: np.linalg.solve(MASS, rod.force(t, u))
    exact = solve_ivp(rate, span, changed[1], "LSODA", rtol=1e-9, atol=1e-9).y[:, -1]
    assert np.abs(ours.u - exact).max() < 1e-5


@on_groups
def test_the_programs_matrix_keeps_the_shift_that_the_program_gave_it():
    class Watchful(Rod):
        left = None

        def jacobian(self, ts, t, u, rate, shift, a, p):
            assert self.left in (None, p.norm())
            super().jacobian(ts, t, u, rate, shift, a, p)
            self.left = p.norm()

    rod = Watchful(cubic=500)
    assert solve(rod, within(1e-5), "paradin_bdf").reason > 0 and rod.calls["Jacobian"] > 3
