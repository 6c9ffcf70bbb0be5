"""Carries the earlier levels to a new mesh with the solution, when a program uses TSSetResize."""

from __future__ import annotations

import ctypes
from dataclasses import replace
from weakref import WeakValueDictionary

from petsc4py import PETSc

from paradin_petsc.integrator.client import Client, Memory
from paradin_petsc.integrator.stepper import Stepper
from paradin_petsc.parallel import capi
from paradin_petsc.plugin.accessors import accessors

_steppers: WeakValueDictionary[int, Stepper] = WeakValueDictionary()  # by the handle of the TS
_under_way: dict[int, tuple[Client, Memory]] = {}


def carry_history(ts: PETSc.TS, stepper: Stepper) -> None:
    """Have TSResize move the levels that `stepper` looks back on."""
    _steppers[ts.handle] = stepper
    accessors().on_resize(ts, _carry)


@ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_bool)  # type: ignore[untyped-decorator]
def _carry(handle: int, collecting: bool) -> int:
    """TSResize calls it twice: to collect the vectors that it moves, and after TSReset to return them."""
    try:
        if collecting and (stepper := _steppers.get(handle)) and stepper.history:
            _under_way[handle] = stepper.program.client, _collect(ctypes.c_void_p(handle), stepper)
        elif not collecting and handle in _under_way:
            client, memory = _under_way.pop(handle)
            client.memory = _moved(ctypes.c_void_p(handle), memory)
    except PETSc.Error as error:  # an exception cannot cross a ctypes callback
        return int(error.ierr)
    return 0


def _name(level: int) -> bytes:
    return b"paradin:level:%d" % level


def _collect(ts: ctypes.c_void_p, stepper: Stepper) -> Memory:
    memory = stepper.memory()
    for level, state in enumerate(memory.states):
        vec = stepper.program.equation.x.duplicate()
        capi.assign(vec, state)
        capi.call("TSResizeRegisterVec", ts, _name(level), vec)
        vec.destroy()
    return memory


def _moved(ts: ctypes.c_void_p, memory: Memory) -> Memory | None:
    """Gives None if the program has left a level behind."""
    vecs = [capi.pointer("TSResizeRetrieveVec", ts, _name(level)) for level in range(len(memory.times))]
    states = [capi.vec_values(v.value, capi.get("VecGetLocalSize", capi.Int, v)) for v in vecs if v.value]
    return replace(memory, states=tuple(states)) if len(states) == len(vecs) else None
