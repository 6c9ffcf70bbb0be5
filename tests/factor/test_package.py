"""-pc_factor_mat_solver_type paradin, against SciPy and PETSc's own LU."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import splu

OURS = "-pc_type lu -pc_factor_mat_solver_type paradin"
STOCK = "-pc_type lu"


def grid(side, diagonal=4.0, drift=0.3):
    line = sp.diags([-1 - drift, diagonal / 2, -1 + drift], [-1, 0, 1], (side, side))
    return sp.kronsum(line, line, "csr")


def neumann(side, seed):
    """Singular, with a last pivot of round-off."""
    links = sp.triu(grid(side), 1, "csr")
    links.data = np.random.default_rng(seed).uniform(0.5, 2, links.nnz)
    links += links.T
    return sp.diags(links @ np.ones(side**2)) - links


def to_petsc(matrix, comm=PETSc.COMM_SELF):
    """With every diagonal entry stored, as PETSc's LU demands."""
    entries, size = sp.coo_matrix(matrix), matrix.shape[0]
    rows, columns = (np.append(part, np.arange(size)) for part in (entries.row, entries.col))
    csr = sp.csr_matrix((np.append(entries.data, np.zeros(size)), (rows, columns)), matrix.shape)
    layout = PETSc.Vec().createMPI(size, comm=comm)
    own, sizes = csr[slice(*layout.getOwnershipRange())], layout.getSizes()
    layout.destroy()
    indices = (part.astype(PETSc.IntType) for part in (own.indptr, own.indices))
    return PETSc.Mat().createAIJ((sizes, sizes), csr=(*indices, own.data), comm=comm)


@pytest.fixture
def solver():
    """Makes a KSP from a matrix and options."""
    made = []
    options = PETSc.Options()
    before = set(options.getAll())

    def make(matrix, text=OURS, comm=PETSc.COMM_SELF):
        ksp = PETSc.KSP().create(comm)
        made.append(ksp)
        ksp.setOptionsPrefix(f"factor{len(made)}_")
        options.prefixPush(ksp.getOptionsPrefix())
        options.insertString(f"-ksp_type preonly {text}")
        options.prefixPop()
        ksp.setOperators(to_petsc(matrix, comm))
        ksp.setFromOptions()
        return ksp

    yield make
    for ksp in made:
        ksp.destroy()
    for name in set(options.getAll()) - before:
        options.delValue(name)


@pytest.fixture
def view(tmp_path):
    def read(ksp):
        viewer = PETSc.Viewer().createASCII(str(tmp_path / "view"), comm=ksp.comm)
        ksp.view(viewer)
        viewer.destroy()
        return (tmp_path / "view").read_text() if ksp.comm.rank == 0 else ""

    return read


def solve(ksp, rhs, transpose=False):
    x, b = ksp.getOperators()[0].createVecs()
    b.array[:] = rhs[slice(*b.getOwnershipRange())]
    (ksp.solveTranspose if transpose else ksp.solve)(b, x)
    return x.array.copy()


def assert_solves(ksp, matrix, transpose=False):
    known = np.sin(1 + np.arange(matrix.shape[0]))
    found = solve(ksp, (matrix.T if transpose else matrix) @ known, transpose)
    np.testing.assert_allclose(found, known[slice(*ksp.getOperators()[0].getOwnershipRange())], atol=1e-9)


@pytest.mark.parametrize("transpose", [False, True])
def test_random_patterns_are_solved_by_the_kernel(solver, view, transpose):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        size, fields = int(rng.integers(1, 80)), int(rng.integers(1, 4))
        nodes = sp.random(size, size, rng.uniform(0, 0.2), random_state=seed) + sp.eye(size)
        matrix = sp.kron(nodes, np.ones((fields, fields)), "csr")
        matrix.data = rng.uniform(-1, 1, matrix.nnz)
        matrix += sp.diags(2 + 0.5 * abs(matrix) @ np.ones(size * fields))
        ksp = solver(matrix)
        assert_solves(ksp, matrix, transpose)
        assert "0 of 1 factorizations" in view(ksp)


@pytest.mark.parametrize("ordering", ["natural", "rcm", "nd", "external"])
def test_an_ordering_may_be_named(solver, view, ordering):
    ksp = solver(grid(12), f"{OURS} -pc_factor_mat_ordering_type {ordering}")
    assert_solves(ksp, grid(12))
    assert ("given ordering" in view(ksp)) == (ordering != "external")


def test_the_default_ordering_fills_far_less_than_a_band(solver):
    fills = []
    for text in (OURS, f"{OURS} -pc_factor_mat_ordering_type natural"):
        ksp = solver(grid(60), text)
        ksp.setUp()
        fills.append(ksp.pc.getFactorMatrix().getInfo()["nz_used"])
    assert grid(60).nnz < fills[0] < 0.4 * fills[1]


@pytest.mark.parametrize("reuse", ["", "-pc_factor_reuse_ordering"])
def test_new_values_and_new_patterns_are_factored(solver, reuse):
    ksp = solver(grid(9), f"{OURS} {reuse}")
    assert_solves(ksp, grid(9))
    ksp.getOperators()[0].shift(1.5)
    assert_solves(ksp, grid(9, 5.5))
    wider = grid(9) + 0.2 * sp.eye(81, k=30)
    ksp.setOperators(to_petsc(wider))
    assert_solves(ksp, wider)


