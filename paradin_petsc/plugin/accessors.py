"""What a program has told its TS and SNES, where PETSc has no getter.

accessors.c reads it from PETSc's own structures. Where that cannot be built, the program is a Python one,
and petsc4py's records of its callbacks serve.
"""

from __future__ import annotations

import ctypes
import gc
import sys
from enum import IntFlag, auto
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import ParadinError
from ..parallel import capi
from .loader import ensure_accessors


class Hook:
    """Plain bits: these are tested at every step."""

    MONITOR, BETWEEN_STEPS, STAGE, STAGE_CHECK, RESTART, OUTPUT = (1 << bit for bit in range(6))


class SolverHook(IntFlag):
    CONVERGENCE_TEST = auto()
    UPDATE_CALLBACK = auto()
    LINE_SEARCH_CHECKS = auto()
    INITIAL_GUESS = auto()
    GRID_SEQUENCE = auto()


class Wishes(ctypes.Structure):
    """Says what the program has asked for in the way of derivatives, as in accessors.c."""

    _fields_ = [
        ("trajectory", ctypes.c_int64),
        ("folder", ctypes.c_char_p),
        *((name, ctypes.c_void_p) for name in ("by_state", "f_p", "rhs_p")),
        *((name, ctypes.c_int) for name in ("fills_f_p", "fills_rhs_p")),
        *((name, ctypes.c_int) for name in "events integral tangents second_order old_integrand".split()),
    ]


def _handle(owner: PETSc.Object) -> ctypes.c_void_p:
    return ctypes.c_void_p(owner.handle)


class Compiled:
    complete = True

    def __init__(self) -> None:
        self._c = ctypes.PyDLL(str(ensure_accessors()))
        self._c.ParadinBound.restype = self._c.ParadinSwapDM.restype = ctypes.c_void_p

    def hooks(self, ts: PETSc.TS) -> int:
        return int(self._c.ParadinStepHooks(_handle(ts)))

    def is_solving(self) -> bool:
        """Tells whether TSSolve has called the step that is under way, and not the program itself."""
        return bool(self._c.ParadinIsSolving())

    def solver_hooks(self, snes: PETSc.SNES) -> SolverHook:
        return SolverHook(self._c.ParadinSolverHooks(_handle(snes)))

    def has_own_monitor(self, snes: PETSc.SNES, from_options: int) -> bool:
        return bool(self._c.ParadinMonitors(_handle(snes)) > from_options)

    def most_rejections(self, ts: PETSc.TS) -> int:
        return int(self._c.ParadinMostRejections(_handle(ts)))

    def count(self, ts: PETSc.TS, newton: int = 0, linear: int = 0, rejections: int = 0) -> None:
        self._c.ParadinCount(_handle(ts), newton, linear, rejections)

    def take_domain_error(self, snes: PETSc.SNES) -> bool:
        return bool(self._c.ParadinTakeDomainError(_handle(snes)))

    def within_bounds(self, snes: PETSc.SNES, u: np.ndarray) -> bool:
        lower, upper = (self._c.ParadinBound(_handle(snes), side) for side in (0, 1))
        return not (lower and upper) or bool(
            ((capi.vec_values(lower, len(u)) <= u) & (u <= capi.vec_values(upper, len(u)))).all()
        )

    def wishes(self, ts: PETSc.TS) -> Wishes:
        self._c.ParadinWishes(_handle(ts), ctypes.byref(wishes := Wishes()))
        return wishes

    def offer_derivatives(self, ts: PETSc.TS) -> None:
        capi.check(self._c.ParadinOfferDerivatives(_handle(ts)))

    def set_exchange(self, exchange: Any) -> None:
        """Have kept trajectories save and load by this C function, which the caller must keep alive."""
        self._c.ParadinSetExchange(exchange)

    def keep_trajectory(self, ts: PETSc.TS) -> None:
        capi.check(self._c.ParadinKeepTrajectory(_handle(ts)))

    def leave_files(self, ts: PETSc.TS, group: int) -> None:
        capi.check(self._c.ParadinLeaveFiles(_handle(ts), group))

    def on_resize(self, ts: PETSc.TS, carry: Any) -> None:
        """Have TSResize call this C function, which the caller must keep alive."""
        self._c.ParadinOnResize(_handle(ts), carry)

    def divert_solves(self, ts: PETSc.TS, divert: bool) -> None:
        """Have TSSolve call the type's step once, in the place of its loop."""
        self._c.ParadinDivertSolves(_handle(ts), divert)

    def take_solve_call(self) -> bool:
        """Tells, once, whether the step has been called in that way."""
        return bool(self._c.ParadinTakeSolveCall())

    def swap_dm(self, ts: PETSc.TS, dm: int) -> int:
        """Let the program's callbacks see another DM, and return the one before."""
        return int(self._c.ParadinSwapDM(_handle(ts), ctypes.c_void_p(dm)))


