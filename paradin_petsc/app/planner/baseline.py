"""Backward Euler stepping with LU on one rank, at the loosest tolerances that keep its error."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

from paradin_petsc.app.planner.ivp import IVP, Options
from paradin_petsc.app.planner.rehearsal import UNTIMED, Stopwatch
from paradin_petsc.app.planner.trials import ERROR_MARGIN, Reference, run_trial
from paradin_petsc.errors import ParadinError

ONE_ITERATION = {"snes_type": "ksponly"}
LOOSE, MODERATE, TIGHT = ({"snes_rtol": rtol} for rtol in ("0.01", "0.0001", "1e-08"))


def _lag(iterations: int) -> dict[str, str]:
    return {"snes_lag_jacobian": str(iterations), "snes_lag_jacobian_persists": "true"}


# Each list has the cheapest first.
PLAIN = [ONE_ITERATION, LOOSE, MODERATE, TIGHT]
LAGGED = [ONE_ITERATION | _lag(iterations) for iterations in (1000, 100, 30, 10, 3)]
LAGGED_TO_TOLERANCE = [LOOSE | _lag(100), MODERATE | _lag(100), MODERATE | _lag(10)]


@dataclass(frozen=True)
class Baseline:
    options: Options
    seconds: float


def _first_accurate(
    ways: list[dict[str, str]], ivp: IVP, reference: Reference, seconds: float
) -> Baseline | None:
    for way in ways:
        options = {"ts_type": "beuler", **way}
        with suppress(ParadinError):
            trial = run_trial(ivp, options, reference.wanted, seconds, Stopwatch(UNTIMED))
            if reference.deviation(trial) <= ERROR_MARGIN or way is TIGHT:
                return Baseline(options, trial.seconds * ivp.steps / trial.steps)
    return None


def baselines(ivp: IVP, reference: Reference, seconds: float) -> tuple[Baseline, Baseline]:
    """Gives stepping with a new LU in each iteration, and with a kept one. A trial takes about `seconds`."""
    plain = _first_accurate(PLAIN, ivp, reference, seconds / 2)
    if plain is None:
        raise ParadinError(
            f"-ts_type beuler fails on the {ivp.grid_name} grid, so there is nothing to compare with"
        )
    lagged = [
        _first_accurate(ways, ivp, reference, seconds) or plain for ways in (LAGGED, LAGGED_TO_TOLERANCE)
    ]
    return plain, min(plain, *lagged, key=lambda baseline: baseline.seconds)
