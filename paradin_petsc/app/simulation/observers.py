"""Watching a solve: the same two calls for the paradin TS and for PETSc's time steppers."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.app.problems.problem import Problem
from paradin_petsc.integrator import Memory, WindowEnd


class Observer:
    def level(self, step: int, time: float, state: np.ndarray) -> None:
        """Called once a step, on the time group that owns it. `state` is only lent."""

    def window(self, end: WindowEnd) -> bool:
        """Called on every rank after a window's levels. True on any rank stops the solve."""
        return False


class TimedObservers(Observer):
    """Several observers as one, with the time that they take, which is no part of the solve's."""

    def __init__(self, observers: Sequence[Observer]) -> None:
        self.observers = observers
        self.seconds = 0.0

    def level(self, step: int, time_: float, state: np.ndarray) -> None:
        start = time.perf_counter()
        for observer in self.observers:
            observer.level(step, time_, state)
        self.seconds += time.perf_counter() - start

    def window(self, end: WindowEnd) -> bool:
        start = time.perf_counter()
        stops = [observer.window(end) for observer in self.observers]
        self.seconds += time.perf_counter() - start
        return any(stops)


def at_start(ts: PETSc.TS) -> WindowEnd:
    now, state = ts.getTime(), ts.getSolution().getArray(readonly=True).copy()
    return WindowEnd(ts.getStepNumber(), now, state, now, state, 0, 0, 0, (), Memory((now,), (state,)))


class StepWatcher:
    """Feeds observers from an ordinary time stepper. A post-step callback can stop it; a monitor cannot."""

    def __init__(self, ts: PETSc.TS, observers: TimedObservers, comm: MPI.Comm) -> None:
        self.observers = observers
        self.comm = comm
        self.last = at_start(ts)
        self.iterations = (0, 0)
        ts.getSNES().setConvergenceHistory(reset=True)
        ts.setPostStep(self)

    def __call__(self, ts: PETSc.TS) -> None:
        last, step, now = self.last, ts.getStepNumber(), ts.getTime()
        if step == last.step:
            return  # the step failed
        start, observed = time.perf_counter(), self.observers.seconds
        state = ts.getSolution().getArray(readonly=True).copy()
        iterations = ts.getSNESIterations(), ts.getKSPIterations()
        newton, linear = iterations[0] - self.iterations[0], iterations[1] - self.iterations[1]
        norms = tuple(ts.getSNES().getConvergenceHistory()[0].tolist())
        self.iterations = iterations
        memory = Memory((last.time, now), (last.state, state))
        self.last = WindowEnd(step, now, state, last.time, last.state, 1, newton, linear, norms, memory)
        self.observers.level(step, now, state)
        if self.comm.allreduce(self.observers.window(self.last), op=MPI.LOR):
            ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)
        self.observers.seconds = observed + time.perf_counter() - start


@dataclass(frozen=True)
class ErrorSums:
    """Sums of the error over unknowns and levels, from which the norms follow."""

    count: int = 0
    absolute: float = 0.0
    squared: float = 0.0
    largest: float = 0.0

    @classmethod
    def of(cls, error: np.ndarray) -> "ErrorSums":
        size = np.abs(error)
        with np.errstate(over="ignore"):
            return cls(size.size, float(size.sum()), float(size @ size), float(size.max(initial=0.0)))

    def __add__(self, other: "ErrorSums") -> "ErrorSums":
        largest = float(np.maximum(self.largest, other.largest))  # keeps a NaN, which max() may not
        return ErrorSums(
            self.count + other.count, self.absolute + other.absolute, self.squared + other.squared, largest
        )

    def norms(self) -> dict[str, float] | None:
        if not self.count:
            return None
        return {
            "l1": self.absolute / self.count,
            "l2": math.sqrt(self.squared / self.count),
            "linf": self.largest,
        }


class ErrorMeter(Observer):
    """Sums the error of each level on the ranks that hold it."""

    def __init__(self, problem: Problem, comm: MPI.Comm) -> None:
        self.problem = problem
        self.comm = comm
        self.earlier = ErrorSums()
        """The levels before a checkpoint, for all ranks together."""
        self.local = ErrorSums()

    def level(self, step: int, time: float, state: np.ndarray) -> None:
        exact = self.problem.exact(time)
        if exact is not None:
            self.local += ErrorSums.of(state - exact)

    def total(self) -> ErrorSums:
        """Collective."""
        return sum(self.comm.allgather(self.local), self.earlier)
