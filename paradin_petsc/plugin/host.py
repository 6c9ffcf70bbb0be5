"""The Python side of the C loader, imported when a compiled program first creates one of our types."""

import ctypes
import gc
import io
import sys
from typing import Any

from ..errors import explain, petsc_code, petsc_message, root_cause
from . import failure, library, registry, startup

startup.started_by_host = True

from petsc4py import PETSc

# The classes that `query` may have to return, by the name of their C functions.
_CLASSES = ("IS", "Vec", "Mat", "DM", "PC", "KSP", "SNES", "TS")
_LASTING_MODULES = tuple(f"paradin_petsc.{name}" for name in ("plugin", "errors", "lazy", "limits"))
# Our modules of each run of PETSc that has ended. Their objects must never be destroyed in a later one.
_ended_runs: list[list[object]] = []


def begin_run() -> None:
    """After a second PetscInitialize, repeat what petsc4py does only once."""
    if not _ended_runs:
        return
    PETSc._initialize()
    PETSc.Log = _Log
    library.call("PetscPythonRegisterAll")
    PETSc.__type_registry__.clear()
    for name in _CLASSES:
        library.call(f"{name}InitializePackage")
        number = ctypes.c_int.in_dll(library.petsc_library(), f"{name.upper()}_CLASSID").value
        PETSc.__type_registry__[number] = getattr(PETSc, name)


class _Log(PETSc.Log):
    @classmethod
    def Event(cls, name: str, klass: object = None) -> PETSc.LogEvent:
        """petsc4py would return an ended run's event of this name. PETSc does not see the padding."""
        return super().Event(name + "\0" * len(_ended_runs), klass)


def end_run() -> None:
    """Free what we hold, and forget our modules, so that none brings a cached object into the next run."""
    from ..parallel import communicators, contexts

    contexts.retire_contexts()
    gc.collect()
    communicators.free_communicators()
    ours = [name for name in sys.modules if name.startswith("paradin_petsc.")]
    _ended_runs.append([sys.modules.pop(name) for name in ours if not name.startswith(_LASTING_MODULES)])


def construct(kind: str, name: str, address: int) -> None:
    if name != "python":
        registry.construct(kind, name, address)
        return
    # The loader stood in for petsc4py's type, which exists now. SetType ignores an unchanged name.
    handle = ctypes.c_void_p(address)
    library.call("PetscObjectChangeTypeName", handle, None)
    library.call(f"{kind}SetType", handle, b"python")


def _give_errors_their_messages() -> None:
    """petsc4py records PETSc's messages only where it has started PETSc itself."""
    plain_init = PETSc.Error.__init__

    def init(error: Any, ierr: int = 0) -> None:
        plain_init(error, ierr)
        error.text = f"PETSc error {ierr}: {petsc_message(ierr)}"

    PETSc.Error.__init__ = init
    PETSc.Error.__str__ = lambda error: error.text


def _end_program(kind: type[BaseException], error: BaseException, traceback: object) -> None:
    from mpi4py import MPI

    cause = root_cause(error)
    failure.report(failure.describe(cause) if petsc_code(cause) is None else f"paradin: {explain(cause)}", 1)
    MPI.Finalize()
    ctypes.CDLL(None).exit(1)  # C's exit flushes the program's own files, Fortran's too


_give_errors_their_messages()
sys.excepthook = _end_program
if isinstance(sys.stdout, io.TextIOWrapper):
    sys.stdout.reconfigure(line_buffering=True)  # nothing flushes it at exit
