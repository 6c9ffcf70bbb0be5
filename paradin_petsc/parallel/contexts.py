"""What the Python contexts of our PETSc types share: lookup by object, and an end that cannot hang.

PETSc destroys an object on all ranks of its communicator at once. But a TS lives on one time group and works
on all of them, and Python may collect each group's copy at another moment. So its context is only marked
then. It is freed when its ranks next make a grid and find it marked everywhere, or else at exit.
"""

from __future__ import annotations

import atexit
import ctypes
import gc
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, wraps
from types import FunctionType
from typing import Any, ClassVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.communicators import Members, before_each_grid, hold, members_of, true_everywhere
from paradin_petsc.parallel.events import register_events


@dataclass(eq=False)
class _Life:
    context: Context
    handle: int
    owner_class: type[PETSc.Object]
    owner_ranks: int
    span: Members = ()  # the ranks that it works on, if they are more than its owner's


_live: dict[int, _Life] = {}  # by the owner's handle
_unfreed: dict[_Life, None] = {}  # in the order of creation
_spanning: dict[Members, list[_Life]] = defaultdict(list)  # the same list on each of the members
_stepping: list[_Life | None] = [None]


class Context:
    """A context of a Python PC, KSP, SNES or TS. Subclasses free their PETSc objects in `reset`."""

    # The call that swaps the object to a built-in type, and so destroys this context.
    retire: ClassVar[tuple[str, bytes]]
    # Its settings changed after set-up. PETSc repeats a set-up only for a changed matrix.
    outdated = False

    def __init_subclass__(cls) -> None:
        if "step" in vars(cls):
            cls.step = _watched(vars(cls)["step"])  # type: ignore[attr-defined]
        for name, method in list(vars(cls).items()):
            if isinstance(method, FunctionType) and not name.startswith("_"):
                setattr(cls, name, _keeping_errors(method))

    def create(self, owner: PETSc.Object) -> None:
        require_real_double()
        register_events()
        hold(owner.comm)
        life = _live[owner.handle] = _Life(self, owner.handle, type(owner), owner.comm.size)
        _unfreed[life] = None

    def reset(self, owner: PETSc.Object) -> None:
        """Free what set-up made. If the owner is gone already, `owner` is an empty object."""

    def destroy(self, owner: PETSc.Object) -> None:
        life = _live.pop(owner.handle, None)
        by_compiled_program = sys._getframe().f_back is None  # which leaves nothing to a collector
        if life is not None and (by_compiled_program or not life.span):
            _free(life, owner)


def _watched(step: Callable[[Any, PETSc.TS], None]) -> Callable[[Any, PETSc.TS], None]:
    """A TS's `step`, which notes that it ran and whose the new grids are."""

    @wraps(step)
    def watched_step(context: Any, ts: PETSc.TS) -> None:
        step_flag().value = True
        _stepping.append(_live.get(ts.handle))
        try:
            step(context, ts)
        finally:
            _stepping.pop()

    return watched_step


def _keeping_errors(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps a method that PETSc calls, so that its exception reaches the program.

    From Python 3.12 on, petsc4py's error handler can start a garbage collection, and that drops the pending
    exception. No collection falls due there if one has just run.
    """

    @wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return method(*arguments, **keywords)
        except BaseException:
            gc.collect(0)
            raise

    return call


def is_stepping() -> bool:
    return len(_stepping) > 1


@cache
def step_flag() -> ctypes.c_int:
    """Whether a TS of ours has taken a step. The C loader reads this too."""
    with suppress(ValueError):
        return ctypes.c_int.in_dll(ctypes.CDLL(None), "paradin_stepped")
    return ctypes.c_int()


def _is_live(life: _Life) -> bool:
    return _live.get(life.handle) is life


def _free(life: _Life, owner: PETSc.Object | None = None) -> None:
    if life in _unfreed:
        del _unfreed[life]
        if not PETSc.Sys.isFinalized():
            life.context.reset(life.owner_class() if owner is None else owner)


def _meet(comm: MPI.Intracomm) -> None:
    members = members_of(comm)
    lives = _spanning[members]
    for i in true_everywhere(comm, [not _is_live(life) or life.span != members for life in lives])[::-1]:
        if (ended := lives.pop(i)).span == members:
            _free(ended)
    if (life := _stepping[-1]) and comm.size > life.owner_ranks:
        life.span = members
        lives.append(life)


before_each_grid.append(_meet)


def require_real_double() -> None:
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        raise ParadinError(f"paradin needs a PETSc with real double-precision scalars; this one has {scalar}")


def context_of(owner: PETSc.Object) -> Context | None:
    life = _live.get(owner.handle)
    return life.context if life else None


def mark_outdated(owner: PETSc.Object) -> None:
    if context := context_of(owner):
        context.outdated = True


@atexit.register
def retire_contexts() -> None:
    """PETSc crashes if it destroys a Python context after the interpreter has ended.

    The oldest goes first. All ranks agree on that order, and an outer object is older than those it makes.
    """
    while _unfreed and not PETSc.Sys.isFinalized():
        life = next(iter(_unfreed))
        if _is_live(life):
            function, stock_type = life.context.retire
            capi.call(function, ctypes.c_void_p(life.handle), stock_type)
        _free(life)
