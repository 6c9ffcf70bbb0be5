"""PETSc functions that petsc4py 3.18 does not wrap, reached through its extension module."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

_library = ctypes.PyDLL(PETSc.__file__)
Int: Any = np.ctypeslib.as_ctypes_type(np.dtype(PETSc.IntType))


@cache
def has(name: str) -> bool:
    return hasattr(_library, name)


def address(name: str) -> int | None:
    return ctypes.cast(getattr(_library, name), ctypes.c_void_p).value


def call(name: str, *arguments: Any) -> None:
    """Call a PETSc function. PETSc objects and floats are converted; the rest is passed as ctypes does."""
    converted = [
        ctypes.c_void_p(argument.handle)
        if isinstance(argument, PETSc.Object)
        else ctypes.c_double(argument)
        if isinstance(argument, float)
        else argument
        for argument in arguments
    ]
    check(getattr(_library, name)(*converted))


def check(code: int) -> None:
    if code:
        raise PETSc.Error(code)


def get(name: str, kind: Any, *arguments: Any) -> Any:
    """Call a getter whose last argument receives one value of the ctypes type `kind`."""
    result = kind()
    call(name, *arguments, ctypes.byref(result))
    return result.value


def pointer(name: str, *arguments: Any) -> ctypes.c_void_p:
    """Call a getter of an object that petsc4py has no class for."""
    return ctypes.c_void_p(get(name, ctypes.c_void_p, *arguments))


def held(owner: PETSc.Object, handle: int | None) -> Any:
    """Gives petsc4py's object for a handle, or None. It has no getter for some, but can query any."""
    call("PetscObjectCompose", owner, b"paradin_held", ctypes.c_void_p(handle))
    found = owner.query("paradin_held")
    owner.compose("paradin_held", None)
    return found


def type_name(handle: ctypes.c_void_p) -> str:
    return str((get("PetscObjectGetType", ctypes.c_char_p, handle) or b"").decode())


def pattern_stamp(mat: PETSc.Mat) -> tuple[int, int]:
    """It stays the same while this Mat keeps its pattern."""
    return get("PetscObjectGetId", ctypes.c_int64, mat), get("MatGetNonzeroState", ctypes.c_int64, mat)


def values_of(vec: PETSc.Vec) -> np.ndarray:
    """A nested Vec has no array outside its buffer."""
    with vec.getBuffer(readonly=True) as values:
        return np.array(values)


def holds(vec: PETSc.Vec, values: np.ndarray) -> bool:
    with vec.getBuffer(readonly=True) as own:
        return np.array_equal(own, values)


def assign(vec: PETSc.Vec, values: np.ndarray | float) -> None:
    with vec as array:
        array[:] = values


def product(
    mat: PETSc.Mat, vectors: Sequence[PETSc.Vec], x: np.ndarray, transpose: bool = False
) -> np.ndarray:
    """Multiplies local values by a Mat, or by its transpose, through an input and an output Vec."""
    source, result = vectors
    assign(source, x)
    (mat.multTranspose if transpose else mat.mult)(source, result)
    return values_of(result)


def vec_values(handle: int, count: int) -> np.ndarray:
    """The local values of a Vec that petsc4py does not hold."""
    values, vec = ctypes.POINTER(ctypes.c_double)(), ctypes.c_void_p(handle)
    call("VecGetArrayRead", vec, ctypes.byref(values))
    copy = np.empty(count)
    ctypes.memmove(copy.ctypes.data, values, copy.nbytes)
    call("VecRestoreArrayRead", vec, ctypes.byref(values))
    return copy


def set_vec_values(handle: int, values: np.ndarray) -> None:
    own, vec = ctypes.POINTER(ctypes.c_double)(), ctypes.c_void_p(handle)
    call("VecGetArray", vec, ctypes.byref(own))
    ctypes.memmove(own, values.ctypes.data, values.nbytes)
    call("VecRestoreArray", vec, ctypes.byref(own))
