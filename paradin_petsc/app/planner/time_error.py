"""The error in time of the planned steps, and what paradin_bdf needs on one rank for the same error."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from time import process_time

import numpy as np
from petsc4py import PETSc

from paradin_petsc.app.planner.ivp import IVP, Options
from paradin_petsc.app.planner.trials import COMPARED_LEVELS, CONVERGED, ROUND_OFF
from paradin_petsc.app.simulation.observers import Observer
from paradin_petsc.app.simulation.settings import LEVEL_SOLVER
from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.names import TS_BDF

FEWEST_UNKNOWNS, GRID_GROWTH = 256, 4
COST_GROWTH = 2.0  # at the least, from one grid to the next
REFERENCE_TOLERANCES = (1e-5, 1e-7, 1e-9, 1e-11)
SETTLED = 0.2  # the most that two references may differ, as a share of the error that they measure
NEGLIGIBLE = 10 * ROUND_OFF
USUAL_TOLERANCE, LOOSER = 1e-4, (3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
TIGHTER = [digit / 10**power for power in range(5, 12) for digit in (3, 1)]
PATIENCE = 3.0  # a looser run that takes this many times as long is crawling
TIMING_SHARE = 0.25


@dataclass(frozen=True)
class Estimate:
    """Errors are RMS, at the worst time and in the worst field, over that field's largest RMS."""

    ivp: IVP
    error: float


@dataclass(frozen=True)
class Adaptive:
    """paradin_bdf at the loosest tolerance that is as accurate as the planned steps."""

    options: Options
    error: float
    steps: int


@dataclass(frozen=True)
class TimeError:
    estimates: list[Estimate]
    """On ever finer grids."""
    adaptive: Adaptive | None
    seconds: float
    """Of the adaptive run on the full grid."""
    timed_steps: int | None
    """How many of its steps were timed, unless all were."""
    failure: str
    """Why the estimates or the adaptive run are missing."""


class _OutOfTime(ParadinError):
    pass


@dataclass
class _Deadline(Observer):
    at: float

    def window(self, end: object) -> bool:
        return process_time() > self.at


def _solve(ivp: IVP, options: Options, deadline: float) -> tuple[np.ndarray, int]:
    """The states by time, node and field, at some of the planned steps' times; and the steps taken."""
    levels = {math.ceil(ivp.steps * (k + 1) / COMPARED_LEVELS) for k in range(COMPARED_LEVELS)}
    times = [level * ivp.step_size for level in sorted(levels)]
    states: list[np.ndarray] = []

    def sample(ts: PETSc.TS, step: int, now: float, state: PETSc.Vec) -> None:
        # Stopping at these times would change an adaptive run's steps.
        while times and times[0] < now + 1e-3 * min(ivp.step_size, now - ts.getPrevTime()):
            ts.interpolate(min(times.pop(0), now), between)
            states.append(between.array_r.copy())

    with ivp.open(options) as simulation:
        between = simulation.ts.getSolution().duplicate()
        simulation.errors.level = lambda *level: None
        simulation.ts.setMonitor(sample)
        result = simulation.solve([_Deadline(deadline)])
        between.destroy()
    if result.failure:
        raise ParadinError(f"-ts_type {result.method['ts']} fails: {result.failure}")
    if not result.converged:
        raise _OutOfTime("time ran out; give more --seconds")
    return np.reshape(states, (len(levels), -1, len(ivp.spec.fields))), result.steps


def _largest_rms(states: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.mean(np.square(states), axis=1)).max(axis=0))


def _sizes(states: np.ndarray) -> np.ndarray:
    """Of each field. One that is only round-off takes the size of the largest."""
    sizes = _largest_rms(states)
    return np.where(sizes > ROUND_OFF * sizes.max(), sizes, sizes.max() or 1.0)


def _error(states: np.ndarray, reference: np.ndarray) -> float:
    return float(np.max(_largest_rms(states - reference) / _sizes(reference)))


def _bdf(tolerance: float, states: np.ndarray, level_solver: Options) -> Options:
    atol = tolerance * _sizes(states).min()
    return {"ts_type": TS_BDF, "ts_rtol": f"{tolerance:g}", "ts_atol": f"{atol:.1g}", **level_solver}


