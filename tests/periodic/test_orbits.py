"""A quick part of the generated problems. `orbits.py` says how to run more."""

import numpy as np
import pytest
from periodic import orbits

SEEDS = 3, 5, 44, 46, 47, 49, 51


@pytest.mark.parametrize("seed", SEEDS)
def test_a_generated_problem_gets_its_orbit_or_has_none(seed):
    found = orbits.outcome(seed)
    assert found.verdict == ("refused" if found.error == np.inf else "right"), found


@pytest.mark.slow
@pytest.mark.parametrize("seed", [367, 400])
def test_a_conserved_amount_beside_a_leap_that_was_cut_short_is_no_drift(seed):
    assert orbits.outcome(seed).verdict == "right"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [8, 264])
def test_long_leaps_keep_a_conserved_amount_to_the_tolerance(seed):
    found = orbits.outcome(seed)
    assert found.verdict == "right" and found.error < 1e-8, found


@pytest.mark.slow
def test_a_multiplier_within_rounding_of_one_is_that_of_a_family():
    found = orbits.outcome(184)
    assert found.verdict == "right" and "family" in found.said, found


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("wording", range(2))
def test_units_order_scheme_and_groups_do_not_matter(wording):
    found = orbits.outcome(44, wording)
    assert found.verdict == "right" and found.periods < 60, found


def test_the_guess_would_be_judged_wrong():
    problem = orbits.Problem(44)
    ts = problem()
    assert problem.error(ts.getSolution()) > 1e-2
    ts.destroy()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 120))
def test_more_generated_problems(seed):
    found = orbits.outcome(seed)
    assert found.verdict in ("right", "refused"), found
