"""Finding the time levels, or being told them."""

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import WORLD, Solver, options, random_cuts, refused, to_mat
from petsc4py import PETSc

import paradin_petsc
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.preconditioners.ordering import of_layout

DIRECT = "-pc_type paradin -ksp_type preonly"


@pytest.mark.parametrize("make", [matrices.upwind, matrices.explicit, matrices.decoupled, matrices.heat])
@pytest.mark.parametrize("levels, size", [(8, 12), (40, 50), (2, 7), (3, 4), (7, 7), (36, 2), (6, 30)])
def test_the_true_levels_are_found_among_the_divisors(make, levels, size):
    with Solver(make(levels, size), DIRECT) as solver:
        assert solver.error() < 1e-11
        assert f"{levels} time levels of {size} unknowns (one after another)" in solver.view


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "arrange, name",
    [
        (lambda index: index.T, "interleaved"),
        (lambda index: index[::-1], "last level first"),
        (lambda index: index.reshape(7, 2, 4).swapaxes(0, 1), "interleaved in runs of 4"),
    ],
)
def test_other_orderings_are_found(arrange, name):
    order = arrange(np.arange(56).reshape(7, 8)).ravel()
    with Solver(matrices.varying(7, 8)[order][:, order], DIRECT) as solver:
        assert solver.error() < 1e-12
        assert f"7 time levels of 8 unknowns ({name})" in solver.view


def assembled_by_rank(index, parts):
    """`index[..., node]` numbers the unknowns. Each rank lists those of its `parts` of the nodes."""
    ends = np.cumsum([0, *parts])
    owned = [index[..., low:high].ravel() for low, high in zip(ends, ends[1:], strict=False)]
    return np.concatenate(owned), np.cumsum([0, *map(len, owned)])


@pytest.mark.parallel([3])
@pytest.mark.parametrize("parts", [(5, 2, 3), (0, 7, 3), (4, 0, 6), (1, 1, 8)], ids=str)
@pytest.mark.parametrize("name", ["heat", "upwind", "Crank-Nicolson", "Dirichlet rows", "explicit", "BDF2"])
def test_block_assembly_numbers_rank_by_rank(name, parts):
    order, cuts = assembled_by_rank(np.arange(120).reshape(12, 10), parts)
    matrix = sp.csr_matrix({**matrices.BIDIAGONAL, **matrices.BEYOND_BIDIAGONAL}[name]())[order][:, order]
    for text in ("-pc_type paradin", "-pc_type paradin_parareal -pc_paradin_time_levels 12"):
        with Solver(matrix, text, to_mat(matrix, cuts)) as solver:
            assert solver.error() < 1e-10 and solver.error(transpose=True) < 1e-10
            assert "12 time levels of 10 unknowns (rank by rank)" in solver.view


@pytest.mark.parallel([3])
@pytest.mark.parametrize(
    "arrange, name",
    [
        (lambda index: index, "rank by rank"),
        (lambda index: index[::-1], "rank by rank, last level first"),
        (lambda index: index.swapaxes(0, 1), "rank by rank, 2 fields in turn"),
    ],
)
def test_block_assembly_of_two_fields(arrange, name):
    order, cuts = assembled_by_rank(arrange(np.arange(144).reshape(12, 6, 2).swapaxes(1, 2)), (3, 1, 2))
    matrix = matrices.two_species()[order][:, order]
    with Solver(matrix, DIRECT, to_mat(matrix, cuts)) as solver:
        assert solver.error() < 1e-12 and f"12 time levels of 12 unknowns ({name})" in solver.view


@pytest.mark.parallel([3])
def test_block_assembly_of_fields_of_unequal_sizes():
    """Velocities and multipliers, of which the last rank has none."""
    level = [[0, 1, 2, 3, 4, 12], [5, 6, 7, 8, 13, 14, 15], [9, 10, 11]]
    order, cuts = assembled_by_rank(np.arange(192).reshape(12, 16)[:, sum(level, [])], map(len, level))
    matrix = matrices.saddle_point()[order][:, order]
    with Solver(matrix, DIRECT, to_mat(matrix, cuts)) as solver:
        assert solver.error() < 1e-11 and "12 time levels of 16 unknowns (rank by rank)" in solver.view


