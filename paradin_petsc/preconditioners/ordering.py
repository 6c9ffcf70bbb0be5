"""Where each row of an all-at-once matrix sits: on which time level, and where in it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.gather import Gather
from paradin_petsc.errors import ParadinError
from paradin_petsc.parallel.contexts import mark_outdated
from paradin_petsc.parallel.layout import Layout

WINDOW, IN_TURN = "a window of the TS", "one after another"


@dataclass(frozen=True)
class Ordering:
    """`locate` maps global indices to level * size + position. It may be collective."""

    name: str
    levels: int
    size: int
    locate: Callable[[np.ndarray], np.ndarray]
    axis: int | None = None  # of a DMDA, if time runs along one


def level_by_level(levels: int, size: int) -> Ordering:
    return Ordering(IN_TURN, levels, size, lambda index: index)


def _strided(index: np.ndarray, levels: int, size: int, run: int | np.ndarray) -> np.ndarray:
    outer, inner = np.divmod(index, run)
    return np.asarray(outer % levels * size + outer // levels * run + inner)


def interleaved(levels: int, size: int, run: int = 1) -> Ordering:
    """`run` unknowns of each level in turn, then the next `run` of each."""
    name = "interleaved" if run == 1 else f"interleaved in runs of {run}"
    return Ordering(name, levels, size, lambda index: _strided(index, levels, size, run))


def backwards(levels: int, size: int) -> Ordering:
    return Ordering(
        "last level first", levels, size, lambda index: (levels - 1 - index // size) * size + index % size
    )


def rank_by_rank(bounds: np.ndarray, levels: int, fields: int = 1, reverse: bool = False) -> Ordering:
    """Block assembly: between its `bounds`, a rank has its part of each level in turn.

    With several `fields` of one size, it has all levels of the first, then of the next.
    """
    size = int(bounds[-1]) // levels

    def locate(index: np.ndarray) -> np.ndarray:
        rank = np.searchsorted(bounds, index, "right") - 1
        run = np.diff(bounds)[rank] // (levels * fields)
        level, position = np.divmod(_strided(index - bounds[rank], levels, size, run), size)
        return np.asarray(
            (levels - 1 - level if reverse else level) * size + bounds[rank] // levels + position
        )

    name = "rank by rank" + f", {fields} fields in turn" * (fields > 1) + ", last level first" * reverse
    return Ordering(name, levels, size, locate)


def of_layout(layout: Layout) -> Ordering:
    """The numbering of the TS's windows: by rank, then by level."""

    def locate(index: np.ndarray) -> np.ndarray:
        owner = layout.owners[index // layout.level_size]
        first = np.searchsorted(layout.owners, owner)
        owned = np.searchsorted(layout.owners, owner, "right") - first
        index = index - first * layout.level_size
        place = np.searchsorted(layout.row_bounds, index // owned, "right") - 1
        start = layout.row_bounds[place]
        level, row = np.divmod(index - owned * start, np.diff(layout.row_bounds)[place])
        return np.asarray((first + level) * layout.level_size + start + row)

    return Ordering(WINDOW, layout.count, layout.level_size, locate)


def dm_of(pc: PETSc.PC, mat: PETSc.Mat) -> PETSc.DM | None:
    """The PC's DM, or else the one that made its matrix."""
    found = [dm for dm in (pc.getDM(), mat.query("__PETSc_dm")) if dm]
    return next((dm for dm in found if dm.getType() != "shell"), found[0] if found else None)


def _natural(dm: PETSc.DMDA) -> Callable[[np.ndarray], np.ndarray]:
    """From PETSc's numbering, rank by rank, to the one with x fastest."""
    sizes, dof = dm.getSizes(), dm.getDof()
    cuts = [np.asarray(cut, np.int64) for cut in dm.getOwnershipRanges()]
    places = np.unravel_index(np.arange(dm.comm.size), [len(cut) for cut in cuts], order="F")
    widths = [cut[place] for cut, place in zip(cuts, places, strict=True)]
    corners = [(np.cumsum(cut) - cut)[place] for cut, place in zip(cuts, places, strict=True)]
    starts = np.concatenate([[0], np.cumsum(np.prod(widths, axis=0))])

    def renumber(index: np.ndarray) -> np.ndarray:
        node, natural = np.divmod(index, dof)
        rank = np.searchsorted(starts, node, "right") - 1
        rest = node - starts[rank]
        for axis in range(len(sizes)):
            rest, offset = np.divmod(rest, widths[axis][rank])
            natural = natural + (corners[axis][rank] + offset) * dof * math.prod(sizes[:axis])
        return np.asarray(natural)

    return renumber


def along_axes(dm: PETSc.DM | None, total: int) -> Iterator[Ordering]:
    """Time as each axis of a DMDA that covers the whole matrix, the last axis first."""
    if dm is None or dm.getType() != "da" or math.prod(dm.getSizes()) * dm.getDof() != total:
        return
    sizes, natural = dm.getSizes(), _natural(dm)

    def along(axis: int) -> Ordering:
        levels, run = sizes[axis], dm.getDof() * math.prod(sizes[:axis])
        size = total // levels
        name = f"along the {'xyz'[axis]} axis of a DMDA"
        return Ordering(name, levels, size, lambda index: _strided(natural(index), levels, size, run), axis)

    if len(sizes) > 1:
        yield from map(along, reversed(range(len(sizes))))


def set_time_levels(target: PETSc.PC | PETSc.Mat, index_sets: Sequence[PETSc.IS]) -> None:
    """Tell a PC, or its matrix, which rows make up each time level, from first to last.

    The ranks' parts of an index set, in rank order, list the unknowns in one order for all levels.
    """
    for level, rows in enumerate([*index_sets, None]):
        target.compose(f"paradin_level_{level}", rows)
    mark_outdated(target)


def given_levels(*holders: PETSc.Object) -> list[PETSc.IS]:
    for holder in holders:
        found = []
        for level in count():
            if not (rows := holder.query(f"paradin_level_{level}")):
                break
            found.append(rows)
        if found:
            return found
    return []


def from_indices(comm: MPI.Intracomm, name: str, parts: Sequence[np.ndarray], mat: PETSc.Mat) -> Ordering:
    """`parts` are this rank's parts of the index sets of the levels."""
    total, levels = mat.getSize()[0], len(parts)
    size = total // levels
    if comm.size > 1 and comm.allreduce(all(len(part) == size for part in parts), MPI.LAND):
        parts = [part[comm.rank * size // comm.size : (comm.rank + 1) * size // comm.size] for part in parts]
    lengths = np.array([len(part) for part in parts])
    listed = np.concatenate(parts)
    inside = comm.allreduce(bool(((0 <= listed) & (listed < total)).all()), MPI.LAND)
    misfit = ParadinError(
        f"the {levels} index sets of the time levels must have equal sizes and list each of the {total} "
        "rows once"
    )
    if total % levels or (comm.allreduce(lengths) != size).any() or not inside:
        raise misfit
    starts = comm.scan(lengths) - lengths + size * np.arange(levels)
    places = np.concatenate(
        [start + np.arange(length) for start, length in zip(starts, lengths, strict=True)]
    )

    length = mat.getLocalSize()[0]
    gather = Gather(comm, length, listed)
    table = gather.reverse(places + 1.0) - 1
    gather.destroy()
    if comm.allreduce(bool((table < 0).any()), MPI.LOR):
        raise misfit

    def locate(indices: np.ndarray) -> np.ndarray:
        distinct, inverse = np.unique(indices, return_inverse=True)
        gather = Gather(comm, length, distinct)
        located = gather.forward(table).astype(np.int64)
        gather.destroy()
        return np.asarray(located[inverse])

    return Ordering(name, levels, size, locate)
