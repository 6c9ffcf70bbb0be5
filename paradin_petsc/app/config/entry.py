"""One value of a config, which knows where it was written and so can say what is wrong with it."""

from __future__ import annotations

import difflib
import math
import os
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from paradin_petsc.app.problems import formulas
from paradin_petsc.app.problems.spec import AXIS_NAMES
from paradin_petsc.errors import ParadinError

TRUE_WORDS = ("true", "yes", "on")
FALSE_WORDS = ("false", "no", "off")
FIELD_KEYS = ("flux", "viscosity", "source", "initial", "boundary", "exact", "manufactured")
SECTIONS = ("problem", "grid", "time", "petsc", "output", "checkpoint")

# With their lines commented out, these are blank, and mean that nothing is given.
_MAY_BE_BLANK = (*SECTIONS, "parameters", "domain", "fields")
_ALGEBRAIC = "algebraic constraint constraints dae elliptic mass steady stationary time_derivative".split()
# Keys that people write for ours, and keys that they put in the wrong section.
_MEANT = {
    "dt": "time.steps",
    "nt": "time.steps",
    "t": "time.end",
    "t_end": "time.end",
    **dict.fromkeys(("tol", "tolerance", "reltol"), "time.rtol"),
    "abstol": "time.atol",
    **{key: f"time.{key}" for key in ("end", "steps", "rtol", "atol", "periodic")},
    **{key: f"grid.{key}" for key in ("nx", "ny", "nz")},
    "mesh": "grid",
    "solver": "petsc",
    "options": "petsc",
    "diffusion": "problem.viscosity",
    "diffusivity": "problem.viscosity",
    "reaction": "problem.source",
    "bc": "problem.boundary",
    "ic": "problem.initial",
    "species": "problem.fields",
    **{key: f"problem.{key}" for key in ("equation", "parameters", "domain", "fields", *FIELD_KEYS)},
    **{key: key for key in SECTIONS},
}


