"""The events that -log_view shows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from petsc4py import PETSc

NAMES = ("Guess", "Residual", "Assembly", "Products", "Factor", "FineSolve", "CoarseSolve")


@cache
def _events() -> dict[str, PETSc.LogEvent]:
    # All at once: -log_view pairs the ranks' events by their order, and some ranks skip some events.
    return {name: PETSc.Log.Event(f"Paradin{name}") for name in NAMES}


@contextmanager
def logged(name: str) -> Iterator[None]:
    event = _events()[name]
    event.begin()
    try:
        yield
    finally:
        event.end()


def register_events() -> None:
    _events()
