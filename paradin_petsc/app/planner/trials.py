"""Real solves of a run's first steps on one process, and whether they keep the discretization's error."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from time import process_time, thread_time
from typing import Any

import numpy as np
from petsc4py import PETSc

from paradin_petsc.app.planner.ivp import IVP, Options
from paradin_petsc.app.planner.rehearsal import UNTIMED, Stopwatch
from paradin_petsc.app.simulation.observers import Observer
from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator import WindowEnd

ERROR_MARGIN = 0.02
COMPARED_LEVELS = 16
ROUND_OFF = 1e-12
CONVERGED = {"snes_rtol": "1e-9", "snes_stol": "1e-11"}


class Snapshots(Observer):
    """Keeps the states of the `wanted` steps. It ends the solve after `seconds`, or else after the last."""

    def __init__(self, wanted: list[int], seconds: float | None, watch: Stopwatch) -> None:
        self._wanted = wanted
        self._deadline = None if seconds is None else process_time() + seconds
        self._watch = watch
        self.states: list[np.ndarray] = []

    def level(self, step: int, time: float, state: np.ndarray) -> None:
        if step in self._wanted:
            self._watch.begin(UNTIMED)
            self.states.append(np.array(state))
            self._watch.end()

    def window(self, end: WindowEnd) -> bool:
        if self._deadline is None:
            return end.step >= self._wanted[-1]
        return bool(self.states) and process_time() > self._deadline


@dataclass(frozen=True)
class Trial:
    steps: int
    seconds: float  # of CPU time in the solve
    states: np.ndarray


def run_trial(
    ivp: IVP, options: Options, wanted: list[int], seconds: float | None, watch: Stopwatch
) -> Trial:
    """Starts the whole run, so that the solver plans for all of it. Raises ParadinError if it fails."""
    watch.begin(UNTIMED)
    try:
        with ivp.open(options) as simulation:
            simulation.errors.level = lambda *level: None  # measuring the error is no part of the solve
            snapshots = Snapshots(wanted, seconds, watch)
            watch.end()
            start = thread_time()
            result = simulation.solve([snapshots])
            spent = thread_time() - start
    except PETSc.Error as error:
        raise ParadinError(f"PETSc fails: {' '.join(str(error).split()[-24:])}") from None
    if result.failure:
        raise ParadinError(result.failure)
    return Trial(result.steps, spent, np.array(snapshots.states))


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


class Reference:
    """A tightly converged solve of the first steps, against which looser ones are judged."""

    def __init__(self, ivp: IVP, steps: int, scheme: Options) -> None:
        """`scheme` has the options that change the discretization; without any, it is backward Euler."""
        self.steps = steps
        self.wanted = sorted({math.ceil(steps * (k + 1) / COMPARED_LEVELS) for k in range(COMPARED_LEVELS)})
        self._states = self._converged(ivp, scheme, 1)
        self._has_exact = bool(ivp.spec.exact)
        if self._has_exact:
            with ivp.open({}) as simulation:
                exact = simulation.problem.exact
                self._truth = np.array([np.array(exact(step * ivp.step_size)) for step in self.wanted])
        else:
            # With first order, halving the step takes away half of the error in time.
            change = self._converged(ivp, scheme, 2) - self._states
            self._truth = self._states + (1 if scheme else 2) * change

    def _converged(self, ivp: IVP, scheme: Options, refined: int) -> np.ndarray:
        finer = replace(ivp, steps=refined * ivp.steps)
        wanted = [refined * step for step in self.wanted]
        try:
            return run_trial(finer, {**scheme, **CONVERGED}, wanted, None, Stopwatch(UNTIMED)).states
        except ParadinError as error:
            raise ParadinError(f"time stepping fails on the {ivp.grid_name} grid: {error}") from None

    def deviation(self, trial: Trial) -> float:
        """Tells how far a trial's error is from the converged one, as a share of that."""
        converged, truth = (states[: len(trial.states)] for states in (self._states, self._truth))
        error = _rms(converged - truth)
        scale = max(error, ROUND_OFF * _rms(converged) / ERROR_MARGIN, float(np.finfo(float).tiny))
        if self._has_exact:
            return abs(_rms(trial.states - truth) - error) / scale
        return _rms(trial.states - converged) / scale
