"""A rank's rows of a matrix as a SciPy CSR: reading them from a Mat of any type, and back."""

from __future__ import annotations

import ctypes
from contextlib import ExitStack
from itertools import product
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.aij import AijArrays
from paradin_petsc.errors import ParadinError
from paradin_petsc.lazy import csr_matrix, vstack
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.communicators import RankGrid

MATOP_GET_ROW = 1
DENSE_SHARE = 0.3  # LAPACK beats sparse kernels on a matrix that is fuller than this


def same_pattern(first: csr_matrix, second: csr_matrix) -> bool:
    if first.indptr is second.indptr and first.indices is second.indices:
        return True
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)


def same_values(first: np.ndarray, second: np.ndarray) -> bool:
    """Matrices that differ mostly do so in a sample, which spares reading them."""
    every = len(first) // 16 + 1
    return np.array_equal(first[::every], second[::every]) and np.array_equal(first, second)


def with_values(pattern: csr_matrix, values: np.ndarray) -> csr_matrix:
    """A matrix that shares the index arrays of `pattern`, without the constructor's checks."""
    made = object.__new__(type(pattern))
    made.__dict__.update(pattern.__dict__)
    made.data = values
    return made


def row_of_entries(csr: csr_matrix) -> np.ndarray:
    return np.repeat(np.arange(csr.shape[0]), np.diff(csr.indptr))


def entry_keys(csr: csr_matrix) -> np.ndarray:
    """Numbers the entries by their places in the whole matrix. With sorted columns, the numbers rise."""
    return np.asarray(row_of_entries(csr) * csr.shape[1] + csr.indices)


def places_in(pattern: csr_matrix, part: csr_matrix) -> np.ndarray | None:
    """Finds each entry of `part` among those of `pattern`. None says that one is missing."""
    if same_pattern(pattern, part):
        return np.arange(len(part.indices))
    keys, wanted = entry_keys(pattern), entry_keys(part)
    places = np.searchsorted(keys, wanted)
    is_found = len(keys) >= len(wanted) and np.array_equal(keys.take(places, mode="clip"), wanted)
    return places if is_found else None


def per_row(reduce: Any, csr: csr_matrix, values: np.ndarray) -> np.ndarray:
    """Reduce `values`, one for each entry of `csr`, along the rows; 0 for an empty row."""
    filled = csr.indptr[1:] > csr.indptr[:-1]
    if len(values) and filled.all():
        return np.asarray(reduce.reduceat(values, csr.indptr[:-1]))
    result = np.zeros(csr.shape[0], values.dtype)
    result[filled] = reduce.reduceat(values, csr.indptr[:-1][filled])
    return result


def row_norms(csr: csr_matrix) -> np.ndarray:
    """As a product with ones, which is twice as quick as `per_row`."""
    sizes, (rows, columns) = np.abs(csr.data), csr.shape
    if columns <= len(sizes):
        return np.asarray(with_values(csr, sizes) @ np.ones(columns))
    # A few rows of a huge matrix: fold them into one column.
    return np.asarray(csr_matrix((sizes, np.zeros_like(csr.indices), csr.indptr), (rows, 1)) @ np.ones(1))


def scaled_rows(csr: csr_matrix, factors: np.ndarray) -> csr_matrix:
    return with_values(csr, csr.data * np.repeat(factors, np.diff(csr.indptr)))


