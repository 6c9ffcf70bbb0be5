"""The answer does not depend on the units of the rows or of the fields, on any path through the solvers."""

import numpy as np
import pytest
from integrator.programs import WORLD, Ode, laplacian, matrix, notices, solve, stepped
from petsc4py import PETSc
from scipy.linalg import block_diag
from scipy.sparse import csr_matrix

from paradin_petsc.levels.fields import find_fields
from paradin_petsc.levels.space import Space

NODES = 18
PATHS = [
    "",
    "-ts_paradin_reuse_jacobian -ts_paradin_window 4",
    "-ts_paradin_reuse_jacobian -ts_paradin_window 4 -ts_paradin_pipeline",
    "-ts_paradin_pipeline -ts_paradin_jacobian_stride 3 -paradin_fine_pc_type ilu",
    "-ts_paradin_window 12 -pc_type paradin_parareal -pc_paradin_blocks 4",
    "-ts_paradin_window 8 -pc_type paradin_jacobi -ts_paradin_guess coarse",
    "-ts_paradin_window 6 -pc_type bjacobi",
    "-ts_paradin_window 6 -snes_type newtontr",
    "-ts_paradin_solver_options levels -pc_type lu -ksp_type preonly",
]


class Scaled(Ode):
    """Two coupled fields with ramped Dirichlet ends, side by side in one plain Vec, in any units."""

    def __init__(self, rows=1.0, units=(1.0, 1.0), source=lambda: 0.0):
        self.rows, self.units = rows * np.ones(2 * NODES), np.repeat(units, NODES)
        self.source, x = source, np.linspace(0, 1, NODES)
        super().__init__(None, None, self.units * np.r_[1 + np.sin(np.pi * x), 1 + x * (1 - x)], 0.02, 24)

    def state_rhs(self, ts, u):
        inner = np.tile(np.r_[0.0, np.ones(NODES - 2), 0.0], 2)
        stiffness = -block_diag(0.3 * laplacian(NODES), 0.02 * laplacian(NODES))

        def function(ts, t, u, rate, out):
            state = u.array_r / self.units
            a, b = state.reshape(2, -1)
            inside = (
                rate.array_r / self.units + stiffness @ state + np.r_[0.1 * b, 3 * b**3 - a] - self.source()
            )
            out.setArray(self.rows * np.where(inner, inside, state - 1 - t))

        def jacobian(ts, t, u, rate, shift, a, p):
            b, one = (u.array_r / self.units)[NODES:], np.eye(NODES)
            inside = (
                shift * np.eye(2 * NODES)
                + stiffness
                + np.block([[0 * one, 0.1 * one], [-one, np.diag(9 * b**2)]])
            )
            self.assemble(
                a, p, self.rows[:, None] * (inner[:, None] * inside + np.diag(1 - inner)) / self.units
            )

        ts.setIFunction(function, u.duplicate())
        ts.setIJacobian(jacobian, matrix(np.eye(2 * NODES)))


