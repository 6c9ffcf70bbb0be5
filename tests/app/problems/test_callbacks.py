"""The residual and Jacobian, at single states."""

import itertools

import numpy as np
import pytest
from custom_problems import spec_of
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.app.problems import build_problem, builtin_spec
from paradin_petsc.errors import ParadinError

WORLD = MPI.COMM_WORLD
TIME, SHIFT = 0.3, 7.0


def everything(dimension, boundary):
    names = "xyz"[:dimension]
    return {
        "domain": dict(zip(names, ([0, 1], [-1, 0.5], [2, 4]), strict=False)),
        "flux": {name: f"u^{k + 2}*cos({name} + t)" for k, name in enumerate(names)},
        "viscosity": f"0.1*(1 + u^2 + {names[-1]}^2)",
        "source": "sin(u*x) + t*x",
        "initial": 1,
        "boundary": boundary,
    }


def coupled(boundary, other_boundary):
    """Fields that enter each other's flux, viscosity and source, or only some of these."""
    return {
        "initial": 1,
        "boundary": boundary,
        "fields": {
            "a": {"flux": {"x": "a*b"}, "viscosity": "0.1*(1 + b^2 + a*x)", "source": "a*c + t"},
            "b": {"flux": {"x": "c^2"}, "viscosity": 0.3, "boundary": other_boundary},
            "c": {"source": "sin(a) - c*x"},
        },
    }


NEUMANN = {"neumann": "1 + x*t"}
CASES = {
    "heat": ({"equation": "heat", "parameters": {"mu0": 0.1}}, (4, 7)),
    "burgers": ({"equation": "burgers"}, (5, 6)),
    "fractional 1-D": ({"equation": "fractional"}, (12,)),
    "fractional 2-D": ({"equation": "fractional", "parameters": {"order": 0.8}}, (4, 7)),
    "1-D dirichlet": (everything(1, "1 + t"), (6,)),
    "1-D neumann": (everything(1, NEUMANN), (4,)),
    "1-D periodic": (everything(1, "periodic"), (5,)),
    "2-D channel": (everything(2, {"x": "periodic", "y_min": NEUMANN, "y_max": "x - t"}), (3, 7)),
    "2-D ring": (everything(2, {"x_min": "y", "x_max": NEUMANN, "y": "periodic"}), (2, 7)),
    "3-D": (everything(3, {"x": NEUMANN, "y": "t + z", "z": "periodic"}), (2, 3, 6)),
    "flux alone": ({"flux": {"y": "2*u"}, "initial": 1, "boundary": "neumann"}, (2, 5)),
    "viscosity in x alone": ({"viscosity": "1 + x", "initial": 1, "boundary": NEUMANN}, (3, 5)),
    "1-D system": (coupled(NEUMANN, {"neumann": -2}), (6,)),
    "2-D system": (
        coupled(
            {"x_min": "y", "x_max": NEUMANN, "y": "periodic"},
            {"x_min": 2, "x_max": "neumann", "y": "periodic"},
        ),
        (3, 5),
    ),
    "1-D mixed kinds": (coupled({"x_min": "1 + t", "x_max": NEUMANN}, {"x_min": NEUMANN, "x_max": 2}), (4,)),
    "2-D mixed kinds": (
        coupled({"x": NEUMANN, "y_min": 1, "y_max": "x"}, {"x": "y + t", "y": NEUMANN}),
        (3, 4),
    ),
    "source alone": ({"source": "-u", "initial": 1, "boundary": 0}, (7,)),
}


class Callbacks:
    """A problem's callbacks as functions of whole NumPy arrays."""

    def __init__(self, spec, comm):
        self.comm, self.problem = comm, build_problem(spec, comm)
        self.ts = self.problem.create_ts(1.0, 1)
        self.matrix = self.ts.getIJacobian()[0]
        self.u, self.rate, self.out = (self.ts.getSolution().duplicate() for _ in range(3))

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for vector in (self.u, self.rate, self.out):
            vector.destroy()
        self.problem.destroy()

    def residual(self, state, time=TIME):
        self.u.array = state[self.problem.rows]
        self.rate.array = SHIFT * state[self.problem.rows]
        self.ts.computeIFunction(time, self.u, self.rate, self.out)
        return np.concatenate(self.comm.allgather(self.out.array_r))

    def jacobian(self, state, matrix=None):
        matrix = self.matrix if matrix is None else matrix
        self.u.array = state[self.problem.rows]
        self.ts.computeIJacobian(TIME, self.u, self.rate, SHIFT, matrix, matrix)
        return np.vstack(self.comm.allgather(matrix.getValues(self.problem.rows, range(len(state)))))


def random_state(spec, seed=0):
    return np.random.default_rng(seed).uniform(0.5, 1.5, spec.unknowns)


def finite_differences(residual, state):
    steps = 1e-6 * np.eye(len(state))
    return np.column_stack([(residual(state + step) - residual(state - step)) / 2e-6 for step in steps])


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("case", CASES)
def test_jacobian_matches_finite_differences_of_the_serial_residual(case):
    spec = spec_of(*CASES[case])
    state = random_state(spec)
    with Callbacks(spec, WORLD) as split, Callbacks(spec, MPI.COMM_SELF) as whole:
        residual, jacobian = split.residual(state), split.jacobian(state)
        assert_close(residual, whole.residual(state), 1e-14)
        assert_close(jacobian, finite_differences(whole.residual, state), 1e-8)


@pytest.mark.slow
@pytest.mark.parallel(5)
@pytest.mark.parametrize("case", CASES)
def test_jacobian_on_slabs_of_one_grid_line(case):
    test_jacobian_matches_finite_differences_of_the_serial_residual(case)