class Recorded(Compiled):
    """It cannot add to the TS's iteration counts, read bounds, or evaluate on coarser grids."""

    complete = False

    def __init__(self) -> None:
        # petsc4py keeps no record of a restart, and its classes take no new attributes the usual way.
        methods = gc.get_referents(PETSc.TS.__dict__)[0]
        restart = methods["restartStep"]

        def restart_and_record(ts: PETSc.TS) -> None:
            restart(ts)
            ts.setAttr("paradin_restart_at", (ts.getStepNumber(), ts.getTime()))

        methods["restartStep"] = restart_and_record
        ctypes.pythonapi.PyType_Modified(ctypes.py_object(PETSc.TS))

    @staticmethod
    def _bits(owner: PETSc.Object, records: dict[str, Any]) -> int:
        return sum({bit for name, bit in records.items() if owner.getAttr(f"__{name}__")})

    def hooks(self, ts: PETSc.TS) -> int:
        restart = Hook.RESTART * (ts.getAttr("paradin_restart_at") == (ts.getStepNumber(), ts.getTime()))
        between = dict.fromkeys(("prestep", "poststep", "indicator"), Hook.BETWEEN_STEPS)
        return self._bits(ts, between) | restart | Hook.MONITOR  # the options can set one, unrecorded

    def is_solving(self) -> bool:
        return False

    def solver_hooks(self, snes: PETSc.SNES) -> SolverHook:
        own = dict(zip(("converged", "update", "precheck", "initialguess"), SolverHook, strict=False))
        return SolverHook(self._bits(snes, own))

    def has_own_monitor(self, snes: PETSc.SNES, from_options: int) -> bool:
        return bool(snes.getAttr("__monitor__"))

    def most_rejections(self, ts: PETSc.TS) -> int:
        options = PETSc.Options(ts.getOptionsPrefix())
        return int(options.getInt("ts_max_step_rejections", options.getInt("ts_max_reject", 10)))

    def count(self, ts: PETSc.TS, newton: int = 0, linear: int = 0, rejections: int = 0) -> None:
        pass

    def take_domain_error(self, snes: PETSc.SNES) -> bool:
        return False  # petsc4py cannot raise one

    def within_bounds(self, snes: PETSc.SNES, u: np.ndarray) -> bool:
        return False

    def wishes(self, ts: PETSc.TS) -> Wishes:
        if capi.pointer("TSGetTrajectory", ts) or ts.getQuadratureTS()[1]:
            raise ParadinError("it takes a C compiler to save a trajectory or integrate a cost")
        return Wishes()

    def offer_derivatives(self, ts: PETSc.TS) -> None:
        pass

    def leave_files(self, ts: PETSc.TS, group: int) -> None:
        pass

    def on_resize(self, ts: PETSc.TS, carry: Any) -> None:
        pass

    def divert_solves(self, ts: PETSc.TS, divert: bool) -> None:
        pass

    def take_solve_call(self) -> bool:
        return False


@cache
def accessors() -> Compiled:
    try:
        return Compiled()
    except (ParadinError, OSError):
        if f"{__package__}.host" in sys.modules:  # a compiled program's callbacks have no records
            raise
        return Recorded()
