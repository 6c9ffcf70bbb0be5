"""The fused passes and the incomplete LU, against NumPy and SciPy, in every vector width."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from paradin_petsc.lanes.build import WIDTHS, Kernel
from paradin_petsc.lanes.ilu import IncompleteLU
from paradin_petsc.lanes.passes import FusedPasses, Passes


def results(passes, size, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(5, size)) * 10 ** rng.uniform(-30, 30, size)
    labels = rng.integers(3, size=size).astype(np.intc)
    combined, repeating, allowed = np.empty((3, size))
    passes.combine(combined, rows, 1.0, (0.0, -1.5, 0.25))
    passes.spread(passes.field_scales(rows[0], rows[1], (0.1, 1e-3), labels[:5], 3), labels[:5], repeating)
    passes.spread(passes.field_scales(rows[0], rows[1], (0.1, 1e-3), labels, 3), labels, allowed)
    passes.tighten(rows[0], rows[1], (0.1, 1e-3), rng.random(size), allowed)
    inverse_mass = rng.random(size) * (labels > 0)
    measured = passes.measure(rows[2], rows[3], inverse_mass, allowed).copy()
    passes.add_ramp(rows[:3], rows[3], rows[4])
    return combined, repeating, allowed, measured, rows


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("size", [1, 7, 1031])
def test_fused_passes_equal_numpys(width, size):
    ours, theirs = (results(passes, size, size) for passes in (FusedPasses(Kernel(width), size), Passes()))
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("place", [0, 5, 10])
def test_a_nan_in_an_update_shows_in_its_measure(place):
    update, ones = np.ones((2, 11))
    update[place] = np.nan
    assert np.isnan(FusedPasses(Kernel(), 11).measure(update, ones, ones, ones)[3])


def test_an_unknown_that_stands_still_is_extrapolated_exactly():
    rows, guess = np.full((4, 9), 0.1), np.empty(9)
    FusedPasses(Kernel(), 9).combine(guess, rows, 1.0, (-6.0, 4.0, -1.0))
    assert (guess == 0.1).all()


def drifting_heat(stiffness, side=13):
    line = sparse.diags([-1.3, 2.0, -0.7], [-1, 0, 1], (side, side))
    return (sparse.eye(side**2) + stiffness * sparse.kronsum(line, line)).tocsr().sorted_indices()


def factored(matrix):
    incomplete = IncompleteLU(Kernel(), matrix.indptr, matrix.indices)
    incomplete.factor(matrix.data)
    return incomplete


def test_a_stiffer_level_keeps_more_fill_until_there_is_no_room():
    mild, stiff, stiffest = (drifting_heat(stiffness, 70) for stiffness in (0.01, 2, 1e5))
    assert factored(mild).entries == mild.nnz == factored(stiffest).entries < factored(stiff).entries
    assert factored(stiff).contraction(stiff.dot) < 0.1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("transpose", [False, True])
def test_random_patterns_with_zeros_and_scaled_rows_are_solved(seed, transpose):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([1, 50, 4097, 9001]))
    places = rng.integers(size, size=(2, 3 * size))
    others = sparse.csr_matrix((rng.normal(size=3 * size), tuple(places)), (size, size))
    sums = abs(others).sum(0).A1 + abs(others).sum(1).A1
    rows = 10 ** rng.uniform(-9, 9, size)
    matrix = (sparse.diags(rows) @ (others + sparse.diags(1 + sums))).tocsr().sorted_indices()
    matrix.data[(rng.random(matrix.nnz) < 0.2) & (matrix.tocoo().row != matrix.indices)] = 0
    exact = rng.normal(size=size) / (rows if transpose else 1)
    factored(matrix).solve(
        (matrix.T if transpose else matrix) @ exact, 40, transpose, found := np.empty(size)
    )
    np.testing.assert_allclose(found, exact, rtol=1e-7)


def test_a_missing_pivot_shows_as_no_contraction():
    matrix = sparse.csr_matrix(np.array([[0.0, 1], [1, 1]]))
    assert factored(matrix).contraction(matrix.dot) == np.inf


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("count", [1, 3, 11])
@pytest.mark.parametrize("transpose", [False, True])
def test_richardson_converges_at_the_contraction_that_it_reports(width, count, transpose):
    matrix = drifting_heat(0.6)
    incomplete = IncompleteLU(Kernel(width), matrix.indptr, matrix.indices)
    incomplete.factor(matrix.data)
    contraction = incomplete.contraction(matrix.dot)
    rhs = np.random.default_rng(count).random((count, matrix.shape[0]))
    exact = spsolve((matrix.T if transpose else matrix).tocsc(), rhs.T).T.reshape(rhs.shape)
    for iterations in (1, 6):
        incomplete.solve(rhs, iterations, transpose, found := np.empty_like(rhs))
        error = np.abs(found - exact).max() / np.abs(exact).max()
        assert (contraction / 2) ** iterations < error < (1.3 * contraction) ** iterations
