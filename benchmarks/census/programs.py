"""PETSc's TS programs, and the tests that each lists in its /*TEST block."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

Fields = dict[str, str]
EXPLICIT = ("euler", "rk", "ssp", "mprk", "glee", "basicsymplectic")
# A convergence study solves many problems, and the census compares one.
STUDY_OPTIONS = ("-ts_convergence_", "-convest_")
_OUTSIDE = re.compile(r"socket|saws|debugger")


@dataclass(frozen=True)
class Test:
    arguments: tuple[str, ...] = ()
    requires: tuple[str, ...] = ()
    files: tuple[str, ...] = ()

    @property
    def ts_type(self) -> str | None:
        named = re.findall(r"(?:^| )-ts_type (\S+)", " ".join(self.arguments))
        return named[-1] if named else None


@dataclass(frozen=True)
class Program:
    name: str
    source: Path
    depends: tuple[str, ...]
    tests: tuple[Test, ...]


def without(arguments: tuple[str, ...], prefixes: tuple[str, ...]) -> tuple[str, ...]:
    """Drop the options that start with one of `prefixes`, with their values."""
    kept, dropping = [], False
    for word in arguments:
        if re.match(r"-[A-Za-z]", word):
            dropping = word.startswith(prefixes)
        if not dropping:
            kept.append(word)
    return tuple(kept)


def _sections(lines: list[str]) -> Iterator[tuple[str, str, list[str]]]:
    """The key, the value and the deeper lines of each outermost entry."""
    while lines:
        depth = len(lines[0]) - len(lines[0].lstrip())
        end = next((i for i, line in enumerate(lines) if i and line[: depth + 1].strip()), len(lines))
        key, _, value = lines[0].strip().partition(":")
        yield key, value.strip(), lines[1:end]
        lines = lines[end:]


def _leaves(lines: list[str], inherited: Fields) -> Iterator[Fields]:
    """A test adds its fields to those of the tests around it."""
    fields, inner = dict(inherited), []
    for key, value, deeper in _sections(lines):
        if key in ("test", "testset"):
            inner.append(deeper)
        elif key == "build":
            fields.update(next(_leaves(deeper, fields)))
        else:
            fields[key] = " ".join([fields.get(key, ""), value, *deeper])
    for deeper in inner:
        yield from _leaves(deeper, fields)
    if not inner:
        yield fields


def read_program(name: str, source: Path, petsc_dir: Path) -> Program:
    block = re.search(r"/\*TEST(.*?)TEST\*/", source.read_text(errors="replace"), re.DOTALL)
    text = re.sub(r"^!|#.*", "", block[1] if block else "", flags=re.MULTILINE)
    text = re.sub(r"\\\s*\n", " ", text)
    text = re.sub(r"\{\{\s*([^\s}]+)[^}]*\}[^}]*\}", r"\1", text)  # the first value of a loop
    text = re.sub(r"\$\{w?PETSC_DIR\}", str(petsc_dir), text)
    leaves = list(_leaves([line for line in text.splitlines() if line.strip()], {}))
    tests = [
        Test(
            without(tuple(shlex.split(leaf.get("args", ""))), STUDY_OPTIONS),
            tuple(leaf.get("requires", "").replace(",", " ").split()),
            tuple(leaf.get("localrunfiles", "").split()),
        )
        for leaf in sorted(leaves, key=lambda leaf: ("TODO" in leaf, leaf.get("nsize", "1").strip() != "1"))
        if not _OUTSIDE.search(leaf.get("args", ""))
    ]
    return Program(name, source, tuple(leaves[0].get("depends", "").split()), tuple(dict.fromkeys(tests)))


def find_programs(folder: Path, petsc_dir: Path) -> list[Program]:
    """Those under `folder`, PETSc's src/ts, that step a TS. A tutorial is named by its path in tutorials/."""
    programs = []
    for source in sorted([*folder.glob("tutorials/**/*"), *folder.glob("tests/*")]):
        if source.suffix in (".c", ".cxx", ".F", ".F90"):
            if re.search(r"\bTS(Solve|Step)\(", source.read_text(errors="replace")):
                name = str(source.relative_to(folder).with_suffix("")).removeprefix("tutorials/")
                programs.append(read_program(name, source, petsc_dir))
    return programs


def unmet(test: Test, defined: set[str]) -> list[str]:
    """The requirements of `test` that a PETSc with these macros lacks."""
    lacking = []
    for word in test.requires:
        name = word.removeprefix("!").upper()
        macros = {f"PETSC_{kind}{name}" for kind in ("HAVE_", "USE_", "USE_REAL_")}
        macros.add(name.removeprefix("DEFINED(").removesuffix(")"))
        if bool(macros & defined) == word.startswith("!"):
            lacking.append(word)
    return lacking
