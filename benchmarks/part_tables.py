"""The tables of the machine, of growth and of the product-form run."""

from __future__ import annotations

from benchmarks.cases import Case, Record, deviation, keeps_error
from benchmarks.jobs import median
from benchmarks.markdown import table

PRODUCT_SECONDS, PRODUCT_BYTES = 927, 16e9
NOISE = 1.05  # growth within this factor of the stepper's counts as the same


def machine(record: Record) -> str:
    software = ", ".join(f"{name} {version}" for name, version in record["software"].items())
    return (
        f"{record['processor']}, {record['cores']} cores, {record['memory_bytes'] / 1e9:.0f} GB. {software}."
    )


def _same_answer(sides: Record) -> bool:
    """Under default tolerances, paradin gives the converged error."""
    converged = sides["paradin"][0].get("error")
    return bool(converged) and all(keeps_error(run, converged) for run in sides["stepper"] + sides["paradin"])


def growth(record: Record) -> str:
    base, rows = record["base"], []
    for name in ("levels", "unknowns"):
        grown = record[name]
        change = f"{name}: {Case(**base['case']).grid} to {Case(**grown['case']).grid}"
        if not (_same_answer(base) and _same_answer(grown)):
            rows.append((change, "", "", "", "invalid"))
            continue
        for what, key, unit, scale in (("time", "seconds", "s", 1), ("peak memory", "peak_bytes", "MB", 1e6)):
            cells, factors = [], []
            for side in ("stepper", "paradin"):
                before, after = (median(sides[side], key) / scale for sides in (base, grown))
                factors.append(after / before)
                cells.append(f"{factors[-1]:.2f}x ({before:.3g} to {after:.3g} {unit})")
            rows.append((change, what, *cells, "met" if factors[1] <= NOISE * factors[0] else "not met"))
    return table(("ten times the", "", "beuler, 1 rank", "paradin, 2 ranks", "grows no faster"), rows)


def product(record: Record) -> str:
    run, case = record["run"], f"{Case(**record['case']).title}, {record['blocks']} blocks"
    if not keeps_error(run, record["converged"]):
        cause = run["failure"] or f"error off by {deviation(run, record['converged']):.2%}"
        return f"{case}: invalid ({cause})."
    if run["windows"] != 1:
        return f"{case}: invalid (the levels were solved in {run['windows']} windows, not at once)."
    rows = [
        ("time", f"{run['seconds']:.0f} s", f"{PRODUCT_SECONDS} s", run["seconds"] < PRODUCT_SECONDS),
        (
            "peak memory, both ranks",
            f"{run['peak_bytes'] / 1e9:.1f} GB",
            f"{PRODUCT_BYTES / 1e9:.0f} GB",
            run["peak_bytes"] <= PRODUCT_BYTES,
        ),
    ]
    counts = (
        f"{run['newton']} Newton and {run['linear']} linear iterations; L2 error {run['error']['l2']:.3e}."
    )
    cells = [(*row[:3], "met" if row[3] else "not met") for row in rows]
    return f"{table((case, 'measured', 'goal', 'verdict'), cells)}\n\n{counts}"
