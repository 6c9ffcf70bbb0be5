"""PyMGRIT on our discretization and callbacks. This runs inside the worker.

It is given its best chance: it stops after a known number of iterations, and pays for no convergence test.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from pymgrit import Application, Mgrit, Vector

from benchmarks.cases import Case, Options, Record, keeps_error
from benchmarks.solving import WORLD, Propagator, config_of
from paradin_petsc.app.problems import build_problem
from paradin_petsc.app.problems.problem import Problem
from paradin_petsc.app.simulation.observers import ErrorMeter

MOST_ITERATIONS = 40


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
    """`done` replaces the residual test."""

    def __init__(self, done: Callable[[Solver], bool], **settings: Any) -> None:
        super().__init__(tol=0.5, logging_lvl=logging.WARNING, **settings)
        self._done = done

    def convergence_criterion(self, iteration: int) -> None:
        self.f_exchange(lvl=0)
        self.c_exchange(lvl=0)
        self.conv[iteration] = 0.25 if self._done(self) else 1


def _errors(solver: Solver, problem: Problem) -> dict[str, float] | None:
    meter = ErrorMeter(problem, WORLD)
    for index in solver.index_local[0]:
        if (now := solver.t[0][index]) > 0:
            meter.level(index, now, solver.u[0][index].values)
    return meter.total().norms()


def solve(
    case: Case, options: Options, converged: dict[str, float] | None = None, cpu_limit: float = math.inf
) -> Record:
    """Takes `options["iterations"]` iterations or, given the `converged` error, as many as reach it."""
    config = config_of(case)
    problem = build_problem(config.problem, MPI.COMM_SELF)
    checking = 0.0

    def done(solver: Solver) -> bool:
        nonlocal checking
        if converged is None:
            return False
        began = time.process_time()
        error = _errors(solver, problem)
        late = WORLD.allreduce(began - cpu_start - checking > cpu_limit, MPI.LOR)
        checking += time.process_time() - began
        lost = error is None or not math.isfinite(error["l1"])
        return late or lost or keeps_error({"converged": True, "error": error}, converged)

    WORLD.Barrier()
    start, cpu_start = time.perf_counter(), time.process_time()
    times = np.linspace(0, config.time.end, case.steps + 1)
    strides = np.cumprod([1, *options["factors"]])
    with np.errstate(all="ignore"):
        solver = Solver(
            done,
            problem=[TimeGrid(times[::stride], Propagator(problem, options["step"])) for stride in strides],
            cf_iter=options["cf_iter"],
            cycle_type=options["cycle"],
            nested_iteration=True,
            max_iter=options.get("iterations", MOST_ITERATIONS),
        )
        solver.solve()
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start - checking
    record = {
        "converged": True,
        "seconds": seconds,
        "cpu_seconds": WORLD.allreduce(cpu_seconds, MPI.MAX),
        "error": _errors(solver, problem),
        "iterations": solver.solve_iter,
    }
    problem.destroy()
    return record
