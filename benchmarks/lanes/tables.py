"""The tables of the part `lanes`, by the name of their slot."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator

from benchmarks.cases import Record
from benchmarks.jobs import Store, median
from benchmarks.markdown import table


def _median(runs: list[Record], key: str = "seconds") -> float:
    return median(runs, key) if all(run["converged"] for run in runs) else math.nan


def _shown(ratio: float) -> str:
    return f"{ratio:.{3 if ratio < 0.2 else 2 if ratio < 10 else 1}f}x" if ratio > 0 else "invalid"


def _mean(ratios: list[float]) -> float:
    return math.exp(statistics.mean(map(math.log, ratios)))


def _race(runs: Record, ranks: str, rival: str = "stepping") -> tuple[str, str, str]:
    theirs, ours = _median(runs[rival]), _median(runs[ranks])
    again = _shown(theirs / _median(runs[ranks], "again")) if "again" in runs[ranks][0] else ""
    return _shown(theirs / ours), again, f"{theirs:.3g} and {ours:.3g}"


def _over(found: Record, rival: str, key: str = "seconds", ours: str = "2") -> list[float]:
    return [_median(runs[rival], key) / _median(runs[ours], key) for runs in found.values()]


def _goals(store: Store) -> Iterator[tuple[object, ...]]:
    for title, row in (store.load("lanes-matrices") or {}).items():
        how = "an LU a level" if row["shape"].get("varying", True) else "one LU"
        rival = f"stepping, {how} ({row['runs']['stepping'][0].get('package')})"
        yield from (
            (title, ranks, rival, f"{goal}x" if goal else "", *_race(row["runs"], ranks))
            for ranks, goal in row["goals"].items()
        )
    if runs := store.load("lanes-heat"):
        title = f"`configs/heat.yaml`, in {_median(runs['2'], 'rank_bytes') / 1e6:.0f} MB a rank"
        yield title, 2, "beuler with LU", "2.5x", *_race(runs, "2")
        yield "the same", 1, "beuler with LU", "", *_race(runs, "1")
        for rival in (name for name in runs if name.startswith("PyMGRIT")):
            yield "the same", 2, rival, "", *_race(runs, "2", rival)
    if found := store.load("lanes-programs"):
        for rival, text, goal in (("stepping", "LU", "8x"), ("lagged", "its best lagged LU", "1.5x")):
            mean = _shown(_mean(_over(found, rival)))
            yield (
                "`-ts_type paradin` on PETSc's programs, geometric mean",
                2,
                f"beuler with {text}",
                goal,
                mean,
                "",
                "",
            )


def programs(found: Record) -> str:
    ratios = {
        "beuler with LU": _over(found, "stepping"),
        "the same, inside TSSolve": _over(found, "stepping", "solve_seconds"),
        "beuler with its best lagged LU": _over(found, "lagged"),
        "the same, inside TSSolve ": _over(found, "lagged", "solve_seconds"),
        "ours on 1 group": _over(found, "1"),
    }
    lines = [(name.strip(), *map(_shown, row), f"**{_shown(_mean(row))}**") for name, row in ratios.items()]
    lines.append(("our seconds", *(f"{_median(runs['2']):.2f}" for runs in found.values()), ""))
    return table(("`-ts_type paradin` on 2 groups, over", *found, "geometric mean"), lines)


def tables(store: Store) -> dict[str, str]:
    made = {"lanes-programs": programs(found)} if (found := store.load("lanes-programs")) else {}
    if goals := list(_goals(store)):
        return {
            "lanes-goals": table(
                ("ours", "ranks", "against, on 1 rank", "goal", "speed-up", "second KSP", "seconds"), goals
            ),
            **made,
        }
    return made
