"""What the Python contexts of our PETSc types share: lookup by object, and a clean exit."""

from __future__ import annotations

import atexit
import ctypes
from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.events import register_events

_live: dict[int, Context] = {}


class Context:
    """A context of a Python PC, KSP or TS. Subclasses free their PETSc objects in `reset`."""

    # The call that swaps the object to a built-in type, and so destroys this context.
    retire: ClassVar[tuple[str, bytes]]
    # Its settings changed after set-up. PETSc repeats a set-up only for a changed matrix.
    outdated = False

    def create(self, owner: PETSc.Object) -> None:
        require_real_double()
        register_events()
        _live[owner.handle] = self

    def reset(self, owner: PETSc.Object) -> None:
        """Free what set-up made."""

    def destroy(self, owner: PETSc.Object) -> None:
        _live.pop(owner.handle, None)
        if not PETSc.Sys.isFinalized():
            self.reset(owner)


def require_real_double() -> None:
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        raise ParadinError(f"paradin needs a PETSc with real double-precision scalars; this one has {scalar}")


def context_of(owner: PETSc.Object) -> Context | None:
    return _live.get(owner.handle)


def mark_outdated(owner: PETSc.Object) -> None:
    if context := context_of(owner):
        context.outdated = True


@atexit.register
def _retire_live_contexts() -> None:
    """PETSc crashes if it destroys a Python context after the interpreter has ended."""
    while _live and not PETSc.Sys.isFinalized():
        # Outer objects first, as they destroy the inner ones.
        handle = min(_live, key=lambda key: ("TS", "KS", "PC").index(_live[key].retire[0][:2]))
        function, stock_type = _live.pop(handle).retire
        capi.call(function, ctypes.c_void_p(handle), stock_type)
