"""Our entries in PETSc's options database: their table, parsing, -help text and misspellings."""

from __future__ import annotations

import ctypes
import difflib
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.parallel import capi
from paradin_petsc.schemes.formulas import HIGHEST_ORDER, KEEP, KEPT_TYPES, SCHEMES


@dataclass(frozen=True)
class Kind:
    """How to read a value. `parse` raises ValueError or KeyError if the text is not `expected`."""

    expected: str
    parse: Callable[[str], Any]


def _bounded(convert: Callable[[str], float], low: float, high: float = math.inf) -> Callable[[str], Any]:
    def parse(text: str) -> float:
        value = convert(text)
        if not (low <= value <= high and math.isfinite(value)):
            raise ValueError(text)
        return value

    return parse


def _choice(*names: str) -> Kind:
    return Kind(f"one of {', '.join(names)}", lambda text: names[names.index(text)])


_TRUTH = dict.fromkeys(("", "1", "true", "yes", "on"), True) | dict.fromkeys(
    ("0", "false", "no", "off"), False
)
FLAG = Kind("true or false", _TRUTH.__getitem__)
COUNT = Kind("a whole number of at least 1", _bounded(int, 1, 2**31 - 1))
GRIDS = Kind("a whole number from 2 to 30", _bounded(int, 2, 30))
ORDER = Kind(f"a whole number from 1 to {HIGHEST_ORDER}", _bounded(int, 1, HIGHEST_ORDER))
POSITIVE = Kind("a positive number", _bounded(float, math.ulp(0)))
FRACTION = Kind("a number from 0 to 1", _bounded(float, 0, 1))
WEIGHT = Kind("a number above 0 and at most 1", _bounded(float, math.ulp(0), 1))
FORM = _choice("auto", "product", "factored")
NORM = _choice("l1", "l2")
WINDOW = Kind(
    "auto, all or a whole number of at least 1",
    lambda text: text if text in ("auto", "all") else COUNT.parse(text),
)
STEPS = Kind("positive numbers separated by commas", lambda text: tuple(map(POSITIVE.parse, text.split(","))))

# Family -> name -> (kind, default, help). A default of None means that the value is found or chosen.
TABLES: dict[str, dict[str, tuple[Kind, Any, str]]] = {
    "pc_paradin_": {
        "time_levels": (COUNT, None, "Time levels in the matrix"),
        "blocks": (COUNT, None, "Blocks of levels"),
        "form": (FORM, "auto", "Form of the block solves"),
        "fine_form": (FORM, None, "Form of the fine block solves"),
        "coarse_form": (FORM, None, "Form of the coarse solves"),
        "drop_tolerance": (
            FRACTION,
            1e-16,
            "Product entries below this share of their row's largest are dropped",
        ),
        "product_memory": (POSITIVE, None, "Megabytes that a rank may use for products and their factors"),
        "spatial_coarsening": (COUNT, None, "How many times coarser the coarse propagator's grid is"),
        "cycle_levels": (GRIDS, 2, "Time grids in a cycle"),
        "relaxation": (_choice("f", "fcf"), "f", "Relaxation"),
        "space_ranks": (COUNT, None, "Ranks that share one level's solve"),
        "alpha": (WEIGHT, 1e-4, "How strongly the circulant ties the first level to the last"),
    },
    "ksp_parareal_": {
        "norm": (NORM, "l2", "Norm of the change in the iterate: mean or root mean square"),
    },
    "ts_paradin_": {
        "window": (WINDOW, "auto", "Levels solved at once"),
        "scheme": (_choice(*SCHEMES, KEEP), "bdf1", "Time discretization; keep takes the program's own"),
        "keep_type": (_choice(*KEPT_TYPES), None, "The program's own type, if it sets none in its code"),
        "theta": (WEIGHT, 0.5, "Weight of the new level in the theta scheme"),
        "theta_endpoint": (FLAG, False, "Use the endpoint form of theta (Crank-Nicolson at 0.5)"),
        "max_order": (ORDER, HIGHEST_ORDER, "Highest order of paradin_bdf"),
        "solver_options": (_choice("levels", "window"), None, "What -ksp_* and -pc_* address"),
        "time_steps": (STEPS, None, "Sizes of the steps; the last one repeats"),
        "period": (POSITIVE, None, "Find the state that repeats after this time, and take that one period"),
        "guess": (_choice("coarse", "increment", "extrapolate", "constant"), None, "Newton's first iterate"),
        "guess_coarsening": (COUNT, 4, "How many times coarser the grid of the coarse guess is"),
        "guess_time_coarsening": (COUNT, None, "How many times longer the steps of the coarse guess are"),
        "jacobian_stride": (COUNT, 1, "Levels in a row that share one Jacobian and its factors"),
        "reuse_jacobian": (FLAG, None, "Keep Jacobians and their factors while Newton converges fast"),
        "pipeline": (FLAG, None, "Start each Newton iteration before the last has crossed the window"),
        "watch_function": (
            FLAG,
            True,
            "After the program's own callbacks, look whether its function has changed",
        ),
        "update_tol": (POSITIVE, None, "Stop Newton when the norm of its update is below this"),
        "update_norm": (NORM, "l2", "Norm of Newton's update: mean or root mean square"),
        "safety_factor": (WEIGHT, 0.01, "Inner tolerance, as a share of the update tolerance"),
    },
}

