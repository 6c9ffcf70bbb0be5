"""The PC types paradin, paradin_jacobi, paradin_parareal and paradin_circulant, and the KSP type parareal."""

from paradin_petsc.preconditioners.grids import set_transfer
from paradin_petsc.preconditioners.iteration import PararealIteration
from paradin_petsc.preconditioners.methods import BlockJacobi, Circulant, Direct, Parareal
from paradin_petsc.preconditioners.ordering import set_time_levels

__all__ = [
    "BlockJacobi",
    "Circulant",
    "Direct",
    "Parareal",
    "PararealIteration",
    "set_time_levels",
    "set_transfer",
]
