"""Fields of a TS for which PETSc has only a setter or only a getter.

Their places differ between versions, so they are found by calling that one accessor on a dummy TS.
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


def _dummy(ts: PETSc.TS, fields: np.ndarray) -> ctypes.c_void_p:
    fields.view(np.intc)[0] = ts.getClassId()  # all that an accessor checks
    return ctypes.c_void_p(fields.ctypes.data)


class Internals:
    def __init__(self, ts: PETSc.TS) -> None:
        self._address = ts.handle
        self._offsets = _offsets()

    def has(self, *hooks: str) -> bool:
        """Whether any is set of PreStep, PostStep, PostEvaluate, PreStage, PostStage, Monitor, Event, ..."""
        return any(ctypes.c_void_p.from_address(self._address + self._offsets[hook]).value for hook in hooks)

    def add(self, counter: str, amount: int) -> None:
        """Count SNESIterations, KSPIterations or StepRejections."""
        capi.Int.from_address(self._address + self._offsets[counter]).value += amount


@cache
def _offsets() -> dict[str, int]:
    ts = PETSc.TS().create(PETSc.COMM_SELF)
    offsets = {}
    for counter in ("SNESIterations", "KSPIterations", "StepRejections"):
        fields = np.arange(0, _DUMMY_BYTES, ctypes.sizeof(capi.Int), dtype=PETSc.IntType)
        offsets[counter] = capi.get(f"TSGet{counter}", capi.Int, _dummy(ts, fields))
    hooks = ("PreStep", "PostStep", "PostEvaluate", "PreStage", "PostStage", "FunctionDomainError")
    for hook, setter in {"Monitor": "TSMonitorSet", **{hook: f"TSSet{hook}" for hook in hooks}}.items():
        fields = np.zeros(_DUMMY_BYTES // _WORD, dtype=np.uintp)
        capi.call(setter, _dummy(ts, fields), ctypes.c_void_p(_MARK), None, None)
        offsets[hook] = int(np.flatnonzero(fields == _MARK)[0]) * _WORD
    # The event handler has no such accessor; it follows the adaptor and the adaptor's default type.
    fields = np.arange(0, _DUMMY_BYTES, _WORD, dtype=np.uintp)
    offsets["Event"] = capi.get("TSGetAdapt", ctypes.c_void_p, _dummy(ts, fields)) + 2 * _WORD
    ts.destroy()
    return offsets
