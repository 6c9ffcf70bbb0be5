"""Registers -pc_factor_mat_solver_type paradin, and loads it on first use. loader.c has a twin."""

import ctypes
import os
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module

from ..errors import ParadinError, explain
from . import library, names

HOME = "paradin_petsc.factor"  # by name, like the context classes, as it stands on a floor above

_MAT_FACTOR_LU = 1
_SIGNATURE = ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p  # result, Mat, type, Mat *


def locate() -> tuple[str, str]:
    """The path of the package's library and '', or else '' and why it cannot be built."""
    try:
        return str(import_module(HOME).ensure_package()), ""
    except (ParadinError, OSError) as error:
        return "", str(error)


def register() -> None:
    library.call("MatInitializePackage")  # first, or our package would replace PETSc's list
    library.call("MatSolverTypeRegister", names.FACTOR_PACKAGE.encode(), b"seqaij", _MAT_FACTOR_LU, _CALLBACK)


@cache
def _constructor() -> Callable[[int, int, int], int]:
    path, obstacle = locate()
    if path:
        try:
            package = ctypes.PyDLL(path)
        except OSError as error:
            obstacle = str(error)
        else:
            package.ParadinLoadKernel.restype = ctypes.c_char_p
            obstacle = os.fsdecode(package.ParadinLoadKernel() or b"")
            if not obstacle:
                return ctypes.PYFUNCTYPE(*_SIGNATURE)(("ParadinGetFactor", package))
    sys.stderr.write(f"paradin: PETSc's LU stands in for -pc_factor_mat_solver_type paradin: {obstacle}\n")
    return _get_stock_factor


def _get_stock_factor(matrix: int, kind: int, factor: int) -> int:
    get_factor = library.petsc_library().MatGetFactor
    return int(get_factor(ctypes.c_void_p(matrix), b"petsc", kind, ctypes.c_void_p(factor)))


def _get_factor(matrix: int, kind: int, factor: int) -> int:
    # An exception cannot cross a ctypes callback, so it travels on as a PETSc error.
    try:
        return _constructor()(matrix, kind, factor)
    except BaseException as error:
        return library.raise_in_petsc("MatGetFactor_paradin", explain(error))


_CALLBACK = ctypes.CFUNCTYPE(*_SIGNATURE)(_get_factor)  # PETSc keeps only its address
