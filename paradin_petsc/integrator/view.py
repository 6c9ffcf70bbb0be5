"""What -ts_view and `describe` say of the windows and their solvers."""

from __future__ import annotations

from petsc4py import PETSc

from paradin_petsc.integrator.windows import Tally, WindowSolver
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.plugin.names import DIRECT
from paradin_petsc.preconditioners.context import TimePC
from paradin_petsc.preconditioners.cycles import grids_of


def view_solver(viewer: PETSc.Viewer, solver: WindowSolver, tally: Tally, single_steps_because: str) -> None:
    ranks, controller, matrix = solver.ranks, solver.controller, solver.jacobians.first_matrix

    def say(line: str) -> None:
        viewer.printfASCII(f"  {line}\n")

    say(f"{ranks.groups} time groups of {ranks.space_ranks} space ranks")
    say(
        f"{tally.windows} windows of up to {tally.longest} levels, {tally.cut_short} cut short, "
        f"{tally.single_steps} single steps{single_steps_because and ' because '}{single_steps_because}"
    )
    say(f"Jacobians are {'kept while they work well' if controller.reuses else 'never reused'}")
    if solver.jacobians.equation.by_differences:
        say("the Jacobian lacks the RHSFunction, so it is found by differences")
    if controller.pipelines:
        left = tally.left_to_line_search
        say(f"Newton was pipelined in {tally.pipelined} windows, and left {left} more to the line search")
    if solver.snes:
        say("solver of the windows:")
        viewer.pushASCIITab()
        _view_on_all_groups(solver.snes, viewer, ranks.groups)
        viewer.popASCIITab()
    if solver.choices.programs_solver:
        say("the program's own KSP, below, is the solver of the levels")
    elif tally.pipelined and matrix is not None and ranks.group == 0:
        say("solver of the levels:")
        viewer.pushASCIITab()
        matrix.view_solver(viewer)
        viewer.popASCIITab()
    say(f"the SNES below is the fallback; it took {tally.fallback_steps} of the steps")


def _view_on_all_groups(snes: PETSc.SNES, viewer: PETSc.Viewer, groups: int) -> None:
    """The SNES spans all time groups, and `viewer` only one."""
    if groups == 1:
        snes.view(viewer)
    elif (viewer.getFileName() or "stdout") == "stdout":
        viewer.flush()
        shared, tabs = PETSc.Viewer.STDOUT(snes.comm), viewer.getASCIITab()
        shared.addASCIITab(tabs)
        snes.view(shared)
        shared.subtractASCIITab(tabs)
    else:
        viewer.printfASCII("  the solver of the windows spans all time groups: -snes_view shows it\n")


def describe_solver(solver: WindowSolver, tally: Tally) -> dict[str, str | int]:
    """Names the solvers that worked last. `level_pc` is that of this group's first level, if it is ours."""
    snes, matrix = solver.snes, solver.jacobians.first_matrix
    by_program = solver.choices.programs_solver or not snes
    ksp = (solver.jacobians.equation.snes if by_program else snes).getKSP()
    facts: dict[str, str | int] = {
        "window": tally.longest,
        "windows": tally.windows + tally.single_steps,
        "pipelined_windows": tally.pipelined,
        "time_groups": solver.ranks.groups,
        "space_ranks": solver.ranks.space_ranks,
        "pc": ksp.pc.getType() or "none",
        "ksp": ksp.getType() or "none",
        "blocks": 1,
        "form": "",
    }
    if matrix is not None and matrix.factored:
        facts["level_pc"] = "kernel" if matrix.factors or not matrix.ksp else matrix.ksp.pc.getType()
    if not by_program and context_of(snes):
        # Pipelined Newton makes the direct PC's sweep itself, and its only KSPs are those of the levels.
        inner = matrix.ksp.getType() if matrix is not None and matrix.ksp else "preonly"
        facts |= {"pc": DIRECT, "ksp": inner, "form": "factored"}
    elif isinstance(pc := context_of(ksp.pc), TimePC) and pc.method is not None:
        fine = grids_of(pc.method)[0]
        facts |= {"blocks": len(fine.bounds) - 1, "form": fine.form}
    return facts
