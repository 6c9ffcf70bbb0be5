"""Runs of hundreds of steps give every state of PETSc's stepper, whichever way their levels are solved."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pytest
from integrator.programs import WORLD, Ode, assert_same, laplacian, matrix, printed, solve, stepped
from petsc4py import PETSc
from scipy import sparse

from paradin_petsc.integrator import forecast
from paradin_petsc.levels.tolerances import SolverTolerance

SCHEMES = {
    "bdf1": ("", "beuler", ""),
    "theta": ("theta -ts_paradin_theta 0.6", "theta", "-ts_theta_theta 0.6"),
    "cn": ("theta -ts_paradin_theta_endpoint", "cn", ""),
    "bdf2": ("bdf2", None, ""),
    "bdf3": ("bdf3", None, ""),
}
KINDS = ["forced", "elements", "constrained", "growing"]


@pytest.fixture
def eager(monkeypatch):
    """Makes blocks look worthwhile on tiny levels, as if their function were costly and the groups many."""
    monkeypatch.setattr(forecast, "step_cost", lambda *given: 1e12)
    monkeypatch.setattr(forecast, "pipeline_cost", lambda *given: 1e12)


@dataclass
class Medium:
    """M du/dt + K u + cubic u^3 = load, in any units. Its first row may be a constraint."""

    kind: str
    seed: int
    size: int = 12
    calls: Counter = field(default_factory=Counter)

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.steps = int(rng.choice([307, 419, 523]))
        self.dt = rng.uniform(1, 2) / self.steps
        self.cubic, self.speed = rng.uniform([0.2, 1], [2, 4])
        self.rows = 10 ** rng.uniform(-6, 6, self.size) if self.kind == "forced" else np.ones(self.size)
        self.x = np.linspace(0, 1, self.size + 2)[1:-1]
        self.mass = np.eye(self.size)
        self.stiffness = -rng.uniform(0.01, 0.3) * laplacian(self.size)
        self.initial = np.sin(np.pi * self.x)
        self.load = 1.0
        if self.kind == "elements":
            self.mass += laplacian(self.size) / (6 * (self.size + 1) ** 2)
        if self.kind == "constrained":
            self.mass[0] = 0
        if self.kind == "growing":  # by five orders, until the cubic stops it
            self.stiffness = -0.05 * laplacian(self.size) - 13 / (self.dt * self.steps) * np.eye(self.size)
            self.initial, self.load = 1e-5 * (self.initial + self.x * (1 - self.x)), 0.0

    def function(self, ts, t, u, rate, out):
        self.calls["function"] += 1
        u, load = u.array_r, self.load * np.cos(self.speed * t + self.x)
        out.setArray(self.rows * (self.mass @ rate.array_r + self.stiffness @ u + self.cubic * u**3 - load))

    def jacobian(self, ts, t, u, rate, shift, a, p):
        whole = shift * self.mass + self.stiffness + np.diag(3 * self.cubic * u.array_r**2)
        p.getDenseArray()[:] = self.rows[:, None] * whole
        p.assemble()

    def __call__(self):
        ts = Ode(None, None, self.initial, self.dt, self.steps, "nothing")
        ts.state_nothing = lambda ts, u: None
        ts = ts()
        ts.setIFunction(self.function, ts.getSolution().duplicate())
        ts.setIJacobian(self.jacobian, matrix(self.mass, dense=True))
        return ts


def levels_in_blocks(view):
    return int(found[1]) if (found := re.search(r"Parareal: (\d+) levels", view)) else 0


def single_steps(view):
    return int(re.search(r"(\d+) single steps", view)[1])


def reference(program, scheme, **rest):
    """PETSc starts its BDF otherwise, so those are compared with our own steps, taken by PETSc's Newton."""
    ours, kind, text = SCHEMES[scheme]
    if kind:
        return stepped(program, text, kind, **rest)
    text = f"-ts_paradin_scheme {ours} -snes_rtol 1e-12 -ts_paradin_window 16 -ts_paradin_guess constant"
    return solve(program, text, **rest)


CASES = [(kind, scheme) for kind in KINDS for scheme in SCHEMES if (kind, scheme) != ("constrained", "cn")]
EVERYDAY = CASES[::6]


@pytest.mark.parallel([1, 2, 3, 5])
@pytest.mark.parametrize(
    "kind, scheme",
    [case if case in EVERYDAY else pytest.param(*case, marks=pytest.mark.slow) for case in CASES],
)
def test_blocks_give_every_state_of_the_stepper(kind, scheme, eager, capfd):
    program = Medium(kind, 100 * CASES.index((kind, scheme)) + WORLD.size)
    ours = solve(program, f"-ts_paradin_scheme {SCHEMES[scheme][0] or scheme} -ts_view", watch=True)
    assert levels_in_blocks(printed(capfd)) > program.steps / 3
    assert_same(ours, reference(program, scheme, watch=True), 1e-7)


