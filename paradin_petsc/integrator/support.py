"""The features of TS and SNES that a window cannot honour. None of them is ignored."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator

from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.options import FAMILY
from paradin_petsc.levels.equation import Equation, callback
from paradin_petsc.levels.second_order import is_second_order
from paradin_petsc.newton.line_search import NEWTON_TYPES
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.options import option_text, options_under
from paradin_petsc.plugin.accessors import SolverHook, accessors
from paradin_petsc.plugin.own_scheme import programs_own_type
from paradin_petsc.schemes.formulas import KEEP, KEPT_TYPES

_DEFAULT_TS_TOLERANCE = 1e-4
_SOLVER_HOOKS = {
    SolverHook.CONVERGENCE_TEST: "convergence test",
    SolverHook.UPDATE_CALLBACK: "update callback",
    SolverHook.LINE_SEARCH_CHECKS: "line-search checks",
    SolverHook.INITIAL_GUESS: "initial guess",
}


def adaptor_type(ts: PETSc.TS) -> str:
    return capi.type_name(capi.pointer("TSGetAdapt", ts)) or "none"


def refuse_unsupported(ts: PETSc.TS, adaptors: bool) -> None:
    """`adaptors` says that the stepper goes by one."""
    name = f"-ts_type {ts.getType()}"
    if not adaptors and adaptor_type(ts) != "none":
        raise ParadinError(
            f"{name} cannot take adaptive steps (TSAdapt {adaptor_type(ts)}): use -ts_type paradin_bdf, "
            "or add -ts_adapt_type none and set -ts_dt"
        )
    if adaptors and is_second_order(ts):
        raise ParadinError(
            f"{name} cannot solve second-order equations (TSSetI2Function, TS2SetSolution): "
            "use -ts_type paradin"
        )
    if capi.get("TSHasTransientVariable", ctypes.c_int, ts):
        raise ParadinError(f"{name} cannot take the rate of a TSSetTransientVariable: use -ts_type bdf")
    if SolverHook.GRID_SEQUENCE in accessors().solver_hooks(ts.getSNES()):
        raise ParadinError(f"{name} cannot change the grid within a step (SNESSetGridSequence)")


def why_single_steps(equation: Equation) -> str:
    """Names what the program has told its SNES that means something for one level only, if anything."""
    snes = equation.snes
    for hook, name in _SOLVER_HOOKS.items():
        if hook in accessors().solver_hooks(snes):
            return f"the program has its own SNES {name}"
    if callback("SNESGetFunction", snes) != capi.address("SNESTSFormFunction"):
        return "the program has given its SNES a function of its own (SNESSetFunction or SNESSetPicard)"
    if equation.has_bounds and not accessors().complete:
        return "the program has bounds on its variables, which it takes a C compiler to read"
    return "" if equation.operator else f"the SNES type {snes.getType()} has no Jacobian, and no DM gives one"


def solver_notices(equation: Equation) -> Iterator[str]:
    """Says what windows do otherwise than the program asked of its SNES."""
    snes = equation.snes
    if accessors().has_own_monitor(snes, len(options_under(f"{snes.getOptionsPrefix() or ''}snes_monitor"))):
        yield "the program's SNES monitor sees only the fallback's steps; -snes_monitor shows windows"
    if snes.getType() not in (*NEWTON_TYPES, "ksponly", None) and not equation.has_bounds:
        yield f"the SNES type {snes.getType()} is only a fallback; windows use Newton's method"
    elif snes.hasNPC():
        yield "the nonlinear preconditioner serves only the fallback; windows use Newton's method"


def scheme_notices(ts: PETSc.TS, scheme: str) -> Iterator[str]:
    """Says what of the program's own method has given way to fixed steps of `scheme`."""
    lost, own, prefix = [], programs_own_type(ts), ts.getOptionsPrefix() or ""
    asked = option_text(f"{prefix}{FAMILY}scheme")
    if is_replaced := own not in ("", "beuler", scheme) and asked is None:
        lost.append(f"scheme ({own})")
    tolerant = any(not isinstance(tol, float) or tol != _DEFAULT_TS_TOLERANCE for tol in ts.getTolerances())
    tolerant |= own == "bdf" and asked == KEEP  # that type adapts its steps by default
    if (tolerant or option_text(f"{prefix}ts_rtol")) and option_text(f"{prefix}ts_adapt_type") != "none":
        lost.append("error control (-ts_rtol, -ts_atol)")
    if lost:
        steps = "backward Euler" if scheme == "bdf1" else scheme
        cure = f"-{prefix}ts_type paradin_bdf has error control, with BDF of order 1 to 5"
        if is_replaced and own in KEPT_TYPES:
            keep = f"to keep it, use -{prefix}{FAMILY}scheme {KEEP}"
            cure = f"{keep}; {cure}" if own == "bdf" else keep
        yield (
            f"the program's own {' and '.join(lost)} gave way to fixed {steps} steps of "
            f"{ts.getTimeStep():g}; {cure}"
        )
