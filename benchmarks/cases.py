"""The problems that are measured, and what counts as the same answer."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
ERROR_TOLERANCE = 0.002
PAPER_NORM = {"heat": "l2", "burgers": "l1"}

Options = dict[str, Any]
Record = dict[str, Any]


@dataclass(frozen=True)
class Case:
    equation: str
    steps: int
    intervals: int

    @property
    def grid(self) -> str:
        return f"{self.steps}x{self.intervals}x{self.intervals}"

    @property
    def title(self) -> str:
        name = "Burgers" if self.equation == "burgers" else self.equation
        return f"{name} {self.grid}"

    @property
    def unknowns(self) -> int:
        return (self.intervals - 1) ** (1 if self.equation == "fractional" else 2)

    def job(self, task: str, **arguments: Any) -> Record:
        return {"task": task, "case": asdict(self), **arguments}


HEAT = Case("heat", 480, 64)
HEAT_ERROR = {"l1": 1.598679378262929e-07, "l2": 3.605946362578378e-07, "linf": 5.69986766052466e-06}
"""Of a fully converged solve of the paper's largest heat case."""
LU = {"ksp_type": "preonly", "pc_type": "lu"}


def deviation(run: Mapping[str, Any], converged: Mapping[str, float]) -> float:
    """The largest relative gap between a run's error norms and the converged ones; infinite if it failed."""
    if not run.get("converged") or not run.get("error"):
        return math.inf
    gaps = [abs(run["error"][norm] / value - 1) for norm, value in converged.items()]
    return float(max(gaps)) if all(map(math.isfinite, gaps)) else math.inf


def keeps_error(run: Mapping[str, Any], converged: Mapping[str, float]) -> bool:
    return deviation(run, converged) <= ERROR_TOLERANCE
