"""The error that users see, and the one way to put any other into words. Starts neither PETSc nor MPI."""

import ctypes
import os
import sys
import time
from typing import Any, NoReturn

from .limits import tightest_limit

_PETSC_ERR_MEM = 55
FORWARDING_SECONDS = 0.3  # at an abort, MPICH's launcher drops the output that it has not passed on


class ParadinError(Exception):
    """A failure whose message names the cause and, where there is one, the fix."""


def petsc_code(error: BaseException) -> int | None:
    """The code of a PETSc.Error; None for any other exception."""
    kind = getattr(sys.modules.get("petsc4py.PETSc"), "Error", ())
    return vars(error)["ierr"] if isinstance(error, kind) else None


def petsc_message(code: int) -> str:
    """What PETSc says of its latest error, which had this code."""
    general, specific = ctypes.c_char_p(), ctypes.c_char_p()
    petsc = ctypes.PyDLL(sys.modules["petsc4py.PETSc"].__file__)
    petsc.PetscErrorMessage(code, ctypes.byref(general), ctypes.byref(specific))
    text = (specific.value or b"").strip() or general.value or b"error code %d" % code
    return " ".join(text.decode(errors="replace").split())


def root_cause(error: BaseException) -> BaseException:
    """Newer petsc4py wraps an exception in a PETSc.Error each time that it passes through C."""
    while petsc_code(error) is not None and error.__cause__ is not None:
        error = error.__cause__
    return error


def explain(error: BaseException, if_unforeseen: str = "") -> str:
    """The cause in one line. `if_unforeseen` follows it where that is only an exception's name and text."""
    error = root_cause(error)
    if isinstance(error, ParadinError):
        return str(error)
    code = petsc_code(error)
    under = f" under `{limit}`" if (limit := tightest_limit()) else ""
    if isinstance(error, MemoryError) or code == _PETSC_ERR_MEM:
        return f"out of memory{under}; use a smaller grid or window, or more nodes"
    if code is not None:
        return f"PETSc: {petsc_message(code)}"
    cause = f" ({explain(error.__cause__)})" if error.__cause__ else ""
    if isinstance(error, ImportError):  # which is how a library that does not fit shows
        cause += under
    return f"{type(error).__name__}: {' '.join(str(error).split())}{cause}{if_unforeseen}"


def abort_job(world: Any, status: int) -> NoReturn:
    """End all ranks from this one, once what it has printed is on its way."""
    time.sleep(FORWARDING_SECONDS)
    world.Abort(status)
    os._exit(status)  # MPICH returns, and leaves the rest to its launcher
