"""What -ksp_view and -ts_view show of our preconditioners."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.forms import BlockSolver
from paradin_petsc.preconditioners.cycles import Cycle, grids_of


def _span(low: int, high: int) -> str:
    return str(low) if low == high else f"{low} to {high}"


def _view_level_solver(viewer: PETSc.Viewer, solver: BlockSolver) -> None:
    """The group that has the first level shows its KSP."""
    ranks = solver.system.layout.ranks
    viewer.printfASCII("    solver of its first level:\n")
    viewer.addASCIITab(3)
    part = viewer.getSubViewer(ranks.space)
    if 0 in solver.system.layout.levels and (ksp := solver.solver.matrices[0].ksp) is not None:
        ksp.view(part)
    viewer.restoreSubViewer(part)
    viewer.flush()
    viewer.subtractASCIITab(3)


def view_pc(
    viewer: PETSc.Viewer,
    title: str,
    method: BlockSolver | Cycle | None,
    ordering: str,
    outside: int,
    failure: str,
) -> None:
    lines = [title, *([f"failed at {failure}"] if failure else [])]
    grids = [] if method is None else grids_of(method)
    if grids:
        layout = grids[0].system.layout
        lines += [
            f"{layout.count} time levels of {layout.level_size} unknowns ({ordering})",
            f"{layout.ranks.groups} time groups of {layout.ranks.space_ranks} space ranks",
        ]
    elif not failure:
        lines.append("not set up yet")
    if outside:
        lines.append(f"{outside} entries outside the block bidiagonal are left to the outer Krylov method")
    if isinstance(method, Cycle):
        lines.append(f"{len(grids)} time grids, {'FCF' if method.fcf else 'F'} relaxation")
    for line in lines:
        viewer.printfASCII(f"  {line}\n")
    for depth, solver in enumerate(grids):
        layout, lengths = solver.system.layout, np.diff(solver.bounds)
        name = "fine grid" if depth == 0 else "coarse grid" if len(grids) == 2 else f"coarse grid {depth}"
        viewer.printfASCII(
            f"  {name}: {layout.count} levels of {layout.level_size} unknowns, "
            f"{len(lengths)} blocks of {_span(lengths.min(), lengths.max())} levels\n"
        )
        viewer.printfASCII(f"    {solver.form} form: {solver.reason}\n")
        if viewer.comm.size == layout.ranks.world.size:
            _view_level_solver(viewer, solver)
