"""-paradin_time_ranks for Python programs: a PETSC_COMM_WORLD for each group. loader.c has a twin."""

import re

from ..errors import ParadinError
from . import library

_groups: list[object] = []  # PETSc uses the communicator until the process ends


def requested_groups() -> int:
    from petsc4py import PETSc

    options = PETSc.Options()
    if not options.hasName("paradin_time_ranks"):
        return 1
    from mpi4py import MPI

    text = options.getString("paradin_time_ranks", "")
    if not re.fullmatch(r"\+?[0-9]{1,60}", text) or int(text) == 0:
        raise ParadinError(f"-paradin_time_ranks must be a positive integer, not '{text}'")
    size = MPI.COMM_WORLD.size
    if size % int(text):
        raise ParadinError(f"-paradin_time_ranks {text} does not divide the number of ranks, {size}")
    return int(text)


def split_world(groups: int) -> None:
    from mpi4py import MPI
    from petsc4py import PETSc

    world, current = MPI.COMM_WORLD, PETSc.COMM_WORLD.tompi4py()
    group_size = world.size // groups
    group = world.rank // group_size
    members = MPI.Group.Translate_ranks(current.group, list(range(current.size)), world.group)
    if members == list(range(group * group_size, (group + 1) * group_size)):
        pass  # the C loader, or the program itself, has made this very split
    elif members == list(range(world.size)):
        _groups.append(world.Split(group, world.rank))
        library.replace_world(_groups[-1])
    else:
        raise ParadinError("-paradin_time_ranks cannot split a program that sets its own PETSC_COMM_WORLD")
    if group > 0:
        library.silence_petsc_stdout()
