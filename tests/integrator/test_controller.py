"""The controller is a function of numbers: these tests need no solver."""

from dataclasses import replace

from paradin_petsc.integrator.controller import Controller, Situation
from paradin_petsc.integrator.options import SolverChoices, TSOptions
from paradin_petsc.newton.rules import Record

MANY = 10**6


def controller(groups, rows=10**5, fit=100, **settings):
    chosen = replace(TSOptions.by_default(), **settings)
    return Controller(chosen, SolverChoices(), Situation(groups, rows, rows, fit))


def window(control, solved=None, iterations=3, linear=3, **rest):
    """Plan one, and tell the controller how it went."""
    plan = control.plan(MANY)
    solved = plan.levels if solved is None else solved
    facts = {"linear_solver_failed": False, "stale": False, "renewed": plan.renew} | rest
    control.hear(Record(plan, solved, iterations, linear, (), 1 if solved == plan.levels else -1, **facts))
    return plan


def test_the_window_shrinks_to_single_steps_and_grows_again():
    control = controller(4)
    assert [window(control, solved=0).levels for _ in range(3)] == [4, 2, 1]
    assert control.plan(MANY) is None
    assert [window(control).levels for _ in range(4)] == [1, 2, 4, 4]


def test_auto_goes_by_ranks_and_memory():
    assert controller(2, 10).size > controller(2, 10, fit=4).size == 4
    few, many = controller(2, 10**4), controller(256, 10**4, guess="coarse")
    assert window(few).pc_type == "paradin"
    tried = [window(many, linear=600).pc_type for _ in range(6)]
    assert list(dict.fromkeys(tried)) == ["paradin_circulant", "paradin_parareal", "paradin"]
    assert tried[-1] == "paradin"


def test_failed_waves_leave_the_same_window_to_the_line_search_and_then_pause():
    control = controller(2)
    assert [window(control).pipelined, window(control, solved=0).pipelined] == [False, True]
    plans = [window(control) for _ in range(3)]
    assert [(plan.levels, plan.pipelined) for plan in plans] == [(2, False), (2, False), (2, True)]


def test_old_jacobians_get_the_blame_before_the_length_does():
    control = controller(2, pipeline=False)
    window(control, solved=0, stale=True)
    plan = control.plan(MANY)
    assert (plan.levels, plan.renew, plan.renewal_cost) == (2, True, 0)


def test_jacobians_are_renewed_once_the_extra_iterations_have_cost_as_much():
    control = controller(2)
    renewals = [window(control, iterations=count).renew for count in (2, 2, 4, 4, 4, 4, 4, 2)]
    assert renewals == [False] * 7 + [True]


def test_new_jacobians_for_every_level_fill_the_lanes():
    def size(**settings):
        situation = Situation(2, 10**5, 10**5, 100, lanes=8)
        return Controller(replace(TSOptions.by_default(), **settings), SolverChoices(), situation).size

    assert (size(), size(reuse_jacobian=False)) == (2, 16)


def test_one_iteration_a_window_earns_a_trial_of_the_constant_guess():
    control = controller(2)
    guesses = [window(control, iterations=count).guess for count in (2, 1, 1, 1, 3, 1, 1, 1)]
    assert [guess == "constant" for guess in guesses] == [0, 0, 1, 1, 1, 0, 0, 1]


def test_a_program_that_steps_in_at_every_step_wastes_no_window():
    control = controller(3)
    control.interrupted(40)
    assert window(control).levels == 3
    for _ in range(3):
        control.interrupted(1)
        assert window(control).levels == 1