def petsc_arrays(csr: csr_matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    index = PETSc.IntType
    return csr.indptr.astype(index, copy=False), csr.indices.astype(index, copy=False), csr.data


def to_petsc(csr: csr_matrix, comm: MPI.Intracomm, dense: bool = False) -> PETSc.Mat:
    """The square Mat whose local rows are `csr`. On one rank, a sparse Mat shares its arrays."""
    size = (csr.shape,) * 2
    if dense:
        mat = PETSc.Mat().createDense(size, array=csr.toarray(order="F").ravel(order="F"), comm=comm)
    elif comm.size == 1:
        mat = PETSc.Mat().createAIJWithArrays(size, petsc_arrays(csr), comm=comm)
    else:
        mat = PETSc.Mat().createAIJ(size, csr=petsc_arrays(csr), comm=comm)
    mat.assemble()
    return mat


def _is_aij(mat: PETSc.Mat) -> bool:
    return bool(mat.getType().startswith(("seqaij", "mpiaij")))


def _keep(made: ExitStack, item: Any) -> Any:
    made.callback(item.destroy)
    return item


def _parts(mat: PETSc.Mat, made: ExitStack) -> list[PETSc.Mat | None]:
    """The Mats that `mat` is a view of, row by row; None for an empty block."""
    kind = mat.getType()
    if kind == "nest":
        parts = [mat.getNestSubMatrix(*place) for place in product(*map(range, mat.getNestSize()))]
    elif kind in ("transpose", "hermitiantranspose"):
        # petsc4py has no getter for the transposed Mat, but it can query a composed one.
        getter = "MatTransposeGetMat" if kind == "transpose" else "MatHermitianTransposeGetMat"
        capi.call("PetscObjectCompose", mat, b"paradin_part", capi.pointer(getter, mat))
        parts = [mat.query("paradin_part")]
        mat.compose("paradin_part", None)
    elif kind == "is":
        parts = [mat.getISLocalMat()]
    else:
        return []
    return [_keep(made, part) if part else None for part in parts]


def _readable(mat: PETSc.Mat) -> bool:
    with ExitStack() as made:
        if parts := _parts(mat, made):
            return all(_readable(part) for part in parts if part is not None)
    converters = (f"MatConvert_{mat.getType()}_{kind}aij_C".encode() for kind in ("seq", "mpi"))
    return bool(capi.get("MatHasOperation", ctypes.c_int, mat, MATOP_GET_ROW)) or any(
        capi.pointer("PetscObjectQueryFunction_Private", mat, name) for name in converters
    )


def has_entries(mat: PETSc.Mat) -> bool:
    """Whether `mat` gives its rows or an AIJ copy, or is a view of Mats that all do. Collective."""
    readable = np.array(_readable(mat), np.intc)
    mat.comm.tompi4py().Allreduce(MPI.IN_PLACE, readable, MPI.MIN)
    return bool(readable)


def _as_aij(mat: PETSc.Mat, made: ExitStack) -> PETSc.Mat:
    """PETSc converts a view safely only if its parts are AIJ, so those come first."""
    if _is_aij(mat):
        return mat
    kind, parts = mat.getType(), _parts(mat, made)
    if kind == "nest":
        blocks, width = [part and _as_aij(part, made) for part in parts], mat.getNestSize()[1]
        rows, columns = ([_keep(made, item) for item in sets] for sets in mat.getNestISs())
        table = [blocks[start : start + width] for start in range(0, len(blocks), width)]
        mat = _keep(made, PETSc.Mat().createNest(table, rows, columns, comm=mat.comm))
        mat.assemble()
    elif kind.endswith("transpose") and not _is_aij(parts[0]):
        return _keep(made, _as_aij(parts[0], made).transpose(PETSc.Mat()))
    return _keep(made, mat.convert("aij", PETSc.Mat()))


def _require_same_action(mat: PETSc.Mat, copy: PETSc.Mat, norms: np.ndarray, made: ExitStack) -> None:
    """Some conversions lose a triangle, a shift or a scaling without a word."""
    x, theirs, ours = (_keep(made, vec) for vec in (*copy.createVecs(), copy.createVecLeft()))
    x.array_w[:] = np.sin(1 + np.arange(*x.getOwnershipRange()))
    mat.mult(x, theirs)
    copy.mult(x, ours)
    with np.errstate(invalid="ignore"):
        differs = np.array((np.abs(theirs.array_r - ours.array_r) > 1e-8 * norms).any(), np.intc)
    mat.comm.tompi4py().Allreduce(MPI.IN_PLACE, differs, MPI.MAX)
    if differs:
        raise ParadinError(
            f"the entries that PETSc gives for this Mat of type {mat.getType()} do not match its "
            "products: assemble it as AIJ"
        )


class RowReader:
    """Reads the local rows of a Mat that `has_entries`, quickly when only its values changed."""

    def __init__(self) -> None:
        self._pattern: csr_matrix | None = None
        self._seen: tuple[int, int] | None = None

    def __call__(self, mat: PETSc.Mat) -> csr_matrix:
        kind = mat.getType()
        shape = (mat.getLocalSize()[0], mat.getSize()[1])
        if kind in ("seqdense", "mpidense"):
            if self._pattern is None or self._seen is not None or self._pattern.shape != shape:
                self._pattern, self._seen = csr_matrix(np.ones(shape)), None
            return with_values(self._pattern, np.array(mat.getDenseArray(readonly=True), order="C").ravel())
        if not _is_aij(mat):
            if not has_entries(mat):
                raise ParadinError(f"this Mat of type {kind}, or a block of it, has no entries to read")
            with ExitStack() as made:
                converted = _as_aij(mat, made)
                rows = self(converted)
                _require_same_action(mat, converted, row_norms(rows), made)
            return rows
        seen = capi.pattern_stamp(mat)
        if kind in ("seqaij", "mpiaij") and mat.isAssembled():
            arrays = AijArrays(mat)
            values = arrays.values()
            if seen == self._seen and self._pattern is not None:
                return with_values(self._pattern, values)
            indices, indptr = arrays.pattern()
        else:
            indptr, indices, values = mat.getValuesCSR()
        rows = csr_matrix((values, indices, indptr), shape=shape)
        if self._pattern is None or self._pattern.shape != shape or not same_pattern(rows, self._pattern):
            self._pattern = with_values(rows, np.empty(0))
        self._seen = seen
        return with_values(self._pattern, values)


def all_rows(mat: PETSc.Mat) -> csr_matrix:
    """The whole of `mat` on each of its ranks."""
    mine = RowReader()(mat)
    if mat.comm.size == 1:
        return mine
    ranks = RankGrid(mat.comm.tompi4py(), 1)
    parts = ranks.world.allgather(mine)
    ranks.destroy()
    return vstack(parts, format="csr")
