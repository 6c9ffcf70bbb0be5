"""The model of a linear period map, against its matrix."""

import numpy as np
import pytest

from paradin_petsc.periodic.model import Model


def model_of(multipliers, seed=0):
    """Gives the model from secants that span everything, their moves, the gap, and the map less identity."""
    rng, size = np.random.default_rng(seed), len(multipliers)
    vectors, moves = np.eye(size) + 0.2 * rng.standard_normal((2, size, size))
    slopes = vectors @ np.diag(np.subtract(multipliers, 1)) @ np.linalg.inv(vectors)
    gap = rng.standard_normal(size)
    return Model(moves, slopes @ moves, gap, 0.0), moves, gap, slopes


@pytest.mark.parametrize("seed", range(5))
def test_a_free_leap_ends_at_the_fixed_point(seed):
    model, moves, gap, slopes = model_of([0.999, 0.9, -0.5, 0.0], seed)
    leap = model.leap(np.inf, np.inf, 0.0)
    assert [mode.multiplier for mode in model.modes] == pytest.approx([0.999, 0.9, -0.5, 0.0], abs=1e-10)
    assert not leap.limit
    assert moves @ leap.weights == pytest.approx(-np.linalg.solve(slopes, gap), rel=0.02)


def test_a_leap_keeps_within_its_reach_and_turns_no_growing_mode_round():
    short = model_of([0.9999, 0.5])[0].leap(10.0, np.inf, 0.0)
    assert short.limit == "reach" and 4 < short.size <= 10
    wary = model_of([1.01, 0.5])[0].leap(np.inf, np.inf, 0.0)
    assert wary.limit == "growth" and wary.horizon == pytest.approx(50)


def test_a_move_that_adds_nothing_or_is_lost_in_noise_does_not_count():
    moves = np.array([[1, 2, 0], [0, 1e-9, 0], [0, 0, 1e-15]])
    assert [mode.multiplier for mode in Model(moves, -moves / 4, np.ones(3), 1e-13).modes] == [0.75]