@pytest.mark.parametrize("columns", [1, 5, 19])
def test_many_right_hand_sides(solver, columns):
    ksp = solver(grid(7))
    ksp.setUp()
    rhs = np.random.default_rng(0).normal(size=(49, columns))
    x = PETSc.Mat().createDense(rhs.shape, array=np.zeros_like(rhs), comm=PETSc.COMM_SELF)
    ksp.pc.getFactorMatrix().matSolve(PETSc.Mat().createDense(rhs.shape, array=rhs, comm=x.comm), x)
    np.testing.assert_allclose(x.getDenseArray(), splu(grid(7).tocsc()).solve(rhs), atol=1e-12)


def test_unknowns_and_equations_in_unlike_units_stay_with_the_kernel(solver, view):
    units = np.tile([1.0, 1e12], 50)
    matrix = sp.diags(units[::-1]) @ grid(10) @ sp.diags(units)
    ksp = solver(matrix)
    np.testing.assert_allclose(solve(ksp, matrix @ (1 / units)) * units, 1, rtol=1e-10)
    assert "0 of 1 factorizations" in view(ksp)


TROUBLES = {
    "zero row": sp.diags(np.arange(64) != 20, dtype=float) @ grid(8),
    "zero diagonal": sp.eye(20, k=10) + sp.eye(20, k=-10),
    "all tiny": 1e-20 * grid(8),
    "nan": grid(8) + sp.csr_matrix(([np.nan], ([3], [3])), (64, 64)),
    **{f"singular {seed}": neumann(6 + 4 * seed, seed) for seed in range(6)},
}
REMEDIES = ["", *(f"-pc_factor_shift_type {kind}" for kind in ("nonzero", "positive_definite", "inblocks"))]


@pytest.mark.parametrize("remedy", REMEDIES)
@pytest.mark.parametrize("trouble", TROUBLES)
def test_bad_pivots_end_as_under_petscs_lu(solver, trouble, remedy):
    matrix = TROUBLES[trouble]
    ours, stock = (solver(matrix, f"{text} {remedy}") for text in (OURS, STOCK))
    rhs = np.cos(np.arange(matrix.shape[0]))
    np.testing.assert_array_equal(solve(ours, rhs), solve(stock, rhs))
    assert ours.getConvergedReason() == stock.getConvergedReason()


def test_a_zero_pivot_can_be_an_error_and_is_forgotten_with_the_next_matrix(solver, view):
    matrix = TROUBLES["zero row"]
    with pytest.raises(PETSc.Error) as raised:
        solve(solver(matrix, f"{OURS} -ksp_error_if_not_converged"), np.ones(64))
    assert raised.value.ierr == 71  # PETSC_ERR_MAT_LU_ZRPVT
    ksp = solver(matrix)
    solve(ksp, np.ones(64))
    assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
    ksp.getOperators()[0].shift(3)
    assert_solves(ksp, matrix + 3 * sp.eye(64))
    assert ksp.getConvergedReason() > 0 and "1 of 2 factorizations" in view(ksp)


def test_it_is_right_wherever_petscs_lu_is(solver, view):
    """Small diagonal entries are harmless in some orderings, and ruinous in others."""
    rescued = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        diagonal = np.where(rng.random(49) < 0.06, 1e-13, 6.0)
        matrix = grid(7, 0.0) + sp.diags(diagonal)
        ours, stock = (solver(matrix, text) for text in (OURS, STOCK))
        if abs(solve(stock, matrix @ np.ones(49)) - 1).max() < 1e-11:
            assert_solves(ours, matrix)
            assert_solves(ours, matrix, transpose=True)
            rescued += "1 of 1 factorizations" in view(ours)
    assert rescued or not PETSc.Sys.hasExternalPackage("suitesparse")  # without it, the orderings are one


def test_columns_may_be_exchanged_for_a_nonzero_diagonal(solver):
    matrix = TROUBLES["zero diagonal"].tocsr()
    assert_solves(solver(matrix, f"{OURS} -pc_factor_nonzeros_along_diagonal"), matrix)


NESTS = {
    "-pc_type asm": "sub_",
    "-pc_type bjacobi -pc_bjacobi_blocks 5": "sub_",
    "-pc_type redundant": "redundant_",
    "-pc_type gamg": "mg_coarse_sub_",
    "-pc_type fieldsplit -pc_fieldsplit_block_size 2 -fieldsplit_pc_type asm": "fieldsplit_sub_",
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("outer", NESTS)
def test_inside_other_preconditioners(solver, view, outer):
    prefix = NESTS[outer]
    inner = f"-{prefix}pc_type lu -{prefix}pc_factor_mat_solver_type paradin"
    matrix = grid(12, drift=0)
    ksp = solver(matrix, f"-ksp_type gmres -ksp_rtol 1e-13 {outer} {inner}", PETSc.COMM_WORLD)
    assert_solves(ksp, matrix)
    assert "multifrontal LU" in view(ksp) or ksp.comm.rank > 0
