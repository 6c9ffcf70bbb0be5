"""What -ksp_view and -ts_view show of our preconditioners."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.circulant import CirculantSolver
from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.preconditioners.cycles import Cycle, Method, grids_of


def _span(low: int, high: int) -> str:
    return str(low) if low == high else f"{low} to {high}"


def _view_first_solver(viewer: PETSc.Viewer, name: str, layout: Layout, matrices: list[LevelMatrix]) -> None:
    """The group that has the first level shows its KSP."""
    ranks = layout.ranks
    if viewer.comm.size != ranks.world.size:
        return
    viewer.printfASCII(f"    solver of its first {name}:\n")
    viewer.addASCIITab(3)
    part = viewer.getSubViewer(ranks.space)
    if 0 in layout.levels:
        matrices[0].view_solver(part)
    viewer.restoreSubViewer(part)
    viewer.flush()
    viewer.subtractASCIITab(3)


def _view_circulant(viewer: PETSc.Viewer, solver: CirculantSolver) -> None:
    transform = solver.modes.transform
    tie = f"periodic, with a corner of {transform.tie:g}" if solver.periodic else f"alpha {-transform.tie:g}"
    factors = "kept from the set-up before" if solver.kept else "new"
    viewer.printfASCII(f"  {tie}; {transform.modes.count} Fourier modes, whose factors are {factors}\n")
    viewer.printfASCII(f"    {solver.variation}{'; the first is solved apart' * bool(solver.first_apart)}\n")
    _view_first_solver(
        viewer, "mode", transform.modes, list(map(solver.modes.solver_of, solver.modes.matrices))
    )


def view_pc(
    viewer: PETSc.Viewer,
    title: str,
    method: Method | None,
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
        if isinstance(solver, CirculantSolver):
            _view_circulant(viewer, solver)
            continue
        layout, lengths = solver.system.layout, np.diff(solver.bounds)
        name = "fine grid" if depth == 0 else "coarse grid" if len(grids) == 2 else f"coarse grid {depth}"
        viewer.printfASCII(
            f"  {name}: {layout.count} levels of {layout.level_size} unknowns, "
            f"{len(lengths)} blocks of {_span(lengths.min(), lengths.max())} levels\n"
        )
        viewer.printfASCII(f"    {solver.form} form: {solver.reason}\n")
        _view_first_solver(viewer, "level", layout, solver.solver.matrices)