_REPORTS = re.compile("monitor|view|converged_reason|converged_rate")
_help_shown: set[str] = set()


def option_text(name: str) -> str | None:
    """The value of an option ('' if it has none), or None if it is absent."""
    value, found = ctypes.c_char_p(), ctypes.c_int()
    capi.call(
        "PetscOptionsFindPair", None, None, f"-{name}".encode(), ctypes.byref(value), ctypes.byref(found)
    )
    return (value.value or b"").decode(errors="replace") if found.value else None


def _show_help(owner: PETSc.Object, family: str, stem: str) -> None:
    if stem in _help_shown or not capi.get("PetscOptionsHasHelp", ctypes.c_int, None):
        return
    _help_shown.add(stem)
    lines = [f"  {owner.getClassName()} {family.split('_')[1]} options"]
    for name, (kind, default, text) in TABLES[family].items():
        shown = "auto" if default is None else str(default).lower()
        lines.append(f"  -{stem}{name} <{shown}>: {text} ({kind.expected})")
    PETSc.Sys.Print("\n".join(lines), comm=owner.comm)


@contextmanager
def help_once(prefix: str, hide: bool = False) -> Iterator[None]:
    """Under -help, only the first of the many objects with this prefix lists its options."""
    hidden = False
    if capi.get("PetscOptionsHasHelp", ctypes.c_int, None):
        hidden = hide or prefix in _help_shown or PETSc.COMM_WORLD.rank > 0
        _help_shown.add(prefix)
    with option_as("help", None) if hidden else nullcontext():
        yield


def _set_option(name: str, text: str | None) -> None:
    if text is None:
        capi.call("PetscOptionsClearValue", None, f"-{name}".encode())
    else:
        capi.call("PetscOptionsSetValue", None, f"-{name}".encode(), text.encode() or None)
        option_text(name)  # marks it as used


@contextmanager
def option_as(name: str, text: str | None) -> Iterator[None]:
    """For a while, an option has this value, or is absent."""
    before = option_text(name)
    _set_option(name, text)
    try:
        yield
    finally:
        _set_option(name, before)


def options_under(*prefixes: str) -> dict[str, str | None]:
    """The options that start with one of `prefixes`, without marking them as used."""
    return {name: text for name, text in PETSc.Options().getAll().items() if name.startswith(prefixes)}


def tuning_options(*prefixes: str) -> list[str]:
    """The names of those that say how to solve. Monitors and views choose no solver."""
    return [name for name in options_under(*prefixes) if not _REPORTS.search(name)]


def defaults(family: str) -> dict[str, Any]:
    return {name: default for name, (_, default, _) in TABLES[family].items()}


def read_options(owner: PETSc.Object, family: str) -> dict[str, Any]:
    """The options of `family` that are set under the prefix of `owner`."""
    stem = (owner.getOptionsPrefix() or "") + family
    _show_help(owner, family, stem)
    values = {}
    for name, (kind, default, _) in TABLES[family].items():
        if (text := option_text(stem + name)) is not None:
            try:
                values[name] = kind.parse(text.strip().lower())
            except (ValueError, KeyError):
                if default is not None or text.strip().lower() != "auto":
                    raise ParadinError(f"-{stem}{name} must be {kind.expected}, not '{text}'") from None
                values[name] = None
    return values


def misspelt_options(prefix: str = "", families: tuple[str, ...] = tuple(TABLES)) -> list[str]:
    """A message for each option that starts like one of ours and is none of them."""
    messages = []
    for given in PETSc.Options().getAll():
        for family in families:
            stem = prefix + family
            if given.lower().startswith(stem.lower()) and given.lower()[len(stem) :] not in TABLES[family]:
                close = difflib.get_close_matches(given.lower()[len(stem) :], TABLES[family], 1)
                hint = f"did you mean -{stem}{close[0]}?" if close else "-help lists the options"
                messages.append(f"unknown option -{given}: {hint}")
    return messages
