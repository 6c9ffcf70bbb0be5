"""The runs of the study. Each part yields named jobs; none of their results depends on the machine's load."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from benchmarks.cases import Case, Options, Record
from benchmarks.paper import published
from tests.reference_errors import REFERENCE

ROWS = [
    (Case(equation, steps, intervals), {"l1": l1, "l2": l2, "linf": linf}, blocks)
    for equation, steps, intervals, l1, l2, linf, blocks in REFERENCE
]
LARGEST = 480
ROOM_TO_COARSEN = 8  # intervals; half of that leaves a coarse grid that a cubic spline can use
LIMIT_CASES = [
    Case(*problem) for steps in (8, 16, 30, 60) for problem in (("heat", steps, 64), ("burgers", steps, 81))
]
ITERATION_CASES = [Case("heat", 240, 32), Case("burgers", 240, 41)]
ITERATION_BLOCKS = (4, 8, 16)
COARSENING_CASES = [
    (Case("heat", 480, 64), 16),
    (Case("burgers", 240, 41), 16),
    (Case("burgers", 480, 81), 16),
]


@dataclass(frozen=True)
class Run:
    name: str
    job: Record
    parallel: bool = True


def all_at_once(case: Case, blocks: int, **more: object) -> Options:
    return {
        "ts_type": "paradin",
        "ts_paradin_window": "all",
        "ts_paradin_guess": "coarse",
        "ts_paradin_guess_coarsening": published.GUESS_COARSENING[case.equation],
        "pc_type": "paradin_parareal",
        "pc_paradin_blocks": blocks,
        "pc_paradin_form": "factored",
        **more,
    }


def _solve(name: str, case: Case, options: Options, parallel: bool = True, **more: object) -> Run:
    return Run(f"{case.title}: {name}", case.job("solving.solve", options=options, **more), parallel)


def errors() -> Iterator[Run]:
    for case, _, blocks in ROWS:
        yield _solve("beuler", case, {"ts_type": "beuler"}, parallel=False)
        yield _solve("factored", case, all_at_once(case, blocks))
        if case.steps < LARGEST:
            yield _solve("product", case, all_at_once(case, blocks, pc_paradin_form="product"))
        if case.equation == "heat" and case.intervals >= ROOM_TO_COARSEN:
            yield _solve("coarsened", case, all_at_once(case, blocks, pc_paradin_spatial_coarsening=2))


def counts() -> Iterator[Run]:
    """The paper's iteration and stopping tests, on the grids of its speedup tables."""
    for name, table in published.SPEEDUP_TABLES.items():
        norm = published.NORM[table.equation]
        stopping = {
            "ts_paradin_update_tol": published.NEWTON_TOLERANCE[table.equation],
            "ts_paradin_update_norm": norm,
            "ts_paradin_safety_factor": published.SAFETY_FACTOR,
            "snes_linesearch_type": "basic",
        }
        for levels in table.speedups:
            case = Case(table.equation, levels, table.intervals)
            method = all_at_once(
                case,
                levels // published.LEVELS_A_BLOCK,
                ksp_type="parareal",
                ksp_monitor=None,
                pc_paradin_spatial_coarsening=table.spatial_coarsening,
            )
            yield _solve(name, case, method | stopping)
            if table.spatial_coarsening == 1:
                stepping = {"ts_type": "paradin", "ts_paradin_window": 1, "ts_paradin_guess": "constant"}
                stepping |= {"paradin_fine_pc_type": "ilu", "paradin_fine_ksp_rtol": 1e-10}
                yield _solve("sequential", case, stepping | stopping, parallel=False)


def _first_newton_step(name: str, case: Case, blocks: int, **more: object) -> Run:
    """The residuals of the stationary iteration, for as many iterations as there are blocks."""
    watched = {
        "ksp_type": "richardson",
        "ksp_norm_type": "unpreconditioned",
        "ksp_convergence_test": "skip",
        "ksp_max_it": blocks,
        "ksp_monitor": None,
        "snes_linesearch_type": "basic",
        "ts_paradin_update_tol": 1e300,
    }
    return _solve(name, case, all_at_once(case, blocks, **watched, **more), first_window=True)


def jacobi() -> Iterator[Run]:
    for case in ITERATION_CASES:
        for blocks in ITERATION_BLOCKS:
            yield _first_newton_step(f"jacobi {blocks}", case, blocks, pc_type="paradin_jacobi")
            yield _first_newton_step(f"parareal {blocks}", case, blocks)


def coarsening() -> Iterator[Run]:
    for case, blocks in COARSENING_CASES:
        for factor in (1, 2):
            yield _first_newton_step(
                f"coarsening {factor}", case, blocks, pc_paradin_spatial_coarsening=factor
            )


def limit() -> Iterator[Run]:
    for case in LIMIT_CASES:
        yield Run(case.title, case.job("paper.experiments.plain_paradin"), parallel=False)


def nonlinear() -> Iterator[Run]:
    for case, _, blocks in ROWS:
        if blocks > 1:
            yield Run(
                case.title, case.job("paper.experiments.nonlinear_parareal", blocks=blocks), parallel=False
            )


PARTS: dict[str, Callable[[], Iterator[Run]]] = {
    part.__name__: part for part in (errors, counts, jacobi, coarsening, limit, nonlinear)
}


def histories(output: str) -> list[list[float]]:
    """The norms that -ksp_monitor printed, one list for each linear solve."""
    found: list[list[float]] = []
    for iteration, norm in re.findall(r"^\s*(\d+) KSP Residual norm\s+(\S+)", output, re.MULTILINE):
        if iteration == "0":
            found.append([])
        found[-1].append(float(norm))
    return found
