"""A reference answer that owes nothing to our solvers: the program's own scheme, refined twice."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .runs import Run, difference

SAME_ANSWER = 1e-5  # answers that are further apart need the referee
SETTLING = 0.7  # the second refinement must change the answer by at most this share of the first
TIGHTER = 10


def has_fixed_steps(run: Run) -> bool:
    return run.facts["adaptor"] == "none"


def tighter(own: Run, times: int) -> list[str]:
    """Gives the options that tighten the program's tolerances that many times."""
    dash, factor = f"-{own.facts['prefix']}ts_", TIGHTER**times
    return [w for name in ("rtol", "atol") for w in (dash + name, f"{float(own.facts[name]) / factor:.3g}")]


def limit_of(states: list[np.ndarray], halved_steps: bool) -> np.ndarray | None:
    """Gives what three ever finer answers tend to, or None if they do not settle.

    With halved steps, Richardson's extrapolation takes out the observed order and the next.
    """
    first, second = difference(states[0], states[1]), difference(states[1], states[2])
    if max(first, second) <= SAME_ANSWER / TIGHTER:
        return states[2]
    if not second <= SETTLING * first < math.inf:
        return None
    order = round(math.log2(first / second)) if halved_steps and second else 0
    for power in (order, order + 1) if order else ():
        states = [fine + (fine - coarse) / (2**power - 1) for coarse, fine in pairwise(states)]
    return states[-1]


def reference(own: Run, run_with: Callable[[list[str]], Run]) -> np.ndarray | None:
    """`run_with` runs the program with more options. None says that refining has settled nothing."""
    fixed, runs = has_fixed_steps(own), [own]
    for times in (1, 2):
        halved = [f"-{own.facts['prefix']}ts_dt", f"{float(own.facts['first_step']) / 2**times:.15g}"]
        run = run_with(halved if fixed else tighter(own, times))
        # A program may set its steps or its tolerances in code, and ignore these options.
        if not (run.answered and math.isclose(run.time, own.time) and run.steps > runs[-1].steps):
            return None
        runs.append(run)
    return limit_of([np.asarray(run.state) for run in runs], fixed)
