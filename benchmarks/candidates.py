"""The settings among which each contender's best is sought. Likely winners come first."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import product

from benchmarks.cases import Case, Options

BEULER = {"ts_type": "beuler"}
ONE_NEWTON = {"snes_type": "ksponly"}
EXTRAPOLATE = {"ts_theta_initial_guess_extrapolate": 1}
CONVERGED = BEULER | {"snes_rtol": 1e-10, "ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-10}
LU = {"ksp_type": "preonly", "pc_type": "lu"}


def newton(rtol: float) -> Options:
    return {"snes_rtol": rtol, "snes_linesearch_type": "basic"}


def lagged(lag: int) -> Options:
    """A Jacobian and its factors serve `lag` Newton iterations, across steps; -2 is the whole run."""
    return {} if lag == 1 else {"snes_lag_jacobian": lag, "snes_lag_jacobian_persists": 1}


def krylov(ksp: str, pc: str, rtol: float) -> Options:
    return {"ksp_type": ksp, "pc_type": pc, "ksp_rtol": rtol}


def sweeps(pc: str, count: int) -> Options:
    if count == 1:
        return {"ksp_type": "preonly", "pc_type": pc}
    return {"ksp_type": "richardson", "pc_type": pc, "ksp_max_it": count, "ksp_norm_type": "none"}


def baseline(case: Case) -> list[Options]:
    """The case's level solver; only the tolerances vary."""
    stops = [ONE_NEWTON, *map(newton, (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-6))]
    tolerances = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
    solvers = [LU] if case.level_solver == "lu" else [krylov("gmres", "ilu", rtol) for rtol in tolerances]
    return [BEULER | stop | solver for stop, solver in product(stops, solvers)]


def _linear_solvers(ranks: int) -> list[Options]:
    ilu = "ilu" if ranks == 1 else "bjacobi"
    return [
        *(sweeps(pc, count) for count in (1, 2, 4) for pc in (ilu, "jacobi")),
        sweeps("sor", 1),
        *(krylov("gmres", pc, rtol) for rtol in (1e-2, 1e-5) for pc in (ilu, "jacobi")),
        LU,
    ]


def any_stepper() -> list[Options]:
    axes = product((ONE_NEWTON, newton(1e-3)), (EXTRAPOLATE, {}), (8, -2, 64, 1), _linear_solvers(1))
    return [BEULER | stop | guess | lagged(lag) | solver for stop, guess, lag, solver in axes]


def distinct(settings: Iterable[Options]) -> list[Options]:
    return list({repr(options): options for options in settings}.values())


def spatial_steppers(leaders: list[Options]) -> list[Options]:
    """Every parallel linear solver, under the Newton settings that won on one rank."""
    newtons = distinct(
        {k: v for k, v in leader.items() if not k.startswith(("ksp_", "pc_"))} for leader in leaders
    )
    return [settings | solver for solver in _linear_solvers(2) for settings in newtons]


def paradin(case: Case) -> Options:
    ilu = {"paradin_fine_ksp_type": "gmres", "paradin_fine_pc_type": "ilu"}
    return {"ts_type": "paradin"} | (ilu if case.level_solver == "ilu" else {})


def paradin_tolerances(case: Case) -> list[Options]:
    """From the loosest to the default."""
    ladder = []
    for rtol in (0.9, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        inner = {"paradin_fine_ksp_rtol": max(rtol / 100, 1e-5)} if case.level_solver == "ilu" else {}
        ladder.append({"snes_rtol": rtol} | inner)
    return [*ladder, {}]


def mgrit_cycles(steps: int) -> list[Options]:
    """Time grids, relaxation and cycle type."""
    two = [[factor] for factor in (240, 16, 8, 4, 2, 30, 60, 120)]
    more = [[8, 2], [4, 4], [2, 2], [4, 4, 2], [2, 2, 2, 2]]
    return [
        {"factors": factors, "cf_iter": relaxations, "cycle": cycle}
        for factors, relaxations in product(two + more, (0, 1))
        for cycle in ("V", "F")[: len(factors)]
        if steps % math.prod(factors) == 0 and steps > math.prod(factors)
    ]


MGRIT_TRIAL_STEP = newton(1e-3) | krylov("gmres", "ilu", 1e-5)
"""Quick and accurate, so that the cycles can be ranked before the step solver is chosen."""


def mgrit_lu_steps() -> list[Options]:
    return [stop | LU for stop in (ONE_NEWTON, newton(1e-2), newton(1e-4))]


def mgrit_any_steps() -> list[Options]:
    solvers = [sweeps("ilu", 1), sweeps("ilu", 2), sweeps("jacobi", 4), krylov("gmres", "ilu", 1e-5), LU]
    axes = product((ONE_NEWTON, newton(1e-2), newton(1e-4)), (1, 8, -2), solvers)
    return [stop | lagged(lag) | solver for stop, lag, solver in axes]
