"""One solve by the machinery of `paradin run`. This runs inside the worker."""

from __future__ import annotations

import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import metadata

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from benchmarks.cases import ROOT, Case, Options, Record
from benchmarks.jobs import failed
from paradin_petsc.app.config import Config, load_config
from paradin_petsc.app.job.report import peak_memory
from paradin_petsc.app.problems.problem import Problem
from paradin_petsc.app.simulation.database import replace_options
from paradin_petsc.app.simulation.observers import Observer
from paradin_petsc.app.simulation.simulation import Simulation
from paradin_petsc.app.simulation.stepper import set_stepper_defaults
from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator import WindowEnd

WORLD = MPI.COMM_WORLD


def config_of(case: Case) -> Config:
    """The shipped config on the case's grid, without its solver settings."""
    axes = ("nx",) if case.equation == "fractional" else ("nx", "ny")
    overrides = [f"time.steps={case.steps}", *(f"grid.{axis}={case.intervals}" for axis in axes)]
    return replace(load_config(ROOT / "configs" / f"{case.equation}.yaml", overrides), petsc={})


def as_text(options: Options) -> dict[str, str | None]:
    return {name: None if value is None else str(value) for name, value in options.items()}


@contextmanager
def in_database(options: Options) -> Iterator[None]:
    replace_options({}, as_text(options))
    try:
        yield
    finally:
        replace_options(as_text(options), {})


class _StopAfterOneWindow(Observer):
    def window(self, end: WindowEnd) -> bool:
        return True


def solve(case: Case, options: Options, first_window: bool = False) -> Record:
    """`seconds` is the solve time of `paradin run`: guess and set-up in, the error norms out."""
    config, before = config_of(case), peak_memory(WORLD)
    try:
        with Simulation(config, WORLD, as_text(options)) as simulation:
            result = simulation.solve([_StopAfterOneWindow()] if first_window else [])
    except ParadinError as error:
        return failed(str(error))
    return {
        "converged": bool(result.converged),
        "failure": result.failure,
        "seconds": result.solve_seconds,
        "error": result.error,
        "newton": result.newton_iterations,
        "linear": result.linear_iterations,
        "windows": result.windows,
        "method": result.method,
        "peak_bytes": peak_memory(WORLD)["total"],
        "rank_bytes": peak_memory(WORLD)["rank"],
        "start_bytes": before["total"],
    }


class Propagator:
    """Single steps of PETSc's backward Euler on a problem's callbacks, from any state."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._ts = ts = problem.create_ts(1.0, 1)
        ts.setType("beuler")
        ts.setMaxTime(1e30)
        ts.setErrorIfStepFails(False)
        set_stepper_defaults(ts, as_text(options))
        with in_database(options):
            ts.setFromOptions()
            ts.setUp()
        self._solution = ts.getSolution()
        self.initial = np.array(self._solution.array_r)

    def __call__(self, state: np.ndarray, start: float, stop: float) -> np.ndarray:
        """NaN if the step fails."""
        ts = self._ts
        self._solution.array_w[:] = state
        ts.setTime(start)
        ts.setTimeStep(stop - start)
        ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_ITERATING)
        ts.step()
        return np.array(self._solution.array_r) if ts.getConvergedReason() >= 0 else state * np.nan


def versions() -> Record:
    found = {
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        MPI.get_vendor()[0]: ".".join(map(str, MPI.get_vendor()[1])),
        "Python": platform.python_version(),
        "NumPy": np.__version__,
    }
    with suppress(metadata.PackageNotFoundError):
        found["PyMGRIT"] = metadata.version("pymgrit")
    return {"versions": found}
