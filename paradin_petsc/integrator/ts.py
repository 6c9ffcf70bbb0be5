"""The TS types paradin and paradin_bdf. docs/options.md lists their options."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.resize import carry_history
from paradin_petsc.integrator.run import Run
from paradin_petsc.integrator.settings import FAMILY, Settings
from paradin_petsc.integrator.variable_bdf import AdaptivePace, is_adaptive
from paradin_petsc.integrator.view import view_run
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import Context
from paradin_petsc.parallel.options import option_text, read_options


def _drop_outgrown_vectors(ts: PETSc.TS) -> None:
    """The adaptor borrows a vector from the DM. Before PETSc 3.20, a DMShell keeps those of an old size."""
    if (dm := ts.getDM()).getType() == "shell":
        kept = capi.pointer("DMGetGlobalVector", dm)
        outgrown = capi.get("VecGetSize", capi.Int, kept) != ts.getSolution().getSize()
        capi.call("DMRestoreGlobalVector", dm, ctypes.byref(kept))
        if outgrown:
            capi.call("DMClearGlobalVectors", dm)


class Paradin(Context):
    """Solves many steps at once, and hands them to TSSolve one by one."""

    retire = ("TSSetType", b"euler")
    variable = False

    def __init__(self) -> None:
        super().__init__()
        self.settings = Settings.by_default(self.variable)
        self.run: Run | None = None
        self._solver_chosen: bool | None = None

    def create(self, ts: PETSc.Object) -> None:
        super().create(ts)
        ts.getSNES()  # petsc4py's TS type passes its options on to a SNES that it takes for granted

    def setFromOptions(self, ts: PETSc.TS) -> None:
        settings = replace(self.settings, **read_options(ts, FAMILY))
        if settings != self.settings:
            self.reset(ts)
        self.settings = settings
        if self._solver_chosen is None:
            # After this call PETSc fills in its default, which then looks like the program's choice.
            self._solver_chosen = ts.getSNES().getKSP().pc.getType() is not None

    def _start(self, ts: PETSc.TS) -> None:
        chosen = (
            ts.getSNES().getKSP().pc.getType() is not None
            if self._solver_chosen is None
            else self._solver_chosen
        )
        _drop_outgrown_vectors(ts)
        self.run = Run(ts, self.settings)
        try:
            self.run.start(ts, chosen or option_text(f"{ts.getOptionsPrefix() or ''}pc_type") is not None)
        except ParadinError:
            self.reset(ts)
            raise
        self.run.equation.ts = None
        carry_history(ts, self)

    @contextmanager
    def _running(self, ts: PETSc.TS) -> Iterator[Run]:
        if self.run is None:
            raise ParadinError("the TS has taken no step yet")
        equation = self.run.equation
        outer, equation.ts = equation.ts, ts
        try:
            yield self.run
        finally:
            equation.ts = outer

    def _fits(self, ts: PETSc.TS, run: Run) -> bool:
        same_pace = not self.variable or is_adaptive(ts) == isinstance(run.pace, AdaptivePace)
        return same_pace and run.equation.x.getSizes() == ts.getSolution().getSizes()

    def step(self, ts: PETSc.TS) -> None:
        if self.run is None or not self._fits(ts, self.run):
            self.reset(ts)
            self._start(ts)
        with self._running(ts) as run, np.errstate(all="ignore"):
            run.step(ts)

    def rollback(self, ts: PETSc.TS) -> None:
        with self._running(ts) as run:
            run.roll_back(ts)

    def interpolate(self, ts: PETSc.TS, time: float, u: PETSc.Vec) -> None:
        run = self.run
        capi.assign(u, run.history.at(time, run.pace.degree) if run else capi.values_of(ts.getSolution()))

    def formSNESFunction(self, *arguments: Any) -> None:
        _, x, f, ts = arguments[0] if len(arguments) == 1 else arguments  # petsc4py 3.18 passes a tuple
        with self._running(ts) as run:
            run.equation.stage_function(x, f)

    def formSNESJacobian(
        self, snes: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, pmat: PETSc.Mat, ts: PETSc.TS
    ) -> None:
        with self._running(ts) as run:
            run.equation.stage_jacobian(x, operator, pmat)

    def view(self, ts: PETSc.TS, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == "ascii":
            view_run(viewer, self.settings, self.run)

    def reset(self, ts: PETSc.Object) -> None:
        if self.run is not None:
            self.run.destroy()
        self.run = None


class ParadinBdf(Paradin):
    """The same, with BDF of variable order and step size, and the program's linear solver on the levels."""

    variable = True

    def create(self, ts: PETSc.Object) -> None:
        super().create(ts)
        adapt = capi.pointer("TSGetAdapt", ts)
        if not capi.type_name(adapt):
            capi.call("TSAdaptSetType", adapt, b"basic")

    def setFromOptions(self, ts: PETSc.TS) -> None:
        super().setFromOptions(ts)
        # Every time group saves a trajectory, and PETSc wants the folder to itself.
        name, group = (
            f"{ts.getOptionsPrefix() or ''}ts_trajectory_dirname",
            MPI.COMM_WORLD.rank // ts.comm.size,
        )
        if group and (folder := option_text(name)) and not folder.endswith(f".group{group}"):
            PETSc.Options().setValue(name, f"{folder}.group{group}")

    def evaluatestep(self, ts: PETSc.TS, order: int, u: PETSc.Vec) -> bool:
        """The adaptor takes the error from the difference between this and the solution."""
        if self.run is None or not isinstance(pace := self.run.pace, AdaptivePace):
            return False
        capi.assign(u, capi.values_of(ts.getSolution()) + pace.error)
        pace.consulted = True
        return True
