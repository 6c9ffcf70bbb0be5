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


class CoarseGrid(Protocol):
    """The same equation on a coarser grid. It works on whole levels, on one rank."""

    @property
    def ts(self) -> PETSc.TS: ...

    def restrict(self, fine: np.ndarray) -> np.ndarray: ...

    def interpolate(self, coarse: np.ndarray, time: float | None = None) -> np.ndarray:
        """A state with the boundary data of `time`, or a correction if that is None."""

    def destroy(self) -> None: ...


@dataclass(frozen=True)
class WindowEnd:
    """The last level of a window and the one before it, and what the window took."""

    step: int
    time: float
    state: np.ndarray
    earlier_time: float
    earlier_state: np.ndarray
    levels: int
    newton_iterations: int
    linear_iterations: int
    residual_norms: tuple[float, ...]


class Observer(Protocol):
    """Sees each level where it lives. Unlike a monitor, this sends no level to the other time groups."""

    def level(self, step: int, time: float, state: np.ndarray) -> None: ...

    def window(self, end: WindowEnd) -> bool:
        """Called on every rank after the window's levels. True on any rank stops the solve."""


@dataclass
class Client:
    time_comm: MPI.Intracomm | None = None
    time_steps: tuple[float, ...] | None = None
    coarse_grids: Callable[[int], CoarseGrid] | None = None
    observer: Observer | None = None
    earlier: tuple[float, np.ndarray] | None = None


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


def resume(ts: PETSc.TS, earlier_time: float, earlier_state: np.ndarray) -> None:
    """Give the level before the current solution, so that BDF2 goes on as if it had not stopped."""
    client_of(ts).earlier = (earlier_time, np.array(earlier_state))
