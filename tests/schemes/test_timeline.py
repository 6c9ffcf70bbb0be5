"""The timeline is a function of numbers: these tests need no TS and no ranks."""

import math
from itertools import accumulate, islice

import pytest

from paradin_petsc.schemes.timeline import FittedTimeline, Timeline, least_step

MANY = 10**6


def sizes(timeline, size, time=0.0, number=0):
    return list(islice(timeline.sizes(number, time, size, size), 1000))


def landings(timeline, size):
    return list(accumulate(sizes(timeline, size), timeline.landing, initial=0.0))[1:]


def test_steps_end_with_their_number_or_step_over_the_end():
    assert sizes(Timeline(1.0, 5, False), 0.125, number=2) == [0.125] * 3
    assert sizes(Timeline(1.0, MANY, False), 0.375) == [0.375] * 3


def test_the_last_two_steps_share_what_is_left():
    assert sizes(Timeline(1.0, MANY, True), 0.375) == [0.375, 0.3125, 0.3125]


def test_a_step_stretches_by_a_hundredth_rather_than_leave_a_sliver():
    assert sizes(Timeline(1.002, MANY, True), 0.25) == pytest.approx([0.25, 0.25, 0.25, 0.252])


def test_the_size_returns_after_a_stop():
    found = sizes(Timeline(2.375, MANY, True, [0.625, 2.375]), 0.25)
    assert found[:5] == [0.25, 0.1875, 0.1875, 0.25, 0.25]
    assert sum(found) == 2.375


def test_a_stop_that_is_missed_by_rounding_counts_as_met():
    assert sum([0.1] * 8) < 0.8
    assert sizes(Timeline(1.6, MANY, True, [0.8, 1.6]), 0.1) == pytest.approx([0.1] * 16)


def test_given_sizes_repeat_the_last_and_are_cut_at_the_end():
    timeline = Timeline(1.0, MANY, True, given=(0.125, 0.25, 0.375))
    assert sizes(timeline, 0.125) == [0.125, 0.25, 0.375, 0.25]
    assert timeline.given_size(7, 0.0) == 0.375
    assert Timeline(1.0, MANY, True).given_size(0, 0.0) is None


def test_a_window_ends_before_a_far_longer_step():
    assert sizes(Timeline(9.0, MANY, True, given=(0.5, 1e-5, 0.5)), 0.5) == [0.5, 1e-5]


def test_the_steps_left_go_by_the_nearer_limit():
    assert Timeline(1.0, 10, True).steps_left(4, 0.0, 0.01) == 6
    assert Timeline(1.0, MANY, True).steps_left(4, 0.5, 0.125) == 4


def test_only_a_near_stop_shortens_a_fitted_step():
    timeline = FittedTimeline(100.0, MANY, True)
    assert timeline.fitted(0.0, 0.3) == 0.3
    assert timeline.fitted(99.0, 0.3) == 0.25
    assert FittedTimeline(100.0, MANY, False).fitted(99.0, 0.3) == 0.3


@pytest.mark.parametrize("size", [0.01, 0.07, 0.1])
def test_fitted_steps_land_exactly_on_every_stop(size):
    timeline = FittedTimeline(1.0, MANY, True, stops := [0.3, 0.7, 1.0])
    assert set(stops) <= set(landings(timeline, size))
    assert max(sizes(timeline, size)) <= size * (1 + 1e-9)


def test_only_fitted_steps_tell_stops_a_rounding_apart():
    stops = [0.5, math.nextafter(0.5, 1), 1.0]
    assert 0 < FittedTimeline(1.0, MANY, True, stops).left(0.5) < least_step(0.5)
    assert Timeline(1.0, MANY, True, stops).left(0.5) == 0.5
    assert sizes(FittedTimeline(1.0, MANY, True, stops), 0.25) == [0.25, 0.25]
