"""Has the contenders of a race take turns, as a machine's speed drifts."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from benchmarks.cases import Record


def interleaved(field: Mapping[str, Callable[[], Record]], repeats: int) -> Record:
    runs: Record = {name: [] for name in field}
    for repeat in range(repeats):
        for name in list(field)[:: -1 if repeat % 2 else 1]:
            if all(run["converged"] for run in runs[name]):
                runs[name].append(field[name]())
    return runs
