"""What -ts_view and `describe` say of the windows and their solvers."""

from __future__ import annotations

from collections.abc import Iterator

from petsc4py import PETSc

from paradin_petsc.integrator.tally import Tally
from paradin_petsc.integrator.windows import WindowSolver
from paradin_petsc.levels.own_operator import OwnOperator
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.plugin.names import DIRECT
from paradin_petsc.preconditioners.context import TimePC
from paradin_petsc.preconditioners.cycles import grids_of


def view_solver(viewer: PETSc.Viewer, solver: WindowSolver, tally: Tally, single_steps_because: str) -> None:
    ranks, operator = solver.ranks, solver.setup.jacobians.first

    def say(line: str) -> None:
        viewer.printfASCII(f"  {line}\n")

    say(f"{ranks.groups} time groups of {ranks.space_ranks} space ranks")
    say(
        f"{tally.windows} windows of up to {tally.longest} levels, {tally.cut_short} cut short, "
        f"{tally.single_steps} single steps{single_steps_because and ' because '}{single_steps_because}"
    )
    for line in _lines_on_newton(solver, tally):
        say(line)
    if solver.snes:
        say("solver of the windows:")
        viewer.pushASCIITab()
        _view_on_all_groups(solver.snes, viewer, ranks.groups)
        viewer.popASCIITab()
    if solver.choices.programs_solver:
        say("the program's own KSP, below, is the solver of the levels")
    elif tally.pipelined and isinstance(operator, OwnOperator) and operator.is_assembled and ranks.group == 0:
        say("solver of the levels:")
        viewer.pushASCIITab()
        operator.view(viewer)
        viewer.popASCIITab()
    say(f"the SNES below is the fallback; it took {tally.fallback_steps} of the steps")


def _lines_on_newton(solver: WindowSolver, tally: Tally) -> Iterator[str]:
    if (controller := solver.controller) is None:
        return
    yield f"{tally.calls} function calls, {tally.solves} solves"
    keeps = controller.reuses or tally.steps_in_turn or tally.block_windows
    yield f"Jacobians are {'kept while they work well' if keeps else 'never reused'}"
    if solver.setup.chord.equation.by_differences:
        yield "the Jacobian lacks the RHSFunction, so it is found by differences"
    if tally.steps_in_turn:
        yield f"{tally.steps_in_turn} levels were solved one by one, on one group"
    if controller.blocks is None:
        return
    if not tally.block_windows:
        yield f"Parareal: no blocks, as {controller.blocks.verdict}"
        return
    least, most = tally.block_lengths
    lanes = min(tally.most_blocks_a_group, controller.blocks.costs.lanes)
    yield (
        f"Parareal: {tally.block_levels} levels in {tally.block_windows} windows, with up to "
        f"{tally.most_blocks_a_group} blocks a group in {lanes} lanes; blocks of {least} to {most} levels; "
        f"{tally.sweeps / tally.block_windows:.1f} sweeps a window"
    )
    if controller.blocks.was_cut:
        yield f"blocks were cut or paused, the last time as {controller.blocks.verdict}"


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
    snes, operator = solver.snes, solver.setup.jacobians.first
    by_program = solver.choices.programs_solver or not snes
    ksp = (operator.equation.snes if by_program else snes).getKSP()
    level_ksp, level_pc = operator.describe() if isinstance(operator, OwnOperator) else ("", "")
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
    if level_pc:
        facts["level_pc"] = level_pc
    if not by_program and context_of(snes):
        # Pipelined Newton makes the direct PC's sweep itself, and its only KSPs are those of the levels.
        facts |= {"pc": DIRECT, "ksp": level_ksp or "preonly", "form": "factored"}
    elif isinstance(pc := context_of(ksp.pc), TimePC) and pc.method is not None:
        fine = grids_of(pc.method)[0]
        facts |= {"blocks": len(fine.bounds) - 1, "form": fine.form}
    return facts
