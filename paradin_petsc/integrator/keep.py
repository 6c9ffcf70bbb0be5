"""-ts_paradin_scheme keep: finds the scheme that the program would have had, with its parameters."""

from __future__ import annotations

import math
from dataclasses import replace

from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.options import FAMILY, TSOptions
from paradin_petsc.levels.equation import callback
from paradin_petsc.levels.second_order import is_second_order
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.options import option_text
from paradin_petsc.plugin.own_scheme import arguments_of, programs_own_type
from paradin_petsc.schemes.alpha import Alpha
from paradin_petsc.schemes.formulas import KEEP, KEPT_TYPES

_EXPLICIT = ("euler", "rk", "ssp", "basicsymplectic", "mprk")
_HIGHEST_BDF = 3


def _parameter(ts: PETSc.TS, setter: str, option: float | None, default: float) -> float:
    """The options override the calls that came before them, and not those that came after."""
    (value,) = arguments_of(ts, setter, True) or (option,)
    return (arguments_of(ts, setter, False) or (default,))[0] if value is None else value


def _theta(ts: PETSc.TS, options: TSOptions, own: str) -> TSOptions:
    given = PETSc.Options(ts.getOptionsPrefix())
    theta = 1.0 if own == "beuler" else 0.5
    endpoint = own == "cn"
    if own == "theta":
        theta = _parameter(ts, "TSThetaSetTheta", _real(given, "ts_theta_theta"), theta)
        flag = given.getBool("ts_theta_endpoint") if given.hasName("ts_theta_endpoint") else None
        endpoint = bool(_parameter(ts, "TSThetaSetEndpoint", flag, False))
    if not 0 < theta <= 1:
        raise ParadinError(f"the program's theta must be above 0 and at most 1, not {theta:g}")
    if theta == 1:
        return replace(options, scheme="bdf1")
    return replace(options, scheme="theta", theta=theta, theta_endpoint=endpoint)


def _real(given: PETSc.Options, name: str) -> float | None:
    return float(given.getReal(name)) if given.hasName(name) else None


def _bdf(ts: PETSc.TS, options: TSOptions, stem: str) -> TSOptions:
    order = _parameter(ts, "TSBDFSetOrder", _real(PETSc.Options(ts.getOptionsPrefix()), "ts_bdf_order"), 2)
    if order not in range(1, _HIGHEST_BDF + 1):
        raise ParadinError(
            f"{stem}{FAMILY}scheme keep takes bdf of orders 1 to {_HIGHEST_BDF}, not {order:g}: use "
            f"{stem}ts_type paradin_bdf, or {stem}{FAMILY}scheme bdf3"
        )
    # A periodic state has no start.
    return replace(options, scheme=f"bdf{order:.0f}", halves_first_step=order > 1 and not options.period)


def _of_radius(order: int, radius: float) -> Alpha:
    if not 0 <= radius <= 1:
        raise ParadinError(f"the spectral radius of alpha must be from 0 to 1, not {radius:g}")
    return Alpha.of_radius(order, radius)


def _alpha(ts: PETSc.TS, order: int) -> Alpha:
    stem = "TSAlpha2Set" if order == 2 else "TSAlphaSet"
    given = PETSc.Options(ts.getOptionsPrefix())
    names = ("alpha_m", "alpha_f", "gamma", "beta")[: order + 2]
    values = arguments_of(ts, f"{stem}Params", False)
    alpha = Alpha(*values) if values else Alpha.of_radius(order, 1)
    if (radius := _real(given, "ts_alpha_radius")) is not None:
        alpha = _of_radius(order, radius)
    alpha = Alpha(*(given.getReal(f"ts_alpha_{name}", getattr(alpha, name)) for name in names))
    if values := arguments_of(ts, f"{stem}Params", True):
        alpha = Alpha(*values)
    if values := arguments_of(ts, f"{stem}Radius", True):
        alpha = _of_radius(order, values[0])
    if not all(0 < getattr(alpha, name) < math.inf for name in names):
        raise ParadinError(f"every parameter of generalized alpha must be positive, unlike those of {alpha}")
    return alpha


def _second_order(ts: PETSc.TS, options: TSOptions, own: str, stem: str) -> TSOptions:
    is_given = options.scheme != "bdf1" or option_text(f"{stem[1:]}{FAMILY}scheme") is not None
    if is_given and options.scheme != KEEP:
        raise ParadinError(
            f"{stem}{FAMILY}scheme {options.scheme} cannot solve second-order equations: use keep"
        )
    if own not in ("", "alpha2"):
        raise ParadinError(
            f"second-order equations (TSSetI2Function, TS2SetSolution) need the scheme alpha2, and the "
            f"program's is {own}: add {stem}{FAMILY}keep_type alpha2"
        )
    if not capi.pointer("TS2GetSolution", ts, None):
        raise ParadinError("second-order equations need a velocity: call TS2SetSolution")
    return replace(options, scheme="alpha2", alpha=_alpha(ts, 2))


def with_programs_scheme(ts: PETSc.TS, options: TSOptions) -> TSOptions:
    """Gives the options with the scheme that `keep` stands for, if it is asked for or implied."""
    own, stem = options.keep_type or programs_own_type(ts), f"-{ts.getOptionsPrefix() or ''}"
    if is_second_order(ts):
        return _second_order(ts, options, own, stem)
    if options.scheme != KEEP:
        return options
    own = own or ("beuler" if callback("TSGetIFunction", ts) else "euler")  # PETSc's defaults
    if own in ("beuler", "cn", "theta"):
        return _theta(ts, options, own)
    if own == "bdf":
        return _bdf(ts, options, stem)
    if own == "alpha":
        return replace(options, scheme=own, alpha=_alpha(ts, 1))
    if own == "alpha2":
        raise ParadinError("the scheme alpha2 needs a velocity: call TS2SetSolution")
    cure = f"{stem}ts_type paradin_bdf has error control, with BDF of order 1 to 5"
    if own in _EXPLICIT:
        cure = f"for an implicit scheme that damps no wave, use {stem}{FAMILY}scheme theta"
    raise ParadinError(
        f"{stem}{FAMILY}scheme keep takes {', '.join(KEPT_TYPES)}, and the program's scheme is {own}: {cure}"
    )
