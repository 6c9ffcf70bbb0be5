"""Lets the planner follow a solve, by standing in for the solver's log events."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from paradin_petsc.parallel.events import Event, register_events


@contextmanager
def listening(listener: Callable[[str, bool, int], None]) -> Iterator[None]:
    """`listener` hears each event's name, whether it begins or ends, and its count of levels."""

    class Heard(Event):
        def __init__(self, name: str) -> None:
            self._name = name

        def __enter__(self) -> None:
            listener(self._name, True, self.levels)

        def __exit__(self, *error: object) -> None:
            listener(self._name, False, self.levels)

    events = register_events()
    real = dict(events)
    events.update({name: Heard(name) for name in events})
    try:
        yield
    finally:
        events.update(real)
