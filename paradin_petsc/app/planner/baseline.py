"""Backward Euler stepping with LU on one rank, at the loosest tolerances that keep its error."""

from __future__ import annotations

import math
from dataclasses import dataclass
from time import thread_time

import numpy as np

from paradin_petsc.app.planner.kernels import Kernels
from paradin_petsc.app.planner.timing import repeated
from paradin_petsc.app.planner.trials import ERROR_MARGIN, Reference

TOLERANCES = (None, 1e-2, 1e-4, 1e-6, 1e-9)
LAGS = (1000, 100, 30, 10, 3)
SAMPLE_SECONDS, REPEAT_SECONDS = 0.1, 1.5


@dataclass(frozen=True)
class Stepping:
    """`rtol` None is one Newton iteration a step. The Jacobian is renewed every `lag` iterations."""

    rtol: float | None
    lag: int = 1

    def options(self) -> dict[str, str | None]:
        options: dict[str, str | None] = {"ts_type": "beuler"}
        options |= {"snes_type": "ksponly"} if self.rtol is None else {"snes_rtol": str(self.rtol)}
        if self.lag > 1:
            options |= {"snes_lag_jacobian": str(self.lag), "snes_lag_jacobian_persists": "true"}
        return options


@dataclass(frozen=True)
class Baseline:
    stepping: Stepping
    seconds: float


class StepCosts:
    """What the parts of PETSc's backward Euler step cost, timed on the user's own grid."""

    def __init__(self, kernels: Kernels) -> None:
        self._ivp, self._kernels = kernels.ivp, kernels
        self._samples = max(4, min(20, int(SAMPLE_SECONDS / kernels.level_seconds)))
        self.factor_bytes = 0.0
        ways = Stepping(None), Stepping(None, LAGS[0]), Stepping(1e-2, LAGS[0])
        # Noise here would go straight into the speedup, so the lower of two middle rounds counts.
        rounds = np.sort(repeated(lambda: list(map(self._time, ways)), REPEAT_SECONDS), axis=0).tolist()
        (first, fresh, _), (_, self._iteration, _), (_, searching, iterations) = rounds[
            (len(rounds) - 1) // 2
        ]
        self._first, self._renewal = max(0.0, first - fresh), max(0.0, fresh - self._iteration)
        self._testing = max(0.0, searching - iterations * self._iteration)

    def _time(self, stepping: Stepping) -> tuple[float, float, float]:
        """The seconds of the first step and of a later one, and the Newton iterations of a step."""
        (times, iterations), summary = self._kernels.clock.timed(lambda: self._step(stepping))
        return summary(times[:1]), summary(times[1:] or times), iterations

    def _step(self, stepping: Stepping) -> tuple[list[float], float]:
        times: list[float] = []
        with self._ivp.first_steps(self._samples).open(stepping.options()) as simulation:
            ts = simulation.ts
            while len(times) < min(self._samples, self._ivp.steps) and ts.getConvergedReason() >= 0:
                start = thread_time()
                ts.step()
                times.append(thread_time() - start)
            iterations = ts.getSNESIterations() / len(times)
            if iterations and not self.factor_bytes:
                spec, pc = self._ivp.spec, ts.getSNES().getKSP().pc
                dense_bytes = 8.0 * spec.unknowns**2 * spec.dense
                self.factor_bytes = dense_bytes or 12.0 * pc.getFactorMatrix().getInfo()["nz_used"]
        return times, iterations

    def seconds(self, stepping: Stepping, iterations_a_step: float) -> float:
        iterations = self._ivp.steps * iterations_a_step
        tests = 0.0 if stepping.rtol is None else self._ivp.steps * self._testing
        renewals = math.ceil(iterations / stepping.lag)
        return self._first + iterations * self._iteration + renewals * self._renewal + tests


def _try(stepping: Stepping, reference: Reference, costs: StepCosts) -> Baseline | None:
    with reference.ivp.open(stepping.options()) as simulation:
        result, deviation = reference.solve(simulation)
    if deviation > ERROR_MARGIN:
        return None
    return Baseline(stepping, costs.seconds(stepping, result.newton_iterations / reference.ivp.steps))


def plain_baseline(reference: Reference, costs: StepCosts) -> Baseline:
    for rtol in TOLERANCES:
        if found := _try(Stepping(rtol), reference, costs):
            return found
    return Baseline(Stepping(rtol), costs.seconds(Stepping(rtol), 2))


def lagged_baseline(reference: Reference, costs: StepCosts, plain: Baseline) -> Baseline:
    """The quickest stepping that keeps its LU for a while."""
    best = plain
    for rtol in TOLERANCES[:3]:
        for lag in LAGS if rtol is None else LAGS[2:4]:
            stepping = Stepping(rtol, lag)
            if costs.seconds(stepping, 1 if rtol is None else 1.5) >= best.seconds:
                break
            if (found := _try(stepping, reference, costs)) and found.seconds < best.seconds:
                best = found
    return best


def confirmed(lagged: Baseline, reference: Reference, costs: StepCosts, plain: Baseline) -> Baseline:
    """`lagged` on a larger grid, with a shorter lag if it needs one there."""
    for lag in (lag for lag in LAGS if lag <= lagged.stepping.lag):
        if found := _try(Stepping(lagged.stepping.rtol, lag), reference, costs):
            return min(found, plain, key=lambda baseline: baseline.seconds)
    return plain
