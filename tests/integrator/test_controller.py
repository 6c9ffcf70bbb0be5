"""The controller is a function of numbers: these tests need no solver."""

from dataclasses import replace

import pytest

from paradin_petsc.integrator.controller import Controller
from paradin_petsc.integrator.forecast import Costs, Outlook, Situation
from paradin_petsc.integrator.options import SolverChoices, TSOptions
from paradin_petsc.newton.rules import Order, Plan, Record

SHORT, LONG = Outlook(200, 1e-9), Outlook(10**5, 1e-4)
SMOOTH, ROUGH = 0.003, 0.5  # the angle by which a step turns


def controller(groups, rows=10**5, memory=1e10, lanes=4, choices=None, **settings):
    solve = 30.0 * rows
    costs = Costs(
        rows=rows, function=solve / 3, solve=solve, lane_solve=solve / 3, coarse_solve=solve, lanes=lanes
    )
    situation = Situation(
        groups=groups,
        rows=rows,
        level_size=rows,
        memory=memory,
        operator_bytes=500 * rows,
        costs=costs,
        lanes=lanes,
    )
    return Controller(replace(TSOptions.by_default(), **settings), choices or SolverChoices(), situation)


def window(control, outlook=SHORT, bend=SMOOTH, solved=None, blocks_fail=False, **facts):
    """Plans one as the solver does, and tells the controller how it went."""
    plan = None
    if control.considers_blocks(outlook):
        plan = control.plan_blocks(control.blocks.reach(outlook), outlook, bend)
    plan = plan or control.plan(control.longest(outlook), outlook)
    if solved is None:
        solved = 0 if blocks_fail and plan.block_length else plan.levels
    facts.setdefault("iterations", plan.levels if plan.order is Order.STEPS else 2)
    control.hear(Record(plan=plan, solved=solved, reason=1 if solved == plan.levels else -1, **facts))
    return plan


def test_the_window_shrinks_to_single_steps_and_grows_again():
    control = controller(4)
    assert [window(control, solved=0).levels for _ in range(3)] == [4, 2, 1]
    assert control.plan(6, SHORT) is None
    assert [window(control).levels for _ in range(4)] == [1, 2, 4, 4]


def test_old_jacobians_get_the_blame_before_the_length_does():
    control = controller(2)
    window(control, solved=0, stale=True)
    plan = window(control)
    assert (plan.levels, plan.keeps_jacobians) == (2, False)


def test_a_level_that_fails_in_turn_is_tried_as_a_stepper_would_and_then_left():
    control = controller(1)
    assert window(control, solved=5).order is Order.STEPS
    retry = window(control, solved=0)
    assert (retry.levels, retry.guess, retry.keeps_jacobians) == (1, "constant", False)
    assert control.plan(64, SHORT) is None


def test_new_jacobians_for_every_level_fill_the_lanes():
    assert (controller(2, lanes=8).size, controller(2, lanes=8, reuse_jacobian=False).size) == (2, 16)


def test_a_program_that_steps_in_at_every_step_wastes_no_window():
    control = controller(3)
    control.interrupted(40)
    assert window(control).levels == 3
    for _ in range(3):
        control.interrupted(1)
        assert window(control, LONG).levels == 1


@pytest.mark.parametrize(
    "choices, settings",
    [
        (SolverChoices(tuned=True), {}),
        (SolverChoices("paradin"), {}),
        (None, {"window": 6}),
        (None, {"pipeline": False}),
    ],
)
def test_petscs_newton_runs_where_an_option_addresses_the_window(choices, settings):
    assert window(controller(2, choices=choices, **settings), LONG).order is Order.PETSC


def test_blocks_need_a_long_smooth_run():
    assert window(controller(8), LONG).order is Order.BLOCKS
    assert window(controller(8), SHORT).order is Order.PIPELINE
    assert window(controller(8), LONG, ROUGH).order is not Order.BLOCKS
    assert window(controller(2), LONG, ROUGH).order is Order.STEPS


def test_blocks_shorten_as_the_sweeps_slow_down_and_grow_again():
    control = controller(8)
    first = window(control, LONG, first_size=1e-3, rate=0.5)
    second = window(control, LONG, first_size=1e-4, rate=0.01)
    third = window(control, LONG)
    assert first.order is second.order is third.order is Order.BLOCKS
    assert second.levels < first.levels < third.levels


def test_a_window_is_no_longer_than_the_part_of_the_last_that_converged():
    control = controller(32)
    assert window(control, LONG, solved=200).levels > 400
    plan = window(control, LONG)
    assert plan.order is Order.BLOCKS and 100 < plan.levels <= 200


def test_a_guess_that_costs_as_much_as_stepping_ends_the_blocks():
    control = controller(8)
    plan = window(control, LONG, first_size=1e-3, rate=0.1, guess_updates=2000)
    assert plan.order is Order.BLOCKS and plan.levels < 2000
    assert window(control, LONG).order is not Order.BLOCKS


def test_the_iterations_of_a_pipeline_do_not_make_stepping_look_slow():
    control = controller(2)
    assert window(control, LONG, ROUGH, iterations=1000).order is Order.STEPS
    assert window(control, LONG, ROUGH).order is Order.PIPELINE
    stepping = Plan(levels=64, order=Order.STEPS, guess="extrapolate", most_iterations=50)
    control.hear(Record(plan=stepping, solved=64, reason=1, iterations=64))
    control.hear(Record(plan=replace(stepping, order=Order.PIPELINE), solved=64, reason=1, iterations=100))
    assert window(control, LONG, ROUGH).order is Order.STEPS


def test_blocks_that_always_fail_take_a_small_share_of_the_run():
    control, tried, steps = controller(4), 0, 0
    while steps < LONG.steps:
        plan = window(control, LONG, blocks_fail=True)
        tried += plan.levels * (plan.order is Order.BLOCKS)
        steps += plan.levels * (plan.order is not Order.BLOCKS)
    assert 0 < tried < steps / 20


def test_windows_of_blocks_fit_in_memory_and_between_events():
    rows, memory = 10**5, 4e8
    plan = window(controller(8, rows, memory), LONG)
    assert 0 < 8 * rows * plan.block_length * plan.blocks_a_group < memory / 2
    control = controller(8)
    control.interrupted(300)
    assert 8 < window(control, LONG).levels <= 300
