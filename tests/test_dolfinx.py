"""A TS made from a UFL form, against hand-written loops and exact solutions.

scripts/test-conda --dolfinx tests/test_dolfinx.py
"""

import re
import sys
from contextlib import contextmanager
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest

pytest.importorskip("dolfinx", "0.10", reason="needs DOLFINx, as conda-forge's fenics-dolfinx")

import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from integrator.programs import WORLD, options
from mpi4py import MPI
from plugin.programs import EXAMPLES, PARADIN, notices

from paradin_petsc import ParadinError, set_time_communicator, split_communicator
from paradin_petsc.dolfinx import create_ts

PATIENT = {"timeout": 300}  # groups may compile a form at the same time
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
STOCK = " ".join(f"-{name} {value}" for name, value in DIRECT.items())


@contextmanager
def groups_of(kind):
    """Our types get a group for each rank, or two groups of two; PETSc's get all ranks in space."""
    groups = 1 if "paradin" not in kind else 2 if WORLD.size == 4 else WORLD.size
    time_comm, space_comm = split_communicator(WORLD, groups)

    def configure(ts, step, end):
        ts.setTimeStep(step)
        ts.setMaxTime(end)
        set_time_communicator(ts, time_comm)
        ts.setFromOptions()

    with options(f"-ts_type {kind} -snes_rtol 1e-11 -snes_atol 1e-13 {STOCK * ('paradin' not in kind)}"):
        yield space_comm, configure


def largest(values):
    return WORLD.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def cahn_hilliard(u, change):
    """`change` is the rate of the concentration. Walls that nothing crosses need no condition."""
    c, potential = ufl.split(u)
    q, v = ufl.TestFunctions(u.function_space)
    c = ufl.variable(c)
    force = ufl.diff(5 * c**2 * (1 - c) ** 2, c)
    transport = change * q + ufl.dot(ufl.grad(potential), ufl.grad(q))
    return (transport + (potential - force) * v - 0.01 * ufl.dot(ufl.grad(c), ufl.grad(v))) * ufl.dx


def on(ranks, *arguments):
    return pytest.param(*arguments, marks=pytest.mark.parallel(ranks))


@pytest.mark.parametrize("kind", [on(2, "beuler"), on(1, "paradin"), on(2, "paradin"), on(3, "paradin")])
def test_cahn_hilliard_matches_a_hand_written_loop(kind):
    step, steps = 2e-4, 25
    with groups_of(kind) as (comm, configure):
        square = mesh.create_unit_square(comm, 9, 8)
        linear = element("Lagrange", square.basix_cell(), 1)
        space = fem.functionspace(square, mixed_element([linear, linear]))
        u, rate, looped, old = (fem.Function(space) for _ in range(4))
        u.sub(0).interpolate(lambda x: 0.55 + 0.05 * np.cos(3 * np.pi * x[0]) * np.cos(np.pi * x[1]))
        start = looped.x.array[:] = u.x.array.copy()

        stepped = cahn_hilliard(looped, (looped[0] - old[0]) / step)
        settings = {**DIRECT, "snes_rtol": 1e-11, "snes_error_if_not_converged": True}
        problem = NonlinearProblem(
            stepped, looped, petsc_options_prefix="loop_", petsc_options=settings, jit_options=PATIENT
        )
        expected = [start]
        for _ in range(steps):
            old.x.array[:] = looped.x.array
            problem.solve()
            expected.append(looped.x.array.copy())

        ts, seen = create_ts(cahn_hilliard(u, rate[0]), u, rate, jit_options=PATIENT), []
        configure(ts, step, steps * step)
        ts.setMonitor(lambda ts, number, t, state: seen.append(u.x.array.copy()))
        ts.solve()
        ts.destroy()
    concentration = space.sub(0).dofmap.list
    assert largest((expected[-1] - start)[concentration]) > 0.1
    assert largest(np.subtract(seen, expected)) < 1e-7 and largest(u.x.array - expected[-1]) < 1e-7


