"""The tables of the study's README. Each function takes its part's records, by the name of the run."""

from __future__ import annotations

import math
from collections.abc import Iterator

from benchmarks.cases import Case, Record, deviation, keeps_error
from benchmarks.markdown import table
from benchmarks.paper import published, study
from benchmarks.paper.projection import Counts

Records = dict[str, Record]
METHODS = {
    "beuler": "beuler",
    "factored": "Parareal, factored",
    "product": "Parareal, product",
    "coarsened": "Parareal, coarsened in space",
}


def _rate(errors: list[float]) -> str:
    return f"{math.log2(errors[-2] / errors[-1]):.2f}" if len(errors) > 1 else ""


def _error(run: Record, norm: str) -> float:
    return run["error"][norm] if run.get("converged") else math.nan


def errors(records: Records) -> str:
    parts = []
    for equation, norm in published.NORM.items():
        rows, ours, theirs = [], [], []
        for case, _, blocks in (row for row in study.ROWS if row[0].equation == equation):
            stepped, at_once = (
                _error(records.get(f"{case.title}: {m}", {}), norm) for m in ("beuler", "factored")
            )
            ours.append(at_once)
            theirs.append(published.ERRORS[equation][case.steps])
            cells = (f"{stepped:.3e}", f"{at_once:.3e}", _rate(ours), f"{theirs[-1]:.2e}", _rate(theirs))
            rows.append((case.title, blocks, *cells, f"{at_once / theirs[-1]:.2f}"))
        header = (
            f"{norm.upper()} error",
            "blocks",
            "beuler",
            "ParaDIn-Parareal",
            "rate",
            "paper",
            "its rate",
        )
        parts.append(table((*header, "ours / paper"), rows))
    return "\n\n".join(parts).replace("| nan ", "| - ")


def mismatches(records: Records) -> list[str]:
    """The runs that missed their reference row."""
    runs = ((f"{case.title}: {method}", norms) for case, norms, _ in study.ROWS for method in METHODS)
    return [name for name, norms in runs if name in records and not keeps_error(records[name], norms)]


def _match(run: Record | None, norms: dict[str, float]) -> str:
    if run is None:
        return "not run"
    if not run["converged"]:
        return "FAILED"
    gap = f"{deviation(run, norms):.3%}" + ("" if keeps_error(run, norms) else " MISSED")
    if run["method"]["ts"] == "beuler":
        return gap
    windows = "" if run["windows"] == 1 else f", {run['windows']} windows"
    return f"{gap} ({run['newton']}, {run['linear']}{windows})"


def references(records: Records) -> str:
    planned, rows = {run.name for run in study.errors()}, []
    for case, norms, _ in study.ROWS:
        names = (f"{case.title}: {method}" for method in METHODS)
        rows.append((case.title, *(_match(records.get(n), norms) if n in planned else "" for n in names)))
    return table(("case", *METHODS.values()), rows)


def _counted(records: Records) -> Iterator[tuple[published.SpeedupTable, Counts, Record, Record]]:
    for name, speedups in published.SPEEDUP_TABLES.items():
        for levels in speedups.speedups:
            case = Case(speedups.equation, levels, speedups.intervals)
            run, stepped = (records.get(f"{case.title}: {side}") for side in (name, "sequential"))
            if run and stepped:
                parareal = [len(history) - 1 for history in run["histories"]]
                blocks = levels // published.LEVELS_A_BLOCK
                found = Counts(case, blocks, speedups.spatial_coarsening, parareal, stepped.get("newton", 0))
                yield speedups, found, run, stepped


def _at_once(run: Record, stepped: Record) -> bool:
    return bool(run["converged"] and stepped["converged"] and run["windows"] == 1)


def counts(records: Records) -> str:
    rows = []
    for speedups, found, run, stepped in _counted(records):
        norm, levels = published.NORM[speedups.equation], found.case.steps
        cells = [f"{run.get('windows', 0)} windows" if run["converged"] else "failed", "", "", "", ""]
        if _at_once(run, stepped):
            cells = [
                run["newton"],
                ", ".join(map(str, found.parareal)),
                f"{stepped['newton'] / levels:.1f}",
                *(f"{_error(side, norm):.3e}" for side in (run, stepped)),
            ]
        rows.append((speedups.title, levels, found.blocks, *cells))
    header = ("Newton", "Parareal in each", "sequential Newton a step", "error", "sequential error")
    return table(("problem", "levels", "blocks", *header), rows)


