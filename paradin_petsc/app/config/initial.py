"""`initial` as the last level of an earlier result."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from paradin_petsc.app.config.entry import Entry
from paradin_petsc.app.problems.spec import AXIS_NAMES, Array, Axis, Field, Formula, Origin
from paradin_petsc.app.storage.results import SUFFIX, Results
from paradin_petsc.app.storage.vtk import map_level
from paradin_petsc.errors import ParadinError

SAME_NODE = 1e-3  # of a spacing, which may be as small as 1000 roundings of a coordinate


def result_entry(initial: Entry | None) -> Entry | None:
    """The entry with the result's name, unless `initial` is a formula."""
    if initial and isinstance(initial.value, dict):
        return initial.section(("file",)).require("file", f"earlier{SUFFIX}")
    return initial if initial and initial.word().endswith((".series", ".vtk")) else None


def from_result(field: Field, entry: Entry, folder: Path, grid: Sequence[Axis]) -> Field:
    """`field`, starting from its namesake in the result that `entry` names, relative to `folder`."""
    name = folder / entry.file()
    try:
        results = Results(name)
        if not os.path.exists(results.path):
            raise ParadinError(
                f"there is no {results.path}; give an earlier run's output.file, relative to the config file"
            )
        index = results.read_index()
        if not index.times:
            raise ParadinError(f"{results.path} holds no time level yet")
        step = max(index.times)
        level = map_level(results.level_path(step))
        if field.name not in level.fields:
            raise ParadinError(f"{results.path} has no field {field.name}, only {', '.join(level.fields)}")
        _require_same_nodes(results.path, level.axes, len(index.record["config"].get("grid", grid)), grid)
    except ParadinError as error:
        raise entry.fault(str(error)) from None
    values = level.fields[field.name][(0,) * (3 - len(grid))]
    origin = Origin(results.path, index.record["run"], index.record["status"], step, index.times[step])
    return replace(field, initial=Formula(partial(_sample, values, grid), uses_time=False), origin=origin)


def _require_same_nodes(path: Path, axes: Sequence[Array], dimension: int, grid: Sequence[Axis]) -> None:
    if dimension != len(grid):
        raise ParadinError(f"{path} is on another grid: it is {dimension}-D, and this one is {len(grid)}-D")
    for name, saved, axis in zip(AXIS_NAMES, axes, grid, strict=False):
        nodes = axis.unknown_nodes
        ends = axis.position(np.array([nodes[0], nodes[-1]]))
        if len(saved) != len(nodes) or not math.dist(saved[[0, -1]], ends) < SAME_NODE * axis.spacing:
            raise ParadinError(
                f"{path} is on another grid: along {name} it has {len(saved)} nodes from {saved[0]:g} to "
                f"{saved[-1]:g}, and this one {len(nodes)} from {ends[0]:g} to {ends[1]:g}; "
                "use its grid, domain and kinds of boundary"
            )


def _sample(values: Array, grid: Sequence[Axis], u: None, time: float, *mesh: Array) -> Array:
    """Reads only the grid lines around `mesh`. Coarser copies of the problem get linear interpolation."""
    for place, (axis, points) in enumerate(zip(reversed(grid), reversed(mesh), strict=True)):
        nodes = axis.coordinates()
        position = np.interp(points.ravel(), nodes, np.arange(len(nodes)))
        below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
        lines, share = values.swapaxes(place, -1), position - below
        values = (lines[..., below] * (1 - share) + lines[..., above] * share).swapaxes(place, -1)
    return values
