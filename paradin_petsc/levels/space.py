"""Sums and agreements over the ranks that share a level."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI


class Space:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm, self.alone = comm, comm.size == 1

    def reduced(self, values: np.ndarray, operation: MPI.Op = MPI.SUM) -> np.ndarray:
        """In place."""
        if not self.alone:
            self.comm.Allreduce(MPI.IN_PLACE, values, operation)
        return values

    def everywhere(self, flag: object) -> bool:
        return bool(flag if self.alone else self.reduced(np.array([bool(flag)], np.intc), MPI.MIN)[0])

    def norm(self, vector: np.ndarray) -> float:
        square = vector.dot(vector)
        return math.sqrt(square if self.alone else self.reduced(np.array([square]))[0])

    def largest(self, vector: np.ndarray) -> float:
        """Infinite if there is a NaN."""
        size = np.abs(vector).max(initial=0)
        return float(self.reduced(np.array([math.inf if math.isnan(size) else size]), MPI.MAX)[0])
