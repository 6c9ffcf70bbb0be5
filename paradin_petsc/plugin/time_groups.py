"""-paradin_time_ranks for Python programs: a PETSC_COMM_WORLD for each group. loader.c has a twin."""

import atexit
import os
import re
import sys
from importlib import import_module
from types import ModuleType

from ..errors import ParadinError
from . import failure, library
from .worlds import current_split, note_split, programs_world

HELP = "  -paradin_time_ranks <1>: Time groups that the ranks are split into, for a TS of paradin"
IDLE = (
    "the ranks were split into time groups, but no TS of paradin took a step, so each group "
    "repeated the same work: give the program's TS -ts_type paradin, with its prefix and in its "
    "options database, or drop -paradin_time_ranks"
)


def writes_files() -> bool:
    """Whether this rank's time group is the one to write files. Every group runs the whole program.

    It is true on all ranks of the first group, and wherever -paradin_time_ranks has made no groups.
    """
    import_module("petsc4py.PETSc")  # the groups are made as PETSc starts
    split = current_split()
    return split is None or split.group == 0


def show_help() -> None:
    from petsc4py import PETSc

    if PETSc.Options().hasName("help"):
        PETSc.Sys.Print(HELP)


def requested_groups() -> int:
    from petsc4py import PETSc

    options = PETSc.Options()
    if not options.hasName("paradin_time_ranks"):
        return 1
    text = options.getString("paradin_time_ranks", "")
    if not re.fullmatch(r"\+?[0-9]{1,60}", text) or int(text) == 0:
        raise ParadinError(f"-paradin_time_ranks must be a positive integer, not '{text}'")
    size = programs_world().size
    if size % int(text):
        raise ParadinError(f"-paradin_time_ranks {text} does not divide the number of ranks, {size}")
    return int(text)


def split_world(groups: int) -> None:
    """Split PETSC_COMM_WORLD, unless the C loader has. Collective over that, and no other rank takes part."""
    if current_split():
        return
    world = programs_world().Dup()  # a script may free its own before it ends
    group = world.rank // (world.size // groups)
    library.replace_world(world.Split(group, world.rank))  # PETSc uses it until the process ends
    note_split(world, group)
    if world.rank == 0:
        atexit.register(_notice_idle_groups)
    os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")  # with threads, it cuts each group's mesh differently
    if group > 0:
        library.silence_petsc_stdout()


def share_group_with_mpi4py() -> None:
    """Start PETSc, and make its world the COMM_WORLD that everyone but this package finds in mpi4py."""
    from petsc4py import PETSc

    group = PETSc.COMM_WORLD.tompi4py()
    from mpi4py import MPI

    everyone, MPI.COMM_WORLD = MPI.COMM_WORLD, group

    class WithTwoWorlds(ModuleType):
        @property
        def COMM_WORLD(self) -> object:
            asker = sys._getframe(1).f_globals.get("__name__", "")
            return everyone if asker.startswith("paradin_petsc.") else vars(self)["COMM_WORLD"]

    MPI.__class__ = WithTwoWorlds


def _notice_idle_groups() -> None:
    contexts = sys.modules.get("paradin_petsc.parallel.contexts")
    if not (failure.has_failed() or (contexts and contexts.step_flag())):
        sys.stderr.write(f"paradin: {IDLE}\n")
