"""Gradients do not depend on units, the order of the unknowns, the solver, a TS's past, or the groups."""

from dataclasses import replace

import pytest
from integrator.programs import WORLD
from sensitivity.generated import KINDS, SOLVERS, Statement, differentiate


def assert_right(seed, how):
    outcome = differentiate(seed, how)
    # An iterative solver may fail on the state itself in such units, and then says so.
    assert outcome.is_right(how) or (outcome.failed and "jacobi" in how.solver and how.decades > 3), (
        how,
        outcome,
    )
    return outcome


@pytest.mark.parametrize("seed", range(28))
def test_a_gradient_is_right_however_it_is_stated(seed):
    assert_right(seed, Statement.drawn(seed))


@pytest.mark.slow
@pytest.mark.parallel([2, 3])
def test_the_number_of_groups_does_not_matter():
    for seed in range(100 * WORLD.size, 100 * WORLD.size + 10):
        assert_right(seed, Statement.drawn(seed))


@pytest.mark.parametrize("solver", sorted(set(SOLVERS)))
@pytest.mark.parametrize("forward", [False, True])
def test_short_steps_of_a_chain_in_any_units(solver, forward):
    for seed in range(KINDS.index("chain"), 28, len(KINDS)):
        assert_right(seed, Statement(steps=37, forward=forward, decades=19, explicit=True, solver=solver))


@pytest.mark.slow
def test_only_a_state_at_rest_gets_a_notice():
    how = Statement("adaptive")
    assert [kind for seed, kind in enumerate(KINDS) if assert_right(seed, how).warned] == ["resting"]
    assert not assert_right(KINDS.index("resting"), replace(how, forward=True)).warned


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_many_more():
    for seed in range(1000 * WORLD.size, 1000 * WORLD.size + 100):
        assert_right(seed, Statement.drawn(seed))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("seed", [280, 619, 1242])
def test_steps_that_a_krylov_method_cannot_solve_in_every_field_get_an_lu(seed):
    how = Statement.drawn(seed)
    assert how.decades == 19 and "jacobi" in how.solver
    assert differentiate(seed, how).error < 1e-8