@dataclass
class Entry:
    """Scalars stay text until their key says what they are, so YAML's guesses at types play no part."""

    origin: str
    path: tuple[str, ...]
    value: str | list[Entry] | dict[str, Entry] | None
    blank: bool = False
    """Nothing follows its key: that is a slip, while `null` and `--set KEY=` ask for no value."""

    def fault(self, message: str) -> ParadinError:
        key = ".".join(part if len(part) <= 40 else part[:37] + "..." for part in self.path)
        return ParadinError(" ".join(": ".join(filter(None, (self.origin, key, message))).splitlines()))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report faults in formulas as faults of this entry."""
        try:
            yield
        except formulas.FormulaError as error:
            raise self.fault(str(error)) from None

    def expected(self, what: str) -> ParadinError:
        if isinstance(self.value, str):
            found = repr(self.value if len(self.value) <= 60 else self.value[:57] + "...")
        elif self.value is None:
            found = "nothing"
        else:
            found = "a list" if isinstance(self.value, list) else "keys"
        return self.fault(f"expected {what}, but found {found}")

    def is_given(self) -> bool:
        """Whether it has a value. A blank is refused, or a default would silently take its place."""
        if self.value is None and self.blank:
            raise self.fault("the value is blank; fill it in, or remove the key")
        return self.value is not None

    def section(self, keys: Collection[str]) -> Section:
        """The entries under this one that are given, by lower-case key."""
        if self.value is not None and not isinstance(self.value, dict):
            raise self.expected(f"'key: value' pairs (the keys are {', '.join(keys)})")
        entries: dict[str, Entry] = {}
        for written, entry in (self.value or {}).items():
            key = _fold(written)
            if key not in keys:
                raise entry.fault(f"unknown key; {self._advice(key, keys)}")
            if key in entries:
                raise entry.repeats(entries[key])
            entries[key] = entry
        empty = [key for key in _MAY_BE_BLANK if key in entries and entries[key].value is None]
        return Section(
            self, {key: item for key, item in entries.items() if key not in empty and item.is_given()}
        )

    def per_axis(self, dimension: int, suffixes: tuple[str, ...] = ("",)) -> Section:
        """A section whose keys start with the name of an axis that the grid has."""
        section = self.section([name + suffix for name in AXIS_NAMES for suffix in suffixes])
        for key, item in section.items():
            if key[0] not in AXIS_NAMES[:dimension]:
                raise item.fault(f"the grid is {dimension}-D; add n{key[0]} to grid, or remove this key")
        return section

    def repeats(self, first: Entry) -> ParadinError:
        return self.fault(f"repeated key, first given at {first.origin}; remove one of them")

    def _advice(self, key: str, keys: Collection[str]) -> str:
        if re.match(r"\w+ *[:=]", key):
            return "write 'key: value', with a colon and then a space"
        if key.count(")") > key.count("("):
            return "inside { }, put a formula that has a comma in quotes"
        if key[:1].isdigit():
            return "write numbers with a decimal point and no commas"
        if re.match(r"-|(ts|snes|ksp|pc|paradin)_", key):
            return "PETSc options go under 'petsc:', indented"
        in_field = len(self.path) == 3 and _fold(self.path[1]) == "fields"
        if key in _ALGEBRAIC or (in_field and key in ("equation", "type", "kind")):
            return f"every field has du/dt in its equation, and none is algebraic; {formulas.BEYOND_CONFIGS}"
        if key in _MEANT:
            place = "output.interval" if key == "dt" and "interval" in keys else _MEANT[key]
            if len(self.path) > 1 and (own := place.removeprefix("problem.")) in keys:  # within a field
                return f"did you mean {own}?"
            return f"did you mean {place}?" if "." in place else f"did you mean {place}, not indented?"
        return _suggestion(key, keys)

    def text(self, what: str = "a single value") -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            raise self.expected(what)
        return self.value.strip()

    def word(self) -> str:
        """The value in lower case if it is a scalar, else ''."""
        return _fold(self.value) if isinstance(self.value, str) else ""

    def choice(self, choices: Collection[str]) -> str:
        if _fold(self.text(f"one of {', '.join(choices)}")) not in choices:
            raise self.fault(f"unknown value {self.word()[:60]!r}; {_suggestion(self.word(), choices)}")
        return self.word()

    def file(self) -> Path:
        text = self.text("a file name")
        if text.endswith("/") or Path(text).name in ("", ".."):
            raise self.expected("the name of a file, not of a folder")
        # Through bytes, so that a name with accents also works in a batch job whose locale is ASCII.
        return Path(os.path.expanduser(os.fsdecode(text.encode("utf-8", "surrogateescape"))))

    def flag(self) -> bool:
        if self.word() not in (*TRUE_WORDS, *FALSE_WORDS, "0", "1"):
            raise self.expected("true or false")
        return self.word() in (*TRUE_WORDS, "1")

    def number(self, parameters: Mapping[str, float] | None = None, what: str = "a number") -> float:
        """A number in any usual spelling, or arithmetic on numbers and `parameters`, such as 2*pi."""
        text = self.text(what)
        try:
            if math.isfinite(value := float(text)):
                return value
        except ValueError:
            pass
        if re.fullmatch(r"\d+(-\d+){2}|\d+(/\d+){2}", text):  # a date is not arithmetic
            raise self.expected(what)
        try:
            return formulas.constant(text, parameters or {})
        except formulas.FormulaError as error:
            if text.isalpha() and not parameters:
                raise self.expected(what) from None
            raise self.fault(f"expected {what}: {error}") from None

    def positive(self, parameters: Mapping[str, float] | None = None) -> float:
        value = self.number(parameters)
        if value <= 0:
            raise self.expected("a number above 0")
        return value

    def integer(self, least: int, most: int) -> int:
        what = f"a whole number from {least} to {most}"
        value = self.number(what=what)
        if not value.is_integer() or not least <= value <= most:
            raise self.expected(what)
        if re.fullmatch(r"[1-9]\d{0,2}\.000", self.word()):  # a thousand, in much of the world
            raise self.fault(f"{self.word()} is ambiguous; write {value:.0f} or {1000 * value:.0f}")
        return int(value)


class Section(dict[str, Entry]):
    def __init__(self, entry: Entry, entries: Mapping[str, Entry]) -> None:
        super().__init__(entries)
        self.entry = entry

    def require(self, key: str, example: str) -> Entry:
        if key not in self:
            raise self.entry.fault(f"{key} is missing; add it, as in '{key}: {example}'")
        return self[key]


def _fold(word: str) -> str:
    return unicodedata.normalize("NFKC", word).strip().lower()


def _suggestion(word: str, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(word[:60], list(choices), n=1)
    return f"did you mean {close[0]}?" if close else f"use one of {', '.join(choices)}"
