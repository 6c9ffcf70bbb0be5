"""The TS types paradin and paradin_bdf: Newton on windows of time levels."""

from paradin_petsc.integrator.client import (
    Memory,
    Observer,
    WindowEnd,
    observe,
    resume,
    set_coarse_grids,
    set_time_communicator,
    set_time_steps,
)
from paradin_petsc.integrator.periodic import find_periodic_state
from paradin_petsc.integrator.ts import Paradin, ParadinBdf, describe
from paradin_petsc.periodic.period import NoPeriodicState

__all__ = [
    "Memory",
    "NoPeriodicState",
    "Observer",
    "Paradin",
    "ParadinBdf",
    "WindowEnd",
    "describe",
    "find_periodic_state",
    "observe",
    "resume",
    "set_coarse_grids",
    "set_time_communicator",
    "set_time_steps",
]
