"""The formulas and boundary conditions of `equation: custom`."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

from paradin_petsc.config.entry import Entry, Section
from paradin_petsc.problems import formulas, symbolic
from paradin_petsc.problems.spec import (
    AXIS_NAMES,
    Axis,
    Boundary,
    ConservationLaw,
    Formula,
    ProblemSpec,
    Term,
)
from paradin_petsc.problems.symbolic import Expression

_SIDES = (("_min", -1), ("_max", 1))
_DATA_KINDS = ("dirichlet", "neumann")
_ZERO = symbolic.expression(0.0)


def read_custom(
    problem: Section,
    parameters: Mapping[str, float],
    domain: Sequence[tuple[float, float]],
    intervals: Sequence[int],
) -> tuple[ProblemSpec, dict[str, Any]]:
    """The problem, and its formulas as plain data in one standard form."""
    reader = _CustomReader(problem, parameters, len(intervals))
    law, initial = reader.law(), reader.initial()
    grid = tuple(
        Axis(start, stop, count, *reader.sides(direction))
        for direction, ((start, stop), count) in enumerate(zip(domain, intervals, strict=True))
    )
    return ProblemSpec("custom", grid, law, initial, reader.exact), reader.written


def _text(entry: Entry) -> str:
    return " ".join(entry.text("a formula").split())


class _CustomReader:
    def __init__(self, problem: Section, parameters: Mapping[str, float], dimension: int) -> None:
        self._problem = problem
        self._parameters = parameters
        self._dimension = dimension
        self.written: dict[str, Any] = {
            key: _text(problem[key]) for key in ("viscosity", "source", "initial", "exact") if key in problem
        }
        self._solution: Expression | None = None
        self.exact: Formula | None = None
        if "exact" in problem:
            self._solution = self._expression(problem["exact"], with_u=False)
            self.exact = self._data(problem["exact"])

    def _expression(self, entry: Entry | None, with_u: bool = True) -> Expression:
        if entry is None:
            return _ZERO
        variables = ("u",) * with_u + AXIS_NAMES[: self._dimension] + ("t",)
        with entry.blamed():
            return symbolic.expression(formulas.parse(_text(entry), self._parameters, variables))

    def _data(self, entry: Entry) -> Formula:
        with entry.blamed():
            return symbolic.vectorized(self._expression(entry, with_u=False), self._dimension)

    def _term(self, entry: Entry | None) -> Term | None:
        if entry is None:
            return None
        with entry.blamed():
            return symbolic.term(self._expression(entry), self._dimension)

    def _flux_entries(self) -> list[Entry | None]:
        names, entry = AXIS_NAMES[: self._dimension], self._problem.get("flux")
        if entry is None:
            return [None] * self._dimension
        if isinstance(entry.value, str) and (self._dimension == 1 or self._expression(entry) == 0):
            given = {"x": entry}
        elif isinstance(entry.value, dict):
            given = entry.per_axis(self._dimension)
        else:
            raise entry.expected("a formula for each direction, as in {x: u^2/2, y: 0}")
        self.written["flux"] = {name: _text(given[name]) for name in names if name in given}
        return [given.get(name) for name in names]

    def law(self) -> ConservationLaw:
        problem, fluxes = self._problem, self._flux_entries()
        viscosity = self._expression(problem.get("viscosity"))
        if viscosity.is_Number and viscosity < 0:
            raise problem["viscosity"].fault(
                "a negative viscosity makes the problem ill posed; change its sign"
            )
        flux_terms, viscosity_term = tuple(map(self._term, fluxes)), self._term(problem.get("viscosity"))
        source = self._expression(problem.get("source"))
        if "manufactured" in problem and problem["manufactured"].flag():
            if self._solution is None:
                raise problem["manufactured"].fault("needs the solution to aim for; add 'exact:'")
            self.written["manufactured"] = True
            flux = [self._expression(entry) for entry in fluxes]
            with problem["manufactured"].blamed():
                source += symbolic.manufactured_forcing(self._solution, flux, viscosity, source)
        with problem.get("source", problem.entry).blamed():
            reaction, forcing = symbolic.split_source(source, self._dimension)
        return ConservationLaw(flux_terms, viscosity_term, reaction, forcing)

    def initial(self) -> Formula:
        if "initial" not in self._problem and self.exact:
            return self.exact
        return self._data(self._problem.require("initial", "sin(pi*x)"))

    def sides(self, direction: int) -> tuple[Boundary, Boundary]:
        name, sides = AXIS_NAMES[direction], []
        entries = [self._side_entry(name, suffix) for suffix, _ in _SIDES]
        for entry, other, (suffix, outward) in zip(entries, entries[::-1], _SIDES, strict=True):
            if entry.word() == "periodic" and other.word() != "periodic":
                raise entry.fault(f"both ends must be periodic; write '{name}: periodic'")
            side, written = self._condition(entry, direction, outward)
            self.written.setdefault("boundary", {})[name + suffix] = written
            sides.append(side)
        return sides[0], sides[1]

    def _side_entry(self, name: str, suffix: str) -> Entry:
        """The most specific of `boundary`, `boundary.x` and `boundary.x_min`."""
        boundary = self._problem.get("boundary")
        if boundary is not None:
            keys = boundary.value if isinstance(boundary.value, dict) else None
            if keys is None or any(key.lower() in _DATA_KINDS for key in keys):
                return boundary
            given = boundary.per_axis(self._dimension, ("", "_min", "_max"))
            if entry := given.get(name + suffix) or given.get(name):
                return entry
        if self.exact:
            return Entry(self._problem.entry.origin, self._problem.entry.path, "dirichlet")
        boundary = self._problem.require("boundary", "0")
        raise boundary.fault(f"{name + suffix} has no condition; add one, as in '{name + suffix}: 0'")

    def _condition(self, entry: Entry, direction: int, outward: int) -> tuple[Boundary, Any]:
        if entry.word() == "periodic":
            return Boundary("periodic"), "periodic"
        if entry.word() == "dirichlet":
            return Boundary("dirichlet", self.exact or Formula.constant(0.0)), "dirichlet"
        if entry.word() == "neumann":
            solution = _ZERO if self._solution is None else self._solution
            with entry.blamed():
                derivative = symbolic.outward_derivative(solution, direction, outward)
                return Boundary("neumann", symbolic.vectorized(derivative, self._dimension)), "neumann"
        if isinstance(entry.value, str):
            close = difflib.get_close_matches(entry.word()[:60], ("periodic", *_DATA_KINDS), n=1, cutoff=0.75)
            if close and entry.word().isalpha() and entry.word() not in map(str.lower, self._parameters):
                raise entry.fault(f"unknown condition {entry.text()!r}; did you mean {close[0]}?")
            return Boundary("dirichlet", self._data(entry)), {"dirichlet": _text(entry)}
        given = entry.section(_DATA_KINDS) if isinstance(entry.value, dict) else {}
        if len(given) != 1:
            raise entry.expected("one condition: a formula, {neumann: FORMULA}, neumann or periodic")
        [(kind, data)] = given.items()
        return Boundary("neumann" if kind == "neumann" else "dirichlet", self._data(data)), {
            kind: _text(data)
        }
