"""The messages from each time group of a window to the next."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from paradin_petsc.parallel.layout import Layout

# Only values have a body, and only they have a sequel.
VALUES, FINISHED, GAVE_UP = 2, 3, 4


class Link:
    """Without a `layout`, it links to nothing. Every link ends with one call of `close`."""

    def __init__(self, layout: Layout | None = None) -> None:
        self._source: int | None = None
        self._target: int | None = None
        self.has_failed = False  # a group before this one has given up
        if layout is not None:
            mine = layout.levels
            self._comm = layout.ranks.time
            self._source = layout.owner(mine.start - 1) if mine.start else None
            self._target = layout.owner(mine.stop) if mine.stop < layout.count else None
            self._rows = len(layout.rows)

    @property
    def is_live(self) -> bool:
        """Tells whether the levels before this group's may still change."""
        return self._source is not None

    @property
    def has_next(self) -> bool:
        return self._target is not None

    def receive(self, rows: np.ndarray) -> np.ndarray | None:
        """Waits for the next values, and gives None if there are no more."""
        if self._source is None:
            return None
        status = MPI.Status()
        self._comm.Recv(rows, self._source, MPI.ANY_TAG, status)
        if status.tag == VALUES:
            return rows
        self._source = None
        self.has_failed = status.tag == GAVE_UP
        return None

    def send(self, rows: np.ndarray) -> None:
        """It blocks, as MPI may leave a message where it is while this rank factors."""
        if self._target is not None:
            self._comm.Send(rows, self._target, VALUES)

    def close(self, finished: bool, most_rows: int) -> None:
        """Tells the next group how this one has ended, and lets the one before go on to its own end."""
        if self._target is not None:
            self._comm.Send(np.empty(0), self._target, FINISHED if finished else GAVE_UP)
        while self.is_live:
            self.receive(np.empty((most_rows, self._rows)))
