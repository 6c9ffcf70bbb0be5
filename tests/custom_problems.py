"""Building and stepping problems in tests."""

import json
import tempfile
from pathlib import Path

import numpy as np

from paradin_petsc.app.config import load_config
from paradin_petsc.app.problems import build_problem


def spec_of(problem, intervals):
    """The spec of a config with this `problem` section. The equation is custom unless it says otherwise."""
    config = {
        "problem": {"equation": "custom", **problem},
        "grid": dict(zip(("nx", "ny", "nz"), intervals, strict=False)),
        "time": {"end": 1, "steps": 1},
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "config.yaml"
        path.write_text(json.dumps(config))
        return load_config(path).problem


def step_through(spec, end, steps, comm):
    """Backward Euler's levels 0..steps, and the exact ones if there are any, whole on every rank."""
    problem = build_problem(spec, comm)
    ts = problem.create_ts(end, steps)
    ts.setType("beuler")
    ts.getSNES().setTolerances(rtol=1e-12, stol=1e-12)
    ts.getSNES().getKSP().setTolerances(rtol=1e-10)
    levels, exact = [], []

    def keep(ts, step, time, state):
        levels.append(state.array_r.copy())
        exact.append(problem.exact(time))

    ts.setMonitor(keep)
    ts.solve(ts.getSolution())
    assert ts.getConvergedReason() > 0 and ts.getStepNumber() == steps
    problem.destroy()
    return np.hstack(comm.allgather(levels)), np.hstack(comm.allgather(exact)) if spec.exact else None
