"""The features of TS that a window cannot honour. None of them is ignored."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.equation import Equation
from paradin_petsc.integrator.internals import Internals, callback
from paradin_petsc.integrator.window import Window
from paradin_petsc.parallel import capi

_STOCK_TESTS = ("SNESConvergedDefault", "SNESConvergedSkip")
_MOST_MONITORS = 5  # of a SNES


def refuse_unsupported(ts: PETSc.TS) -> None:
    adaptor = capi.type_name(capi.pointer("TSGetAdapt", ts))
    if adaptor not in ("", "none"):
        raise ParadinError(
            f"-ts_type paradin cannot take adaptive steps (TSAdapt {adaptor}): add -ts_adapt_type none, "
            "and set -ts_dt"
        )
    if capi.pointer("TSGetTrajectory", ts):
        raise ParadinError(
            "-ts_type paradin cannot save a trajectory, which adjoints need: use -ts_type beuler"
        )
    second_order = ctypes.c_void_p()
    capi.call("TSGetI2Function", ts, None, ctypes.byref(second_order), None)
    if second_order:
        raise ParadinError("-ts_type paradin cannot solve second-order equations (TSSetI2Function)")
    integral = ctypes.c_void_p()
    capi.call("TSGetQuadratureTS", ts, None, ctypes.byref(integral))
    if integral or capi.pointer("TSForwardGetSensitivities", ts, None):
        raise ParadinError(
            "-ts_type paradin cannot compute sensitivities or cost integrals: use -ts_type beuler"
        )


def hooks_need_single_steps(internals: Internals) -> str:
    """Why the program cannot be served by windows, or ''. Quick enough to ask for every window."""
    if internals.has("Event"):
        return "the program has events"
    if internals.has("PreStage", "PostStage", "FunctionDomainError"):
        return "the program has stage callbacks"
    return ""


def solver_needs_single_steps(equation: Equation) -> str:
    """The same for what the program has told its SNES, which means something for one level only."""
    snes = equation.snes
    if callback("TSAdaptSetCheckStage", capi.pointer("TSGetAdapt", equation.ts).value):
        return "the program has stage callbacks"
    if (snes.getType() or "").startswith("vinewton"):
        return "the program has bounds on its variables"
    if not equation.has_matrix:
        return "the Jacobian has no assembled matrix"
    if equation.has_null_space:
        return "the Jacobian has a null space"
    if callback("SNESSetConvergenceTest", snes.handle) not in map(capi.address, _STOCK_TESTS):
        return "the program has its own SNES convergence test"
    if callback("SNESSetUpdate", snes.handle):
        return "the program has a SNES update callback"
    if snes.getType() == "newtonls":
        search = capi.pointer("SNESGetLineSearch", snes).value
        if any(callback(f"SNESLineSearchSet{when}Check", search) for when in ("Pre", "Post")):
            return "the program has line-search checks"
    return ""


def only_for_single_steps(ts: PETSc.TS) -> Iterator[str]:
    """Notices of what windows do without."""
    if _has_own_monitor(ts.getSNES()):
        yield "the program's SNES monitor sees only single steps; -snes_monitor shows windows"


def takes_one_linear_solve(ts: PETSc.TS) -> bool:
    """Whether the SNES is ksponly, though the program has not said that its equation is linear."""
    return bool(ts.getSNES().getType() == "ksponly" and ts.getProblemType() != PETSc.TS.ProblemType.LINEAR)


def is_nonlinear(window: Window, end: np.ndarray) -> bool:
    """Whether the equation of the first step bends between the window's start and the state `end`."""
    step, start = window.steps[0], window.start
    near, middle, far = (
        np.array(window.level_residual(step, start + share * (end - start), start, start))
        for share in (0, 0.5, 1)
    )
    bend, slope, state = (np.abs(v).max(initial=0) for v in (near - 2 * middle + far, far - near, start))
    return bool(bend > 1e-9 * slope + 1e-13 * step.alpha * state)


def _has_own_monitor(snes: PETSc.SNES) -> bool:
    """Whether it has more monitors than the options gave it; those go to the windows' SNES as well."""
    stem = f"{snes.getOptionsPrefix() or ''}snes_monitor"
    from_options = sum(name.startswith(stem) for name in PETSc.Options().getAll())
    return from_options < _MOST_MONITORS and bool(callback("SNESMonitorSet", snes.handle, from_options))


def may_change_between_steps(ts: PETSc.TS, internals: Internals) -> bool:
    """Whether the program's code runs between steps, and so could change the function's parameters."""
    if internals.has("Monitor", "PreStep", "PostStep", "PostEvaluate"):
        return True
    if capi.has("TSGetRunSteps") and capi.get("TSGetRunSteps", capi.Int, ts) < np.iinfo(PETSc.IntType).max:
        return True
    # TSSolve numbers the DM's output before each step. A program's own loop over TSStep does not.
    number = capi.Int()
    capi.call("DMGetOutputSequenceNumber", ts.getDM(), ctypes.byref(number), None)
    return bool(number.value != ts.getStepNumber())
