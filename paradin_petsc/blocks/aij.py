"""Reads an assembled AIJ Mat straight from its arrays, many times quicker than getValuesCSR."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np
from petsc4py import PETSc

from paradin_petsc.parallel import capi


def _view(address: ctypes.c_void_p, count: int, dtype: Any) -> np.ndarray:
    if not count:
        return np.empty(0, dtype)
    block: Any = (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address.value or 0)
    return np.frombuffer(block, dtype)


def _arrays(part: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those of a SeqAIJ matrix. They are its own, and last until it changes."""
    rows, done, (indptr, indices) = capi.Int(), ctypes.c_int(), (ctypes.c_void_p(), ctypes.c_void_p())
    request = part, capi.Int(0), 0, 0, *map(ctypes.byref, (rows, indptr, indices, done))
    capi.call("MatGetRowIJ", *request)
    starts = _view(indptr, rows.value + 1, PETSc.IntType)
    columns = _view(indices, int(starts[-1]), PETSc.IntType)
    capi.call("MatRestoreRowIJ", *request)
    data = capi.pointer("MatSeqAIJGetArrayRead", part)
    values = _view(data, len(columns), float)
    capi.call("MatSeqAIJRestoreArrayRead", part, ctypes.byref(data))
    return starts, columns, values


class AijArrays:
    """This rank's rows of a seqaij or mpiaij Mat. The entries in other ranks' columns are merged in."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self._places, self._first_column = np.empty(0, int), mat.getOwnershipRangeColumn()[0]
        if mat.getType() == "seqaij":
            self._own = self._other = _arrays(mat)
            return
        own, other, numbers = (ctypes.c_void_p() for _ in range(3))
        capi.call("MatMPIAIJGetSeqAIJ", mat, *map(ctypes.byref, (own, other, numbers)))
        self._own, (starts, local, values) = _arrays(own), _arrays(other)
        columns = _view(numbers, int(local.max(initial=-1)) + 1, PETSc.IntType)[local]
        self._other, ranks = (starts, columns, values), np.arange(len(columns), dtype=starts.dtype)
        rows = np.searchsorted(starts, ranks, "right") - 1
        self._places = self._own[0][rows + (columns > self._first_column)] + ranks

    def _merged(self, own: np.ndarray, other: np.ndarray, offset: int = 0) -> np.ndarray:
        places, merged = self._places, np.empty(len(own) + len(self._places), own.dtype)
        first, stop = (places[0], places[-1] + 1) if len(places) else (0, 0)
        np.add(own[:first], offset, out=merged[:first])
        np.add(own[stop - len(places) :], offset, out=merged[stop:])
        if len(places):
            is_own = np.ones(stop - first, bool)
            is_own[places - first] = False
            merged[first:stop][is_own], merged[places] = own[first : stop - len(places)] + offset, other
        return merged

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        starts = self._own[0] + (self._other[0] if len(self._places) else 0)
        return self._merged(self._own[1], self._other[1], self._first_column), starts

    def values(self) -> np.ndarray:
        return self._merged(self._own[2], self._other[2])
