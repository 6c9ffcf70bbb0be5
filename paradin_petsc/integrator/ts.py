"""The TS type paradin. docs/options.md lists its options."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.equation import Equation
from paradin_petsc.integrator.run import Run
from paradin_petsc.integrator.schemes import Scheme
from paradin_petsc.parallel.contexts import Context, context_of
from paradin_petsc.parallel.faults import notice
from paradin_petsc.parallel.options import defaults, misspelt_options, option_text, read_options
from paradin_petsc.preconditioners.context import TimePC
from paradin_petsc.preconditioners.cycles import grids_of

FAMILY = "ts_paradin_"


class Paradin(Context):
    """Solves many steps at once, and hands them to TSSolve one by one."""

    retire = ("TSSetType", b"euler")

    def __init__(self) -> None:
        self.settings: dict[str, Any] = defaults(FAMILY)
        self.run: Run | None = None
        self._equation: Equation | None = None
        self._solver_chosen: bool | None = None

    def create(self, ts: PETSc.Object) -> None:
        super().create(ts)
        ts.getSNES()  # petsc4py's TS type passes its options on to a SNES that it takes for granted

    def setFromOptions(self, ts: PETSc.TS) -> None:
        given = read_options(ts, FAMILY)
        if any(self.settings[name] != value for name, value in given.items()):
            self.reset(ts)
        self.settings.update(given)
        if self._solver_chosen is None:
            # After this call PETSc fills in its default, which then looks like the program's choice.
            self._solver_chosen = ts.getSNES().getKSP().pc.getType() is not None

    def _start(self, ts: PETSc.TS, equation: Equation) -> Run:
        prefix, pc = ts.getOptionsPrefix() or "", ts.getSNES().getKSP().pc
        chosen = pc.getType() is not None if self._solver_chosen is None else self._solver_chosen
        found = {
            "solver_chosen": chosen or option_text(f"{prefix}pc_type") is not None,
            "program_pc": pc.getType() if isinstance(context_of(pc), TimePC) else None,
        }
        run = Run(equation, self.settings | found)
        for message in misspelt_options(prefix):
            notice(run.ranks.world, message)
        return run

    @contextmanager
    def _equation_of(self, ts: PETSc.TS) -> Iterator[Equation]:
        outer = self._equation.ts if self._equation else None
        equation = self._equation = self._equation or Equation(ts)
        equation.ts = ts
        try:
            yield equation
        finally:
            equation.ts = outer

    def step(self, ts: PETSc.TS) -> None:
        if self._equation is not None and self._equation.u.getSizes() != ts.getSolution().getSizes():
            self.reset(ts)
        with self._equation_of(ts) as equation, np.errstate(all="ignore"):
            self.run = self.run or self._start(ts, equation)
            self.run.step(ts)

    def rollback(self, ts: PETSc.TS) -> None:
        self._running().roll_back(ts)

    def interpolate(self, ts: PETSc.TS, time: float, u: PETSc.Vec) -> None:
        u.array_w[:] = self.run.interpolate(time) if self.run else ts.getSolution().array_r

    def _running(self) -> Run:
        if self.run is None:
            raise ParadinError("the TS has taken no step yet")
        return self.run

    def formSNESFunction(self, *arguments: Any) -> None:
        _, x, f, ts = arguments[0] if len(arguments) == 1 else arguments  # petsc4py 3.18 passes a tuple
        with self._equation_of(ts) as equation:
            equation.stage_function(x, f)

    def formSNESJacobian(
        self, snes: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, pmat: PETSc.Mat, ts: PETSc.TS
    ) -> None:
        with self._equation_of(ts) as equation:
            equation.stage_jacobian(x, operator, pmat)

    def view(self, ts: PETSc.TS, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != "ascii":
            return
        settings, run = self.settings, self.run
        lines = [
            f"scheme: {Scheme(settings['scheme'], settings['theta'], settings['theta_endpoint'])}",
            f"window: {settings['window']}; guess: {settings['guess'] or 'auto'}",
        ]
        if run is not None:
            windows = run.windows
            lines += [
                f"{run.ranks.groups} time groups of {run.ranks.space_ranks} space ranks",
                f"{windows.count} windows of up to {windows.longest} levels, {windows.failures} cut short, "
                f"{run.single_steps} single steps" + (f" because {run.stepping}" if run.stepping else ""),
                f"Jacobians are {'kept while they work well' if windows.reuse.enabled else 'never reused'}",
            ]
            if (pipelining := windows.pipelining).enabled:
                lines.append(
                    f"Newton was pipelined in {pipelining.windows} windows, "
                    f"and left {pipelining.failures} more to the SNES"
                )
        for line in lines:
            viewer.printfASCII(f"  {line}\n")
        if run is not None and run.windows.newton is not None:
            viewer.printfASCII("  solver of the windows:\n")
            viewer.pushASCIITab()
            _view_window_solver(run, viewer)
            viewer.popASCIITab()
        if run is not None:
            viewer.printfASCII(
                f"  the SNES single_step, below, is a fallback; it took {run.single_steps} of the steps\n"
            )

    def reset(self, ts: PETSc.Object) -> None:
        for item in (self.run, self._equation):
            if item is not None:
                item.destroy()
        self.run = self._equation = None


def _view_window_solver(run: Run, viewer: PETSc.Viewer) -> None:
    """Its SNES spans all time groups, and `viewer` only one."""
    assert run.windows.newton is not None
    snes = run.windows.newton.snes
    if run.ranks.groups == 1:
        snes.view(viewer)
        return
    name = viewer.getFileName() or "stdout"
    if name == "stdout":
        viewer.flush()
        shared = PETSc.Viewer.STDOUT(snes.comm)
        tabs = viewer.getASCIITab()
        shared.addASCIITab(tabs)
        snes.view(shared)
        shared.subtractASCIITab(tabs)
    else:
        viewer.printfASCII("  the solver of the windows spans all time groups: -snes_view shows it\n")


def describe(ts: PETSc.TS) -> dict[str, str | int]:
    """What a TS of this type did in its last solve."""
    context = context_of(ts)
    if not isinstance(context, Paradin) or (run := context.run) is None:
        return {}
    facts: dict[str, str | int] = {
        "scheme": run.scheme.name,
        "window": run.windows.longest,
        "windows": run.windows.count + run.single_steps,
        "pipelined_windows": run.windows.pipelining.windows,
        "time_groups": run.ranks.groups,
        "space_ranks": run.ranks.space_ranks,
        "failure": run.failure,
        "pc": "none",
        "ksp": "none",
        "blocks": 1,
        "form": "factored" if run.windows.pipelining.windows else "",
    }
    if run.windows.newton is not None:
        ksp = run.windows.newton.snes.getKSP()
        facts |= {"pc": ksp.pc.getType(), "ksp": ksp.getType()}
        if isinstance(pc := context_of(ksp.pc), TimePC) and pc.method is not None:
            fine = grids_of(pc.method)[0]
            facts |= {"blocks": len(fine.bounds) - 1, "form": fine.form}
    return facts
