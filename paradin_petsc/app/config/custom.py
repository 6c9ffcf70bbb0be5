"""The fields, formulas and boundary conditions of `equation: custom`."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from paradin_petsc.app.config.entry import FIELD_KEYS, Entry, Section
from paradin_petsc.app.config.initial import from_result, result_entry
from paradin_petsc.app.problems import formulas, symbolic
from paradin_petsc.app.problems.spec import (
    AXIS_NAMES,
    Axis,
    BoundaryKind,
    ConservationLaw,
    Field,
    Formula,
    ProblemSpec,
    Term,
)
from paradin_petsc.app.problems.symbolic import Expression

MOST_FIELDS = 32

_FIELD_NAME = re.compile(r"(?!error(_|$))[A-Za-z]\w{0,39}", re.ASCII)  # it names an array in VTK files
_SIDES = (("_min", -1), ("_max", 1))
_DATA_KINDS = ("dirichlet", "neumann")
_ZERO = symbolic.expression(0.0)


def read_custom(
    problem: Section,
    parameters: Mapping[str, float],
    domain: Sequence[tuple[float, float]],
    intervals: Sequence[int],
    folder: Path,
) -> tuple[ProblemSpec, dict[str, Any]]:
    """The problem, and its formulas as plain data in one standard form. `folder` is the config's."""
    sections = _field_sections(problem, parameters) if "fields" in problem else {"u": problem}
    readers = [_FieldReader(own, sections, parameters, len(intervals)) for own in range(len(sections))]
    solutions = [reader.solution for reader in readers if reader.solution is not None]
    for reader, section in zip(readers, sections.values(), strict=True):
        if solutions and reader.solution is None:
            raise section.entry.fault("exact is missing; give it for every field, or for none")
    fields = tuple(reader.field(solutions) for reader in readers)
    grid = tuple(
        Axis(*ends, count, *(_shared_kind(readers, name + suffix) for suffix, _ in _SIDES))
        for name, ends, count in zip(AXIS_NAMES, domain, intervals, strict=False)
    )
    fields = tuple(
        from_result(field, reader.result, folder, grid) if reader.result else field
        for field, reader in zip(fields, readers, strict=True)
    )
    written = {reader.name: reader.written for reader in readers}
    return ProblemSpec("custom", grid, fields), {"fields": written} if "fields" in problem else written["u"]


def _field_sections(problem: Section, parameters: Mapping[str, float]) -> dict[str, Section]:
    """Each field's keys. Those that it leaves out come from `problem`."""
    fields, sections = problem["fields"], {}
    for name, entry in fields.value.items() if isinstance(fields.value, dict) else ():
        if not entry.is_given():
            continue
        if name in parameters:
            raise entry.fault("a parameter has this name too; rename one of them")
        if name.lower() in FIELD_KEYS:
            raise entry.fault("not a field's name; indent it under a field, or put it under problem for all")
        if not _FIELD_NAME.fullmatch(name):
            raise entry.fault("a field's name is like v or Ca_2: ASCII, at most 40 long, and not error_...")
        if name != "u":
            with entry.blamed():
                formulas.new_name(name)
        sections[name] = Section(entry, {**problem, **entry.section(FIELD_KEYS)})
    if not sections:
        raise fields.fault("expected each field's name and keys, as in {u: {source: -v}, v: {source: u}}")
    if len(sections) > MOST_FIELDS:
        raise fields.fault(f"too many fields; the limit is {MOST_FIELDS}")
    return sections


def _shared_kind(readers: Sequence[_FieldReader], side: str) -> BoundaryKind:
    """All fields have the same nodes, and one Neumann condition puts nodes on its side."""
    first = readers[0].sides[side].kind
    for reader in readers:
        if ((own := reader.sides[side]).kind == "periodic") != (first == "periodic"):
            raise own.entry.fault(
                f"on {side}, {reader.name} is {own.kind} but {readers[0].name} is {first}; "
                "an axis is periodic for every field, or for none"
            )
    return "neumann" if any(reader.sides[side].kind == "neumann" for reader in readers) else first


@dataclass(frozen=True)
class _Side:
    entry: Entry
    kind: BoundaryKind
    data: Formula


def _text(entry: Entry) -> str:
    return " ".join(entry.text("a formula").split())


