"""A fixed sparsity pattern, and the quickest way to put new values into a Mat.

Writing a sequential AIJ matrix's value array in place is about five times faster than setValuesCSR.
"""

from __future__ import annotations

import ctypes

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.parallel import capi

from .slab import Indices
from .spec import Array


class SparsePattern:
    """This rank's rows of a matrix, each entry of which is read from a fixed place in an array."""

    def __init__(self, columns: Indices, places: Indices, unknowns: int, block_size: int) -> None:
        """`columns` and `places` have a row for each matrix row; a negative column marks no entry."""
        order = np.argsort(columns, axis=1)
        columns = np.take_along_axis(columns, order, axis=1)
        present = columns >= 0
        self._places = np.take_along_axis(places, order, axis=1)[present]
        self._columns = columns[present].astype(PETSc.IntType)
        self._row_starts = np.append(0, np.cumsum(present.sum(axis=1))).astype(PETSc.IntType)
        self._sizes = (len(columns), unknowns)
        self._block_size = block_size
        self._array_type = ctypes.c_double * len(self._places)
        self._alike: tuple[int, int] | None = None  # the last matrix that was found to have this pattern

    def create_matrix(self, comm: MPI.Comm) -> PETSc.Mat:
        sizes = (self._sizes, self._sizes)
        csr = (self._row_starts, self._columns, np.zeros(len(self._columns)))
        if comm.size == 1:  # far quicker than inserting the rows
            borrowing = PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)
            borrowing.setBlockSize(self._block_size)
            matrix = borrowing.duplicate()
            borrowing.destroy()
        else:
            matrix = PETSc.Mat().createAIJ(sizes, self._block_size, csr=csr, comm=comm)
        matrix.assemble()
        return matrix

    def fill(self, matrix: PETSc.Mat, source: Array) -> None:
        """Make `matrix`, of any type, hold the entries of `source` and nothing else. Collective."""
        if self._is_stored_like(matrix):
            address = capi.pointer("MatSeqAIJGetArray", matrix)
            values = np.frombuffer(memoryview(self._array_type.from_address(address.value or 0)))
            source.take(self._places, out=values, mode="clip")  # "raise" would buffer the output
            capi.call("MatSeqAIJRestoreArray", matrix, ctypes.byref(address))
        else:
            if matrix.assembled:
                matrix.zeroEntries()
            matrix.setValuesCSR(self._row_starts, self._columns, source.take(self._places))
        matrix.assemble()

    def _is_stored_like(self, matrix: PETSc.Mat) -> bool:
        if matrix.getType() != "seqaij" or not matrix.assembled:
            return False
        if (stamp := capi.pattern_stamp(matrix)) != self._alike:
            row_starts, columns = matrix.getRowIJ()
            if np.array_equal(row_starts, self._row_starts) and np.array_equal(columns, self._columns):
                self._alike = stamp
        return stamp == self._alike
