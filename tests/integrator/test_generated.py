"""The error of paradin_bdf follows the tolerance, however a problem is stated and on any number of groups."""

from dataclasses import replace

import numpy as np
import pytest
from integrator.generated import Problem, Statement, solve
from integrator.programs import WORLD
from mpi4py import MPI

FEW_TOLERANCES = 3  # below this, one error is as good as another


def allowed(seed):
    """In tolerances. Where nothing damps them, the errors add up over the steps that fifth order needs."""
    problem = Problem(seed)
    needed = max(part.radians for part in problem.parts) * problem.tolerance ** (-1 / 6)
    return max(20, 0.75 * needed)


def assert_alike(seeds, ours, theirs):
    """Two runs take different steps, so one pair may differ by chance where all together may not."""
    assert [s for s, o in zip(seeds, ours, strict=True) if not o.error <= allowed(s)] == []
    ratios = np.divide(*([max(o.error, FEW_TOLERANCES) for o in runs] for runs in (ours, theirs)))
    assert 1 / 3 <= ratios.min() and ratios.max() <= 3
    assert 0.8 < np.exp(np.log(ratios).mean()) < 1.25


@pytest.mark.parametrize("seed", range(60))
def test_the_error_follows_the_tolerance(seed):
    outcome = solve(seed, Statement.drawn(seed))
    assert outcome.error <= allowed(seed)
    assert outcome.steps < 500


@pytest.mark.slow
@pytest.mark.parametrize(
    "first, change",
    list(
        enumerate(
            [
                {"explicit": True},
                {"shuffled": True},
                {"mixed": True},
                {"units": True},
                {"duration": 1e-15},
                {"start": 1000.0},
                {"first_step": 1.0},
                {"first_step": 1e-12},
            ]
        )
    ),
    ids=str,
)
def test_the_statement_does_not_matter(first, change):
    seeds = range(100 + 6 * first, 106 + 6 * first)
    changed, plain = ([solve(s, how) for s in seeds] for how in (replace(Statement(), **change), Statement()))
    assert_alike(seeds, changed, plain)


@pytest.mark.slow
@pytest.mark.parallel([2, 3])
def test_the_number_of_groups_does_not_matter():
    seeds = range(100 * WORLD.size, 100 * WORLD.size + 16)
    together, alone = ([solve(s, Statement.drawn(s), comm) for s in seeds] for comm in (WORLD, MPI.COMM_SELF))
    assert_alike(seeds, together, alone)
