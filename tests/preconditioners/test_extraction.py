"""Matrices are taken as people built them."""

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import PC_TYPES, WORLD, Solver, random_cuts, random_rhs, to_mat
from petsc4py import PETSc

from paradin_petsc.parallel import capi

KINDS = matrices.BIDIAGONAL | matrices.BEYOND_BIDIAGONAL


@pytest.mark.slow
@pytest.mark.parallel([1, 3, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_matrix_needs_the_pc_type_alone(kind):
    matrix = KINDS[kind]()
    for seed, pc in enumerate(PC_TYPES):
        with Solver(matrix, f"-pc_type {pc}", to_mat(matrix, random_cuts(matrix.shape[0], seed))) as solver:
            assert solver.error() < 1e-10
            if pc == "paradin":
                assert solver.error(transpose=True) < 1e-10
                view = solver.view
                assert "12 time levels" in view
                assert ("left to the outer Krylov method" in view) == (kind in matrices.BEYOND_BIDIAGONAL)
                assert solver.iterations == 1 or kind in matrices.BEYOND_BIDIAGONAL


def as_baij(matrix):
    blocks, half = sp.bsr_matrix(matrix, blocksize=(2, 2)), matrix.shape[0] // 2
    mat = PETSc.Mat().createBAIJ(matrix.shape, 2, nnz=(half, half))
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    for row in range(*(bound // 2 for bound in mat.getOwnershipRange())):
        for entry in range(*blocks.indptr[row : row + 2]):
            mat.setValuesBlocked([row], [blocks.indices[entry]], blocks.data[entry])
    mat.assemble()
    return mat


def as_dense(matrix):
    low, high = random_cuts(matrix.shape[0], 3)[WORLD.rank : WORLD.rank + 2]
    mat = PETSc.Mat().createDense(((high - low, matrix.shape[0]),) * 2)
    mat.setUp()
    if high > low:
        mat[low:high, :] = matrix[low:high].toarray()
    mat.assemble()
    return mat


def with_stored_zeros(matrix):
    pattern = (abs(matrix) + abs(matrix.T) + sp.eye(*matrix.shape, k=37)).tocoo()
    values = np.asarray(matrix[pattern.row, pattern.col]).ravel()
    return to_mat(sp.csr_matrix((values, (pattern.row, pattern.col))))


def as_subtype(matrix):
    return to_mat(matrix).convert("aijperm")


def as_virtual_transpose(matrix):
    return PETSc.Mat().createTranspose(to_mat(matrix.T))


@pytest.mark.parallel([1, 3, 4])
@pytest.mark.parametrize("store", [as_baij, as_dense, with_stored_zeros, as_subtype, as_virtual_transpose])
def test_storage_formats(store):
    matrix = matrices.two_species()
    for pc in ("paradin", "paradin_parareal"):
        with Solver(matrix, f"-pc_type {pc}", store(matrix)) as solver:
            assert solver.error() < 1e-10
            assert "12 time levels" in solver.view and "outside" not in solver.view


def as_nest(matrix, levels, block_type="aij"):
    """The MatNest, and the matrix in its numbering: by rank, then by block."""
    size = matrix.shape[0] // levels
    cut = [slice(n * size, (n + 1) * size) for n in range(levels)]
    blocks = [[matrix[row, column] for column in cut] for row in cut]
    mats = [[to_mat(block).convert(block_type) if block.nnz else None for block in row] for row in blocks]
    mat = PETSc.Mat().createNest(mats)
    mat.assemble()
    bounds = np.arange(WORLD.size + 1) * size // WORLD.size
    order = np.concatenate(
        [
            part.ravel()
            for part in np.split(np.arange(matrix.shape[0]).reshape(levels, size), bounds[1:-1], axis=1)
        ]
    )
    return mat, matrix[order][:, order]


@pytest.mark.parallel([1, 3, 4])
@pytest.mark.parametrize(
    "vec_type, block_type",
    [("standard", "aij"), ("nest", "aij"), ("standard", "dense"), ("standard", "baij")],
)
def test_nest(vec_type, block_type):
    mat, matrix = as_nest(matrices.varying(5, 7), 5, block_type)
    if vec_type == "nest":
        capi.call("MatNestSetVecType", mat, b"nest")
    with Solver(matrix, "-pc_type paradin_parareal", mat) as solver:
        assert solver.error() < 1e-10
        assert solver.error(transpose=True) < 1e-10
        assert "5 time levels of 7 unknowns (the blocks of a MatNest)" in solver.view


@pytest.mark.parallel([1, 3])
def test_nest_with_two_fields_a_level_and_missing_blocks():
    divergence = sp.kron(sp.eye(4), [[1.0, -2.0, 0.5]])
    velocity, constraint, gradient = matrices.heat(1, 12), to_mat(divergence), to_mat(divergence.T)
    a, b = to_mat(velocity), to_mat(-sp.eye(12))
    levels = 4
    flat = [[None] * (2 * levels) for _ in range(2 * levels)]
    for n in range(0, 2 * levels, 2):
        flat[n][n], flat[n][n + 1], flat[n + 1][n] = a, gradient, constraint
        if n:
            flat[n][n - 2] = b
    mat = PETSc.Mat().createNest(flat)
    mat.assemble()
    indptr, indices, values = mat.convert("aij", PETSc.Mat()).getValuesCSR()
    matrix = sp.vstack(WORLD.allgather(sp.csr_matrix((values, indices, indptr), (len(indptr) - 1, 64))))
    with Solver(matrix, "-pc_type paradin -ksp_type preonly", mat) as solver:
        assert solver.error() < 1e-10
        assert "4 time levels of 16 unknowns" in solver.view


@pytest.mark.parallel([1, 3])
def test_symmetric_storage_of_levels_that_do_not_couple():
    matrix = sp.kron(sp.eye(6), matrices.heat(1), format="csr")
    mat = to_mat(matrix)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    text = "-pc_type paradin -ksp_type preonly -pc_paradin_time_levels 6"
    with Solver(matrix, text, mat.convert("sbaij")) as solver:
        assert solver.error() < 1e-12


class Product:
    def __init__(self, mat):
        self.mat = mat

    def mult(self, shell, x, y):
        self.mat.mult(x, y)


@pytest.mark.parallel([1, 3, 4])
@pytest.mark.parametrize("pc", PC_TYPES)
def test_matrix_free_operator_with_an_approximate_pmat(pc):
    matrix, pmat = matrices.heat(tau=0.011), to_mat(matrices.heat())
    shell = PETSc.Mat().createPython(pmat.getSizes(), Product(to_mat(matrix)))
    shell.setUp()
    with Solver(matrix, f"-pc_type {pc}", shell, pmat) as solver:
        assert solver.error() < 1e-10


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("make", [matrices.heat, matrices.saddle_point, lambda: matrices.varying(12, 4)])
@pytest.mark.slow
def test_rows_on_wildly_different_scales(make):
    plain = make()
    rhs, scales = random_rhs(plain.shape[0]), 10 ** np.random.default_rng(0).uniform(-18, 18, plain.shape[0])
    expected = np.linalg.solve(plain.toarray(), rhs)
    for pc in PC_TYPES:
        with Solver(sp.diags(scales) @ plain, f"-pc_type {pc} -pc_paradin_blocks 4") as solver:
            assert solver.solve(scales * rhs) == pytest.approx(expected, abs=1e-10 * np.abs(expected).max())
            assert solver.reason > 0


@pytest.mark.parallel([1, 3, 4])
@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_random_sizes_layouts_and_block_counts(seed):
    rng = np.random.default_rng(seed)
    levels, size, blocks = rng.integers(2, 20), rng.integers(1, 14), rng.integers(1, 22)
    matrix = matrices.varying(levels, size, seed=seed)
    space = rng.choice([s for s in range(1, size + 1) if WORLD.size % s == 0])
    text = (
        f"-pc_type {rng.choice(PC_TYPES)} -pc_paradin_blocks {blocks} -pc_paradin_space_ranks {space} "
        f"-pc_paradin_fine_form {rng.choice(['auto', 'product', 'factored'])} "
        f"-pc_paradin_relaxation {rng.choice(['f', 'fcf'])} -pc_paradin_cycle_levels {rng.integers(2, 5)}"
    )
    with Solver(matrix, text, to_mat(matrix, random_cuts(levels * size, seed))) as solver:
        assert solver.error(transpose=seed % 2) < 1e-10
        assert solver.iterations <= min(blocks, levels)
