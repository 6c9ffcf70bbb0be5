"""Answers PETSc's calls on a TSTrajectory from our own, for as long as that object lives."""

from __future__ import annotations

import atexit
import ctypes
from functools import cache

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError, explain
from paradin_petsc.levels.equation import Equation
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import is_stepping
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.plugin import library
from paradin_petsc.plugin.accessors import accessors
from paradin_petsc.schemes.history import History
from paradin_petsc.sensitivity.trajectory import Trajectory

# As in accessors.c.
LOAD = -1
FORGET = -2
NOT_OURS = -1

SHARED = "the time groups share the trajectory, so it cannot be read within a step"

Shape = tuple[int, tuple[int, ...]]  # the number of time groups, and the rows of a group's ranks


class Keeper:
    """Holds a trajectory, which stays readable when TSReset or TSSetType ends the solver that saved it."""

    def __init__(self, trajectory: Trajectory, shape: Shape) -> None:
        self.trajectory = trajectory
        self.shape = shape
        self.equation: Equation | None = None  # of that solver
        self.event_steps: list[int] = []
        self._events = 0  # as the last step began

    def attend(self, equation: Equation, faults: Faults, events: int) -> None:
        self.equation = equation
        self.trajectory.faults = faults
        self._events = events

    def save(self, number: int, time: float, state: np.ndarray, events: int) -> None:
        """Answers TSTrajectorySet."""
        if number == 0:
            self.trajectory.begin(0, History(1, [time], [state]))
            self.event_steps = []
            return
        self.trajectory.settle(number, time, state, events > self._events)
        if events > self._events:
            self.event_steps.append(number)

    def load(self, number: int, rows: int) -> tuple[np.ndarray, float, float]:
        """Answers TSTrajectoryGet with the state, its time, and the time of the step before."""
        trajectory = self.trajectory
        at_work = is_stepping() or (self.equation is not None and self.equation.ts is not None)
        if self.shape[0] > 1 and at_work:
            raise ParadinError(SHARED)
        node = trajectory.node(number)
        before = trajectory.node(max(trajectory.first, number - 1))
        return trajectory.state(node, rows), trajectory.nodes[node].time, trajectory.nodes[before].time


_keepers: dict[int, Keeper] = {}  # by the id of the TSTrajectory


def keeper_of(identity: int) -> Keeper | None:
    return _keepers.get(identity)


def keep(ts: PETSc.TS, identity: int, trajectory: Trajectory, shape: Shape) -> Keeper:
    """Puts `trajectory` in the place of the TS's own, which has this `identity`."""
    _connect()
    _forget(identity)
    accessors().keep_trajectory(ts)
    _keepers[identity] = Keeper(trajectory, shape)
    return _keepers[identity]


def _forget(identity: int) -> None:
    if keeper := _keepers.pop(identity, None):
        keeper.trajectory.destroy()


@cache
def _connect() -> None:
    accessors().set_exchange(_exchange)
    atexit.register(accessors().set_exchange, None)  # PETSc may destroy a trajectory after Python has ended


@ctypes.PYFUNCTYPE(  # type: ignore[untyped-decorator]
    ctypes.c_int,
    ctypes.c_int64,
    ctypes.c_int64,
    ctypes.c_int,
    ctypes.POINTER(ctypes.c_double),
    ctypes.c_void_p,
)
def _exchange(identity: int, number: int, events: int, times: list[float], vec: int) -> int:
    """PETSc saves the state `vec` with its count of `events`, or has LOAD or FORGET in the count's place."""
    if (keeper := _keepers.get(identity)) is None:
        return NOT_OURS
    try:
        # A state that comes with no solver of ours at work is that of another type, or of a new start.
        if events == FORGET or (events != LOAD and keeper.equation is None):
            _forget(identity)
            return NOT_OURS
        rows = capi.get("VecGetLocalSize", capi.Int, ctypes.c_void_p(vec))
        if events == LOAD:
            state, times[0], times[1] = keeper.load(number, rows)
            capi.set_vec_values(vec, state)
        else:
            keeper.save(number, times[0], capi.vec_values(vec, rows), events)
    except Exception as error:  # it cannot cross a ctypes callback
        return library.raise_in_petsc("TSTrajectory", f"paradin: {explain(error)}")
    return 0
