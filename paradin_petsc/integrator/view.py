"""What -ts_view and `describe` say of a run."""

from __future__ import annotations

from petsc4py import PETSc

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.integrator.run import Run
from paradin_petsc.integrator.settings import Settings
from paradin_petsc.levels.jacobians import OwnJacobians
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.preconditioners.context import TimePC
from paradin_petsc.preconditioners.cycles import grids_of


def view_run(viewer: PETSc.Viewer, settings: Settings, run: Run | None) -> None:
    scheme = f"BDF of order 1 to {settings.max_order}" if settings.variable else settings.fixed_scheme
    lines = [f"scheme: {scheme}", f"window: {settings.window}; guess: {settings.guess or 'auto'}"]
    if run is not None:
        tally, controller = run.tally_so_far, run.ahead.controller
        lines += [
            f"{run.ranks.groups} time groups of {run.ranks.space_ranks} space ranks",
            f"{tally.windows} windows of up to {tally.longest} levels, {tally.cut_short} cut short, "
            f"{tally.single_steps} single steps" + (f" because {run.stepping}" if run.stepping else ""),
            f"Jacobians are {'kept while they work well' if controller.reuses else 'never reused'}",
        ]
        if run.equation.by_differences:
            lines.append("the Jacobian lacks the RHSFunction, so it is found by differences")
        if controller.pipelines:
            lines.append(
                f"Newton was pipelined in {tally.pipelined} windows, "
                f"and left {tally.left_to_line_search} more to the line search"
            )
    for line in lines:
        viewer.printfASCII(f"  {line}\n")
    if run is None:
        return
    if run.ahead.solver is not None and run.ahead.solver.snes:
        viewer.printfASCII("  solver of the windows:\n")
        viewer.pushASCIITab()
        _view_window_solver(run, run.ahead.solver.snes, viewer)
        viewer.popASCIITab()
    if run.ahead.choices.programs_solver:
        viewer.printfASCII("  the program's own KSP, below, is the solver of the levels\n")
    elif run.tally.pipelined and (matrix := _first_matrix(run)) is not None:
        viewer.printfASCII("  solver of the levels:\n")
        viewer.pushASCIITab()
        matrix.view_solver(viewer)
        viewer.popASCIITab()
    viewer.printfASCII(
        f"  the SNES single_step, below, is a fallback; it took {run.tally.fallback_steps} of the steps\n"
    )


def _first_matrix(run: Run) -> LevelMatrix | None:
    jacobians = run.ahead.workspace.jacobians
    return jacobians.first_matrix if isinstance(jacobians, OwnJacobians) and run.ranks.group == 0 else None


def _view_window_solver(run: Run, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
    """Its SNES spans all time groups, and `viewer` only one."""
    if run.ranks.groups == 1:
        snes.view(viewer)
    elif (viewer.getFileName() or "stdout") == "stdout":
        viewer.flush()
        shared, tabs = PETSc.Viewer.STDOUT(snes.comm), viewer.getASCIITab()
        shared.addASCIITab(tabs)
        snes.view(shared)
        shared.subtractASCIITab(tabs)
    else:
        viewer.printfASCII("  the solver of the windows spans all time groups: -snes_view shows it\n")


def describe(ts: PETSc.TS) -> dict[str, str | int]:
    """What a TS of our types did in its last solve."""
    run: Run | None = getattr(context_of(ts), "run", None)
    if run is None:
        return {}
    tally, solver = run.tally_so_far, run.ahead.solver
    facts: dict[str, str | int] = {
        "scheme": run.pace.name,
        "window": tally.longest,
        "windows": tally.windows + tally.single_steps,
        "pipelined_windows": tally.pipelined,
        "time_groups": run.ranks.groups,
        "space_ranks": run.ranks.space_ranks,
        "failure": run.failure,
        "pc": "none",
        "ksp": "none",
        "blocks": 1,
        "form": "",
    }
    if run.ahead.choices.programs_solver:
        ksp = run.equation.snes.getKSP()
        facts |= {"pc": ksp.pc.getType(), "ksp": ksp.getType()}
    elif solver is not None and solver.snes and context_of(solver.snes):
        facts |= {"pc": "paradin", "ksp": "preonly", "form": "factored"}
    elif solver is not None and solver.snes:
        ksp = solver.snes.getKSP()
        facts |= {"pc": ksp.pc.getType(), "ksp": ksp.getType()}
        if isinstance(pc := context_of(ksp.pc), TimePC) and pc.method is not None:
            fine = grids_of(pc.method)[0]
            facts |= {"blocks": len(fine.bounds) - 1, "form": fine.form}
    return facts
