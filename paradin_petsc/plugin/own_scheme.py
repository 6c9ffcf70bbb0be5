"""Notes the type that a program gave its TS, and the parameters that it set for that type.

A TS keeps no trace of either once it has another type. So PETSc's constructors are made to leave a note,
and the setters to add to it. loader.c has a twin, for what happens before Python starts.
"""

from __future__ import annotations

import ctypes
import struct
from functools import cache, partial
from typing import Any

from . import library

_NOTE = "paradin_own_type"
_LATE = "late "  # marks a call that came when the TS had a type of ours
_REAL = ctypes.c_double
# The radius is set through the parameters, but only by PETSc's own types.
_RADII = {"TSAlphaSetRadius": (_REAL,), "TSAlpha2SetRadius": (_REAL,)}
_kept: list[object] = []  # PETSc keeps only the addresses of these functions
late_calls = 0  # of a setter, on any TS


def _setters() -> dict[str, tuple[Any, ...]]:
    from ..parallel.capi import Int

    return {
        "TSThetaSetTheta": (_REAL,),
        "TSThetaSetEndpoint": (ctypes.c_bool,),
        "TSBDFSetOrder": (Int,),
        "TSAlphaSetParams": (_REAL,) * 3,
        "TSAlpha2SetParams": (_REAL,) * 4,
    }


def _write(address: int, key: str, text: str) -> None:
    from petsc4py import PETSc

    note = PETSc.IS().create(PETSc.COMM_SELF)
    note.setName(text)
    library.call("PetscObjectCompose", ctypes.c_void_p(address), key.encode(), ctypes.c_void_p(note.handle))
    note.destroy()


def _read(ts: Any, key: str) -> str:
    note = ts.query(key)
    return str(note.getName()) if note else ""


def _erase(address: int, key: str) -> None:
    library.call("PetscObjectCompose", ctypes.c_void_p(address), key.encode(), None)


def _note_call(setter: str, stock: int | None, kind: Any, address: int, *values: float) -> int:
    global late_calls
    if stock and (code := kind(stock)(address, *values)):
        return int(code)
    if not stock:
        late_calls += 1
        _erase(address, f"paradin {_LATE}{setter.replace('Params', 'Radius')}")  # the later call counts
    bits = struct.pack(f">{len(values)}d", *values).hex()
    _write(address, f"paradin {'' if stock else _LATE}{setter}", bits)
    return 0


@cache
def _noting(setter: str, stock: int | None) -> Any:
    kind = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, *(_setters() | _RADII)[setter])
    return kind(partial(_note_call, setter, stock, kind))


def _put_method(address: int, setter: str, method: Any) -> None:
    library.call(
        "PetscObjectComposeFunction_Private", ctypes.c_void_p(address), f"{setter}_C".encode(), method
    )


def _construct_stock_type(stock: Any, name: str, address: int) -> int:
    _write(address, _NOTE, name)
    for setter in _setters() | _RADII:
        _put_method(address, setter, None)
        for key in (setter, _LATE + setter):
            _erase(address, f"paradin {key}")
    if code := stock(address):
        return int(code)
    for setter in _setters():
        method = ctypes.c_void_p()
        slot = f"{setter}_C".encode()
        library.call("PetscObjectQueryFunction_Private", ctypes.c_void_p(address), slot, ctypes.byref(method))
        if method:
            _put_method(address, setter, _noting(setter, method.value))
    return 0


def note_stock_types() -> None:
    from petsc4py import PETSc

    library.call("TSInitializePackage")
    table = ctypes.c_void_p.in_dll(library.petsc_library(), "TSList")
    constructor = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
    for name in {name for key, name in vars(PETSc.TS.Type).items() if key.isupper()} - {"python"}:
        stock = constructor()
        library.call("PetscFunctionListFind_Private", table, name.encode(), ctypes.byref(stock))
        if stock:
            _kept.append(constructor(partial(_construct_stock_type, stock, name)))
            library.call("TSRegister", name.encode(), _kept[-1])


def note_late_calls(ts: Any) -> None:
    """Gives a TS of our types the setters. A program may call them after TSSetFromOptions."""
    for setter in _setters() | _RADII:
        _put_method(ts.handle, setter, _noting(setter, None))


def programs_own_type(ts: Any) -> str:
    """Gives the last of PETSc's own types that the TS had, or ''."""
    return _read(ts, _NOTE)


def arguments_of(ts: Any, setter: str, late: bool) -> tuple[float, ...]:
    """Gives those of a setter's last call under PETSc's type, or under ours if `late`. There may be none."""
    bits = bytes.fromhex(_read(ts, f"paradin {_LATE * late}{setter}"))
    return struct.unpack(f">{len(bits) // 8}d", bits)
