"""The sections of a config, and the keys of `time`, `output` and `checkpoint`."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from paradin_petsc.app.config import petsc_options
from paradin_petsc.app.config.entry import SECTIONS, Entry
from paradin_petsc.app.config.problem import read_problem
from paradin_petsc.app.config.yaml_file import apply_override, read_entries
from paradin_petsc.app.problems import ProblemSpec
from paradin_petsc.plugin.names import TS_BDF

OUTPUT_CHOICES = ("every", "levels", "interval", "times")
MOST_STEPS = 10**9
ADAPTIVE_STEPS_A_CHECKPOINT = 50


@dataclass(frozen=True)
class TimeConfig:
    """Either `steps` is given, or both tolerances are."""

    end: float
    steps: int | None = None
    rtol: float | None = None
    atol: float | None = None
    periodic: bool | None = None
    """True, or else None: a saved config without the key must equal one that says false."""


@dataclass(frozen=True)
class OutputConfig:
    """At most one of OUTPUT_CHOICES is given. `levels` and `times` are sorted, and within the run."""

    file: Path
    every: int | None = None
    levels: tuple[int, ...] | None = None
    overwrite: bool = False
    interval: float | None = None
    times: tuple[float, ...] | None = None


@dataclass(frozen=True)
class CheckpointConfig:
    """`every` is the least number of steps between two checkpoints."""

    file: Path
    every: int


@dataclass(frozen=True)
class Config:
    problem: ProblemSpec = field(compare=False)
    time: TimeConfig
    petsc: dict[str, str | None]
    output: OutputConfig | None
    checkpoint: CheckpointConfig | None
    _problem_sections: dict[str, Any]

    @property
    def options(self) -> dict[str, str | None]:
        """The `petsc` section, and the options that the tolerances stand for."""
        if self.time.steps:
            return self.petsc
        tolerances = {"ts_rtol": repr(self.time.rtol), "ts_atol": repr(self.time.atol)}
        return {"ts_type": TS_BDF, **tolerances, **self.petsc}

    def as_dict(self) -> dict[str, Any]:
        """Plain data with the defaults filled in. Saved as YAML or JSON, it loads as an equal config."""
        data = {**self._problem_sections, "time": _given(self.time), "petsc": self.petsc}
        for name, section in (("output", self.output), ("checkpoint", self.checkpoint)):
            if section:
                data[name] = _given(section) | {"file": os.fsencode(section.file).decode("utf-8", "replace")}
        return dict(json.loads(json.dumps(data)))  # a copy, in the types that it reads back as


def _given(section: TimeConfig | OutputConfig | CheckpointConfig) -> dict[str, Any]:
    return {key: value for key, value in asdict(section).items() if value is not None}


def load_config(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Config:
    """Read a config and apply `section.key=value` overrides. Any fault is a one-line ParadinError."""
    root = read_entries(Path(path))
    if options := root.section(SECTIONS).get("petsc"):
        options.value = petsc_options.as_mapping(options)  # so that overrides can name single options
    for override in overrides:
        apply_override(root, override)

    sections = root.section(SECTIONS)
    problem = read_problem(
        sections.require("problem", "{equation: heat}"),
        sections.require("grid", "{nx: 64, ny: 64}"),
        Path(path).parent,
    )
    time = _read_time(sections.require("time", "{end: 1.0, steps: 100}"), problem.parameters)
    petsc = petsc_options.read_options(sections["petsc"]) if "petsc" in sections else {}
    output = _read_output(sections["output"], time, problem.parameters) if "output" in sections else None
    checkpoint = _read_checkpoint(sections["checkpoint"], time.steps) if "checkpoint" in sections else None
    if output and checkpoint and os.path.realpath(output.file) == os.path.realpath(checkpoint.file):
        raise sections["checkpoint"].fault("its file is also the output file; give it another name")
    return Config(problem.spec, time, petsc, output, checkpoint, problem.normalized)


def _read_time(entry: Entry, parameters: dict[str, float]) -> TimeConfig:
    time = entry.section(("end", "steps", "rtol", "atol", "periodic"))
    end = time.require("end", "1.0").positive(parameters)
    if not 1e-100 < end < 1e100:
        raise time["end"].expected("a time between 1e-100 and 1e100")
    tolerance = time.get("rtol") or time.get("atol")
    periodic = ("periodic" in time and time["periodic"].flag()) or None
    if periodic and ("steps" not in time or time["steps"].integer(1, MOST_STEPS) < 2):
        raise time["periodic"].fault("a period needs 2 or more equal steps, as in 'steps: 100'")
    if "steps" in time:
        if tolerance:
            raise tolerance.fault("give steps or tolerances, not both; --set time.KEY= removes a key")
        return TimeConfig(end, time["steps"].integer(1, MOST_STEPS), periodic=periodic)
    if not tolerance:
        raise entry.fault("steps is missing; add 'steps: 100', or 'rtol: 1e-4' and 'atol: 1e-6'")
    rtol = time.require("rtol", "1e-4").positive(parameters)
    if rtol >= 1:
        raise time["rtol"].expected("a fraction below 1, such as 1e-4")
    return TimeConfig(end, rtol=rtol, atol=time.require("atol", "1e-6").positive(parameters))


def _read_output(entry: Entry, time: TimeConfig, parameters: dict[str, float]) -> OutputConfig:
    output = entry.section(("file", *OUTPUT_CHOICES, "overwrite"))
    file = output.require("file", "result.vtk.series").file()
    chosen = [key for key in OUTPUT_CHOICES if key in output]
    if len(chosen) > 1:
        raise output[chosen[1]].fault(f"give either {chosen[0]} or {chosen[1]}, not both")
    every = levels = interval = times = None
    if item := output.get("every"):
        if 0 < item.number(parameters, "a whole number") % 1:
            raise item.fault(f"every counts steps; for a span of time, write 'interval: {item.text()[:60]}'")
        every = item.integer(1, MOST_STEPS)
    if item := output.get("levels"):
        if time.steps is None:
            raise item.fault("under tolerances the steps are not known in advance; use times or every")
        levels = tuple(sorted({step.integer(0, time.steps) for step in _items(item, "steps", time.steps)}))
    if item := output.get("interval"):
        if (interval := item.positive(parameters)) < time.end / MOST_STEPS:
            raise item.expected(f"at least {time.end / MOST_STEPS:g}")
    if item := output.get("times"):
        times = tuple(
            sorted({_read_moment(at, time.end, parameters) for at in _items(item, "times", time.end)})
        )
    return OutputConfig(
        file, every, levels, "overwrite" in output and output["overwrite"].flag(), interval, times
    )


def _items(entry: Entry, what: str, last: float) -> list[Entry]:
    if entry.value == []:
        raise entry.fault(f"the list is empty; name some {what}, as in [0, {last}]")
    return entry.value if isinstance(entry.value, list) else [entry]


def _read_moment(entry: Entry, end: float, parameters: dict[str, float]) -> float:
    moment = entry.number(parameters, "a time, or a list such as [0.5, 1]")
    if not 0 <= moment <= end * (1 + 1e-12):  # 3*0.1 is just above 0.3
        raise entry.expected(f"a time from 0 to time.end, which is {end!r}")
    return min(moment, end)


def _read_checkpoint(entry: Entry, steps: int | None) -> CheckpointConfig:
    checkpoint = entry.section(("file", "every"))
    default = max(1, steps // 10) if steps else ADAPTIVE_STEPS_A_CHECKPOINT
    every = checkpoint["every"].integer(1, MOST_STEPS) if "every" in checkpoint else default
    return CheckpointConfig(checkpoint.require("file", "run.checkpoint").file(), every)
