"""Whole solves with PETSc's backward Euler, against independent answers."""

import numpy as np
import pytest
from custom_problems import spec_of, step_through
from mpi4py import MPI
from reference_errors import REFERENCE

from paradin_petsc.app.problems import builtin_spec

SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD


def assert_matches_reference(row, comm):
    equation, steps, intervals, *norms, _ = row
    levels, exact = step_through(builtin_spec(equation, (intervals, intervals)), 1.0, steps, comm)
    error = np.abs(levels - exact)[1:]
    assert [error.mean(), np.sqrt(np.mean(error**2)), error.max()] == pytest.approx(norms, rel=2e-3)


@pytest.mark.parametrize("row", [row for row in REFERENCE if row[1] <= 240], ids=lambda row: str(row[:3]))
def test_reference_errors(row):
    assert_matches_reference(row, SELF)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("row", [row for row in REFERENCE if row[1] == 60], ids=lambda row: row[0])
@pytest.mark.slow
def test_reference_errors_when_split_in_space(row):
    assert_matches_reference(row, WORLD)


def test_burgers_as_a_custom_equation_matches_the_built_in_one():
    custom = {
        "parameters": {"mu": "1e-3", "v": 0.5},
        "domain": {"x": [-0.2, 0.8], "y": [-0.2, 0.8]},
        "flux": {"x": "u**2/2", "y": "u^2/2"},
        "viscosity": "mu",
        "exact": "v/2*(1 - tanh(v*(x + y - v*t)/(4*mu)))",
    }
    typed, _ = step_through(spec_of(custom, (21, 17)), 1.0, 60, SELF)
    built_in, _ = step_through(builtin_spec("burgers", (21, 17)), 1.0, 60, SELF)
    assert np.abs(typed - built_in).max() < 1e-10


def order_in_space(problem, intervals, comm=SELF):
    """The solutions are linear in time, so that backward Euler adds no error of its own."""
    errors = []
    for refinement in (1, 2):
        spec = spec_of(problem, [refinement * count for count in intervals])
        levels, exact = step_through(spec, 0.5, 2, comm)
        errors.append(np.abs(levels - exact).max())
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic", "mixed"])
@pytest.mark.parametrize("intervals", [(32,), (20, 24), (12, 14, 13)], ids=["1-D", "2-D", "3-D"])
def test_manufactured_solutions_are_second_order_in_space(intervals, boundary):
    names = "xyz"[: len(intervals)]
    if boundary == "mixed":
        sides = {"x_min": "dirichlet", "x_max": "neumann", "y": "periodic", "z_min": "neumann"}
        boundary = {side: kind for side, kind in sides.items() if side[0] in names}
    problem = {
        "flux": {name: f"u^2/{k + 4}" for k, name in enumerate(names)},
        "viscosity": "0.3 + 0.1*u^2",
        "source": "-u^3",
        "exact": "1 + (1 + t)/4*" + "*".join(f"sin(2*pi*{n} + {k + 1})" for k, n in enumerate(names)),
        "manufactured": True,
        "boundary": boundary,
    }
    assert order_in_space(problem, intervals) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
def test_a_manufactured_system_is_second_order_in_space(boundary):
    """The names are also those of Python, SymPy and a constant."""
    fields = {
        "lambda": {
            "flux": "lambda*e/4",
            "viscosity": "0.3 + 0.1*e^2",
            "exact": "1 + (1 + t)/4*sin(2*pi*x + 1)",
        },
        "e": {"viscosity": "0.2*lambda", "source": "-e*lambda^2", "exact": "2 - t/3*cos(2*pi*x + 2)"},
        "x0": {"viscosity": 0.1, "source": "e*lambda - x0", "exact": "t*sin(2*pi*x)"},
    }
    problem = {"fields": fields, "manufactured": True, "boundary": boundary}
    assert order_in_space(problem, (32,)) == pytest.approx(2, abs=0.15)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("intervals", [(32,), (14, 16)], ids=["1-D", "2-D"])
def test_fields_with_their_own_kinds_of_boundary_are_second_order_in_space(intervals):
    y = "y" if len(intervals) > 1 else "0"
    fields = {
        "T": {
            "viscosity": "0.3 + 0.1*c^2",
            "exact": f"1 + (1 + t)/4*sin(3*x + 2*{y} + 1)",
            "boundary": {"x_max": "neumann"},
        },
        "c": {
            "flux": {"x": "T*c/4"},
            "viscosity": "0.2*T",
            "source": "-c*T^2",
            "exact": f"2 - t/3*cos(2*x - 3*{y} + 2)",
            "boundary": {"x_min": "neumann"} | ({"y": "neumann"} if len(intervals) > 1 else {}),
        },
    }
    order = order_in_space({"fields": fields, "manufactured": True}, intervals, WORLD)
    assert order == pytest.approx(2, abs=0.15)


def test_neumann_data_are_outward_derivatives():
    problem = {
        "flux": "3*u",
        "viscosity": 1,
        "source": "exp(x)*(1 + 2*(1 + t))",
        "exact": "(1 + t)*exp(x)",
        "boundary": {"x_min": {"neumann": "-(1 + t)"}, "x_max": {"neumann": "(1 + t)*e"}},
    }
    assert order_in_space(problem, (32,)) == pytest.approx(2, abs=0.1)


def test_insulated_and_periodic_sides_conserve_the_integral():
    problem = {
        "flux": {"x": "u^2/2"},
        "viscosity": "0.05*(1 + u^2 + y)",
        "initial": "exp(-9*((x - 0.3)^2 + y^2))",
        "boundary": {"x": "periodic", "y": "neumann"},
    }
    levels, _ = step_through(spec_of(problem, (9, 6)), 1.0, 10, SELF)
    integrals = levels.reshape(11, 7, 9).sum(axis=2) @ [0.5, 1, 1, 1, 1, 1, 0.5]
    assert np.abs(levels[-1] - levels[0]).max() > 0.1
    assert integrals == pytest.approx(integrals[0], rel=1e-11)


def test_a_viscosity_with_no_slope_at_zero_still_converges():
    problem = {"viscosity": "sqrt(abs(u))", "initial": "max(0.04 - (x - 0.5)^2, 0)", "boundary": "periodic"}
    levels, _ = step_through(spec_of(problem, (32,)), 0.01, 10, SELF)
    assert levels[-1].max() < 0.95 * levels[0].max()
    assert levels[-1].sum() == pytest.approx(levels[0].sum(), rel=1e-9)


@pytest.mark.parametrize("intervals", [(16,), (6, 5), (4, 5, 4)], ids=["1-D", "2-D", "3-D"])
def test_fractional_diffusion_has_only_the_first_order_error_of_its_steps(intervals):
    domain = [(1.0, 3.0), (0.0, 1.0), (-1.0, 0.5)][: len(intervals)]
    spec = builtin_spec("fractional", intervals, {"order": 0.7, "kappa": 0.1}, domain)
    errors = [np.abs(np.subtract(*step_through(spec, 0.5, steps, SELF))).max() for steps in (50, 100)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.05)