@pytest.mark.slow
def test_jacobian_for_every_combination_of_sides():
    pairs = [("periodic", "periodic"), *itertools.product(["x + y", NEUMANN], repeat=2)]
    for seed, (along_x, along_y) in enumerate(itertools.product(pairs, repeat=2)):
        boundary = dict(zip(("x_min", "x_max", "y_min", "y_max"), along_x + along_y, strict=True))
        spec = spec_of(everything(2, boundary), np.random.default_rng(seed).integers(3, 6, 2).tolist())
        state = random_state(spec, seed)
        with Callbacks(spec, MPI.COMM_SELF) as callbacks:
            assert_close(callbacks.jacobian(state), finite_differences(callbacks.residual, state), 1e-8)


def test_residual_is_the_papers_stencil():
    problem = {"flux": {"x": "u^2/2", "y": "u^3"}, "viscosity": "u^2", "exact": "1 + x*y + t"}
    spec = spec_of(problem, (4, 5))
    state, hx, hy = random_state(spec), 1 / 4, 1 / 5
    u = 1 + np.outer(np.linspace(0, 1, 6), np.linspace(0, 1, 5)) + TIME
    u[1:-1, 1:-1] = state.reshape(4, 3)
    expected = []
    for j, i in itertools.product(range(1, 5), range(1, 4)):
        here, east, west, north, south = u[j, i], u[j, i + 1], u[j, i - 1], u[j + 1, i], u[j - 1, i]
        value = SHIFT * here + (east**2 - west**2) / (4 * hx) + (north**3 - south**3) / (2 * hy)
        for other, h in ((east, hx), (west, hx), (north, hy), (south, hy)):
            value -= (here**2 + other**2) / 2 * (other - here) / h**2
        expected.append(value)
    with Callbacks(spec, MPI.COMM_SELF) as callbacks:
        assert_close(callbacks.residual(state), expected, 1e-14)


@pytest.mark.parallel([1, 3])
def test_a_system_has_its_block_size_and_stores_only_the_couplings_that_exist():
    spec = spec_of(coupled("periodic", "periodic"), (7,))
    with Callbacks(spec, WORLD) as callbacks:
        assert callbacks.matrix.getBlockSize() == callbacks.u.getBlockSize() == 3
        stored = callbacks.matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    assert stored == spec.jacobian_entries == 7 * ((3 + 3 + 1) + (3 + 3) + (1 + 3))


def test_callbacks_keep_no_history():
    spec = spec_of(*CASES["2-D channel"])
    state = random_state(spec)
    with Callbacks(spec, MPI.COMM_SELF) as callbacks:
        residual, jacobian = callbacks.residual(state), callbacks.jacobian(state)
        assert not np.allclose(callbacks.residual(state, time=0.9), residual)
        assert np.isnan(callbacks.residual(state * np.nan)).all()
        callbacks.jacobian(state * np.inf)
        np.testing.assert_array_equal(callbacks.residual(state), residual)
        np.testing.assert_array_equal(callbacks.jacobian(state), jacobian)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", ["burgers", "fractional 1-D"])
@pytest.mark.parametrize("kind", ["duplicate", "dense", "full aij", "empty aij"])
def test_jacobian_fills_the_matrix_it_is_given(case, kind):
    spec = spec_of(*CASES[case])
    state, size = random_state(spec), spec.unknowns
    with Callbacks(spec, WORLD) as callbacks:
        expected, sizes = callbacks.jacobian(state), callbacks.matrix.getSizes()
        if kind == "duplicate":
            other = callbacks.matrix.duplicate()
        elif kind == "dense":
            other = PETSc.Mat().createDense(sizes, comm=WORLD)
            other.setUp()
        else:
            other = PETSc.Mat().createAIJ(sizes, nnz=(sizes[0][0], size - sizes[0][0]), comm=WORLD)
        if kind in ("dense", "full aij"):
            other.setValues(callbacks.problem.rows, range(size), np.ones(sizes[0]))
            other.assemble()
        callbacks.jacobian(2 * state, other)
        stale_norm = other.norm()
        found, norm = callbacks.jacobian(state, other), other.norm()
        other.destroy()
    np.testing.assert_array_equal(found, expected)
    assert norm == pytest.approx(np.linalg.norm(expected)) and norm != stale_norm


@pytest.mark.parametrize("case", ["burgers", "fractional 1-D"])
def test_a_solver_notices_new_values(case):
    spec = spec_of(*CASES[case])
    with Callbacks(spec, MPI.COMM_SELF) as callbacks:
        ksp = PETSc.KSP().create(MPI.COMM_SELF)
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        ksp.setOperators(callbacks.matrix)
        for seed in range(2):
            jacobian = callbacks.jacobian(random_state(spec, seed))
            ksp.solve(callbacks.u, callbacks.out)
            assert_close(jacobian @ callbacks.out.array_r, callbacks.u.array_r, 1e-12)
        ksp.destroy()


@pytest.mark.parallel(3)
def test_more_ranks_than_grid_lines_is_refused():
    with pytest.raises(ParadinError, match="2 grid lines in y over 3 ranks"):
        build_problem(builtin_spec("heat", (8, 3)), WORLD)


@pytest.mark.parallel([1, 3])
def test_an_initial_value_that_is_not_finite_is_refused_on_every_rank():
    fields = {"u": {"initial": 0}, "v": {"initial": "1/(x - 0.75)"}}
    problem = build_problem(spec_of({"fields": fields, "boundary": 0}, (8,)), WORLD)
    with pytest.raises(ParadinError, match="of v is not a finite number at x = 0.75"):
        problem.create_ts(1.0, 1)
