"""The `petsc` section, in any of the ways that people write PETSc options."""

from __future__ import annotations

import re
import shlex

from paradin_petsc.app.config.entry import FALSE_WORDS, TRUE_WORDS, Entry

# PETSc takes the value of one of these for a file name, be it "true" or "false".
_VIEWER = re.compile(r"(^|_)(monitor|view|converged_reason|info)(_|$)")
# Values that are names of ours or of PETSc's, all of which are in lower case.
_NAMED_VALUE = re.compile(r"(?<!python)_type$|(^|_)(ts_paradin|pc_paradin|ksp_parareal)_")
# Any other blank option is a switch. PETSc would take a missing number for its default.
_NEEDS_VALUE = re.compile(r"(tol|_(type|dt|time_step|restart|max_\w+|ranks|scheme|window|blocks))$")


def as_mapping(section: Entry) -> dict[str, Entry]:
    """The options by lower-case name without a dash, whether given as keys, a list or a command line."""
    options: dict[str, Entry] = {}
    for entry in _flatten(section):
        name = entry.path[-1].lstrip("-\u2013\u2212").lower()
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,200}", name):
            raise entry.fault("not the name of a PETSc option; write 'name: value', as in 'pc_type: lu'")
        if name in options:
            raise entry.repeats(options[name])
        options[name] = entry
    return options


def _flatten(entry: Entry) -> list[Entry]:
    if isinstance(entry.value, dict):
        return list(entry.value.values())
    if isinstance(entry.value, list):
        return [option for item in entry.value for option in _flatten(item)]
    try:
        words = shlex.split(entry.value or "", comments=True)
    except ValueError:
        raise entry.fault("a quote is not closed") from None
    options: list[Entry] = []
    for word in words:
        if not options or re.match(r"--?[A-Za-z]", word):
            options.append(Entry(entry.origin, (*entry.path, word), None, blank=True))
        elif options[-1].value is None:
            options[-1].value = word
        else:
            raise options[-1].fault(f"{word[:40]!r} is a second value; start each option with a dash")
    return options


def read_options(section: Entry) -> dict[str, str | None]:
    options: dict[str, str | None] = {}
    for name, entry in as_mapping(section).items():
        if isinstance(entry.value, dict):
            raise entry.fault("PETSc options do not nest; write the whole name, as in 'pc_type: lu'")
        if _NEEDS_VALUE.search(name) and not entry.is_given():
            continue
        if isinstance(entry.value, list):
            options[name] = ",".join(item.text() for item in entry.value)
        elif entry.word() in ("", *TRUE_WORDS):
            options[name] = None
        elif entry.word() in FALSE_WORDS:
            if not _VIEWER.search(name):
                options[name] = "false"
        elif re.search(r"\s-[A-Za-z]", entry.text()):
            raise entry.fault("the value runs on into another option; put each option on its own line")
        else:
            options[name] = entry.word() if _NAMED_VALUE.search(name) else entry.text()
    return options
