"""The planner's formulas, on windows whose critical path can be worked out by hand."""

from collections import defaultdict

import pytest

from paradin_petsc.app.planner import path
from paradin_petsc.app.planner.path import LevelCosts, Machine, Method, TimedWindow

FREE = Machine(4, 0.0, 1.0, 1e9)  # with vectors of no bytes, messages cost nothing


def window(method, seconds, levels=8, own=2, **counts):
    counts = {"solved": levels, **counts}
    return TimedWindow(method=method, levels=levels, own=own, seconds=defaultdict(float, seconds), **counts)


def work(timed, costs=None):
    found = path.window_path(timed, costs or LevelCosts(), FREE, 4)
    return {part: seconds for part, seconds in found.items() if seconds}


@pytest.mark.parametrize(
    ("method", "blocks", "fine", "coarse"),
    [
        (Method.SWEEP, 1, 8, 1),
        (Method.PARAREAL, 2, 4, 4),
        (Method.PARAREAL, 8, 2, 4),
        (Method.CIRCULANT, 1, 2, 1),
    ],
)
def test_groups_share_all_but_the_sweeps_that_pass_through_them(method, blocks, fine, coarse):
    seconds = {path.FINE: 8, path.COARSE: 4, path.FACTORIZATION: 40, path.COARSE_GUESS: 3}
    expected = {path.FINE: fine, path.COARSE: coarse, path.FACTORIZATION: 10, path.COARSE_GUESS: 3}
    assert work(window(method, seconds, blocks=blocks)) == expected


def test_only_the_solves_of_a_pipelines_first_wave_cross_the_window():
    timed = window(Method.PIPELINE, {path.FINE: 24 * 5}, iterations=3, updates=24)
    assert work(timed, LevelCosts(function_seconds=4)) == {path.FINE: (6 + 3) * 1 + 2 * 3 * 5}


def test_every_group_pays_the_overhead_of_a_window():
    timed = window(Method.CIRCULANT, {path.NEWTON: 4 + 8})
    assert work(timed, LevelCosts(window_seconds=4)) == {path.NEWTON: 4 + 2}


def test_a_slow_network_costs_one_group_nothing():
    slow, costs = Machine(4, 1.0, 1.0, 1e9), LevelCosts(vector_bytes=8)
    for method in Method:
        alone, shared = (window(method, {}, own=own, iterations=2, sweeps=2) for own in (8, 2))
        assert path.window_path(alone, costs, slow, 1)[path.MESSAGES] == 0
        assert path.window_path(shared, costs, slow, 4)[path.MESSAGES] > 3 * 9


def test_the_later_half_of_a_trial_stands_for_the_rest_of_the_run():
    windows = [window(Method.IN_TURN, {path.FINE: seconds}, own=8) for seconds in (100, 100, 1, 3)]
    assert path.critical_path(windows, 32, LevelCosts(), FREE, 1) == {path.FINE: 204}
    assert path.critical_path(windows, 32 + 160, LevelCosts(), FREE, 1) == {path.FINE: 204 + 10 * 4}


def test_levels_that_share_a_jacobian_share_its_memory():
    costs = LevelCosts(operator_bytes=100)
    sizes = [path.window_bytes(window(Method.PIPELINE, {}, 16, 4, stride=stride), costs) for stride in (1, 4)]
    assert sizes == [400, 100]
