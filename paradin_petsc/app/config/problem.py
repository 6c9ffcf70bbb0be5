"""The `problem` and `grid` sections."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from paradin_petsc.app.config.entry import FIELD_KEYS, Entry, Section
from paradin_petsc.app.problems import formulas
from paradin_petsc.app.problems.builtin import BUILTINS, builtin_spec
from paradin_petsc.app.problems.spec import AXIS_NAMES, ProblemSpec

GRID_KEYS = tuple(f"n{name}" for name in AXIS_NAMES)
COMMON_KEYS = ("equation", "parameters", "domain")
CUSTOM_KEYS = ("fields", *FIELD_KEYS)

# What a PETSc with 32-bit indices can hold in one matrix.
MOST_JACOBIAN_ENTRIES = 2**31 - 1
MOST_PARAMETERS = 200


@dataclass(frozen=True)
class ProblemSections:
    spec: ProblemSpec
    parameters: dict[str, float]
    normalized: dict[str, Any]


def read_problem(problem_entry: Entry, grid_entry: Entry, folder: Path) -> ProblemSections:
    problem = problem_entry.section((*COMMON_KEYS, *CUSTOM_KEYS))
    equation = problem.require("equation", "heat").choice((*BUILTINS, "custom"))
    grid = grid_entry.section(GRID_KEYS)
    intervals = _read_intervals(grid)

    if equation == "custom":
        from paradin_petsc.app.config.custom import read_custom  # only this needs SymPy, which loads slowly

        parameters = _read_parameters(problem.get("parameters"))
        domain = _read_domain(problem.get("domain"), len(intervals), (0.0, 1.0), parameters)
        spec, written = read_custom(problem, parameters, domain, intervals, folder)
    else:
        _check_builtin(equation, problem, grid)
        parameters = dict(BUILTINS[equation].parameters)
        if "parameters" in problem:
            given = problem["parameters"].section(tuple(parameters))
            parameters |= {name: entry.positive() for name, entry in given.items()}
            if parameters.get("order", 0) > 2:
                raise given["order"].expected("a number above 0, and at most 2")
        domain = _read_domain(problem.get("domain"), len(intervals), BUILTINS[equation].extent, parameters)
        spec, written = builtin_spec(equation, intervals, parameters, domain), {}

    _check_size(spec, grid)
    normalized = {
        "problem": {
            "equation": equation,
            "parameters": parameters,
            "domain": {name: list(extent) for name, extent in zip(AXIS_NAMES, domain, strict=False)},
            **written,
        },
        "grid": dict(zip(GRID_KEYS, intervals, strict=False)),
    }
    return ProblemSections(spec, parameters, normalized)


def _read_intervals(grid: Section) -> list[int]:
    dimension = max((GRID_KEYS.index(key) + 1 for key in grid), default=1)
    return [grid.require(key, "64").integer(2, MOST_JACOBIAN_ENTRIES) for key in GRID_KEYS[:dimension]]


def _check_builtin(equation: str, problem: Section, grid: Section) -> None:
    for key in CUSTOM_KEYS:
        if key in problem:
            raise problem[key].fault(f"{equation} has its own; remove this key, or use 'equation: custom'")
    dimensions = BUILTINS[equation].dimensions
    grid.require(GRID_KEYS[min(dimensions) - 1], "64")
    if len(grid) > max(dimensions):
        raise grid["nz"].fault(f"{equation} is a 2-D equation; remove nz, or use 'equation: custom'")


def _read_parameters(section: Entry | None) -> dict[str, float]:
    """Each may use those before it."""
    if section is None:
        return {}
    if not isinstance(section.value, dict):
        raise section.expected("'name: value' pairs, as in {nu: 0.01}")
    if len(section.value) > MOST_PARAMETERS:
        raise section.fault(f"too many parameters; the limit is {MOST_PARAMETERS}")
    parameters: dict[str, float] = {}
    for written, entry in section.value.items():
        if written[:1].isdigit() and entry.value is None:
            raise entry.fault("not a name; write numbers with a decimal point and no commas")
        with entry.blamed():
            name = formulas.new_name(written)
        if not entry.is_given():
            continue
        if name in parameters:
            raise entry.fault(f"repeated key, the same as {name}; remove one of them")
        parameters[name] = entry.number(parameters)
    return parameters


def _read_domain(
    entry: Entry | None, dimension: int, default: tuple[float, float], parameters: dict[str, float]
) -> list[tuple[float, float]]:
    domain = [default] * dimension
    for name, extent in (entry.per_axis(dimension) if entry else {}).items():
        if not isinstance(extent.value, list) or len(extent.value) != 2:
            raise extent.fault("expected a start and an end, as in [0, 1.5]")
        start, stop = (end.number(parameters) for end in extent.value)
        if start >= stop:
            raise extent.fault(f"the start, {start:g}, must be below the end, {stop:g}")
        if not 1e-100 < stop - start < 1e100:
            raise extent.fault("the length must be between 1e-100 and 1e100; change the units")
        domain[AXIS_NAMES.index(name)] = (start, stop)
    return domain


def _check_size(spec: ProblemSpec, grid: Section) -> None:
    for key, axis in zip(GRID_KEYS, spec.grid, strict=False):
        if axis.intervals < axis.fewest_intervals:
            raise grid[key].expected(f"at least {axis.fewest_intervals} intervals in a periodic direction")
        if axis.spacing < 1e3 * math.ulp(max(abs(axis.start), abs(axis.stop))):
            raise grid[key].fault("the nodes are too close to tell apart; move the domain nearer to 0")
    if spec.jacobian_entries > MOST_JACOBIAN_ENTRIES:
        largest = GRID_KEYS[spec.intervals.index(max(spec.intervals))]
        raise grid[largest].fault(
            f"{spec.unknowns:.3g} unknowns give a Jacobian of {spec.jacobian_entries:.3g} entries, "
            f"and the limit is {MOST_JACOBIAN_ENTRIES}; use a coarser grid"
        )
