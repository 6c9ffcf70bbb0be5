"""Tells a client's observer of the levels, where they live, and of the ends of windows."""

from __future__ import annotations

import numpy as np

from paradin_petsc.integrator.ahead import Tally
from paradin_petsc.integrator.client import Memory, Observer, WindowEnd
from paradin_petsc.integrator.watch import on_any_rank
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.faults import Faults


class Reporter:
    """The levels of a window that was cut are told with those of the next."""

    def __init__(self, observer: Observer, ranks: RankGrid, faults: Faults, tally: Tally) -> None:
        self._observer, self._ranks, self._faults, self._tally = observer, ranks, faults, tally
        self._owned: list[tuple[int, float, np.ndarray]] = []
        self._levels, self._told = 0, (0, 0)

    def level(self, number: int, time: float, state: np.ndarray | None) -> None:
        """`state` is None on the groups that did not solve it."""
        self._levels += 1
        if state is not None:
            self._owned.append((number, time, state))

    def cut(self) -> None:
        """The window's arrays are about to be written over."""
        self._owned = [(number, time, state.copy()) for number, time, state in self._owned]

    def end(self, number: int, memory: Memory, norms: tuple[float, ...]) -> bool:
        """Whether the observer wants the solve to stop."""
        if not self._levels:
            return False
        with self._faults.at(""):
            for level in self._owned:
                self._observer.level(*level)
        self._faults.agree()
        totals = self._tally.newton_iterations, self._tally.linear_iterations
        newton, linear = (now - before for now, before in zip(totals, self._told, strict=True))
        earlier = -min(2, len(memory.times))
        last_two = memory.times[-1], memory.states[-1], memory.times[earlier], memory.states[earlier]
        end, stop = WindowEnd(number, *last_two, self._levels, newton, linear, norms, memory), False
        self._owned, self._levels, self._told = [], 0, totals
        with self._faults.at(""):
            stop = bool(self._observer.window(end))
        stop, failed = on_any_rank(self._ranks, stop, self._faults)
        if failed:
            self._faults.agree()
        return stop
