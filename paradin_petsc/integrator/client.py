"""What a Python program can tell a TS beyond PETSc's own interface. All of it is optional."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.newton.guesses import CoarseGrid
from paradin_petsc.parallel.faults import Faults


@dataclass(frozen=True)
class Memory:
    """Holds all that a scheme needs to go on as if it had not stopped. The levels end with the current one.

    `order` and `next_size` are 0 where the scheme does not choose them.
    """

    times: tuple[float, ...]
    states: tuple[np.ndarray, ...]
    order: int = 0
    next_size: float = 0.0


@dataclass(frozen=True)
class WindowEnd:
    """Holds the last level of a window and the one before it, and what the window took."""

    step: int
    time: float
    state: np.ndarray
    earlier_time: float
    earlier_state: np.ndarray
    levels: int
    newton_iterations: int
    linear_iterations: int
    residual_norms: tuple[float, ...]
    memory: Memory | None = None


class Observer(Protocol):
    """Sees each level where it lives. Unlike a monitor, this sends no level to the other time groups."""

    def level(self, step: int, time: float, state: np.ndarray) -> None: ...

    def window(self, end: WindowEnd) -> bool:
        """It is called on every rank after the window's levels. True on any rank stops the solve."""


class Reporter:
    """Tells an observer of the levels when their window ends. Those of a cut window wait for the next."""

    def __init__(self, observer: Observer, faults: Faults) -> None:
        self._observer, self._faults = observer, faults
        self._levels: list[tuple[int, float, np.ndarray | None]] = []
        self._newton = self._linear = 0

    def add(self, last: int, levels: list[tuple[float, np.ndarray | None]], newton: int, linear: int) -> None:
        """The `levels` end with step number `last`. Only the group that solved one has its state."""
        self._levels += [(number, *level) for number, level in enumerate(levels, last - len(levels) + 1)]
        self._newton, self._linear = self._newton + newton, self._linear + linear

    def keep(self, count: int) -> None:
        """Copies the last `count` states, which must wait. The next window may take their memory."""
        waiting = self._levels[len(self._levels) - count :]
        self._levels[len(self._levels) - count :] = [
            (number, time, None if state is None else state.copy()) for number, time, state in waiting
        ]

    def end(self, memory: Memory, norms: tuple[float, ...]) -> bool:
        """Returns whether the observer wants the solve to stop. Collective."""
        faults, levels, stop = self._faults, self._levels, False
        if not levels:
            return False
        with faults.at(""):
            for number, time, state in levels:
                if state is not None:
                    self._observer.level(number, time, state)
        faults.agree()
        earlier = -min(2, len(memory.times))
        last_two = memory.times[-1], memory.states[-1], memory.times[earlier], memory.states[earlier]
        end = WindowEnd(levels[-1][0], *last_two, len(levels), self._newton, self._linear, norms, memory)
        self._levels, self._newton, self._linear = [], 0, 0
        with faults.at(""):
            stop = self._observer.window(end)
        stop, failed = faults.ranks.on_any_rank(stop, faults)
        if failed:
            faults.agree()
        return stop


@dataclass
class Client:
    time_comm: MPI.Intracomm | None = None
    time_steps: tuple[float, ...] | None = None
    coarse_grids: Callable[[int], CoarseGrid] | None = None
    observer: Observer | None = None
    memory: Memory | None = None
    only_searches: bool = False  # the next call of the step finds the periodic state, and takes no step


def client_of(ts: PETSc.TS) -> Client:
    client: Client | None = ts.getAttr("paradin_client")
    if client is None:
        ts.setAttr("paradin_client", client := Client())
    return client


def set_time_communicator(ts: PETSc.TS, time_comm: MPI.Intracomm) -> None:
    """Link the copies of a TS, one on each time group. Call this before the first solve."""
    client_of(ts).time_comm = time_comm.tompi4py() if isinstance(time_comm, PETSc.Comm) else time_comm


def set_time_steps(ts: PETSc.TS, steps: Iterable[float]) -> None:
    """Give the size of each step, counted from step number 0. The last size repeats."""
    sizes = tuple(map(float, steps))
    if not sizes or not all(0 < size < math.inf for size in sizes):
        raise ParadinError("the time steps must be positive numbers, and there must be at least one")
    client_of(ts).time_steps = sizes


def set_coarse_grids(ts: PETSc.TS, factory: Callable[[int], CoarseGrid]) -> None:
    client_of(ts).coarse_grids = factory


def observe(ts: PETSc.TS, observer: Observer) -> None:
    client_of(ts).observer = observer


def resume(ts: PETSc.TS, memory: Memory) -> None:
    """The TS's own time and solution stand for the last level of `memory`."""
    client_of(ts).memory = memory
