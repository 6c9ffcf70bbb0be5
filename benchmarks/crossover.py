"""Where the product form overtakes the factored one: measured on 2 ranks, and projected to more.

Every figure is the product form's cost over the factored form's, for one set-up and some solves.
"""

from __future__ import annotations

import math
import statistics

from benchmarks.cases import Record
from benchmarks.jobs import median
from benchmarks.markdown import table
from paradin_petsc.blocks import costs

PROJECTED_GROUPS = (4, 8, 16, 32, 64)
APPLIES = 10  # solves with one set-up: a few iterations on each of a few right-hand sides


def _valid(forms: Record) -> bool:
    return all(run["converged"] for runs in forms.values() for run in runs)


def measured_ratio(forms: Record, applies: float) -> float:
    def cost(runs: list[Record]) -> float:
        return median(runs, "products") + median(runs, "factor") + applies * median(runs, "apply")

    return cost(forms["product"]) / cost(forms["factored"])


def kernel_costs(kernels: Record, length: int, groups: int) -> Record:
    """The critical path through a block of `length` levels, from kernel times alone."""
    owned, hops = math.ceil(length / groups), math.log2(groups)
    # For each factor: everyone gets it, multiplies a strip, and the owner gathers the strips.
    one_product = kernels["strip_product"][str(groups)] + 2 * (
        kernels["send_matrix"] + hops * kernels["latency"]
    )
    one_strip = kernels["times"] / groups + kernels["send_vector"] + hops * kernels["latency"]
    return {
        "factor": owned * kernels["factor"],
        "sweep": length * kernels["solve"] + (groups - 1) * kernels["send_vector"],
        "products": (length - 1) * one_product,
        "decoupled": owned * (kernels["solve"] + kernels["times"]) + (length - 1) * one_strip,
    }


def overheads(row: Record) -> Record | None:
    """What the longest measured block took beyond its kernels, for each level."""
    lengths = [int(length) for length, forms in row["runs"].items() if _valid(forms)]
    if not lengths:
        return None
    length = max(lengths)
    forms, ideal = row["runs"][str(length)], kernel_costs(row["kernels"], length, 2)
    return {
        "products": max(0.0, median(forms["product"], "products") - ideal["products"]) / length,
        "sweep": max(0.0, median(forms["factored"], "apply") - ideal["sweep"]) / length,
        "passes": max(1.0, median(forms["product"], "apply") / ideal["decoupled"]),
    }


def projected_ratio(row: Record, groups: int, applies: float, with_overheads: bool) -> float:
    """One level a rank."""
    cost = kernel_costs(row["kernels"], groups, groups)
    if with_overheads:
        if (extra := overheads(row)) is None:
            return math.nan
        cost["products"] += groups * extra["products"]
        cost["sweep"] += groups * extra["sweep"]
        cost["decoupled"] *= extra["passes"]
    product = cost["factor"] + cost["products"] + applies * cost["decoupled"]
    return float(product / (cost["factor"] + applies * cost["sweep"]))


def measured(record: Record) -> str:
    applies, rows = APPLIES, []
    for row in record["rows"]:
        for length, forms in row["runs"].items():
            cells = ["failed"] * 5
            if _valid(forms):
                cells = [
                    f"{1e3 * sum(median(forms[form], key) for key in keys):.2f}"
                    for form in ("factored", "product")
                    for keys in (("products", "factor"), ("apply",))
                ] + [f"{measured_ratio(forms, applies):.1f}"]
            rows.append((row["unknowns"], length, *cells, f"{row['model'][f'{length}/2']:.1f}"))
    times = (f"{form} {what} (ms)" for form in ("factored", "product") for what in ("set-up", "solve"))
    return table(
        ("unknowns", "levels", *times, f"product / factored, {applies} solves", "`auto` expects"), rows
    )


def projected(record: Record) -> str:
    applies, rows = APPLIES, []
    for row in record["rows"]:
        for name, overhead in (("kernels alone", False), ("with measured overheads", True)):
            ratios = (projected_ratio(row, groups, applies, overhead) for groups in PROJECTED_GROUPS)
            rows.append((row["unknowns"], name, *(f"{ratio:.2f}" for ratio in ratios)))
        expected = (f"{row['model'][f'{groups}/{groups}']:.2f}" for groups in PROJECTED_GROUPS)
        rows.append((row["unknowns"], "`auto` expects", *expected))
    header = ("unknowns", f"product / factored, {applies} solves", *(f"{g} ranks" for g in PROJECTED_GROUPS))
    return f"{table(header, rows)}\n\n{crossing(record)}"


def break_even(row: Record, groups: int) -> float:
    """The solves with one set-up after which the product form has cost less, from the kernels alone."""
    cost = kernel_costs(row["kernels"], groups, groups)
    saved = cost["sweep"] - cost["decoupled"]
    return float(cost["products"] / saved) if saved > 0 else math.inf


def crossing(record: Record) -> str:
    def shown(solves: float) -> str:
        return f"{solves:.0f}" if solves < math.inf else "never"

    rows = []
    for row in record["rows"]:
        size = row["unknowns"]
        rows.append((size, "kernels alone", *(shown(break_even(row, g)) for g in PROJECTED_GROUPS)))
        switches = (costs.solves_to_repay_products(size, g, g) for g in PROJECTED_GROUPS)
        rows.append((size, "`auto`, with overheads", *map(shown, switches)))
    return table(("unknowns", "solves until products win", *(f"{g} ranks" for g in PROJECTED_GROUPS)), rows)


def constants(record: Record) -> str:
    """What this machine says about the constants of paradin_petsc/blocks/costs.py."""
    small, large, used = record["rows"][0], record["rows"][-1], record["constants"]
    size, kernels = large["unknowns"], large["kernels"]
    solve_rate = 2 * size**2 / kernels["solve"]
    found = {
        "BLAS_SPEEDUP": (
            f"{size**3 / kernels['strip_product']['2'] / solve_rate:.3g} for products, "
            f"{2 / 3 * size**3 / kernels['factor'] / solve_rate:.3g} for LU"
        ),
        "SPARSE_FACTOR_SOLVES": ", ".join(
            f"{times['factor'] / times['solve']:.0f} at {n}x{n}" for n, times in record["sparse"].items()
        ),
    }
    if extra := overheads(small):
        call = extra["sweep"] + small["kernels"]["solve"] - 2 * small["unknowns"] ** 2 / solve_rate
        found["CALL_FLOPS"] = f"{call * solve_rate:.2g}"
    rows = [(f"`{name}`", f"{used[name]:g}" if name in used else "", value) for name, value in found.items()]
    if extras := [(extra, row["kernels"]) for row in record["rows"] if (extra := overheads(row))]:
        handling = statistics.median(extra["products"] / (k["solve"] + extra["sweep"]) for extra, k in extras)
        rows.append(("`FORMING_SOLVES`", f"{used['FORMING_SOLVES']:g}", f"{handling:.0f}"))
        passes = statistics.median(extra["passes"] for extra, _ in extras)
        rows.append(("a product solve over its kernels (refinement, calls)", "", f"{passes:.1f}"))
    return table(("constant", "in use", "measured"), rows)
