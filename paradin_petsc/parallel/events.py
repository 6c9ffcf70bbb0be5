"""The solver's trace: the events that -log_view shows, and that the planner listens to."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from petsc4py import PETSc

NAMES = ("Guess", "Residual", "Assembly", "Products", "Factor", "FineSolve", "CoarseSolve", "SingleStep")

Listener = Callable[[str, bool, int], None]
"""Hears an event's name, whether it begins or ends, and a count of levels: the window's for a Guess, those
of the wave for a FineSolve of pipelined Newton, and otherwise 0."""

_listeners: list[Listener] = []


@cache
def _events() -> dict[str, PETSc.LogEvent]:
    # All at once: -log_view pairs the ranks' events by their order, and some ranks skip some events.
    return {name: PETSc.Log.Event(f"Paradin{name}") for name in NAMES}


class _Logged:
    """A generator would do, at several times the cost to each level of a sweep."""

    def __init__(self, name: str, levels: int = 0) -> None:
        self._event, self._name, self._levels = _events()[name], name, levels

    def __enter__(self) -> None:
        for listener in _listeners:
            listener(self._name, True, self._levels)
        self._event.begin()

    def __exit__(self, *error: object) -> None:
        self._event.end()
        for listener in _listeners:
            listener(self._name, False, self._levels)


logged = _Logged


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def register_events() -> None:
    _events()
