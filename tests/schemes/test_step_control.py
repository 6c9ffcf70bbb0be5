"""Step control is a function of numbers: these tests need no TS and no ranks."""

import math

import pytest

from paradin_petsc.schemes.step_control import SAFETY, Limits, StepControl

LIMITS = Limits()


def control(order, held=99, highest=5):
    """It has held steps of size 1 for long enough to change them."""
    made = StepControl(highest)
    made.restart(order, 1.0, held)
    return made


def allowing(factor, order):
    """The error at which a step of this order may grow by `factor`."""
    return (SAFETY / factor) ** (order + 1)


def after(errors, order=2, limits=LIMITS, **state):
    made = control(order, **state)
    made.accepted(1.0, order, errors, limits, True)
    return made.order, pytest.approx(made.size)


@pytest.mark.parametrize("order", range(1, 6))
@pytest.mark.parametrize("factor", [0.82, 1.5, 4])
def test_the_size_follows_the_error_at_the_rate_of_the_order(order, factor):
    assert after({order: allowing(factor, order)}, order) == (order, factor)


@pytest.mark.parametrize("factor", [0.92, 1.15])
def test_a_slight_change_is_not_worth_a_new_matrix(factor):
    assert after({2: allowing(factor, 2)}) == (2, 1)


def test_the_adaptors_limits_hold():
    assert after({2: 0.0}) == (2, 10)
    assert after({2: 0.0}, limits=Limits(largest=1.1)) == (2, 1.1)
    assert after({2: allowing(0.3, 2)}, limits=Limits(smallest=0.5)) == (2, 0.5)
    assert after({2: allowing(4, 2)}, limits=Limits(safety=0.45)) == (2, 2)


def test_the_order_that_allows_the_longest_step_wins():
    assert after({1: allowing(1.5, 1), 2: allowing(2, 2), 3: allowing(3, 3)}) == (3, 3)
    assert after({1: allowing(4, 1), 2: allowing(2, 2), 3: allowing(3, 3)}) == (1, 4)


def test_a_change_is_held_for_as_many_steps_as_the_order():
    made, sizes = control(3, held=0), []
    for _ in range(8):
        made.accepted(made.size, 3, {3: allowing(2, 3)}, LIMITS, True)
        sizes.append(made.size)
    assert sizes == pytest.approx([1, 1, 1, 2, 2, 2, 2, 4])


def test_a_held_step_may_still_shrink():
    assert after({2: allowing(0.85, 2), 3: 0.0}, held=0) == (2, 0.85)


def test_nothing_changes_within_a_window():
    made = control(2)
    made.accepted(1.0, 2, {2: 0.0}, LIMITS, False)
    assert (made.order, made.size) == (2, 1)


def test_a_rejection_shortens_the_step_and_never_raises_the_order():
    made = control(3)
    made.rejected(1.0, 3, {2: allowing(0.4, 2), 3: allowing(0.5, 3), 4: 0.0}, LIMITS, 0)
    assert (made.order, made.size) == (3, pytest.approx(0.5))


def test_a_failure_of_newton_scales_the_step_as_the_adaptor_says():
    made = control(3)
    made.rejected(1.0, 3, {}, Limits(unsolved_factor=0.3), 0)
    assert (made.order, made.size) == (3, 0.3)


def test_repeated_rejections_drop_to_first_order_and_cut_ever_harder():
    sizes = []
    for again in (0, 1, 2):
        made = control(1)
        made.rejected(1.0, 1, {1: 1.01}, LIMITS, again)
        sizes.append(made.size)
    assert sizes == pytest.approx([SAFETY / math.sqrt(1.01), 1 / 4, 1 / 16])
    made = control(4)
    made.rejected(1.0, 4, {4: 2.0}, LIMITS, 1)
    assert made.order == 1


def test_orders_are_estimated_only_as_far_as_levels_and_options_allow():
    assert list(control(3).orders_to_estimate(3, 9)) == [2, 3, 4]
    assert list(control(3).orders_to_estimate(3, 4)) == [2, 3]
    assert list(control(1, highest=1).orders_to_estimate(1, 9)) == [1]


def test_an_underdamped_mode_rules_out_the_orders_that_keep_it_alive():
    made, errors = control(3), {2: 0.3, 3: 0.2, 4: 0.1}
    made.choose_order(1.0, errors)
    assert made.order == 4
    made.mode = -0.01 + 1j
    made.choose_order(1.0, errors)
    assert made.order == 2
