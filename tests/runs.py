"""Small runs for the tests of the commands, in this process or as programs."""

import json
import os
import sys
from contextlib import contextmanager
from pathlib import Path

import meshio
import numpy as np
import pytest
from mpi4py import MPI

from paradin_petsc.app.cli.arguments import parse_arguments
from paradin_petsc.app.config import load_config
from paradin_petsc.app.job.job import run_job
from paradin_petsc.app.job.signals import StopRequest
from paradin_petsc.app.simulation.database import read_options, replace_options
from paradin_petsc.errors import ParadinError

PARADIN = [sys.executable, "-m", "paradin_petsc"]
BEULER = ["-ts_type", "beuler"]
METHODS = [BEULER, ["-ts_paradin_window", "4"]]
METHOD_NAMES = ["beuler", "paradin"]

HEAT = """\
problem: {equation: heat}
grid: {nx: 8, ny: 8}
time: {end: 1.0, steps: 60}
"""
HEAT_ERRORS = {"l1": 8.4318e-06, "l2": 1.5087e-05, "linf": 1.1634e-04}  # from an independent SciPy code

# Unlike in every direction, so that a transposed or shifted field cannot pass.
SLOPE = """\
problem:
  equation: custom
  domain: {x: [1, 2], y: [-1, 1]}
  viscosity: 0.1*(1 + u**2)
  source: x + sin(3*t)
  initial: x + 2*y**2
  boundary: x + 2*y**2
grid: {nx: 5, ny: 8}
time: {end: 0.5, steps: 10}
output: {file: out.vtk.series, every: 1}
"""
CHECKPOINTED = SLOPE + "checkpoint: {file: run.checkpoint, every: 2}\n"

# Linear in space and time, like `linear_config`, with an error of 1 in the second field alone.
SYSTEM = """\
problem:
  equation: custom
  viscosity: 1
  fields:
    T: {source: c - y + 2*t + 7, exact: 7*t + 2*x + 3*y}
    c: {source: T - 7*t - 2*x - 3*y - 2, initial: y, boundary: y - 2*t, exact: y - 2*t - 1}
grid: {nx: 4, ny: 6}
time: {end: 0.7, steps: 7}
output: {file: out.vtk.series}
checkpoint: {file: run.checkpoint, every: 2}
"""


def linear_config(dimensions):
    """Linear in space and time, so the scheme reproduces it to round-off, and unlike along each axis."""
    names = "xyz"[:dimensions]
    return f"""\
problem:
  equation: custom
  domain: {{{", ".join(f"{name}: [{k - 1}, {2 * k + 1}]" for k, name in enumerate(names))}}}
  viscosity: 1
  source: 7
  exact: 7*t + {" + ".join(f"{k + 2}*{name}" for k, name in enumerate(names))}
grid: {{{", ".join(f"n{name}: {5 + k}" for k, name in enumerate(names))}}}
time: {{end: 0.7, steps: 7}}
output: {{file: out.vtk.series, every: 3}}
"""


def shared_folder(tmp_path, text, comm=MPI.COMM_WORLD):
    """One folder for all ranks, with `text` in its run.yaml."""
    if comm.rank == 0:
        tmp_path.mkdir(exist_ok=True)
        (tmp_path / "run.yaml").write_text(text)
    return comm.bcast(tmp_path)


def run_here(folder, *words, comm=MPI.COMM_WORLD, stop=None):
    """What `paradin run run.yaml WORDS` does in `folder`: its exit status and its JSON."""
    arguments = parse_arguments([str(folder / "run.yaml"), "--json", str(folder / "run.json"), *words])
    found = read_options()
    replace_options(found, {**found, **arguments.petsc})
    try:
        with working_in(folder):
            config = load_config(arguments.config, arguments.overrides)
            status = run_job(
                config, arguments.config, arguments.json, comm, stop or StopRequest(enabled=False)
            )
    finally:
        replace_options(read_options(), found)
        comm.Barrier()
    report = json.loads((folder / "run.json").read_text())
    comm.Barrier()
    return status, report


def run_alone(folder, *words):
    """Run on rank 0 only."""
    comm = MPI.COMM_WORLD
    return comm.bcast(run_here(folder, *words, comm=MPI.COMM_SELF) if comm.rank == 0 else None)


def assert_refused(folder, message, *words):
    before = contents(folder)
    MPI.COMM_WORLD.Barrier()
    with pytest.raises(ParadinError, match=message):
        run_here(folder, *words)
    MPI.COMM_WORLD.Barrier()
    assert contents(folder) == before
    MPI.COMM_WORLD.Barrier()


def sets(*overrides):
    return [word for override in overrides for word in ("--set", override)]


@contextmanager
def working_in(folder):
    before = os.getcwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


def read_series(path):
    """{step: (time, mesh)}, read without any code of ours."""
    entries = json.loads(Path(path).read_text())["files"]
    return {entry["step"]: (entry["time"], meshio.read(path.parent / entry["name"])) for entry in entries}


def record_of(path):
    return json.loads(path.read_text())["paradin"]


def history_of(folder):
    return [json.loads(line) for line in (folder / "out_levels/history.jsonl").read_text().splitlines()]


def assert_same_results(folder, expected_folder, tolerance=1e-7):
    """The same levels with the same values, a history without gap or repeat, and nothing left over."""
    found, expected = (read_series(place / "out.vtk.series") for place in (folder, expected_folder))
    assert list(found) == list(expected)
    for step, (time, mesh) in expected.items():
        assert abs(found[step][0] - time) < 1e-12
        for name, values in mesh.point_data.items():
            np.testing.assert_allclose(found[step][1].point_data[name], values, rtol=0, atol=tolerance)
    history = history_of(folder)
    assert [window["step"] for window in history] == list(np.cumsum([window["levels"] for window in history]))
    assert history[-1]["step"] == max(expected)
    assert record_of(folder / "out.vtk.series")["status"] == "complete"
    assert len(list((folder / "out_levels").iterdir())) == len(expected) + 1
    assert not list(folder.glob(".*"))


def contents(folder):
    """Every file's bytes, to show that nothing was changed."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def messages(process):
    """Our lines on standard error, which must hold no traceback or PETSc error dump."""
    assert "Traceback" not in process.stderr and "PETSC ERROR" not in process.stderr, process.stderr
    return [line for line in process.stderr.splitlines() if line.startswith("paradin:")]
