"""The paper's two problems as TS programs, on time groups of one or more ranks."""

from contextlib import contextmanager

import numpy as np
from integrator.programs import WORLD, options

from paradin_petsc.app.problems import build_problem, builtin_spec
from paradin_petsc.integrator import set_coarse_grids, set_time_communicator
from paradin_petsc.parallel import split_communicator


@contextmanager
def paper_case(equation, steps, intervals, text="", space_ranks=1, kind="paradin"):
    time_comm, space_comm = split_communicator(WORLD, WORLD.size // space_ranks)
    problem = build_problem(builtin_spec(equation, np.broadcast_to(intervals, 2).tolist()), space_comm)
    try:
        with options(f"-ts_type {kind} {text}"):
            ts = problem.create_ts(1.0, steps)
            set_time_communicator(ts, time_comm)
            set_coarse_grids(ts, problem.coarsened)
            ts.setFromOptions()
            yield problem, ts
    finally:
        problem.destroy()
        time_comm.Free()
        space_comm.Free()
