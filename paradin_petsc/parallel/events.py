"""The events that -log_view shows."""

from __future__ import annotations

from functools import cache

from petsc4py import PETSc

NAMES = ("Guess", "Residual", "Assembly", "Products", "Factor", "FineSolve", "CoarseSolve")


@cache
def _events() -> dict[str, PETSc.LogEvent]:
    # All at once: -log_view pairs the ranks' events by their order, and some ranks skip some events.
    return {name: PETSc.Log.Event(f"Paradin{name}") for name in NAMES}


class _Logged:
    """A generator would do, at several times the cost to each level of a sweep."""

    def __init__(self, name: str) -> None:
        self._event = _events()[name]

    def __enter__(self) -> None:
        self._event.begin()

    def __exit__(self, *error: object) -> None:
        self._event.end()


logged = _Logged


def register_events() -> None:
    _events()
