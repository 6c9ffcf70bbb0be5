"""What PETSc alone makes of a program: the shipped run, a tight reference, and its own bdf."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.census.programs import EXPLICIT, Test, unmet, without
from benchmarks.census.runs import Runner
from paradin_petsc.app.trial.comparison import SECOND_ORDER
from paradin_petsc.app.trial.runs import Run, difference

AS_ACCURATE = 3  # times the shipped error
NOISE = 1e-8  # Newton's default tolerance: smaller errors say nothing of the scheme
TRIED_TESTS = 4
USEFUL = 1e-2  # a reference that still changes by more has not settled
BY_TIME_OR_STEPS = (1, 2)  # TSConvergedReason
_WATCHING = ("-ts_monitor", "-snes_monitor", "-ksp_monitor", "-ts_adapt_monitor", "-ts_view", "-snes_view")
_TIGHT = (
    "-ts_max_reject -1 -ts_max_snes_failures -1 -snes_error_if_not_converged 0 "
    "-ksp_error_if_not_converged 0 -snes_rtol 1e-8 -ksp_rtol 1e-8 -ts_adapt_dt_min 1e-20"
).split()


class LeftOut(Exception):
    """Why the census cannot use a program."""


@dataclass(frozen=True)
class Reference:
    state: np.ndarray
    uncertainty: float

    def error(self, run: Run) -> float:
        return difference(run.state, self.state) if run.solved else math.inf


@dataclass(frozen=True)
class Baseline:
    test: Test
    shipped: Run
    ending: tuple[str, ...]  # options that end a run where the shipped one ended
    reference: Reference | None
    tolerance: float | None = None  # what PETSc's bdf needs beyond the program's own options
    bdf_error: float = math.inf

    @property
    def shipped_error(self) -> float:
        return self.reference.error(self.shipped) if self.reference else math.nan

    @property
    def allowed_error(self) -> float:
        assert self.reference
        return AS_ACCURATE * max(self.shipped_error, self.reference.uncertainty, NOISE)


def adaptive(tolerance: float | None, scale: float = 1.0) -> list[str]:
    if tolerance is None:
        return []
    return ["-ts_adapt_type", "basic", "-ts_rtol", f"{tolerance:g}", "-ts_atol", f"{tolerance * scale:.1g}"]


def _shipped(runner: Runner, defined: set[str]) -> tuple[Test, Run]:
    """The first test that this PETSc can run, and that steps implicitly."""
    tests = [test for test in runner.program.tests if not unmet(test, defined)]
    if not tests:
        lacking = min((unmet(test, defined) for test in runner.program.tests), key=len, default=["a viewer"])
        raise LeftOut(f"needs {' '.join(lacking)}")
    tests = [test for test in tests if test.ts_type not in EXPLICIT]
    if tests and (runner.program.source.suffix == ".cxx" or not runner.build()):
        raise LeftOut("does not compile")
    reasons = []
    for test in tests[:TRIED_TESTS] + [test for test in tests[TRIED_TESTS:] if test.ts_type][:TRIED_TESTS]:
        run = runner.alone(test, test.arguments)
        if run.ts_type == "pseudo":
            reasons.append("seeks a steady state")
        elif run.ts_type not in EXPLICIT:
            if run.solved and run.steps:
                return test, run
            ended = (
                "takes no step in a TSSolve" if run.status == 0 and run.reason >= 0 else "fails as shipped"
            )
            reasons.append("is too slow as shipped" if run.status is None else ended)
    raise LeftOut(reasons[0] if reasons else "explicit only")


def _refinements(shipped: Run, quiet: list[str]) -> Iterator[list[list[str]]]:
    """Ever tighter runs: by tolerance, and by step size where the error estimate fails, as on some DAEs.

    Where bdf cannot run the program, even by plain Newton with differences, its own scheme is refined.
    """
    assert shipped.state is not None
    scale = 0.01 * (np.abs(shipped.state).max() or 1)
    by_tolerance = [adaptive(10.0**-digits, scale) for digits in (6, 8, 10, 12)]
    steps = (shipped.time / shipped.steps / 4**times for times in (1, 2, 3, 4))
    by_step = [["-ts_adapt_type", "none", "-ts_dt", repr(step)] for step in steps]
    if shipped.ts_type != SECOND_ORDER:
        for order, ladder in (("4", by_tolerance), ("2", by_step)):
            yield [[*quiet, "-ts_type", "bdf", *_TIGHT, "-ts_bdf_order", order, *rung] for rung in ladder]
        plain = [*without(quiet, ("-npc_",)), "-snes_type", "newtonls", "-snes_fd_color", "-ts_type", "bdf"]
        yield [[*plain, *_TIGHT, "-ts_bdf_order", "4", *rung] for rung in by_tolerance]
    for ladder in (by_tolerance, by_step):
        yield [[*quiet, *_TIGHT, *rung] for rung in ladder]


def _reference(runner: Runner, test: Test, shipped: Run, quiet: list[str]) -> Reference | None:
    """Tighten until the last change is small beside the shipped error. That change is the uncertainty."""
    best = None
    for ladder in _refinements(shipped, quiet):
        before = None
        for options in ladder:
            run = runner.alone(test, options)
            if run.state is None or not run.solved or not math.isclose(run.time, shipped.time):
                break
            # A scheme that ignores the tolerance would only be compared with itself.
            if before is not None and (run.steps != before.steps or run.ts_type != shipped.ts_type):
                found = Reference(run.state, Reference(run.state, 0).error(before))
                if found.uncertainty <= np.clip(found.error(shipped) / AS_ACCURATE, NOISE, USEFUL):
                    return found
                best = found if best is None or found.uncertainty < best.uncertainty else best
            before = run
    return best if best and best.uncertainty <= max(best.error(shipped), 100 * NOISE) else None


def measure(runner: Runner, defined: set[str]) -> Baseline:
    test, shipped = _shipped(runner, defined)
    if (
        shipped.reason not in BY_TIME_OR_STEPS
    ):  # the program stopped it, as it may another run a little sooner
        shipped = runner.alone(test, [*test.arguments, "-probe_end", repr(shipped.time / 2)])
    ending = ("-probe_end", repr(shipped.time))
    quiet = [*without(test.arguments, _WATCHING), *ending]

    def bdf(tolerance: float | None) -> Run:
        return runner.alone(
            test, [*quiet, "-ts_type", "bdf", "-ts_max_snes_failures", "-1", *adaptive(tolerance)]
        )

    plain = bdf(None)
    named = plain if shipped.ts_type != "bdf" else runner.alone(test, [*quiet, "-ts_type", "beuler"])
    if named.ts_type == shipped.ts_type:
        raise LeftOut("never reads -ts_type")
    reference = _reference(runner, test, shipped, quiet)
    if reference is None or shipped.ts_type == SECOND_ORDER:
        return Baseline(test, shipped, ending, reference)
    baseline = Baseline(test, shipped, ending, reference, None, reference.error(plain))
    for digits in range(4, 13):
        if baseline.bdf_error <= baseline.allowed_error:
            break
        run = bdf(10.0**-digits)
        if run.status is None:
            break
        if reference.error(run) < baseline.bdf_error:
            baseline = Baseline(test, shipped, ending, reference, 10.0**-digits, reference.error(run))
    return baseline
