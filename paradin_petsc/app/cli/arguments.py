"""The command line of `run` and `plan`: our options have two dashes, PETSc's have one."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from paradin_petsc.errors import ParadinError


@dataclass
class Arguments:
    config: Path | None = None
    overrides: list[str] = field(default_factory=list)
    json: Path | None = None
    petsc: dict[str, str | None] = field(default_factory=dict)
    """PETSc's options, without the dash."""
    wants_usage: bool = False


def is_option(word: str) -> bool:
    """PETSc's rule: a dash starts an option unless the word is a number."""
    if len(word) < 2 or word[0] != "-":
        return False
    try:
        float(word)
    except ValueError:
        return not word[1].isdigit()
    return False


def parse_arguments(argv: Sequence[str]) -> Arguments:
    arguments = Arguments()
    words = list(argv)
    while words:
        word = words.pop(0)
        if word in ("-h", "--help"):
            return Arguments(wants_usage=True)
        if word.startswith("--"):
            _take_own_option(arguments, word, words)
        elif is_option(word):
            _take_petsc_option(arguments, word, words)
        elif arguments.config is None:
            arguments.config = Path(word)
        else:
            advice = f"did you mean --set {word}?" if "=" in word else f"the config is {arguments.config}"
            raise ParadinError(f"unexpected argument '{word}'; {advice}")
    arguments.wants_usage = arguments.config is None and "help" in arguments.petsc
    return arguments


def _take_own_option(arguments: Arguments, word: str, words: list[str]) -> None:
    name, equals, value = word.partition("=")
    if name not in ("--set", "--json"):
        close = difflib.get_close_matches(name, ("--set", "--json", "--help"), n=1)
        advice = f"did you mean {close[0]}?" if close else "PETSc options take one dash; see --help"
        raise ParadinError(f"unknown option {name}; {advice}")
    if not equals and words and not is_option(words[0]):
        value = words.pop(0)
    if not value:
        raise ParadinError(f"{name} needs {'a.b=VALUE' if name == '--set' else 'a file name'}")
    if name == "--set":
        arguments.overrides.append(value)
    else:
        arguments.json = Path(value)


def _take_petsc_option(arguments: Arguments, word: str, words: list[str]) -> None:
    if word in ("-set", "-json"):
        raise ParadinError(f"unknown option {word}; did you mean -{word}?")
    if "=" in word:
        raise ParadinError(f"PETSc options take their value after a space: {word.replace('=', ' ', 1)}")
    has_value = bool(words) and not is_option(words[0])
    if has_value and arguments.config is None and not word.endswith("_yaml"):
        has_value = not words[0].lower().endswith((".yaml", ".yml"))  # paradin run -ts_view heat.yaml
    arguments.petsc[word[1:].lower()] = words.pop(0) if has_value else None
