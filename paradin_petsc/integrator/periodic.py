"""The stepper of -ts_paradin_period."""

from __future__ import annotations

from petsc4py import PETSc

from paradin_petsc.integrator.fixed import FixedStepper
from paradin_petsc.integrator.options import TSOptions
from paradin_petsc.integrator.stepper import Stepper


def fixed_stepper(options: TSOptions) -> type[Stepper]:
    return FixedStepper


def take_over_solves(ts: PETSc.TS, options: TSOptions) -> None:
    """Has TSSolve leave its work to `PeriodicStepper.serve` if there is a period, and else not."""
