"""The few C functions and variables of PETSc that petsc4py does not wrap."""

import ctypes
import sys
from functools import cache

from ..errors import ParadinError

_PETSC_ERR_SUP = 56


def petsc_is_running() -> bool:
    system = getattr(sys.modules.get("petsc4py.PETSc"), "Sys", None)
    return system is not None and system.isInitialized() and not system.isFinalized()


@cache
def petsc_library() -> ctypes.PyDLL:
    """PETSc's symbols, found through petsc4py's extension so that they belong to the same library.

    A PyDLL raises the exception that a Python context leaves behind in a call; a CDLL would lose it.
    """
    return ctypes.PyDLL(sys.modules["petsc4py.PETSc"].__file__)


def call(function: str, *arguments: object) -> None:
    code = getattr(petsc_library(), function)(*arguments)
    if code:
        raise ParadinError(f"PETSc's {function} failed with error code {code}")


def raise_in_petsc(function: str, message: str) -> int:
    """Start a PETSc error, as SETERRQ does, and return the code that a callback must pass on."""
    from mpi4py import MPI

    comm = ctypes.c_void_p(MPI._handleof(MPI.COMM_SELF))
    line, initial = 0, 0
    petsc_library().PetscError(
        comm, line, function.encode(), b"paradin_petsc", _PETSC_ERR_SUP, initial, b"%s", message.encode()
    )
    return _PETSC_ERR_SUP


def replace_world(comm: object) -> None:
    """Assign an mpi4py communicator to PETSC_COMM_WORLD, whether MPI_Comm is a pointer or an integer."""
    from mpi4py import MPI

    world = ctypes.c_char.in_dll(petsc_library(), "PETSC_COMM_WORLD")
    ctypes.memmove(ctypes.addressof(world), MPI._addressof(comm), MPI._sizeof(comm))


def silence_petsc_stdout() -> None:
    """Discard what PETSc prints on this rank; the process's own stdout is left alone."""
    fopen = ctypes.CDLL(None).fopen
    fopen.restype = ctypes.c_void_p
    ctypes.c_void_p.in_dll(petsc_library(), "PETSC_STDOUT").value = fopen(b"/dev/null", b"w")


def insert_arguments(arguments: list[str]) -> None:
    """Add command-line arguments to the options database."""
    vector = (ctypes.c_char_p * len(arguments))(*(argument.encode() for argument in arguments))
    call("PetscOptionsInsertArgs", None, len(arguments), vector)