def moving_walls(comm, start=0.5):
    """A vector and a scalar, which the elements hold exactly. Every scheme is exact for them too."""
    square = mesh.create_unit_square(comm, 4, 3)
    cell = square.basix_cell()
    space = fem.functionspace(
        square, mixed_element([element("Lagrange", cell, 2, shape=(2,)), element("Lagrange", cell, 1)])
    )
    u, rate, t = fem.Function(space), fem.Function(space), fem.Constant(square, start)
    x, y = ufl.SpatialCoordinate(square)
    exact = [ufl.as_vector([t * x**2 + y, 1 - t * x * y]), 2 + t * (x - 2 * y)]
    exact_rates = [ufl.as_vector([x**2, -x * y]), x - 2 * y]
    (flow, heat), (flow_rate, heat_rate), (v, q) = ufl.split(u), ufl.split(rate), ufl.TestFunctions(space)

    def weak(flow, heat, flow_rate, heat_rate):
        moving = ufl.dot(flow_rate + heat * flow, v) + heat * ufl.inner(ufl.grad(flow), ufl.grad(v))
        return moving + (heat_rate + flow[0] ** 2) * q + ufl.dot(ufl.grad(heat), ufl.grad(q))

    residual = (weak(flow, heat, flow_rate, heat_rate) - weak(*exact, *exact_rates)) * ufl.dx(degree=4)
    square.topology.create_connectivity(1, 2)
    walls, bcs, data = mesh.exterior_facet_indices(square.topology), [], []
    for number in range(2):
        data.append(fem.Function(space.sub(number).collapse()[0]))
        dofs = fem.locate_dofs_topological((space.sub(number), data[-1].function_space), 1, walls)
        bcs.append(fem.dirichletbc(data[-1], dofs, space.sub(number)))

    def fill(flow, heat, now):
        flow.interpolate(lambda x: np.array([now * x[0] ** 2 + x[1], 1 - now * x[0] * x[1]]))
        heat.interpolate(lambda x: 2 + now * (x[0] - 2 * x[1]))

    def error(now):
        right = fem.Function(space)
        fill(*right.split(), now)
        return np.abs(u.x.array - right.x.array).max()

    fill(*u.split(), start)
    ts = create_ts(residual, u, rate, bcs, t, update=lambda now: fill(*data, now), jit_options=PATIENT)
    return SimpleNamespace(ts=ts, u=u, t=t, error=error)


@pytest.mark.parametrize(
    "kind",
    [
        on(1, "bdf -ts_exact_final_time interpolate"),
        on(2, "bdf"),
        on(2, "paradin -ts_exact_final_time interpolate"),
        on(3, "paradin -ts_paradin_scheme bdf2"),
        on(1, "paradin_bdf"),
        on(4, "paradin_bdf"),
    ],
)
def test_dirichlet_data_that_change_in_time(kind):
    with groups_of(f"{kind} -ts_rtol 1e-8 -ts_atol 1e-8") as (comm, configure):
        walls = moving_walls(comm)
        configure(walls.ts, 0.015, 0.7)
        walls.ts.solve()
        walls.ts.destroy()
    assert walls.t.value == pytest.approx(0.7) and largest(walls.error(0.7)) < 1e-7


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["beuler", "paradin"])
def test_the_program_sees_each_state_with_its_time(kind):
    with groups_of(kind) as (comm, configure):
        walls, seen = moving_walls(comm), []

        def look(ts):
            seen.append((float(walls.t.value), walls.error(ts.getTime())))

        configure(walls.ts, 0.02, 0.7)
        for _ in range(3):
            walls.ts.step()
            look(walls.ts)
        walls.ts.setPostStep(look)
        walls.ts.solve()
        walls.ts.destroy()
    times, errors = zip(*seen, strict=True)
    assert times == pytest.approx(np.linspace(0.52, 0.7, 10)) and largest(errors) < 1e-7


