"""A trajectory lasts as long as PETSc's does, and the time groups never meet in its folder."""

import ctypes
import os

import numpy as np
import pytest
from integrator.programs import WORLD, fill, matrix
from sensitivity.small import Small, assert_near, vector

from paradin_petsc.errors import explain
from paradin_petsc.parallel import capi
from paradin_petsc.sensitivity import keeper

EULER = "-ts_type paradin"
STEP = 0.1
DECAY = 1 / (1 + 2 * STEP)  # in a step


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(WORLD.bcast(tmp_path))
    yield
    WORLD.Barrier()


def saved(ts, number, time=0.0):
    """The number -1 asks for the state at `time`."""
    state = vector([0])
    trajectory = capi.pointer("TSGetTrajectory", ts)
    when = ctypes.byref(ctypes.c_double(time))
    capi.call("TSTrajectoryGetVecs", trajectory, None, capi.Int(number), when, state, None)
    return state[0]


def rewind(small):
    small.u.set(1)
    small.ts.setTime(0)
    small.ts.setStepNumber(0)
    small.ts.setTimeStep(STEP)


def state_again(small):
    """TSReset drops the solution and the matrices."""
    small.ts.setSolution(small.u)
    small.ts.setRHSJacobian(lambda ts, t, u, a, p: fill(p, np.array([[-2.0]])), matrix(np.ones((1, 1))))


@pytest.mark.parametrize("ending", ["reset", "type", "options"])
@pytest.mark.parallel([1, 2, 3])
def test_the_states_outlive_the_solver(ending):
    small = Small.linear([[-2]], [1])
    with small.under(f"{EULER} -ts_trajectory_solution_only", STEP, trajectory=True) as ts:
        small.solve_to(1)
        if ending == "options":
            with Small.linear([[-2]], [1]).under("-ts_paradin_window 3"):
                ts.setFromOptions()
        else:
            ts.reset() if ending == "reset" else ts.setType("beuler")
        assert_near([saved(ts, number) for number in (4, 0, 10)], DECAY ** np.array([4, 0, 10]), 1e-9)


@pytest.mark.parametrize("goes_on", [True, False])
@pytest.mark.parallel([1, 2, 3])
def test_an_adjoint_passes_through_a_reset(goes_on):
    small = Small.linear([[-2]], [1])
    with small.under(EULER, STEP, trajectory=True) as ts:
        small.solve_to(0.7)
        ts.reset()
        state_again(small)
        if goes_on:
            small.solve_to(1.2)
        (adjoint,), _ = small.seed([[1]])
        small.back()
    assert_near(adjoint[0], DECAY ** (12 if goes_on else 7), 1e-9)


def test_a_stock_type_gets_the_trajectory_back():
    small = Small.linear([[-2]], [1])
    with small.under(EULER, STEP, trajectory=True) as ts:
        small.solve_to(0.5)
        ts.setType("beuler")
        rewind(small)
        small.solve_to(1)
        (adjoint,), _ = small.seed([[1]])
        small.back()
    assert_near(adjoint[0], DECAY**10, 1e-9)


@pytest.mark.parametrize("mode", [1, 0])
@pytest.mark.parallel([1, 2, 3])
def test_each_new_trajectory_may_have_a_folder_that_the_program_names(mode):
    small = Small.linear([[-2]], [1])
    held = len(keeper._keepers)
    with small.under(f"{EULER} -viewer_binary_skip_info", STEP, trajectory=True) as ts:
        for name in (b"first", b"second", b"third"):
            capi.call("TSResetTrajectory", ts)
            trajectory = capi.pointer("TSGetTrajectory", ts)
            capi.call("TSTrajectorySetSolutionOnly", trajectory, 1)
            capi.call("TSTrajectorySetKeepFiles", trajectory, int(name == b"second"))
            for _ in range(1 + mode):  # PETSc lets a program repeat the name
                capi.call("TSTrajectorySetDirname", trajectory, name)
                if not mode:
                    with Small.linear([[-2]], [1]).under("-ts_trajectory_adjointmode 0"):
                        capi.call("TSTrajectorySetFromOptions", trajectory, ts)
                capi.call("TSTrajectorySetUseHistory", trajectory, 0)
                rewind(small)
                small.solve_to(1)
                assert_near(saved(ts, 6), DECAY**6, 1e-9)
            assert len(keeper._keepers) <= held + 1
    WORLD.Barrier()
    assert os.listdir() == ["second"] and len(os.listdir("second")) == 11
    assert len(keeper._keepers) <= held


def delayed(text):
    """Solves du/dt = -u(t - 0.3) from u = 1, with the past read from the trajectory."""

    def f(t, u):
        return [-1.0 if t < 0.301 else -saved(small.ts, -1, t - 0.3)]

    small = Small(f, lambda t, u: [[0]], [1])
    with small.under(f"{text} -ts_trajectory_solution_only", STEP, trajectory=True):
        small.solve_to(1)
    return small.u[0]


@pytest.mark.parametrize("text", ["", "-ts_trajectory_adjointmode 0", "-ts_paradin_window 1"])
@pytest.mark.parallel([1, 2, 3])
def test_a_function_that_reads_the_trajectory_is_right_or_told_how_to_be(text):
    levels = [1.0] * 4
    for _ in range(10):
        levels.append(levels[-1] - STEP * levels[-3])
    try:
        found = delayed(f"{EULER} {text}")
    except Exception as error:
        found = delayed(f"{EULER} {explain(error).partition('reads the trajectory needs ')[2]}")
    assert_near(found, levels[-1], 1e-8)