class _FieldReader:
    def __init__(
        self, own: int, sections: Mapping[str, Section], parameters: Mapping[str, float], dimension: int
    ) -> None:
        self._own, self._names = own, list(sections)
        self.name = self._names[own]
        self._problem = problem = sections[self.name]
        self._parameters = parameters
        self._dimension = dimension
        self.result = result_entry(problem.get("initial"))
        self.written: dict[str, Any] = {
            key: {"file": self.result.text()} if key == "initial" and self.result else _text(problem[key])
            for key in ("viscosity", "source", "initial", "exact")
            if key in problem
        }
        self.solution = self._expression(problem["exact"], of_fields=False) if "exact" in problem else None
        self._exact = self._data(problem["exact"]) if "exact" in problem else None
        self.sides: dict[str, _Side] = {}

    def field(self, solutions: Sequence[Expression]) -> Field:
        law = self._law(solutions)
        initial = self._exact
        if self.result:
            initial = Formula.constant(0.0)  # until the grid is known
        elif initial is None or "initial" in self._problem:
            initial = self._data(self._problem.require("initial", "sin(pi*x)"))
        sides = list(map(self._boundary, range(self._dimension)))
        data = tuple((low.data, high.data) for low, high in sides)
        kinds = tuple((low.kind, high.kind) for low, high in sides)
        return Field(self.name, law, initial, self._exact, data, kinds)

    def _expression(self, entry: Entry | None, of_fields: bool = True) -> Expression:
        if entry is None:
            return _ZERO
        usable, barred = (self._names, []) if of_fields else ([], self._names)
        variables = (*usable, *AXIS_NAMES[: self._dimension], "t")
        with entry.blamed():
            return symbolic.expression(
                formulas.parse(_text(entry), self._parameters, variables, barred), usable
            )

    def _data(self, entry: Entry) -> Formula:
        with entry.blamed():
            return symbolic.vectorized(self._expression(entry, of_fields=False), self._dimension)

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

    def _law(self, solutions: Sequence[Expression]) -> ConservationLaw:
        problem, fluxes = self._problem, self._flux_entries()
        viscosity = self._expression(problem.get("viscosity"))
        if viscosity.is_Number and viscosity < 0:
            raise problem["viscosity"].fault(
                "a negative viscosity makes the problem ill posed; change its sign"
            )
        flux_terms, viscosity_term = tuple(map(self._term, fluxes)), self._term(problem.get("viscosity"))
        source = self._expression(problem.get("source"))
        if "manufactured" in problem and problem["manufactured"].flag():
            if not solutions:
                raise problem["manufactured"].fault("needs the solution to aim for; add 'exact:'")
            self.written["manufactured"] = True
            flux = [self._expression(entry) for entry in fluxes]
            with problem["manufactured"].blamed():
                source += symbolic.manufactured_forcing(self._own, solutions, flux, viscosity, source)
        with problem.get("source", problem.entry).blamed():
            reaction, forcing = symbolic.split_source(source, self._dimension)
        return ConservationLaw(flux_terms, viscosity_term, reaction, forcing)

    def _boundary(self, direction: int) -> tuple[_Side, _Side]:
        name = AXIS_NAMES[direction]
        entries = [self._side_entry(name, suffix) for suffix, _ in _SIDES]
        for entry, other, (suffix, outward) in zip(entries, entries[::-1], _SIDES, strict=True):
            if entry.word() == "periodic" and other.word() != "periodic":
                raise entry.fault(f"both ends must be periodic; write '{name}: periodic'")
            kind, data, written = self._condition(entry, direction, outward)
            self.written.setdefault("boundary", {})[name + suffix] = written
            self.sides[name + suffix] = _Side(entry, kind, data)
        return self.sides[f"{name}_min"], self.sides[f"{name}_max"]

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
        if self._exact:
            return Entry(self._problem.entry.origin, self._problem.entry.path, "dirichlet")
        boundary = self._problem.require("boundary", "0")
        raise boundary.fault(f"{name + suffix} has no condition; add one, as in '{name + suffix}: 0'")

    def _condition(self, entry: Entry, direction: int, outward: int) -> tuple[BoundaryKind, Formula, Any]:
        """Its kind, its data, and how the standard form writes it."""
        if entry.word() == "periodic":
            return "periodic", Formula.constant(0.0), "periodic"
        if entry.word() == "dirichlet":
            return "dirichlet", self._exact or Formula.constant(0.0), "dirichlet"
        if entry.word() == "neumann":
            solution = _ZERO if self.solution is None else self.solution
            with entry.blamed():
                derivative = symbolic.outward_derivative(solution, direction, outward)
                return "neumann", symbolic.vectorized(derivative, self._dimension), "neumann"
        if isinstance(entry.value, str):
            close = difflib.get_close_matches(entry.word()[:60], ("periodic", *_DATA_KINDS), n=1, cutoff=0.75)
            if close and entry.word().isalpha() and entry.word() not in map(str.lower, self._parameters):
                raise entry.fault(f"unknown condition {entry.text()!r}; did you mean {close[0]}?")
            return "dirichlet", self._data(entry), {"dirichlet": _text(entry)}
        given = entry.section(_DATA_KINDS) if isinstance(entry.value, dict) else {}
        if len(given) != 1:
            raise entry.expected("one condition: a formula, {neumann: FORMULA}, neumann or periodic")
        [(kind, data)] = given.items()
        return "neumann" if kind == "neumann" else "dirichlet", self._data(data), {kind: _text(data)}