@pytest.mark.parallel([1, 2])
def test_the_jacobian_is_that_of_the_function_also_off_the_boundary_data():
    ts = moving_walls(WORLD).ts
    state, rate, direction, above, below, product = (ts.getSolution().duplicate() for _ in range(6))
    for seed, vector in enumerate((state, rate, direction)):
        vector.setArray(np.random.default_rng([seed, WORLD.rank]).random(vector.getLocalSize()))
    matrix = ts.getIJacobian()[0]
    ts.computeIJacobian(0.3, state, rate, 7.0, matrix)
    matrix.mult(direction, product)
    for size, out in ((1e-4, above), (-1e-4, below)):
        ts.computeIFunction(0.3, state + size * direction, rate + 7 * size * direction, out)
    assert largest((above.array - below.array) / 2e-4 - product.array) < 1e-8 * largest(product.array)


def test_what_cannot_work_is_named():
    square = mesh.create_unit_square(WORLD, 2, 2)
    space = fem.functionspace(square, ("Lagrange", 1, (2,)))
    other = space.sub(0).collapse()[0]
    u, rate, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    good = ufl.dot(rate + u, v) * ufl.dx
    for arguments, cause in [
        (([good], [u], [rate]), "mixed element"),
        ((good, u.sub(0), rate.sub(0)), "part of another"),
        ((good, u, u), "of its own"),
        ((good, u, fem.Function(other)), "in the space of u"),
        ((good, u, rate, [], 0.0), "fem.Constant"),
        ((ufl.derivative(good, u), u, rate), "no TrialFunction"),
        ((rate[0] * ufl.TestFunction(other) * ufl.dx, u, rate), "TestFunction of the space of u"),
        ((good + u.sub(0) * v[1] * ufl.dx, u, rate), "ufl.split"),
        ((ufl.dot(u, v) * ufl.dx, u, rate), "does not use rate"),
        ((good, u, rate, [fem.dirichletbc(0.0, np.array([0], np.int32), other)]), "boundary condition"),
    ]:
        with pytest.raises(ParadinError, match=cause):
            create_ts(*arguments)


def test_the_lines_of_the_manual():
    page = (EXAMPLES.parent / "docs/ts-programs.md").read_text()
    line = mesh.create_unit_interval(WORLD, 8)
    space = fem.functionspace(line, ("Lagrange", 1))
    u, rate, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    names = {"np": np, "ufl": ufl, "fem": fem, "space": space, "u": u, "rate": rate, "v": v}
    names |= {"t": fem.Constant(line, 0.0), "g": fem.Constant(line, 0.0), "wall": np.array([0], np.int32)}
    exec(re.search(r"## Finite elements.*?```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert names["ts"].getStepNumber() == 100 and u.x.array[0] == pytest.approx(np.sin(1))


def max_and_norm(done):
    assert notices(done) == []
    (figures,) = re.findall(r"^t = 0.2: max u = (\S+), norm = (\S+)$", done.stdout, re.MULTILINE)
    return list(map(float, figures))


def saved_times(file):
    return [float(time.get("Value")) for time in ElementTree.parse(file).iter("Time")]


@pytest.mark.parametrize("ranks, world", [(2, []), (4, ["--split-world"])])
def test_the_example_writes_xdmf_on_two_groups(launch, tmp_path, ranks, world):
    example = [EXAMPLES / "dolfinx_heat.py", "-cells", "8", "-ts_max_time", "0.2"]
    expected = max_and_norm(launch([sys.executable, *example]))
    words = ["-ts_type", "paradin", "-paradin_time_ranks", "2", "-ts_view", "-xdmf", tmp_path / "u.xdmf"]
    done = launch([*PARADIN, "exec", *world, *example, *words], ranks=ranks)
    assert max_and_norm(done) == pytest.approx(expected, rel=1e-7)
    assert f"2 time groups of {ranks // 2} space ranks" in done.stdout and " 0 single steps" in done.stdout
    assert saved_times(tmp_path / "u.xdmf") == pytest.approx(np.linspace(0, 0.2, 21))
    dumped = launch(["h5dump", "-y", "-m", "%.10f", "-g", "/Function/u", tmp_path / "u.h5"]).stdout
    last = np.array(re.findall(r"-?\d\.\d{10}", dumped), float).reshape(21, 9 * 9).max(axis=1)
    assert last[0] == 0 and 0.8 * expected[0] < last.max() < 1.2 * expected[0]
