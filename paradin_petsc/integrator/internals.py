"""Fields of a TS, its SNES and its adaptor for which PETSc has only a setter or only a getter.

Their places differ between versions, so they are found by calling that one accessor on a dummy object.
"""

from __future__ import annotations

import ctypes
from functools import cache

import numpy as np
from petsc4py import PETSc

from paradin_petsc.parallel import capi

_DUMMY_BYTES = 1 << 15
_WORD = ctypes.sizeof(ctypes.c_void_p)
_MARK = 0x5EED5EED
_TS_HOOKS = ("PreStep", "PostStep", "PostEvaluate", "PreStage", "PostStage", "FunctionDomainError")


def _dummy(like: int, fields: np.ndarray) -> ctypes.c_void_p:
    fields.view(np.intc)[0] = ctypes.c_int.from_address(like).value  # the class: all that an accessor checks
    return ctypes.c_void_p(fields.ctypes.data)


def _word(address: int) -> int | None:
    return ctypes.c_void_p.from_address(address).value


_places: dict[str, int] = {}


def _place(setter: str, owner: int) -> int:
    """The address in `owner` where `setter` stores its callback or, if it takes none, its flag."""
    if setter not in _places:
        fields = np.zeros(_DUMMY_BYTES // _WORD, dtype=np.uintp)
        capi.call(setter, _dummy(owner, fields), ctypes.c_void_p(_MARK), None, None)
        marked = np.flatnonzero(fields == _MARK) * _WORD
        _places[setter] = int(marked[0] if marked.size else np.flatnonzero(fields.view(np.uint8))[-1])
    return owner + _places[setter]


def callback(setter: str, owner: int | None, index: int = 0) -> int | None:
    """The function that `setter` gave the object at `owner`; `index` counts along a list of monitors."""
    return _word(_place(setter, owner) + index * _WORD) if owner else None


def domain_error_flag(snes: PETSc.SNES) -> ctypes.c_bool:
    return ctypes.c_bool.from_address(_place("SNESSetFunctionDomainError", snes.handle))


class Internals:
    def __init__(self, ts: PETSc.TS) -> None:
        self._places = {name: ts.handle + offset for name, offset in _offsets().items()}
        self._places |= {hook: _place(f"TSSet{hook}", ts.handle) for hook in _TS_HOOKS}
        self._places["Monitor"] = _place("TSMonitorSet", ts.handle)

    def has(self, *hooks: str) -> bool:
        """Whether any is set of PreStep, PostStep, PostEvaluate, PreStage, PostStage, Monitor, Event, ..."""
        return any(_word(self._places[hook]) for hook in hooks)

    def add(self, counter: str, amount: int) -> None:
        """Count SNESIterations, KSPIterations or StepRejections."""
        capi.Int.from_address(self._places[counter]).value += amount


@cache
def _offsets() -> dict[str, int]:
    ts = PETSc.TS().create(PETSc.COMM_SELF)
    offsets = {}
    for counter in ("SNESIterations", "KSPIterations", "StepRejections"):
        fields = np.arange(0, _DUMMY_BYTES, ctypes.sizeof(capi.Int), dtype=PETSc.IntType)
        offsets[counter] = capi.get(f"TSGet{counter}", capi.Int, _dummy(ts.handle, fields))
    # The event handler has no such accessor; it follows the adaptor and the adaptor's default type.
    fields = np.arange(0, _DUMMY_BYTES, _WORD, dtype=np.uintp)
    offsets["Event"] = capi.get("TSGetAdapt", ctypes.c_void_p, _dummy(ts.handle, fields)) + 2 * _WORD
    ts.destroy()
    return offsets
