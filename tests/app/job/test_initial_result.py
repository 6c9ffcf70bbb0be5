"""A run that starts from the last level of an earlier one."""

import os
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from runs import BEULER, PARADIN, assert_refused, read_series, run_alone, run_here, sets, shared_folder

from paradin_petsc.app.config import load_config
from paradin_petsc.app.problems import build_problem

COMM = MPI.COMM_WORLD
FIXTURES = Path(__file__).parents[2] / "fixtures"
TEXT = """\
problem:
  equation: custom
  domain: {x: [1, 2], y: [-1, 1]}
  viscosity: 0.1
  fields:
    T: {source: c - T, boundary: x*y}
    c: {source: -c*T^2, boundary: neumann}
  initial: 1 + x + 2*y
grid: {nx: 8, ny: 12}
time: {end: 0.5, steps: 10}
output: {file: out.vtk.series, every: 100}
"""
FROM_FIRST = sets("problem.initial={file: ../first/out.vtk.series}")


def saved(folder, choose):
    series = read_series(folder / "out.vtk.series")
    return {
        name: values for name, values in series[choose(series)][1].point_data.items() if "error" not in name
    }


@pytest.fixture
def second(tmp_path):
    run_alone(shared_folder(tmp_path / "first", TEXT))
    return shared_folder(tmp_path / "second", TEXT)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize(
    "method",
    [BEULER, ["-pc_type", "paradin_parareal", "-pc_paradin_spatial_coarsening", "2"]],
    ids=["space", "time"],
)
def test_two_runs_in_a_row_are_the_whole_run(tmp_path, second, method):
    whole = shared_folder(tmp_path / "whole", TEXT)
    run_alone(whole, *sets("time.end=1", "time.steps=20"))
    run_here(second, *method, *FROM_FIRST)
    for name, values in saved(whole, max).items():
        np.testing.assert_array_equal(saved(second, min)[name], saved(second.parent / "first", max)[name])
        np.testing.assert_allclose(saved(second, max)[name], values, rtol=0, atol=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["format-1", "format-2/adaptive"])
def test_released_results_serve(tmp_path, name):
    folder = shared_folder(tmp_path, (FIXTURES / name / "run.yaml").read_text())
    run_here(folder, *sets(f"problem.initial={FIXTURES / name}/out.vtk.series"), "-ts_max_steps", "1")
    np.testing.assert_equal(saved(folder, min), saved(FIXTURES / name, max))


def test_the_path_is_relative_to_the_config_and_coarse_grids_interpolate(tmp_path):
    run_here(
        shared_folder(tmp_path, TEXT.replace("boundary: x*y", "boundary: 0")),
        *sets("output.levels=0", "output.every="),
    )
    spec = load_config(tmp_path / "run.yaml", ["problem.initial=out.vtk.series"]).problem
    x, y = np.array([[1.0, 1.3, 2.0]]), np.array([[-0.9], [0.55]])
    np.testing.assert_allclose(spec.fields[1].initial.sample(0.0, [x, y]), 1 + x + 2 * y)
    problem = build_problem(spec, MPI.COMM_SELF)
    fine, coarse = problem.create_ts(1.0, 1), problem.coarsened(2)
    np.testing.assert_allclose(coarse.ts.getSolution().array_r, coarse.restrict(fine.getSolution().array_r))
    coarse.destroy()
    problem.destroy()


def test_only_the_lines_asked_for_are_held(tmp_path):
    grid = ["grid.nx=200", "grid.ny=200"]
    run_here(shared_folder(tmp_path, TEXT), *BEULER, *sets(*grid), "-ts_max_steps", "0")
    spec = load_config(tmp_path / "run.yaml", [*grid, "problem.initial=out.vtk.series"]).problem
    x, y = (axis.coordinates() for axis in spec.grid)
    tracemalloc.start()
    spec.fields[1].initial.sample(0.0, [x[None, :], y[:4, None]])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * x.size * y.size / 4


@pytest.mark.parallel([1, 3])
def test_a_result_that_does_not_fit_is_refused(second):
    for override, message in [
        ("grid.ny=10", "another grid: along y it has 13 nodes from -1 to 1, and this one 11"),
        ("problem.domain.x=[1, 3]", "along x it has 9 nodes from 1 to 2, and this one 9 from 1 to 3"),
        ("problem.fields.c.boundary=0", "kinds of boundary"),
        ("grid.nz=2", "it is 2-D, and this one is 3-D"),
        ("problem.fields.w.boundary=0", "has no field w, only T, c"),
        ("problem.initial.file=out", "there is no .*second/out.vtk.series"),
    ]:
        assert_refused(second, message, *FROM_FIRST, *sets(override))
    first = second.parent / "first"
    over_itself = sets("problem.initial=out.vtk.series", "output.overwrite=true")
    assert_refused(first, "both the initial value and the results", *over_itself)
    if COMM.rank == 0:
        os.truncate(first / "out_levels/u_000010.vtk", 1500)
    COMM.Barrier()
    assert_refused(second, "u_000010.vtk is damaged", *FROM_FIRST)


def test_a_checkpoint_belongs_to_the_level_that_it_started_from(second):
    words = [*FROM_FIRST, *sets("checkpoint.file=run.checkpoint")]
    run_here(second, *words, "-ts_max_steps", "4")
    moved = shutil.copytree(second.parent, second.parent / "moved")
    assert run_here(moved / "second", *words)[1]["resumed_from_step"] == 4
    run_here(second.parent / "first", *sets("output.overwrite=true", "problem.initial=2"))
    assert_refused(second, "another problem .initial.T is step 10 of run", *words)


def test_it_is_the_guess_of_a_periodic_solve(tmp_path):
    """There are two stable orbits, and the guess decides between them."""
    text = """\
problem: {equation: custom, viscosity: 0.1, source: u - u^3 + 0.1*sin(2*pi*t), initial: 1, boundary: neumann}
grid: {nx: 4}
time: {end: 1, steps: 10}
output: {file: out.vtk.series}
"""
    run_here(shared_folder(tmp_path / "first", text), *sets("problem.initial=-0.7"))
    run_here(second := shared_folder(tmp_path / "second", text), *FROM_FIRST, *sets("time.periodic=true"))
    assert (saved(second, min)["u"] < -0.9).all()
    np.testing.assert_allclose(saved(second, min)["u"], saved(second, max)["u"], atol=1e-6)


@pytest.mark.slow
def test_it_can_be_planned(second, launch):
    done = launch([*PARADIN, "plan", second / "run.yaml", "--ranks", "4", "--seconds", "2", *FROM_FIRST])
    assert done.returncode == 0 and "Projection" in done.stdout, done.stderr
