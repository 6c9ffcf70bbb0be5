"""The solver's events, which -log_view shows."""

from __future__ import annotations

from functools import cache

from petsc4py import PETSc

NAMES = ("Guess", "Residual", "Assembly", "Products", "Factor", "FineSolve", "CoarseSolve", "SingleStep")


class Event:
    """A PETSc log event for `with`. `levels` counts those of a Guess's window, or of a pipelined wave."""

    def __init__(self, name: str) -> None:
        self._event, self.levels = PETSc.Log.Event(f"Paradin{name}"), 0

    def __enter__(self) -> None:
        self._event.begin()

    def __exit__(self, *error: object) -> None:
        self._event.end()


@cache
def register_events() -> dict[str, Event]:
    # All at once: -log_view pairs the ranks' events by their order, and some ranks skip some events.
    return {name: Event(name) for name in NAMES}


def logged(name: str, levels: int = 0) -> Event:
    event = register_events()[name]
    event.levels = levels
    return event