@pytest.mark.slow
@pytest.mark.parallel([2, 3, 5])
@pytest.mark.parametrize("kind, scheme", EVERYDAY)
def test_a_pipeline_gives_every_state_of_the_stepper(kind, scheme, pipelined, capfd):
    program = Medium(kind, 100 * CASES.index((kind, scheme)) + WORLD.size)
    ours = solve(program, f"-ts_paradin_scheme {SCHEMES[scheme][0] or scheme} -ts_view", watch=True)
    view = printed(capfd)
    assert levels_in_blocks(view) == 0 and single_steps(view) < program.steps / 10
    assert_same(ours, reference(program, scheme, watch=True), 1e-7)


@pytest.mark.parallel([2, 3])
def test_tiny_levels_that_blocks_do_not_suit_are_left_to_one_group(capfd):
    ours = solve(front(), "-snes_rtol 1e-3 -ts_view")
    assert single_steps(printed(capfd)) > front().steps / 2
    assert_same(ours, stepped(front()), 1e-3)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
@pytest.mark.parametrize("kind", ["forced", "growing"])
def test_a_loose_run_of_blocks_ends_within_its_tolerance_and_repeats_exactly(kind, rtol, eager):
    program = Medium(kind, 7)
    first, second = (solve(program, f"-snes_rtol {rtol}") for _ in range(2))
    np.testing.assert_array_equal(first.u, second.u)
    assert_same(first, stepped(program), rtol)


@pytest.mark.parametrize("kind", ["forced", "elements", "constrained"])
def test_a_smooth_step_costs_one_call_and_one_solve(kind, capfd):
    program = Medium(kind, 3)
    ours = solve(program, "-snes_rtol 1e-3 -ts_view")
    solves = int(re.search(r"function calls, (\d+) solves", printed(capfd))[1])
    assert program.calls["function"] < 1.25 * program.steps and solves < 1.2 * program.steps
    assert_same(ours, stepped(program), 1e-3)


@pytest.mark.parallel([1, 2, 3])
def test_petscs_newton_gets_the_blocks_under_parareal(capfd):
    program = Medium("elements", 5)
    ours = solve(program, "-pc_type paradin_parareal -ts_view", watch=True)
    assert levels_in_blocks(printed(capfd)) > program.steps / 2 and ours.facts["pc"] == "paradin_parareal"
    assert_same(ours, stepped(program, watch=True), 1e-7)


@pytest.mark.parallel([1, 3])
def test_events_output_times_and_a_changed_function_cut_blocks(eager, capfd):
    program = Medium("forced", 11)

    def change(ts, step, time, u):
        program.load = 1.0 if step < 250 else 2.0

    def prepare(ts):
        def indicator(ts, t, u, values):
            values[0] = t - 100.3 * program.dt

        ts.setEventHandler([0], [False], indicator, lambda ts, events, t, u, forward: u.scale(1.2))
        ts.setMonitor(change)
        ts.setTimeSpan(np.array([0, 170.5, program.steps - 20]) * program.dt)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)

    ours = solve(program, "-ts_view", prepare=prepare, watch=True)
    assert levels_in_blocks(printed(capfd)) > 100
    assert_same(ours, stepped(program, prepare=prepare, watch=True), 1e-7)


@pytest.mark.parallel([1, 2])
def test_a_monitor_that_only_looks_need_not_cost_a_call_in_each_step(eager):
    watched, unwatched = Medium("forced", 3), Medium("forced", 3)
    first = solve(watched, "-snes_rtol 1e-4", watch=True)
    second = solve(unwatched, "-snes_rtol 1e-4 -ts_paradin_watch_function false", watch=True)
    assert_same(second, first, 1e-12)
    saved = WORLD.allreduce(watched.calls["function"] - unwatched.calls["function"])
    assert saved > 0.8 * watched.steps


@pytest.mark.parallel([1, 2])
def test_a_function_that_fails_only_at_a_coarse_stage_does_not_end_the_run(eager, capfd):
    program = Medium("forced", 2)
    sound = program.function

    def on_the_grid(ts, t, *rest):
        if abs(t / program.dt - round(t / program.dt)) > 1e-6:
            raise KeyError("there are no data for this time")
        sound(ts, t, *rest)

    program.function = on_the_grid
    assert_same(solve(program, "-ts_view"), stepped(program))
    assert "did not converge" in printed(capfd)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("released", [200.5, 333.5])
