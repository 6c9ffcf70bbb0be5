"""Real solves on one process: their iteration counts, and whether they reach the discretization's error."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from paradin_petsc.app.planner.events import listening
from paradin_petsc.app.planner.ivp import IVP, Options
from paradin_petsc.app.planner.path import Counts, Work
from paradin_petsc.app.planner.solver_config import SolverConfig
from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.names import CIRCULANT, PARAREAL

ERROR_MARGIN = 0.02
COMPARED_LEVELS = 16
ROUND_OFF = 1e-12
CONVERGED = {"snes_rtol": "1e-9", "snes_stol": "1e-11"}
_LAGGED = {"snes_lag_jacobian": "30", "snes_lag_jacobian_persists": "true", "snes_max_it": "12"}


class Abandoned(ParadinError):
    """A trial cannot win any more, or time is up."""


class _Snapshots:
    def __init__(self, steps: int, refined: int = 1) -> None:
        self._wanted = {refined * round(steps * (k + 1) / COMPARED_LEVELS) for k in range(COMPARED_LEVELS)}
        self.states: list[np.ndarray] = []

    def level(self, step: int, time: float, state: np.ndarray) -> None:
        if step in self._wanted:
            self.states.append(np.array(state))

    def window(self, end: object) -> bool:
        return False


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


class Reference:
    """A tightly converged solve, against which looser ones are judged."""

    def __init__(self, ivp: IVP, scheme: Options) -> None:
        """`scheme` has the options that change the discretization; without any, it is backward Euler."""
        self.ivp, self._scheme = ivp, scheme
        self.distance = 0.0
        """Of the last solve from the converged one, as a share of the error. It cannot cancel by luck."""
        result, self._states = self._converged(ivp, 1)
        self._floor = ROUND_OFF * _rms(self._states)
        if result.error:
            self.error = float(result.error["l2"])
        else:
            # With first order, halving the step takes away half of the error in time.
            _, finer = self._converged(replace(ivp, steps=2 * ivp.steps), 2)
            self.error = (1 if scheme else 2) * _rms(finer - self._states)

    def _converged(self, ivp: IVP, refined: int) -> tuple[Any, np.ndarray]:
        stepper = {"ts_type": "beuler", **CONVERGED}
        ways = [{**self._scheme, **CONVERGED}] if self._scheme else [stepper | _LAGGED, stepper]
        for options in ways:
            snapshots = _Snapshots(self.ivp.steps, refined)
            with ivp.open(options) as simulation:
                result = simulation.solve([snapshots])
            if result.converged:
                return result, np.array(snapshots.states)
        raise ParadinError(f"time stepping fails on the {ivp.grid_name} grid: {result.failure}")

    def solve(self, simulation: Any) -> tuple[Any, float]:
        """The result, and how far its error is from the converged one, as a share of that."""
        snapshots = _Snapshots(self.ivp.steps)
        result = simulation.solve([snapshots])
        if not result.converged:
            return result, np.inf
        scale = max(self.error, self._floor / ERROR_MARGIN, float(np.finfo(float).tiny))
        self.distance = _rms(np.array(snapshots.states) - self._states) / scale
        return result, abs(result.error["l2"] - self.error) / scale if result.error else self.distance


@dataclass(frozen=True)
class Trial:
    counts: Counts
    deviation: float
    """Of the error; infinite if the solve failed or was abandoned."""
    failure: str = ""


class _Tally:
    def __init__(self, setting: SolverConfig, should_abandon: Callable[[Counts], bool]) -> None:
        self.counts: Counts = defaultdict(Work)
        self.abandoned = False
        self.single_steps, self._should_abandon = 0, should_abandon
        self._work, self._last, self._first_wave = Work(), "", True
        self._has_modes = setting.pc == CIRCULANT
        self._passes = 2 if setting.pc == PARAREAL and setting.relaxation == "fcf" else 1

    def __call__(self, event: str, begins: bool, levels: int) -> None:
        if not begins:
            return
        if event == "Guess":
            self._work = self.counts[levels]
            self._work.windows += 1
            self._first_wave = True
        elif event == "SingleStep":
            self.single_steps += 1
        elif event == "Residual":
            self._work.residuals += 1
            self._work.iterations += self._last == "FineSolve"
        elif event == "Assembly":
            self._work.renewals += self._last == "Residual"
        elif event == "Factor":
            self._work.mode_renewals += self._has_modes
        elif event == "FineSolve" and levels:
            self._work.waves += 1
            self._work.wave_fronts += levels * self._first_wave
            self._first_wave = False
        elif event == "FineSolve":
            self._work.sweeps += 1 / self._passes
        self._last = event
        if event in ("Assembly", "FineSolve") and self._should_abandon(self.counts):
            self.abandoned = True
            raise Abandoned("the trial was abandoned")


def run_trial(
    reference: Reference, setting: SolverConfig, options: Options, should_abandon: Callable[[Counts], bool]
) -> Trial:
    """The counts do not depend on which rank owns a level, so one process finds them for any number."""
    with reference.ivp.open({**options, **setting.options()}) as simulation:
        tally = _Tally(setting, should_abandon)
        try:
            with listening(tally):
                result, deviation = reference.solve(simulation)
        except (ParadinError, PETSc.Error) as error:
            return Trial(dict(tally.counts), np.inf, "" if tally.abandoned else str(error.__cause__ or error))
        if steps := tally.single_steps:
            left = max(steps, result.newton_iterations - sum(w.iterations for w in tally.counts.values()))
            extra = Work(steps, steps + left, left, left, left)
            tally.counts[1] = Work(**{k: v + getattr(extra, k) for k, v in vars(tally.counts[1]).items()})
    return Trial(dict(tally.counts), deviation, result.failure)
