"""Every place where the planner reaches inside the solver."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import dropwhile
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.integrator import guesses, windows
from paradin_petsc.integrator.history import KEPT, History
from paradin_petsc.integrator.reuse import ReusePolicy
from paradin_petsc.integrator.schemes import Scheme
from paradin_petsc.integrator.window import Window
from paradin_petsc.parallel import events
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.parallel.layout import Layout

Listener = Callable[[str, bool], None]
"""Hears the name of one of the solver's log events, and whether it begins or ends."""


@dataclass
class _Relay:
    name: str
    listener: Listener

    def begin(self) -> None:
        self.listener(self.name, True)

    def end(self) -> None:
        self.listener(self.name, False)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send the events that -log_view would show to `listener`."""
    table = events._events()
    saved = dict(table)
    table.update({name: _Relay(name, listener) for name in saved})
    try:
        yield
    finally:
        table.update(saved)


@contextmanager
def reusing_as_on(groups: int) -> Iterator[None]:
    """Make one process renew its Jacobians when `groups` time groups would."""

    def policy(enabled: bool, solves: float, _: int) -> ReusePolicy:
        return ReusePolicy(enabled, solves, groups)

    vars(windows)["ReusePolicy"] = policy
    try:
        yield
    finally:
        vars(windows)["ReusePolicy"] = ReusePolicy


@contextmanager
def distinct_levels() -> Iterator[None]:
    """Make the levels of a constant guess differ a little. Equal ones would share a factorization."""
    constant = guesses.constant

    def nearly_constant(window: Window) -> np.ndarray:
        return np.asarray(window.start + 1e-9 * np.outer(window.layout.levels, np.abs(window.start) + 1e-3))

    guesses.constant = nearly_constant
    try:
        yield
    finally:
        guesses.constant = constant


def _run(ts: PETSc.TS) -> Any:
    return cast(Any, context_of(ts)).run


def window_length(ts: PETSc.TS) -> int:
    """The levels of the window that is being solved."""
    return int(_run(ts).windows.newton.layout.count)


def wave_length(ts: PETSc.TS) -> int:
    """The levels that the pipeline is about to sweep, or 0 if the SNES is at work."""
    pipeline = _run(ts).windows._pipeline
    if pipeline is None or pipeline.system is None:
        return 0
    return len(list(dropwhile(lambda level: level.passed, pipeline._levels)))


def single_steps(ts: PETSc.TS) -> int:
    return int(_run(ts).single_steps)


def last_share(state: np.ndarray, step_size: float, levels: int, owned: int) -> tuple[Window, History]:
    """A window as the group with its last `owned` levels sees it: enough for a guess, which sends nothing."""
    history = History()
    for back in reversed(range(KEPT)):
        history.append(-back * step_size, state)
    ranks = SimpleNamespace(groups=2, group=1, space=MPI.COMM_SELF, space_ranks=1)
    owners = (np.arange(levels) >= levels - owned).astype(np.int64)
    layout = Layout(cast(Any, ranks), owners, np.array([0, len(state)]))
    steps = [Scheme().step(n * step_size, step_size, None) for n in range(levels)]
    return Window(cast(Any, None), layout, steps, history, cast(Any, None)), history