def test_a_penalty_that_ends_beside_one_that_goes_on_freezes_nothing(released, pipelined):
    """The residual of the lasting penalty hides that of the other row, so only the guard can tell."""

    def penalties(t):
        return np.array([1e13 * (t < released / 100), 1e13])

    program = Ode(
        lambda t, u: np.cos(t) - penalties(t) * (u - [1, np.sin(3 * t)]),
        lambda t, u: np.diag(-penalties(t)),
        [1.0, 0.0],
        0.01,
        400,
        "dense",
    )
    exact = 1 + 0.01 * np.cos(np.arange(released + 0.5, 401) / 100).sum()
    assert solve(program, "-snes_rtol 1e-3").u[0] == pytest.approx(exact, abs=1e-3)


def front(nodes=100):
    diffusion = laplacian(nodes) / (nodes + 1) ** 2
    diffusion[[0, -1], [0, -1]] = -1
    return Ode(
        lambda t, u: diffusion @ u + u * (1 - u),
        lambda t, u: diffusion + np.diag(1 - 2 * u),
        1.0 * (np.arange(nodes) < 5),
        0.1,
        360,
        "dense",
    )


def test_what_a_loose_solve_leaves_ahead_of_a_front_does_not_grow_into_the_answer(monkeypatch):
    text = "-snes_rtol 1e-3 -paradin_fine_pc_type jacobi"
    theirs = stepped(front())
    assert 0.2 < theirs.u.mean() < 0.9
    assert_same(solve(front(), text), theirs, 1e-3)
    monkeypatch.setattr(SolverTolerance, "_find_growth", lambda *given: None)
    assert np.abs(solve(front(), text).u - theirs.u).max() > 5e-3


def test_a_conserved_quantity_that_gathers_is_not_taken_to_grow(monkeypatch):
    """Some rows of nonlinear diffusion have a positive sum, but no column has."""
    diffusion = 0.05 * laplacian(30)
    program = Ode(
        lambda t, u: diffusion @ (u + u**3),
        lambda t, u: diffusion * (1 + 3 * u**2),
        2 * np.sin(np.linspace(0, np.pi, 32)[1:-1]) ** 4,
        1e-3,
        300,
        "dense",
    )
    assert program.jacobian(0, np.asarray(program.initial)).sum(axis=1).max() > 10
    find, found = SolverTolerance._find_growth, []
    monkeypatch.setattr(SolverTolerance, "_find_growth", lambda *given: found.append(find(*given)))
    assert_same(solve(program, "-snes_rtol 1e-3"), stepped(program), 1e-3)
    assert found and not any(found)


def plate(stiffness, steps, side=46):
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    operator = (stiffness * sparse.kronsum(line, line)).tocsr()
    load = np.outer(*[np.sin(np.linspace(0, np.pi, side))] * 2).ravel()
    program = Ode(lambda t, u: np.cos(t / 60) * load - operator @ u, None, 0 * load, 1.0, steps, "sparse")

    def state_sparse(ts, u):
        program.state_differences(ts, u)
        given = PETSc.Mat().createAIJ(
            operator.shape, csr=(operator.indptr, operator.indices, -operator.data), comm=u.comm
        )
        ts.setRHSJacobian(lambda ts, t, u, a, p: given.copy(p), given.duplicate(copy=True))

    program.state_sparse = state_sparse
    return program


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("stiffness, level_pc", [(0.2, "ilu"), (200.0, "kernel")])
def test_large_levels_get_the_solver_that_suits_them(stiffness, level_pc, eager, capfd):
    program = plate(stiffness, 260)
    ours = solve(program, "-snes_rtol 1e-6 -ts_view")
    assert levels_in_blocks(printed(capfd)) > program.steps / 2 and ours.facts["level_pc"] == level_pc
    assert_same(ours, stepped(program, "-snes_lag_jacobian -2 -snes_lag_jacobian_persists"), 1e-6)


def test_an_inexact_coarse_solver_carries_a_smooth_change_through_many_blocks(eager, capfd):
    solve(plate(0.2, 800), "-snes_rtol 1e-5 -ts_view")
    view = printed(capfd)
    assert levels_in_blocks(view) > 700
    assert float(re.search(r"(\S+) sweeps a window", view)[1]) < 3


@pytest.mark.parallel([1, 2])
def test_an_lu_that_is_named_for_the_levels_is_kept(capfd):
    program = plate(200.0, 40)
    ours = solve(program, "-ts_paradin_solver_options levels -pc_type lu -ts_view")
    assert "Jacobians are kept" in printed(capfd) and ours.facts["level_pc"] == "kernel"
    assert_same(ours, stepped(program, "-snes_lag_jacobian -2 -snes_lag_jacobian_persists"))
