"""Puts a solve's settings into PETSc's options database, and takes them out again."""

import ctypes
from collections.abc import Iterable

from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.app.simulation.settings import PROCESS_OPTIONS, Options, RunOptions
from paradin_petsc.parallel import capi


def read_options() -> dict[str, str | None]:
    """The whole database, without marking any option as used."""
    return {name.lower(): value or None for name, value in PETSc.Options().getAll().items()}


def replace_options(old: Options, new: Options) -> None:
    """Change the database from `old` to `new`, leaving alone the options that are the same in both."""
    database = PETSc.Options()
    for name in old.keys() - new.keys():
        database.delValue(name)
    for name, value in new.items():
        if name not in old or old[name] != value:
            database.setValue(name, value)


def mark_used(names: Iterable[str]) -> None:
    database = PETSc.Options()
    for name in names:
        database.hasName(name)


def unused_options(settings: RunOptions, comm: MPI.Comm) -> list[str]:
    """The settings that no rank has read. Collective."""
    read_here = {
        name for name in settings.options if capi.get("PetscOptionsUsed", ctypes.c_int, None, name.encode())
    }
    read_here |= settings.options.keys() - read_options().keys()  # PETSc has renamed a deprecated one
    read = set().union(*comm.allgather(read_here))
    mark_used(read)  # -options_left asks rank 0 alone, which may own no level
    return [name for name in settings.options if name not in read and not name.startswith(PROCESS_OPTIONS)]
