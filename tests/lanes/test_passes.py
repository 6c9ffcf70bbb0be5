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
