"""The tables of the machine and of the product-form run."""

from __future__ import annotations

from benchmarks.cases import Case, Record, deviation, keeps_error


def machine(record: Record) -> str:
    software = ", ".join(f"{name} {version}" for name, version in record["software"].items())
    return (
        f"{record['processor']}, {record['cores']} cores, {record['memory_bytes'] / 1e9:.0f} GB. {software}."
    )


def product(record: Record) -> str:
    run, case = record["run"], f"{Case(**record['case']).title}, {record['blocks']} blocks"
    if not keeps_error(run, record["converged"]):
        cause = run["failure"] or f"error off by {deviation(run, record['converged']):.2%}"
        return f"{case}: invalid ({cause})."
    if run["windows"] != 1:
        return f"{case}: invalid (the levels were solved in {run['windows']} windows, not at once)."
    return (
        f"{case}: {run['seconds']:.0f} s and {run['peak_bytes'] / 1e9:.1f} GB on both ranks; "
        f"{run['newton']} Newton and {run['linear']} linear iterations; "
        f"L2 error {run['error']['l2']:.3e}."
    )