@pytest.mark.parallel([4])
@pytest.mark.parametrize("levels, row_bounds", [(5, [0, 3, 7]), (1, [0, 0, 7]), (3, [0, 7])])
def test_the_numbering_of_a_ts_window(levels, row_bounds):
    ranks = RankGrid(WORLD, len(row_bounds) - 1)
    layout = Layout.balanced(ranks, levels, np.array(row_bounds))
    expected = sum(WORLD.allgather([7 * n + row for n in layout.levels for row in layout.rows]), [])
    assert of_layout(layout).locate(np.arange(7 * levels)).tolist() == expected
    ranks.destroy()


def index_set(indices, comm=WORLD):
    return PETSc.IS().createGeneral(np.asarray(indices, PETSc.IntType), comm=comm)


@pytest.mark.parallel([1, 3, 4])
@pytest.mark.parametrize("holder, whole", [("pc", False), ("mat", False), ("pc", True)])
def test_index_sets_give_any_ordering(holder, whole):
    order = np.random.default_rng(0).permutation(63)
    matrix, rows = matrices.varying(7, 9)[order][:, order], np.argsort(order).reshape(7, 9)
    low, high = random_cuts(9, 0)[WORLD.rank : WORLD.rank + 2]
    sets = [index_set(level, PETSc.COMM_SELF) if whole else index_set(level[low:high]) for level in rows]
    with Solver(matrix, "-pc_type paradin_parareal -pc_paradin_blocks 3") as solver:
        paradin_petsc.set_time_levels(solver.ksp.pc if holder == "pc" else solver.mat, sets)
        assert solver.error() < 1e-10 and solver.iterations <= 3
        assert "7 time levels of 9 unknowns (given by index sets)" in solver.view


@pytest.mark.parallel([3])
def test_index_sets_can_be_replaced():
    with Solver(matrices.heat(), DIRECT) as solver:
        assert solver.error() < 1e-12
        for levels in (6, 3):
            sets = [index_set(rows, PETSc.COMM_SELF) for rows in np.arange(120).reshape(levels, -1)]
            paradin_petsc.set_time_levels(solver.ksp.pc, sets)
            assert solver.error() < 1e-12 and f"{levels} time levels" in solver.view


@pytest.mark.parallel([3])
@pytest.mark.parametrize(
    "lists, message",
    [
        ([range(60), range(60, 119)], "equal sizes"),
        ([range(60), range(59, 119)], "each of the 120 rows once"),
        ([range(60), range(61, 121)], "each of the 120 rows once"),
        ([range(60), range(60, 120)] if WORLD.rank == 0 else [], "every rank must give"),
    ],
    ids=["short", "overlapping", "beyond", "one rank"],
)
def test_bad_index_sets(lists, message):
    with Solver(matrices.heat(), DIRECT) as solver:
        paradin_petsc.set_time_levels(solver.ksp.pc, [index_set(rows, PETSc.COMM_SELF) for rows in lists])
        with refused(message):
            solver.solve()


