"""Decides whether a checkpoint may continue a run."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from paradin_petsc.app.simulation.settings import STEP_SIZES, RunOptions
from paradin_petsc.app.simulation.simulation import Simulation
from paradin_petsc.app.simulation.stops import round_off
from paradin_petsc.app.storage.checkpoint import Header, read_header
from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.names import TS_BDF

INITIAL, STEP_SIZE = "initial", "step_size"
_STEP_OPTIONS = ("ts_dt", "ts_init_time", "ts_time_span", "ts_paradin_time_steps")
_BDF_OPTIONS = ("ts_type", "ts_adapt_type", "ts_rtol", "ts_atol", "ts_paradin_max_order")


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def scheme_of(settings: RunOptions) -> dict[str, Any]:
    """The options that fix the discrete answer. Backward Euler is BDF1, so each can continue the other."""
    options = {"ts_dt": settings.options.get("ts_time_step"), **settings.options}  # its newer name
    name = (options.get("ts_paradin_scheme") or "bdf1").lower() if settings.all_at_once else "bdf1"
    scheme: dict[str, Any] = {"ts_paradin_scheme": name}
    if name == "theta":
        scheme["ts_paradin_theta"] = _number_or_text(options.get("ts_paradin_theta") or "0.5")
        endpoint = options.get("ts_paradin_theta_endpoint", "false") or "true"
        scheme["ts_paradin_theta_endpoint"] = endpoint.lower() in ("1", "true", "yes", "on")
    names = _STEP_OPTIONS + (_BDF_OPTIONS if settings.ts_type == TS_BDF else ())
    return scheme | {option: _number_or_text(text) for option in names if (text := options.get(option))}


def require_restartable(settings: RunOptions) -> None:
    """PETSc's other steppers, and its adaptors, carry state that a checkpoint does not hold."""
    if not settings.all_at_once and (settings.ts_type != "beuler" or settings.adaptive):
        raise ParadinError(
            "checkpoints need -ts_type paradin or paradin_bdf, or beuler with fixed steps; "
            "change that, or remove the config's checkpoint section"
        )


def _differences(saved: Any, current: Any, name: str) -> Iterator[str]:
    if isinstance(saved, dict) and isinstance(current, dict):
        for key in {**saved, **current}:
            yield from _differences(
                saved.get(key), current.get(key), f"{name}{'' if name == '-' else '.'}{key}"
            )
    elif saved != current:
        there, here = ("not set" if value is None else value for value in (saved, current))
        yield f"{name} is {there} there and {here} here"


def identity_of(simulation: Simulation) -> dict[str, Any]:
    """A checkpoint's `scheme`: all that fixes the answer and is not in the config."""
    fields = simulation.config.problem.fields
    origins = {f.name: f"step {f.origin.step} of run {f.origin.run}" for f in fields if f.origin}
    return scheme_of(simulation.settings) | ({INITIAL: origins} if origins else {})


def kept_step_size(header: Header, simulation: Simulation) -> float | None:
    """The size of the checkpoint's equal steps, if the config now makes it another."""
    saved, time, settings = header.config["time"], simulation.config.time, simulation.settings
    if not (header.step and time.steps) or settings.adaptive or settings.options.keys() & STEP_SIZES:
        return None
    size = float(header.scheme.get(STEP_SIZE) or saved["end"] / saved["steps"])
    return None if math.isclose(size, time.end / time.steps, rel_tol=1e-13) else size


def _other_problem(header: Header, simulation: Simulation) -> str | None:
    """The first difference that no run can go on across. The end is none, unless it is a period."""
    config, spec = simulation.config.as_dict(), simulation.config.problem
    saved, current = dict(header.scheme), identity_of(simulation)
    saved.pop(STEP_SIZE, None)
    times = [header.config.get("time", {}), config["time"]]
    if not any(time.get("periodic") for time in times):
        times = [{key: time[key] for key in time if key not in ("end", "steps")} for time in times]
    pairs = [(header.config.get(section), config[section], section) for section in ("problem", "grid")]
    pairs += [(times[0], times[1], "time"), (saved.pop(INITIAL, None), current.pop(INITIAL, None), INITIAL)]
    pairs += [(saved, current, "-"), (header.shape, list(spec.shape), "the shape")]
    pairs += [(header.fields, spec.names, "the order of the fields")]
    return next((text for pair in pairs for text in _differences(*pair)), None)


def find_checkpoint(path: Path, simulation: Simulation) -> Header | None:
    """The checkpoint to continue from, or None to start at the beginning."""
    if not path.exists():
        return None
    header, time = read_header(path), simulation.config.time
    advice = "set checkpoint.file to another name"
    if difference := _other_problem(header, simulation):
        if header.step == 0:
            return None  # it holds the initial value alone, so nothing is lost
        raise ParadinError(f"checkpoint {path} is from another problem ({difference}); {advice}")
    saved = header.config["time"]
    if time.end != saved["end"] and header.time > simulation.end * (1 + round_off(header.step)):
        raise ParadinError(
            f"checkpoint {path} is at t = {header.time:.12g}, past the end at {simulation.end:.12g}; "
            f"raise time.end, or {advice}"
        )
    if (size := kept_step_size(header, simulation)) and time.steps:
        # A later end alone means "go on as before". Any other change of the size asks for another answer.
        as_before = time.steps == saved["steps"] or math.isclose(
            time.end / time.steps, saved["end"] / saved["steps"]
        )
        if not as_before or time.end / time.steps < size:
            raise ParadinError(
                f"checkpoint {path} is from another problem (time.steps is {saved['steps']} there and "
                f"{time.steps} here, which makes steps of {time.end / time.steps:g} and not {size:g}); "
                f"to go on, keep time.end / time.steps at {size:.15g}, or else {advice}"
            )
    return header
