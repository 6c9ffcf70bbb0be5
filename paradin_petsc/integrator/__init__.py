"""The TS type paradin: Newton on windows of time levels."""

from paradin_petsc.integrator.client import (
    CoarseGrid,
    Observer,
    WindowEnd,
    observe,
    resume,
    set_coarse_grids,
    set_time_communicator,
    set_time_steps,
)
from paradin_petsc.integrator.ts import Paradin, describe

__all__ = [
    "CoarseGrid",
    "Observer",
    "Paradin",
    "WindowEnd",
    "describe",
    "observe",
    "resume",
    "set_coarse_grids",
    "set_time_communicator",
    "set_time_steps",
]
