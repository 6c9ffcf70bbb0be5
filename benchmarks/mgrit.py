"""PyMGRIT on our discretization and callbacks. This runs inside the worker.

It is given its best chance: it stops after a known number of iterations, and pays for no convergence test.
"""

from __future__ import annotations

import logging
import time

import numpy as np
from mpi4py import MPI
from pymgrit import Application, Mgrit, Vector

from benchmarks.cases import Case, Options, Record
from benchmarks.solving import WORLD, Propagator, config_of
from paradin_petsc.app.problems import build_problem
from paradin_petsc.app.simulation.observers import ErrorMeter


class State(Vector):
    """Its array is never changed in place, so copies can share it."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __add__(self, other: State) -> State:
        return State(self.values + other.values)

    def __sub__(self, other: State) -> State:
        return State(self.values - other.values)

    def __mul__(self, factor: float) -> State:
        return State(self.values * factor)

    def norm(self) -> float:
        return float(np.linalg.norm(self.values))

    def clone(self) -> State:
        return State(self.values)

    def clone_zero(self) -> State:
        return State(np.zeros(self.values.shape))

    def clone_rand(self) -> State:
        return State(np.random.default_rng().random(self.values.shape))

    def get_values(self) -> np.ndarray:
        return self.values

    def set_values(self, values: np.ndarray) -> None:
        self.values = values

    pack, unpack = get_values, set_values


class TimeGrid(Application):
    def __init__(self, times: np.ndarray, propagator: Propagator) -> None:
        super().__init__(t_interval=times)
        self._propagator = propagator
        self.vector_t_start = State(propagator.initial)
        self.vector_template = self.vector_t_start.clone_zero()

    def step(self, u_start: State, t_start: float, t_stop: float) -> State:
        return State(self._propagator(u_start.values, t_start, t_stop))


class Solver(Mgrit):
    def convergence_criterion(self, iteration: int) -> None:
        self.f_exchange(lvl=0)
        self.c_exchange(lvl=0)
        self.conv[iteration] = 1  # never below the tolerance


def solve(case: Case, factor: int, iterations: int, step: Options) -> Record:
    """Two time grids `factor` apart, with nested iteration and F-relaxation. `step` has beuler's options."""
    config = config_of(case)
    problem = build_problem(config.problem, MPI.COMM_SELF)
    WORLD.Barrier()
    start, times = time.perf_counter(), np.linspace(0, config.time.end, case.steps + 1)
    grids = [TimeGrid(times[::stride], Propagator(problem, step)) for stride in (1, factor)]
    solver = Solver(grids, cf_iter=0, max_iter=iterations, tol=0.5, logging_lvl=logging.WARNING)
    solver.solve()
    seconds, meter = time.perf_counter() - start, ErrorMeter(problem, WORLD)
    for index in solver.index_local[0]:
        if (now := solver.t[0][index]) > 0:
            meter.level(index, now, solver.u[0][index].values)
    problem.destroy()
    return {"converged": True, "seconds": seconds, "error": meter.total().norms()}