def dmda_matrix(dm, natural):
    """The DMDA's own Mat, filled from a matrix in natural numbering; and that matrix in PETSc's numbering."""
    mat = dm.createMat()
    mine = dm.getAO().petsc2app(np.arange(*mat.getOwnershipRange(), dtype=PETSc.IntType))
    order = np.concatenate(WORLD.allgather(mine))
    matrix = sp.csr_matrix(natural)[order][:, order]
    rows = matrix[slice(*mat.getOwnershipRange())]
    mat.setValuesCSR(rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    mat.assemble()
    return mat, matrix


def heat_2d(levels, nx, ny):
    space = sp.kronsum(matrices.laplacian(nx), matrices.laplacian(ny))
    matrix = matrices.uniform(levels, sp.eye(nx * ny) + 0.01 * space, -sp.eye(nx * ny))
    matrix.eliminate_zeros()
    return matrix


@pytest.mark.parallel([1, 3, 4])
@pytest.mark.parametrize("place", ["component", "last axis", "first axis"])
def test_dmda_with_time_in_it_and_a_coarse_grid_from_it(place):
    levels, nx, ny = 8, 9, 7
    index = np.arange(levels * nx * ny).reshape(levels, -1)
    order = (index if place == "last axis" else index.T).ravel()
    sizes = {"component": (nx, ny), "last axis": (nx, ny, levels), "first axis": (levels, nx, ny)}[place]
    dm = PETSc.DMDA().create(sizes=sizes, dof=levels if place == "component" else 1, stencil_width=1)
    mat, matrix = dmda_matrix(dm, heat_2d(levels, nx, ny)[order][:, order])
    with Solver(matrix, "-pc_type paradin_parareal -pc_paradin_blocks 4", mat) as solver:
        assert solver.error() < 1e-10
        assert "8 time levels of 63 unknowns" in solver.view and "outside" not in solver.view
        ones = np.ones(matrix.shape[0])
        exact, on_same_grid = np.linalg.solve(matrix.toarray(), ones), solver.apply(ones)
        with options("-pc_paradin_spatial_coarsening 2"):
            solver.ksp.setFromOptions()
        assert solver.error() < 1e-10
        assert "coarse grid: 4 levels of 20 unknowns" in solver.view
        # A transfer that mixed up the nodes would lose a smooth solution.
        assert np.linalg.norm(solver.apply(ones) - exact) < 2 * np.linalg.norm(on_same_grid - exact)
    dm.destroy()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("levels", [1, 2, 4, 12])
def test_a_given_count_may_merge_levels(levels):
    for pc in ("paradin", "paradin_parareal"):
        with Solver(matrices.heat(), f"-pc_type {pc} -pc_paradin_time_levels {levels}") as solver:
            assert solver.error() < 1e-10 and f"{levels} time levels" in solver.view


def test_a_wave_equation_is_solved_two_steps_to_a_level():
    with Solver(matrices.wave(), DIRECT) as solver:
        assert solver.error() < 1e-10 and "6 time levels of 20" in solver.view
    with Solver(matrices.wave(7), "-pc_type paradin -pc_paradin_time_levels 7") as solver:
        assert solver.error() < 1e-10 and "7 time levels of 10" in solver.view


@pytest.mark.parallel([3])
@pytest.mark.parametrize(
    "matrix, text, message",
    [
        (matrices.laplacian(120), "", "no time structure.*-pc_paradin_time_levels"),
        (sp.kronsum(matrices.laplacian(10), matrices.laplacian(12)), "", "no time structure"),
        (matrices.laplacian(120), "-pc_paradin_time_levels 12", "no time structure with 12 levels"),
        (sp.random(120, 120, 0.1, random_state=0) + sp.eye(120), "", "no time structure"),
        (sp.eye(120), "", "no time structure"),
        (matrices.heat(), "-pc_paradin_time_levels 7", "7 does not fit.*has 12 time levels"),
        (matrices.heat(), "-pc_paradin_time_levels 8", "8 does not fit.*has 12 time levels"),
        (matrices.heat(), "-pc_paradin_time_levels 24", "24 does not fit.*has 12 time levels"),
        (matrices.upwind(), "-pc_paradin_time_levels 15", "15 does not fit.*has 12 time levels"),
        (matrices.laplacian(120), "-pc_paradin_time_levels 500", "does not divide the 120 rows"),
    ],
)
def test_structure_that_is_missing_or_misstated(matrix, text, message):
    with Solver(matrix, f"-pc_type paradin_parareal {text}") as solver, refused(message):
        solver.solve()


@pytest.mark.parallel([3])
def test_a_matrix_that_is_not_square():
    pc = PETSc.PC().create()
    pc.setType("paradin")
    pc.setOperators(to_mat(sp.eye(12, 9)))
    with refused("12 x 9"):
        pc.setUp()
    pc.destroy()