def _reference(ivp: IVP, planned: np.ndarray, level_solver: Options, deadline: float) -> np.ndarray:
    """Ever tighter runs, until two agree. Their steps are short enough to meet what the planned ones meet."""
    last = None
    for halvings, tolerance in enumerate(REFERENCE_TOLERANCES):
        longest = str(ivp.step_size / 2**halvings)
        options = {**_bdf(tolerance, planned if last is None else last, level_solver), "ts_dt": longest}
        states, _ = _solve(ivp, {**options, "ts_adapt_dt_max": longest}, deadline)
        if last is not None and _error(last, states) <= max(SETTLED * _error(planned, states), NEGLIGIBLE):
            return states
        last = states
    raise ParadinError("ever tighter solves do not agree, as when the solution is chaotic")


def _as_accurate(
    estimate: Estimate, reference: np.ndarray, level_solver: Options, deadline: float
) -> Adaptive:
    """Searches outward from a usual tolerance, since a very loose one may lose the solution and crawl."""

    def attempt(tolerance: float, until: float) -> Adaptive | None:
        options = _bdf(tolerance, reference, level_solver)
        try:
            states, steps = _solve(estimate.ivp, options, until)
        except ParadinError:
            if process_time() > deadline:
                raise
            return None
        error = _error(states, reference)
        return Adaptive(options, error, steps) if error <= max(estimate.error, NEGLIGIBLE) else None

    start = process_time()
    if best := attempt(USUAL_TOLERANCE, deadline):
        patience = PATIENCE * (process_time() - start)
        with suppress(ParadinError):
            for tolerance in LOOSER:
                if not (found := attempt(tolerance, min(process_time() + patience, deadline))):
                    break
                best = found
        return best
    for tolerance in TIGHTER:
        if found := attempt(tolerance, deadline):
            return found
    raise ParadinError(f"no tolerance down to {TIGHTER[-1]:g} is as accurate")


def _timed(ivp: IVP, adaptive: Adaptive, seconds: float) -> tuple[float, int | None]:
    """The CPU time of the run, scaled up from its first steps if it takes more than `seconds`."""
    with ivp.open(adaptive.options) as simulation:
        simulation.errors.level = lambda *level: None  # measuring the error is no part of the solve
        start = process_time() - simulation.creation_seconds
        result = simulation.solve([_Deadline(start + seconds)])
        spent = process_time() - start
    if result.failure:
        raise ParadinError(f"it fails on the full grid: {result.failure}")
    if result.converged:
        return spent, None
    return spent * max(adaptive.steps / result.steps, 1.0), result.steps


def _grids(ivp: IVP) -> Iterator[IVP]:
    if ivp.spec.unknowns >= GRID_GROWTH * FEWEST_UNKNOWNS:
        if (smaller := ivp.with_unknowns(ivp.spec.unknowns / GRID_GROWTH)) != ivp:
            yield from _grids(smaller)
    yield ivp


def estimate_time_error(ivp: IVP, scheme: Options, seconds: float) -> TimeError:
    """Solves to the final time on ever finer grids, for about `seconds` of CPU time at the most.

    `scheme` has the options of the planned steps' scheme and level solver.
    """
    level_solver = {name: value for name, value in scheme.items() if name.startswith(LEVEL_SOLVER)}
    deadline = process_time() + (1 - TIMING_SHARE) * seconds
    estimates: list[Estimate] = []
    failure = ""
    for grid in _grids(ivp):
        start = process_time()
        try:
            planned, _ = _solve(grid, {**scheme, **CONVERGED}, deadline)
            reference = _reference(grid, planned, level_solver, deadline)
            estimates.append(Estimate(grid, _error(planned, reference)))
        except _OutOfTime as error:
            failure = failure or str(error)
            break
        except ParadinError as error:  # what coarser grids said does not hold on this one
            estimates, failure = [], f"on the {grid.grid_name} grid, {error}"
        if process_time() + COST_GROWTH * (process_time() - start) > deadline:
            break
    if not estimates:
        return TimeError([], None, math.inf, None, failure)
    try:
        left = TIMING_SHARE * seconds
        adaptive = _as_accurate(estimates[-1], reference, level_solver, deadline + left)
        return TimeError(estimates, adaptive, *_timed(ivp, adaptive, left), "")
    except ParadinError as error:
        return TimeError(estimates, None, math.inf, None, str(error))
