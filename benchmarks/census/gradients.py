"""Compares the first gradient of a program that has adjoints or forward sensitivities."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from benchmarks.census.baseline import AS_ACCURATE, NOISE, Baseline, adaptive
from benchmarks.census.runs import Runner
from paradin_petsc.app.trial.runs import difference

SAME_SCHEME = 1e-7
_ASKS = re.compile(r"\b(TSAdjointSolve|TSForwardSetSensitivities)\(")
TIGHT = "-snes_rtol 1e-12 -snes_stol 1e-13 -ksp_rtol 1e-12"
CN = "-ts_paradin_scheme theta -ts_paradin_theta_endpoint"


class Gradient(NamedTuple):
    """Holds relative errors, in the maximum norm."""

    gap: float  # between PETSc's Crank-Nicolson and ours
    shipped: float
    ours: float
    uncertainty: float

    @property
    def allowed(self) -> float:
        return AS_ACCURATE * max(self.shipped, self.uncertainty, NOISE)

    def __str__(self) -> str:
        return f"gradient: shipped {self.shipped:.1e}, ours {self.ours:.1e}, on the same steps {self.gap:.1e}"


def compare(runner: Runner, baseline: Baseline, plugin: list[str]) -> Gradient | None:
    """It follows our run of the program. The reference is PETSc's Crank-Nicolson, refined."""
    test, found = baseline.test, runner.gradient()
    if not _ASKS.search(runner.program.source.read_text(errors="replace")):
        return None
    given = [*test.arguments, *baseline.ending]
    if (shipped := runner.gradient_alone(test, given)) is None:
        return None
    fixed = [*given, "-ts_adapt_type", "none", *TIGHT.split()]
    runner.in_parallel(test, [*fixed, *plugin, "-ts_type", "paradin", *CN.split(), "-probe_stop", "gradient"])
    gap = difference(runner.gradient(), runner.gradient_alone(test, [*fixed, "-ts_type", "cn"]))
    step = baseline.shipped.time / baseline.shipped.steps
    by_step = [[*fixed, "-ts_dt", repr(step / parts)] for parts in (4, 16)]
    by_tolerance = [[*given, *TIGHT.split(), "-ts_max_reject", "-1", *adaptive(tol)] for tol in (1e-6, 1e-8)]
    for ladder in (by_step, by_tolerance):  # a program may set its steps in code
        coarse, fine = (runner.gradient_alone(test, [*rung, "-ts_type", "cn"]) for rung in ladder)
        if 0 < (uncertainty := difference(coarse, fine)) < math.inf:
            return Gradient(gap, difference(shipped, fine), difference(found, fine), uncertainty)
    return Gradient(gap, math.inf, math.inf, math.inf)
