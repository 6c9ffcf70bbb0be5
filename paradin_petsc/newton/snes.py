"""Makes the SNES objects that span all time groups."""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.levels.equation import Equation
from paradin_petsc.parallel.options import option_as


def create_snes(equation: Equation, comm: MPI.Intracomm) -> PETSc.SNES:
    """Makes a SNES for a window, with the prefix and the tolerances of the TS's own."""
    snes = PETSc.SNES().create(comm)
    snes.setOptionsPrefix(equation.ts.getOptionsPrefix())
    snes.incrementTabLevel(equation.ts.getTabLevel() + 1)
    snes.setTolerances(*equation.snes.getTolerances())
    return snes


def read_options_as(snes: PETSc.SNES, kind: str) -> None:
    """Sets up a window's SNES. The options' type, and nonlinear preconditioner, may be for the fallback."""
    prefix = snes.getOptionsPrefix() or ""
    with option_as(f"{prefix}snes_type", kind), option_as(f"{prefix}npc_snes_type", None):
        snes.setFromOptions()
