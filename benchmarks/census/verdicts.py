"""The verdict on one run of ours."""

from __future__ import annotations

import math
import re
from enum import Enum

from benchmarks.census.baseline import Baseline
from benchmarks.census.gradients import SAME_SCHEME, Gradient
from paradin_petsc.app.trial.runs import Run, read_windows

# An answer is wrong, and not only less accurate, if it is this far off and 10 times worse than PETSc's bdf.
WRONG_ERROR = 1e-2
_CRASH = re.compile(r"Caught signal|exited on signal|Segmentation|Traceback \(most")
_REFUSAL = re.compile(
    r"paradin.*(no adjoint|TSSetCostIntegrand|second.order|stages|reads the TS)", re.IGNORECASE
)


class Verdict(Enum):
    GOOD = "as accurate, in windows"
    LESS_ACCURATE = "less accurate"
    SINGLE_STEPS = "mostly single steps"
    REFUSED = "refused by name"
    NO_REFERENCE = "runs, but has no reference"
    FAILED = "failed"
    TOO_SLOW = "too slow"
    WRONG = "WRONG"
    CRASHED = "CRASHED"


def single_steps(run: Run) -> int | None:
    windows = read_windows(run.output)
    return windows.single_steps if windows else None


def last_words(run: Run) -> str:
    lines = re.findall(r"paradin[: ].*", run.output) or re.findall(r"PETSC ERROR: ([^-].*)", run.output)[:2]
    return next((line for line in lines if _REFUSAL.search(line)), lines[-1] if lines else "")


def judge(baseline: Baseline, run: Run, gradient: Gradient | None = None) -> Verdict:
    if run.status is None:
        return Verdict.TOO_SLOW
    if _CRASH.search(run.output):
        return Verdict.CRASHED
    if run.status and _REFUSAL.search(run.output):
        return Verdict.REFUSED
    if run.status or run.reason <= 0:
        return Verdict.FAILED
    if not run.solved or not math.isclose(run.time, baseline.shipped.time):
        return Verdict.WRONG
    if gradient and not (
        gradient.gap <= SAME_SCHEME and gradient.ours <= max(WRONG_ERROR, 10 * gradient.allowed)
    ):
        return Verdict.WRONG
    if baseline.reference is None or (gradient and math.isinf(gradient.uncertainty)):
        return Verdict.NO_REFERENCE
    error = baseline.reference.error(run)
    if error > baseline.allowed_error:
        usual = baseline.bdf_error if math.isfinite(baseline.bdf_error) else baseline.shipped_error
        return Verdict.WRONG if error > max(WRONG_ERROR, 10 * usual) else Verdict.LESS_ACCURATE
    if gradient and gradient.ours > gradient.allowed:
        return Verdict.LESS_ACCURATE
    single = single_steps(run)
    return Verdict.GOOD if single is not None and 2 * single < run.steps else Verdict.SINGLE_STEPS
