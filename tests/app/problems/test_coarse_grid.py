import numpy as np
import pytest
from custom_problems import spec_of, step_through
from mpi4py import MPI

from paradin_petsc.app.problems import build_problem, builtin_spec

SELF = MPI.COMM_SELF
CUBIC = "(1 + t + x^3)"


@pytest.fixture
def grids():
    made = []

    def make(spec, factor, comm=SELF):
        problem = build_problem(spec, comm)
        made.extend([problem, problem.coarsened(factor)])
        return made[-2:]

    yield make
    for grid in made:
        grid.destroy()


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", {"x_min": "neumann"}], ids=str)
@pytest.mark.parametrize(
    ("exact", "intervals", "factor"),
    [
        (CUBIC, (12,), 4),
        (CUBIC, (2003,), 3),
        (CUBIC + "*(y^3 - 2*y + 3)", (13, 12), 3),
        (CUBIC + "*(y^2 + 1)*(z^3 + 2)", (7, 6, 9), 2),
    ],
)
def test_transfers_are_exact_for_cubics(grids, exact, intervals, factor, boundary):
    problem, coarse = grids(spec_of({"exact": exact, "boundary": boundary}, intervals), factor)
    assert np.prod(coarse.shape) < np.prod(problem.shape)
    np.testing.assert_allclose(coarse.restrict(problem.exact(0)), coarse.ts.getSolution().array_r, rtol=1e-11)
    there_and_back = coarse.interpolate(coarse.restrict(problem.exact(0.7)), 0.7)
    np.testing.assert_allclose(there_and_back, problem.exact(0.7), rtol=1e-11)


@pytest.mark.parametrize(
    "own", [{}, {"boundary": {"x_max": "neumann", "y": "neumann"}}], ids=["same", "mixed"]
)
def test_transfers_keep_the_fields_of_a_system_apart(grids, own):
    fields = {"u": {"exact": CUBIC + "*(y^2 + 1)"}, "v": {"exact": "5 - t*x*y^3", **own}}
    problem, coarse = grids(spec_of({"fields": fields, "boundary": {"x_min": "neumann"}}, (13, 12)), 3)
    np.testing.assert_allclose(coarse.restrict(problem.exact(0)), coarse.ts.getSolution().array_r, rtol=1e-11)
    there_and_back = coarse.interpolate(coarse.restrict(problem.exact(0.7)), 0.7)
    np.testing.assert_allclose(there_and_back, problem.exact(0.7), rtol=1e-11)


def test_restriction_is_injection_where_nodes_coincide(grids):
    _, coarse = grids(builtin_spec("heat", (12, 8)), 4)
    fine = np.random.default_rng(0).random((7, 11))
    np.testing.assert_array_equal(coarse.restrict(fine.ravel()), fine[3::4, 3::4].ravel())


def test_a_correction_is_interpolated_through_zero_boundary_values(grids):
    problem, coarse = grids(builtin_spec("heat", (10, 11), domain=[(0, 1), (0, 1)]), 3)
    x, y = problem.axes
    bubble = np.outer(y * (1 - y), x * x * (1 - x)).ravel()
    np.testing.assert_allclose(coarse.interpolate(coarse.restrict(bubble)), bubble, atol=1e-14)


def test_periodic_transfers_are_fourth_order(grids):
    errors = []
    for intervals in ((25, 24), (49, 48)):
        spec = spec_of({"exact": "sin(2*pi*x + 1)*cos(2*pi*y + 2)", "boundary": "periodic"}, intervals)
        problem, coarse = grids(spec, 2)
        errors.append(np.abs(coarse.interpolate(coarse.restrict(problem.exact(0))) - problem.exact(0)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic", {"y_max": "neumann"}], ids=str)
def test_any_factor_works_on_tiny_grids(grids, boundary):
    random = np.random.default_rng(1)
    for _ in range(12):
        intervals = random.integers(3 if boundary == "periodic" else 2, 8, 2).tolist()
        spec = spec_of({"exact": "2 + t", "boundary": boundary}, intervals)
        problem, coarse = grids(spec, int(random.integers(1, 10)))
        np.testing.assert_allclose(coarse.interpolate(coarse.restrict(problem.exact(1)), 1.0), 3.0)


def test_boundary_data_are_never_needed_at_corners(grids):
    problem, coarse = grids(spec_of({"exact": "(x^2 + y^2)^2/(x^2 + y^2)"}, (8, 8)), 2)
    np.testing.assert_allclose(coarse.interpolate(coarse.restrict(problem.exact(0)), 0.0), problem.exact(0))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("equation", ["burgers", "fractional"])
def test_each_rank_gets_the_whole_equation_on_the_coarse_grid(grids, equation):
    _, coarse = grids(builtin_spec(equation, (14, 12)), 3, MPI.COMM_WORLD)
    coarse.ts.setType("beuler")
    coarse.ts.setTimeStep(0.05)
    coarse.ts.setMaxSteps(4)
    coarse.ts.solve(coarse.ts.getSolution())
    expected, _ = step_through(builtin_spec(equation, (5, 4)), 0.2, 4, SELF)
    np.testing.assert_allclose(coarse.ts.getSolution().array_r, expected[-1], atol=1e-8)
