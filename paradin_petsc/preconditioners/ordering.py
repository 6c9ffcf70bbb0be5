"""Where each row of an all-at-once matrix sits: on which time level, and where in it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError


@dataclass(frozen=True)
class Ordering:
    """`locate` maps global indices to level * size + position. It may be collective."""

    name: str
    levels: int
    size: int
    locate: Callable[[np.ndarray], np.ndarray]


def level_by_level(levels: int, size: int) -> Ordering:
    return Ordering("one after another", levels, size, lambda index: index)


def interleaved(levels: int, size: int) -> Ordering:
    return Ordering("interleaved", levels, size, lambda index: index % levels * size + index // levels)


def backwards(levels: int, size: int) -> Ordering:
    return Ordering(
        "last level first", levels, size, lambda index: (levels - 1 - index // size) * size + index % size
    )


def set_time_levels(target: PETSc.PC | PETSc.Mat, index_sets: Sequence[PETSc.IS]) -> None:
    """Tell a PC, or its matrix, which rows make up each time level, from first to last.

    The ranks' parts of an index set, in rank order, list the unknowns in one order for all levels.
    """
    for level, rows in enumerate([*index_sets, None]):
        target.compose(f"paradin_level_{level}", rows)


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


def from_index_sets(name: str, index_sets: Sequence[PETSc.IS], mat: PETSc.Mat) -> Ordering:
    comm: MPI.Intracomm = mat.comm.tompi4py()
    total, levels = mat.getSize()[0], len(index_sets)
    size = total // levels
    parts = [rows.getIndices() for rows in index_sets]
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

    def locate(indices: np.ndarray) -> np.ndarray:
        table = PETSc.Vec().createMPI((mat.getLocalSize()[0], total), comm=comm)
        table.set(-1)
        table.setValues(listed, places.astype(float))
        table.assemble()
        distinct, inverse = np.unique(indices, return_inverse=True)
        wanted = PETSc.IS().createGeneral(distinct.astype(PETSc.IntType), comm=MPI.COMM_SELF)
        found = PETSc.Vec().createSeq(len(distinct), comm=MPI.COMM_SELF)
        scatter = PETSc.Scatter().create(table, wanted, found, None)
        scatter.scatter(table, found)
        located, complete = found.array_r.astype(np.int64)[inverse], table.min()[1] >= 0
        for item in (scatter, found, wanted, table):
            item.destroy()
        if not complete:
            raise misfit
        return np.asarray(located)

    return Ordering(name, levels, size, locate)
