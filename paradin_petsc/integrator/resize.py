"""Carries the earlier levels to a new mesh with the solution, when a program uses TSSetResize."""

from __future__ import annotations

import ctypes
from dataclasses import replace
from functools import partial
from weakref import WeakValueDictionary

from petsc4py import PETSc

from paradin_petsc.integrator.client import Client, Memory
from paradin_petsc.integrator.stepper import Stepper
from paradin_petsc.parallel import capi
from paradin_petsc.plugin.accessors import accessors

_NAME = b"paradin:level:%d"
_steppers: WeakValueDictionary[int, Stepper] = WeakValueDictionary()  # by the handle of the TS
_under_way: dict[int, tuple[Client, Memory]] = {}


def carry_history(ts: PETSc.TS, stepper: Stepper) -> None:
    """Has TSResize move the levels that `stepper` looks back on."""
    _steppers[ts.handle] = stepper
    accessors().on_resize(ts, _carry)


@ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_bool)  # type: ignore[untyped-decorator]
def _carry(handle: int, collecting: bool) -> int:
    """TSResize calls it twice: to collect the vectors that it moves, and after TSReset to return them."""
    ts = ctypes.c_void_p(handle)
    try:
        if collecting and (stepper := _steppers.get(handle)) and stepper.history:
            _under_way[handle] = _, memory = stepper.program.client, stepper.memory()
            for level, state in enumerate(memory.states):
                capi.assign(vec := stepper.program.equation.x.duplicate(), state)
                capi.call("TSResizeRegisterVec", ts, _NAME % level, vec)
                vec.destroy()
        elif not collecting and handle in _under_way:
            client, memory = _under_way.pop(handle)
            vecs = [capi.pointer("TSResizeRetrieveVec", ts, _NAME % n) for n in range(len(memory.times))]
            rows = partial(capi.get, "VecGetLocalSize", capi.Int)
            states = [capi.vec_values(vec.value, rows(vec)) for vec in vecs if vec.value]
            # The program may have left a level behind.
            client.memory = replace(memory, states=tuple(states)) if all(vecs) else None
    except PETSc.Error as error:  # an exception cannot cross a ctypes callback
        return int(error.ierr)
    return 0
