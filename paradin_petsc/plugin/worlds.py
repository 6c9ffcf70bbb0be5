"""The three worlds of a rank: the job, the program's own PETSC_COMM_WORLD, and its time group within that.

The first two differ in an ensemble or a coupled code. This file starts neither PETSc nor MPI.
"""

import ctypes
from typing import Any, NamedTuple

from . import library


class Split(NamedTuple):
    world: Any  # the program's own, as an mpi4py communicator
    group: int  # this rank's, within that


_own_split: Split | None = None


def note_split(world: Any, group: int) -> None:
    global _own_split
    _own_split = Split(world, group)


def current_split() -> Split | None:
    """The split into time groups that this package or the C loader has made, if any."""
    if _own_split:
        return _own_split
    process = ctypes.CDLL(None)
    if not hasattr(process, "paradin_group"):
        return None
    group = ctypes.c_int.in_dll(process, "paradin_group").value
    if group < 0:
        return None
    from mpi4py import MPI

    return Split(MPI.Intracomm.f2py(ctypes.c_int.in_dll(process, "paradin_whole_world").value), group)


def programs_world() -> Any:
    """PETSC_COMM_WORLD as it was before any split. PETSc must be running."""
    from petsc4py import PETSc

    split = current_split()
    return split.world if split else PETSc.COMM_WORLD.tompi4py()


def has_other_ranks() -> bool:
    """Whether the job has ranks outside PETSC_COMM_WORLD: other time groups, members or codes."""
    from petsc4py import PETSc

    return bool(PETSc.COMM_WORLD.size < ctypes.c_int.in_dll(library.petsc_library(), "PetscGlobalSize").value)
