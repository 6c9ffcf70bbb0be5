"""Decides whether a checkpoint may continue a run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from paradin_petsc.app.problems import ProblemSpec
from paradin_petsc.app.simulation.settings import RunOptions
from paradin_petsc.app.storage.checkpoint import Header, read_header
from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.names import TS_BDF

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


def find_checkpoint(
    path: Path, config: dict[str, Any], scheme: dict[str, Any], spec: ProblemSpec
) -> Header | None:
    """The checkpoint to continue from, or None to start at the beginning."""
    if not path.exists():
        return None
    header = read_header(path)
    pairs = [
        (header.config.get(section), config[section], section) for section in ("problem", "grid", "time")
    ]
    pairs += [(header.scheme, scheme, "-"), (header.shape, list(spec.shape), "the shape")]
    pairs += [(header.fields, spec.names, "the order of the fields")]
    difference = next((text for pair in pairs for text in _differences(*pair)), None)
    if difference is None:
        return header
    if header.step == 0:
        return None  # it holds the initial value alone, so nothing is lost
    raise ParadinError(
        f"checkpoint {path} is from another problem ({difference}); set checkpoint.file to another name"
    )