def speedups(records: Records) -> str:
    rows = []
    for source, found, run, stepped in _counted(records):
        levels = found.case.steps
        formulas = (f"{published.formula(source, levels, power):.1f}" for power in (3, 5))
        ours = (
            f"{model():.1f}" if _at_once(run, stepped) else ""
            for model in (found.refactoring, found.keeping_factors)
        )
        rows.append((source.title, levels, source.speedups[levels], *formulas, *ours))
    header = (
        "paper, measured",
        "its formula, p = 3",
        "its formula, p = 5",
        "projected, refactoring",
        "projected, factors kept",
    )
    return table(("problem", "cores", *header), rows)


def plain_parareal(records: Records) -> str:
    rows = []
    for source, found, run, stepped in _counted(records):
        case = found.case
        if case.steps == study.LARGEST and source.spatial_coarsening == 1 and _at_once(run, stepped):
            newton = published.NEWTON_ITERATIONS[case.equation]
            stated = Counts(
                case, found.blocks, 1, [published.PARAREAL_ITERATIONS] * newton, newton * case.steps
            )
            projections = (f"{model.sequential_propagators():.1f}" for model in (stated, found))
            rows.append((case.title, published.PLAIN_PARAREAL_SPEEDUP[case.equation], *projections))
    return table(("case", "paper, measured", "projected, kP = 2", "projected, measured counts"), rows)


def limit(records: Records) -> str:
    cases = sorted(study.LIMIT_CASES, key=lambda case: case.equation, reverse=True)
    rows = [
        (case.title, f"{run['condition']:.0e}", f"{run['error']:.0e}")
        for case in cases
        if (run := records.get(case.title, {})).get("converged")
    ]
    return table(("case", "condition number of the product", "relative error of the last level"), rows)


def first_history(records: Records, name: str) -> list[float]:
    return next(iter(records.get(name, {}).get("histories", [])), [])


def iterations_to(history: list[float], reduction: float) -> str:
    reached = (k for k, norm in enumerate(history) if norm <= reduction * history[0])
    return str(next(reached, f"over {len(history) - 1}")) if history else "not run"


def jacobi(records: Records) -> str:
    rows = []
    for case in study.ITERATION_CASES:
        for blocks in study.ITERATION_BLOCKS:
            both = (
                first_history(records, f"{case.title}: {method} {blocks}")
                for method in ("jacobi", "parareal")
            )
            rows.append((case.title, blocks, *(iterations_to(h, r) for h in both for r in (1e-3, 1e-8))))
    header = (
        f"{method}, to {reduction}"
        for method in ("block Jacobi", "Parareal")
        for reduction in ("1e-3", "1e-8")
    )
    return table(("case", "blocks", *header), rows)


def coarsening(records: Records) -> str:
    shown, rows = (1, 2, 4, 8, 12, 15, 16), []
    for case, _ in study.COARSENING_CASES:
        for factor, name in ((1, "same"), (2, "halved")):
            if history := first_history(records, f"{case.title}: coarsening {factor}"):
                cells = (f"{history[k] / history[0]:.0e}" if k < len(history) else "" for k in shown)
                rows.append((case.title, name, *cells))
    return table(("case", "coarse grid", *(f"after {k}" for k in shown)), rows)


def nonlinear(records: Records) -> str:
    rows = []
    for case, _, blocks in study.ROWS:
        if distances := records.get(case.title, {}).get("distances"):
            outcome = (
                len(distances) - 1 if records[case.title]["converged"] else f"failed in {len(distances) - 1}"
            )
            rows.append((case.title, blocks, outcome, ", ".join(f"{d:.2g}" for d in distances)))
    return table(
        ("case", "blocks", "iterations", "distance from the sequential solution, over its error"), rows
    )
