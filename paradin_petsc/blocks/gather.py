"""Fetching chosen entries of a distributed vector."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


class Gather:
    """Each rank holds `length` entries of a vector, and gets those with the global indices `wanted`.

    All methods are collective. A result is valid until the next call.
    """

    def __init__(self, comm: MPI.Intracomm, length: int, wanted: np.ndarray) -> None:
        self._held = PETSc.Vec().createMPI((length, None), comm=comm)
        self._fetched = PETSc.Vec().createSeq(len(wanted), comm=MPI.COMM_SELF)
        indices = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), comm=MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._held, indices, self._fetched, None)
        indices.destroy()

    def forward(self, held: np.ndarray) -> np.ndarray:
        self._held.array_w[:] = held
        self._scatter.scatter(self._held, self._fetched)
        return np.asarray(self._fetched.array_r)

    def reverse(self, fetched: np.ndarray) -> np.ndarray:
        """Send the entries back. Those that no rank wants are zero."""
        self._held.set(0)
        self._fetched.array_w[:] = fetched
        self._scatter.scatter(self._fetched, self._held, mode=PETSc.Scatter.Mode.REVERSE)
        return np.asarray(self._held.array_r)

    def destroy(self) -> None:
        for item in (self._scatter, self._fetched, self._held):
            item.destroy()
