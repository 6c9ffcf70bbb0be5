"""Backward Euler stepping with LU on one rank, at the loosest tolerances that keep its error."""

from __future__ import annotations

import math
from dataclasses import dataclass
from time import thread_time
from typing import Any

import numpy as np

from paradin_petsc.app.planner.kernels import Kernels
from paradin_petsc.app.planner.trials import ERROR_MARGIN, Yardstick

TOLERANCES = (None, 1e-2, 1e-4, 1e-6, 1e-9)
LAGS = (1000, 100, 30, 10, 3)
SAMPLE_SECONDS, ROUNDS = 0.1, 5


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
    iterations_a_step: float


class StepCosts:
    """Timed on the user's own grid."""

    def __init__(self, kernels: Kernels) -> None:
        self._case, self._kernels = kernels.case, kernels
        self._samples = max(4, min(20, int(SAMPLE_SECONDS / kernels.level_seconds)))
        self.factor_bytes = 0.0
        # Noise here would go straight into the speedup.
        rounds = [
            [
                self._time(stepping)
                for stepping in (Stepping(None), Stepping(None, LAGS[0]), Stepping(1e-2, LAGS[0]))
            ]
            for _ in range(2 if kernels.large else ROUNDS)
        ]
        summary = np.min if kernels.large else np.median
        (first, fresh, _), (_, self._iteration, _), (_, searching, iterations) = summary(
            rounds, axis=0
        ).tolist()
        self._first, self._renewal = max(0.0, first - fresh), max(0.0, fresh - self._iteration)
        self._testing = max(0.0, searching - iterations * self._iteration)
        self._same_lu = kernels.large and kernels.default_lu
        if self._same_lu:
            kernels.limit("factor", self._renewal, self._first)

    def _time(self, stepping: Stepping) -> tuple[float, float, float]:
        """The seconds of the first step and of a later one, and the Newton iterations of a step."""
        (times, iterations), summary = self._kernels.pace.timed(lambda: self._step(stepping))
        return summary(times[:1]), summary(times[1:] or times), iterations

    def _step(self, stepping: Stepping) -> tuple[list[float], float]:
        times: list[float] = []
        with self._case.first_steps(self._samples).open(stepping.options()) as simulation:
            ts = simulation.ts
            while len(times) < min(self._samples, self._case.steps) and ts.getConvergedReason() >= 0:
                start = thread_time()
                ts.step()
                times.append(thread_time() - start)
            iterations = ts.getSNESIterations() / len(times)
            if iterations and not self.factor_bytes:
                self.factor_bytes = self._factor_bytes(ts.getSNES().getKSP().pc)
        return times, iterations

    def _factor_bytes(self, pc: Any) -> float:
        spec = self._case.spec
        return 8.0 * spec.unknowns**2 if spec.dense else 12.0 * pc.getFactorMatrix().getInfo()["nz_used"]

    def baseline(self, stepping: Stepping, iterations_a_step: float, pace: float = 1.0) -> Baseline:
        return Baseline(stepping, pace * self.seconds(stepping, iterations_a_step), iterations_a_step)

    def seconds(self, stepping: Stepping, iterations_a_step: float) -> float:
        steps = self._case.steps
        iterations = steps * iterations_a_step
        tests = 0.0 if stepping.rtol is None else steps * self._testing
        renewals = math.ceil(iterations / stepping.lag)
        renewal, fine = self._renewal, self._kernels.fine
        if self._same_lu:  # the stepper's LU is no slower than ours
            renewal = min(renewal, fine.usual("assembly") + fine.usual("factor"))
        return self._first + iterations * self._iteration + renewals * renewal + tests


def _try(stepping: Stepping, yardstick: Yardstick, costs: StepCosts) -> Baseline | None:
    with yardstick.case.open(stepping.options()) as simulation:
        result, deviation = yardstick.solve(simulation)
    if deviation > ERROR_MARGIN:
        return None
    return costs.baseline(stepping, result.newton_iterations / yardstick.case.steps)


def plain_baseline(yardstick: Yardstick, costs: StepCosts) -> Baseline:
    for rtol in TOLERANCES:
        if found := _try(Stepping(rtol), yardstick, costs):
            return found
    return costs.baseline(Stepping(TOLERANCES[-1]), 2)


def lagged_baseline(yardstick: Yardstick, costs: StepCosts, plain: Baseline) -> Baseline:
    """The quickest stepping that keeps its LU for a while."""
    best = plain
    for rtol in TOLERANCES[:3]:
        for lag in LAGS if rtol is None else LAGS[2:4]:
            stepping = Stepping(rtol, lag)
            if costs.seconds(stepping, 1 if rtol is None else 1.5) >= best.seconds:
                break
            if (found := _try(stepping, yardstick, costs)) and found.seconds < best.seconds:
                best = found
    return best


def confirmed(lagged: Baseline, yardstick: Yardstick, costs: StepCosts, plain: Baseline) -> Baseline:
    """`lagged` on a larger grid, with a shorter lag if it needs one there."""
    for lag in (lag for lag in LAGS if lag <= lagged.stepping.lag):
        if found := _try(Stepping(lagged.stepping.rtol, lag), yardstick, costs):
            return min(found, plain, key=lambda baseline: baseline.seconds)
    return plain
