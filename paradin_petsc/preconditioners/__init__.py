"""The PC types paradin, paradin_jacobi and paradin_parareal, and the KSP type parareal."""

from paradin_petsc.preconditioners.grids import set_transfer
from paradin_petsc.preconditioners.iteration import PararealIteration
from paradin_petsc.preconditioners.methods import BlockJacobi, Direct, Parareal
from paradin_petsc.preconditioners.ordering import set_time_levels

__all__ = ["BlockJacobi", "Direct", "Parareal", "PararealIteration", "set_time_levels", "set_transfer"]
