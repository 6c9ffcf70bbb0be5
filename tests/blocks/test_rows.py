"""Reading a Mat's rows, whatever its type."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from paradin_petsc.blocks.rows import RowReader, has_entries, to_petsc
from paradin_petsc.errors import ParadinError

WORLD = MPI.COMM_WORLD
SIZE = 10
BOUNDS = {1: [0, 10], 3: [0, 6, 6, 10]}


def own_rows():
    return slice(*BOUNDS[WORLD.size][WORLD.rank : WORLD.rank + 2])


def sizes():
    return ((own_rows().stop - own_rows().start, SIZE),) * 2


def entries(seed, symmetric=False):
    random = np.random.default_rng(seed)
    dense = random.random((SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.3) + np.eye(SIZE)
    return dense + dense.T if symmetric else dense


def stored(kind, dense, block_size=1):
    mat = PETSc.Mat().create(WORLD)
    mat.setSizes(sizes(), block_size)
    mat.setType(kind)
    mat.setUp()
    for i in range(SIZE)[own_rows()]:
        for j in np.flatnonzero(dense[i]):
            if kind != "sbaij" or j // block_size >= i // block_size:
                mat[i, int(j)] = dense[i, j]
    mat.assemble()
    return mat


def unassembled_sum():
    """A MatIS in which every rank holds a share of every entry."""
    mat = PETSc.Mat().create(WORLD)
    mat.setSizes(sizes())
    mat.setType("is")
    numbering = PETSc.LGMap().create(range(SIZE), comm=WORLD)
    mat.setLGMap(numbering, numbering)
    mat.setISLocalMat(to_petsc(csr_matrix(entries(WORLD.rank)), MPI.COMM_SELF))
    mat.assemble()
    return mat


def constant_diagonal():
    mat = PETSc.Mat().create(WORLD)
    mat.setSizes(sizes())
    mat.setType("constantdiagonal")
    mat.setUp()
    mat.assemble()
    mat.shift(3.0)
    return mat


class Doubling:
    def mult(self, mat, x, y):
        y.axpby(2, 0, x)


def shell():
    mat = PETSc.Mat().createPython(sizes(), Doubling(), comm=WORLD)
    mat.setUp()
    return mat


def nest(first, second):
    mat = PETSc.Mat().createNest([[first(), None], [second(), first()]], comm=WORLD)
    mat.assemble()
    return mat


def transposed(make):
    return PETSc.Mat().createTranspose(make())


SIMPLE = {
    **{kind: lambda kind=kind: stored(kind, entries(1)) for kind in ("aij", "aijperm", "sell", "dense")},
    "baij": lambda: stored("baij", entries(2), 2),
    "sbaij": lambda: stored("sbaij", entries(3, symmetric=True)),
    "sbaij of blocks": lambda: stored("sbaij", entries(3, symmetric=True), 2),
    "is": unassembled_sum,
    "constantdiagonal": constant_diagonal,
}
VIEWS = {
    "itself": lambda make: make(),
    "transposed": transposed,
    "block": lambda make: nest(SIMPLE["aij"], make),
    "transposed block": lambda make: nest(SIMPLE["aij"], lambda: transposed(make)),
    "nested block": lambda make: nest(lambda: nest(make, make), lambda: nest(SIMPLE["aij"], make)),
    "transposed nest": lambda make: transposed(lambda: nest(make, SIMPLE["aij"])),
}


def rows_by_products(mat):
    rows, size = mat.getSizes()[0]
    x, y = (PETSc.Vec().createMPI((rows, size), comm=WORLD) for _ in "xy")
    columns = []
    for j in range(size):
        x.array[:] = np.arange(*x.getOwnershipRange()) == j
        mat.mult(x, y)
        columns.append(y.array.copy())
    return np.transpose(columns)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", SIMPLE)
def test_rows_are_those_of_the_products(kind):
    for name, view in VIEWS.items():
        if kind == "sell" and "transposed" in name:
            continue  # PETSc's own transposed product is wrong
        mat = view(SIMPLE[kind])
        assert has_entries(mat), name
        rows = RowReader()(mat)
        assert csr_matrix((rows.data, rows.indices, rows.indptr), rows.shape).has_canonical_format, name
        np.testing.assert_allclose(rows.toarray(), rows_by_products(mat), atol=1e-14, err_msg=name)


@pytest.mark.parallel([1, 3])
def test_a_shell_has_no_entries_at_any_depth():
    for name, view in VIEWS.items():
        mat = view(shell)
        assert not has_entries(mat), name
        with pytest.raises(ParadinError, match="has no entries"):
            RowReader()(mat)
