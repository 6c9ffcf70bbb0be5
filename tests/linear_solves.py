"""Solving a SciPy matrix with PETSc as a user's program does, and comparing with a direct solve."""

import os
import tempfile
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve

from paradin_petsc import ParadinError
from paradin_petsc.errors import root_cause

WORLD = MPI.COMM_WORLD
PC_TYPES = ["paradin", "paradin_jacobi", "paradin_parareal"]
PC_FAILED = -11  # KSP_DIVERGED_PC_FAILED, whose name in petsc4py depends on the version


@contextmanager
def options(text):
    """Options as on a command line, for the length of the block."""
    database = PETSc.Options()
    database.insertString(text)
    try:
        yield
    finally:
        for word in text.split():
            if word[0] == "-" and word[1].isalpha():
                database.delValue(word)


@contextmanager
def refused(match):
    """The block must raise a ParadinError that matches, in the same words on every rank."""
    with pytest.raises((ParadinError, PETSc.Error)) as caught:
        yield
    error = root_cause(caught.value)
    with pytest.raises(ParadinError, match=match):
        raise error
    assert len(set(WORLD.allgather(str(error)))) == 1


def random_cuts(total, seed, comm=WORLD):
    """Row bounds that fall anywhere. With three ranks or more, one rank has no rows."""
    rng = np.random.default_rng(seed)
    cuts = [0, *rng.integers(0, total + 1, comm.size - 1), total]
    if comm.size > 2:
        cuts[1] = cuts[rng.choice([0, 2, comm.size])]
    return np.sort(cuts)


def to_mat(matrix, cuts=None, comm=WORLD):
    matrix = sp.csr_matrix(matrix)
    matrix.sort_indices()
    rows, columns = matrix.shape
    cuts = np.arange(comm.size + 1) * rows // comm.size if cuts is None else cuts
    mine = matrix[cuts[comm.rank] : cuts[comm.rank + 1]]
    width = (comm.rank + 1) * columns // comm.size - comm.rank * columns // comm.size
    sizes = (mine.shape[0], rows), (mine.shape[0] if rows == columns else width, columns)
    arrays = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data
    mat = PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)
    mat.assemble()
    return mat


def gathered(vec):
    with vec.getBuffer(readonly=True) as values:
        return np.concatenate(vec.comm.tompi4py().allgather(np.array(values)))


def random_rhs(size, seed=1):
    return np.random.default_rng(seed).standard_normal(size)


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def view_of(item):
    """What `item.view` prints, on every rank."""
    path = None
    if WORLD.rank == 0:
        handle, path = tempfile.mkstemp()
        os.close(handle)
    viewer = PETSc.Viewer().createASCII(WORLD.bcast(path), comm=WORLD)
    item.view(viewer)
    viewer.destroy()
    text = None
    if WORLD.rank == 0:
        with open(path) as file:
            text = file.read()
        os.remove(path)
    return WORLD.bcast(text)


class Solver:
    """A KSP for `matrix`, or for `mat` if that is another form of it. Use it in a `with` block."""

    def __init__(self, matrix, text, mat=None, pmat=None, prefix=None):
        self.matrix, self.mat, self.pmat = sp.csr_matrix(matrix), mat or to_mat(matrix), pmat
        self.ksp = PETSc.KSP().create(self.mat.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(self.mat, pmat)
        self.ksp.setTolerances(rtol=1e-13, max_it=200)
        self._options = options(text)

    def __enter__(self):
        self._options.__enter__()
        try:
            self.ksp.setFromOptions()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        self._options.__exit__(None, None, None)
        for item in (self.ksp, self.mat, self.pmat):
            if item:
                item.destroy()

    def _run(self, operation, rhs):
        x, b = self.mat.createVecs()
        with b as values:
            values[:] = rhs[slice(*b.getOwnershipRange())]
        operation(b, x)
        result = gathered(x)
        x.destroy()
        b.destroy()
        return result

    def solve(self, rhs=None, transpose=False):
        rhs = random_rhs(self.matrix.shape[0]) if rhs is None else rhs
        return self._run(self.ksp.solveTranspose if transpose else self.ksp.solve, rhs)

    def apply(self, rhs, transpose=False):
        self.ksp.setUp()
        return self._run(self.ksp.pc.applyTranspose if transpose else self.ksp.pc.apply, rhs)

    def error(self, transpose=False, rhs=None):
        """Solve, require convergence, and return the relative distance from SciPy's solution."""
        rhs = random_rhs(self.matrix.shape[0]) if rhs is None else rhs
        found = self.solve(rhs, transpose)
        assert self.reason > 0, self.reason
        return distance(found, spsolve((self.matrix.T if transpose else self.matrix).tocsc(), rhs))

    def change(self, matrix):
        """Put other entries into the same Mat."""
        self.matrix = sp.csr_matrix(matrix)
        mine = self.matrix[slice(*self.mat.getOwnershipRange())]
        self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self.mat.zeroEntries()
        self.mat.setValuesCSR(
            mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data
        )
        self.mat.assemble()

    @property
    def reason(self):
        return self.ksp.getConvergedReason()

    @property
    def iterations(self):
        return self.ksp.getIterationNumber()

    @property
    def view(self):
        return view_of(self.ksp)