def scalings(seed):
    random = np.random.default_rng(seed)
    ends = np.isin(np.arange(2 * NODES) % NODES, [0, NODES - 1])
    magnitude = 10.0 ** random.uniform(-20, 20, 4)
    yield Scaled(rows=np.where(ends, *magnitude[:2]))
    yield Scaled(rows=np.repeat(magnitude[2:], NODES), units=magnitude[2:])
    yield Scaled(rows=10.0 ** random.uniform(-20, 20, 2 * NODES), units=magnitude[:2])


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
@pytest.mark.parametrize(
    "path", [PATHS[0], *(pytest.param(path, marks=pytest.mark.slow) for path in PATHS[1:])]
)
def test_scaling_rows_or_fields_leaves_the_error_no_worse_than_the_steppers(path, seed):
    exact, lenient = stepped(Scaled()).u, {"prepare": lambda ts: ts.setErrorIfStepFails(False)}
    for program in scalings([seed, PATHS.index(path)]):
        theirs = solve(program, "-ksp_type preonly -pc_type lu", "beuler", **lenient)
        ours = solve(program, path, **lenient)
        errors = [np.abs(result.u / program.units - exact).max() for result in (ours, theirs)]
        assert ours.steps >= theirs.steps
        assert errors[0] <= max(errors[1], 1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("rows", [1e-20, 1.0, 1e20])
def test_a_source_switched_on_between_steps_is_seen_in_any_units(rows):
    strength = [0.0]

    def prepare(ts):
        ts.setPreStep(lambda ts: strength.__setitem__(0, 1e-3 * (ts.getStepNumber() >= 11)))

    ours = solve(Scaled(rows, source=lambda: strength[0]), prepare=prepare)
    np.testing.assert_allclose(
        ours.u, stepped(Scaled(source=lambda: strength[0]), prepare=prepare).u, atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize(
    "text",
    [
        "-ts_paradin_window 16 -pc_type paradin_parareal -pc_paradin_blocks 4 -ksp_max_it 8",
        "-ts_paradin_reuse_jacobian -ts_paradin_pipeline -paradin_fine_pc_type jacobi",
    ],
)
def test_errors_ahead_of_a_front_do_not_grow_into_the_answer(text):
    nodes = 120
    diffusion = laplacian(nodes) / (nodes + 1) ** 2
    diffusion[[0, -1], [0, -1]] = -1
    front = Ode(
        lambda t, u: diffusion @ u + u * (1 - u),
        lambda t, u: diffusion + np.diag(1 - 2 * u),
        1.0 * (np.arange(nodes) < 5),
        0.25,
        144,
    )
    theirs = stepped(front)
    assert 0.2 < theirs.u.mean() < 0.9
    np.testing.assert_allclose(solve(front, text).u, theirs.u, atol=1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("up_front", [False, True])
def test_a_null_space_is_found_whenever_it_is_attached(up_front, capfd):

    walls = -laplacian(9)
    walls[[0, -1], [0, -1]] /= 2
    mass, stiffness = (
        np.diag(np.repeat([1.0, 0.0], 9)),
        np.block([[0.1 * walls, 0.02 * walls], [-walls, walls]]),
    )

    class Pressure(Ode):
        def state_rhs(self, ts, u):
            constant, mat = u.duplicate(), matrix(np.abs(stiffness))
            constant.setArray(np.repeat([0, 1 / 3], 9))
            null_space = PETSc.NullSpace().create(vectors=[constant], comm=u.comm)

            def jacobian(ts, t, u, rate, shift, a, p):
                self.assemble(a, p, shift * mass + stiffness)
                p.setNullSpace(null_space)

            if up_front:
                mat.setNullSpace(null_space)
            ts.setIFunction(
                lambda ts, t, u, v, out: out.setArray(mass @ v.array_r + stiffness @ u.array_r), u.duplicate()
            )
            ts.setIJacobian(jacobian, mat)

    start = np.cos(np.arange(9.0))
    ours = solve(Pressure(None, None, np.r_[start, np.zeros(9)], 0.01, 30), "-ksp_rtol 1e-10 -pc_type jacobi")
    field = np.linalg.matrix_power(np.linalg.inv(np.eye(9) + 0.01 * 0.12 * walls), 30) @ start
    np.testing.assert_allclose(ours.u, np.r_[field, field - field.mean()], atol=1e-7)
    assert ours.facts["windows"] <= 5
    assert notices(capfd).count("null space") == 1


@pytest.mark.parallel([1, 2, 3, 5])
def test_fields_are_found_across_the_ranks_in_space():

    line = np.eye(23) - 0.01 * laplacian(23)
    whole = np.block([[1e9 * line, 1e20 * np.eye(23)], [1e-14 * np.eye(23), line]])
    whole[0] = np.eye(46)[0]
    mine = np.array_split(np.arange(46), WORLD.size)[WORLD.rank]
    rows = csr_matrix(whole[mine])
    fields = find_fields(Space(WORLD), rows, int(mine[0]), 1, mine == 0)
    norms = fields.norms(np.where(mine < 23, 1.0, 1e-9))[fields.labels]
    np.testing.assert_allclose(norms, np.where(mine < 23, 1.0, 1e-9) * 23**0.5)
