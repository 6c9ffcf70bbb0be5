"""What programs do around an adjoint: monitors, events, pieces, repeats and files."""

import ctypes
import os
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from integrator.programs import WORLD, notices
from petsc4py import PETSc
from sensitivity.model import (
    EXACT,
    OWN_SOLVER,
    SCHEMES,
    STOCK,
    Answer,
    Model,
    assert_close,
    columns,
    put,
    watch_adjoint,
    whole,
)

from paradin_petsc.errors import explain
from paradin_petsc.integrator import derivatives
from paradin_petsc.parallel import capi
from paradin_petsc.sensitivity.trajectory import Shelf

CN, BDF3 = f"{SCHEMES['cn'][1]} {EXACT}", f"-ts_type paradin -ts_paradin_scheme bdf3 {EXACT}"
THEIR_CN = f"-ts_type cn {STOCK}"


@contextmanager
def forward_done(model, text):
    with model.started(text) as ts:
        ts.setSaveTrajectory()
        model.rewind()
        ts.solve(model.u)
        model.seed()
        yield ts


@pytest.mark.parallel([1, 2, 3])
def test_a_monitor_sees_what_it_sees_under_petsc(tmp_path, monkeypatch):
    def seen_under(text):
        model, seen = Model("mass", "backward"), []

        def monitor(number, time):
            state = np.concatenate([whole(model.u), *map(np.ravel, model.gradients())])
            seen.append([number, time, *model.integrals.array_r, *state])

        model.adjoint(text, prepare=lambda ts: watch_adjoint(ts, monitor))
        return np.array(seen)

    monkeypatch.chdir(tmp_path)  # PETSc's trajectory in memory does not give step 0 back
    np.testing.assert_allclose(
        seen_under(CN), seen_under(f"{THEIR_CN} -ts_trajectory_type basic"), rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("solver", ["", OWN_SOLVER])
@pytest.mark.parallel([1, 3])
def test_a_monitor_may_switch_the_function_back(solver):
    def under(text):
        def switch(number, time):
            model.p[1] = 1 + 5 * (number % 7 > 2)

        def prepare(ts):
            ts.setPreStep(lambda ts: switch(ts.getStepNumber() + 1, 0))
            watch_adjoint(ts, switch)

        return (model := Model()).adjoint(text, prepare=prepare)

    assert_close(under(f"-ts_type paradin {EXACT} {solver}"), under(f"-ts_type beuler {STOCK}"))


class Controlled(Model):
    """A control, found by the step's number, multiplies the cubic term."""

    def f_p(self, t, u):
        return super().f_p(t, u) * [1, 1 + self.ts.getStepNumber() // 3 % 2, 1]

    def jacobian(self, ts, t, u, rate, shift, a, p):
        cubic = 3 * self.p[1] * (1 + ts.getStepNumber() // 3 % 2) * whole(u) ** 2
        put(p, shift * np.eye(self.size) - self.p[0] * self.diffusion + np.diag(cubic))


@pytest.mark.parametrize("solver", ["", OWN_SOLVER])
@pytest.mark.parallel([1, 3])
def test_a_function_may_read_the_step_number(solver):
    assert_close(Controlled().adjoint(f"{CN} {solver}"), Controlled().adjoint(THEIR_CN))


@pytest.mark.parametrize("text", [CN, BDF3, f"{BDF3} {OWN_SOLVER}"])
@pytest.mark.parallel([1, 2, 3])
def test_observations_are_added_between_pieces_of_the_sweep(text):
    observed = (20, 19, 13, 4)

    def cost(model):
        seen = {}
        watch = lambda ts: ts.setMonitor(lambda ts, number, time, u: seen.update({number: whole(u)}))  # noqa: E731
        return model.solved(text, watch) + sum(model.weights @ seen[number] for number in observed)

    with forward_done(model := Model("mass", size=9), text) as ts:
        for number in (*observed, 0):
            ts.adjointSetSteps(ts.getStepNumber() - number)
            ts.adjointSolve()
            assert ts.getStepNumber() == number
            for vec, row in zip(model.by_start, model.weights * (number > 0), strict=True):
                put(vec, whole(vec) + row)
        by_start, by_parameters = model.gradients()
    start, p = 1e-5 * np.cos(7 * model.x), 1e-5 * model.p
    up, down = (cost(replace(model, shift=way * start, p=model.p + way * p)) for way in (1, -1))
    assert_close([by_start @ start + by_parameters @ p], [(up - down) / 2], 1e-6)


@pytest.mark.parallel([1, 3])
def test_a_piece_ends_as_under_petsc_and_near_the_true_gradient():
    def piece(text, steps):
        with forward_done(model := Model(steps=steps), text) as ts:
            ts.adjointSetSteps(steps // 2)
            ts.adjointSolve()
            return [*model.gradients(), whole(model.u), np.array([ts.getTime(), ts.getTimeStep()])]

    theirs = piece(THEIR_CN, 100)
    assert_close(piece(CN, 100), theirs)
    assert_close(piece(BDF3, 100), theirs, 0.05)


def with_event(model, adjoint):
    """At a fixed time the state halves and the function changes."""

    def indicator(ts, t, u, values):
        values[0] = t - 0.205

    def jump(ts, events, t, u, forward):
        model.p[1] *= 3 if forward else 1 / 3
        for target in [u] if forward else model.by_start:
            target.scale(0.5)
        if not adjoint:
            model.tangents.scale(0.5)

    return lambda ts: (ts.setEventHandler([0], [False], indicator, jump), ts.setEventTolerances(1e-12))


@pytest.mark.parametrize("text", [CN, BDF3, f"-ts_type paradin_bdf -ts_paradin_max_order 2 {EXACT}"])
@pytest.mark.parallel([1, 3])
def test_derivatives_pass_through_an_event(text):
    def cost(model):
        model.tangents = PETSc.Vec().createSeq(1, comm=PETSc.COMM_SELF)
        return model.solved(text, with_event(model, False))

    model = Model("mass", "forward", size=9)
    answer = model.adjoint(text, prepare=with_event(model, True))
    start, p = 1e-5 * np.cos(7 * model.x), 1e-5 * model.p * [1, 0, 1]
    up, down = (cost(replace(model, shift=way * start, p=model.p + way * p)) for way in (1, -1))
    assert_close([answer.by_start @ start + answer.by_parameters @ p], [(up - down) / 2], 1e-6)
    assert_close([model.tangent(text, prepare=with_event(model, False))], [answer.by_parameters])


@pytest.mark.parallel([1, 2, 3])
def test_a_monitor_sees_the_sensitivities_of_each_step():
    def seen_under(text):
        model, seen = Model("rhs"), []
        model.tangent(text, prepare=lambda ts: ts.setMonitor(lambda *_: seen.append(columns(model.tangents))))
        return np.array(seen)

    assert_close([seen_under(CN)], [seen_under(THEIR_CN)])


@pytest.mark.parametrize("text", [CN, BDF3])
@pytest.mark.parallel([1, 3])
def test_solves_repeat_with_other_parameters_and_lengths(text):
    with (model := Model("mass", "backward")).started(text):
        model.gradient()
        model.p, model.steps = 1.5 * model.p, 11
        again = model.gradient()
    assert_close(again, replace(model).adjoint(text))


@pytest.mark.parallel([1, 3])
def test_one_trajectory_serves_a_second_sweep():
    with forward_done(model := Model(), BDF3) as ts:
        final = model.costs()
        ts.adjointSetSteps(5)
        ts.adjointSolve()
        ts.setStepNumber(model.steps)
        model.seed()
        ts.adjointSolve()
        found = Answer(final, *model.gradients())
    assert_close(found, Model().adjoint(BDF3))


@pytest.mark.parallel([1, 2, 3])
def test_each_group_holds_its_share_and_the_rest_of_that_goes_to_a_file(monkeypatch):
    expected, slots, put_on_shelf = Model(steps=60).adjoint(BDF3), {}, Shelf.put

    def counted(shelf, slot, state):
        put_on_shelf(shelf, slot, state)
        slots[slot] = sum(block.nbytes for block in shelf._blocks)

    monkeypatch.setattr(Shelf, "put", counted)
    monkeypatch.setattr(derivatives, "available_bytes", lambda comm: 4000)
    assert_close(Model(steps=60).adjoint(BDF3), expected)
    assert len(slots) <= 60 / WORLD.size + 1 and max(slots.values()) <= 1000


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(WORLD.bcast(tmp_path))
    yield
    WORLD.Barrier()


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parallel([1, 3])
def test_one_group_writes_the_files_that_are_to_be_kept(folder, keep):
    text = f"{CN} -ts_trajectory_dirname steps -ts_trajectory_keep_files {keep} -viewer_binary_skip_info"
    with (model := Model()).started(text):
        first = model.gradient()
        assert_close(model.gradient(), first)
    WORLD.Barrier()
    assert os.listdir() == ["steps"] * keep
    assert not keep or len(os.listdir("steps")) == model.steps + 1


def read_level(ts, number, vec):
    time = ctypes.c_double()
    trajectory = capi.pointer("TSGetTrajectory", ts)
    capi.call("TSTrajectoryGetVecs", trajectory, None, capi.Int(number), ctypes.byref(time), vec, None)
    return np.array([time.value, *whole(vec)])


@pytest.mark.parametrize("mode", [1, 0])
@pytest.mark.parallel([1, 3])
def test_the_program_reads_its_trajectory(mode):
    def levels(text):
        with forward_done(model := Model(), f"{text} -ts_trajectory_solution_only") as ts:
            return [read_level(ts, number, model.u.duplicate()) for number in (7, 0, 8, model.steps)]

    assert_close(
        levels(f"{CN} -ts_trajectory_adjointmode {mode}"), levels(f"-ts_type cn {EXACT} -ksp_rtol 1e-13")
    )


def failure_of(work):
    with pytest.raises(Exception) as caught:
        work()
    return explain(caught.value)


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    """After an error, the TS does not remove its trajectory's folder."""
    monkeypatch.chdir(tmp_path)


@pytest.mark.parallel([1, 3])
@pytest.mark.usefixtures("elsewhere")
def test_second_order_is_refused_before_the_forward_solve():
    def ask(ts):
        model.second = (ctypes.c_void_p * 2)(model.u.handle, model.u.handle)
        capi.call("TSSetCostHessianProducts", ts, capi.Int(2), model.second, None, model.u)
        ts.setMonitor(lambda ts, number, time, u: seen.append(number))

    model, seen = Model(), []
    assert "second-order adjoints" in failure_of(lambda: model.adjoint(CN, prepare=ask)) and seen == [0]


@pytest.mark.parallel([1, 3])
@pytest.mark.usefixtures("elsewhere")
def test_an_interpolated_end_is_refused():
    text = f"{CN} -ts_exact_final_time interpolate -ts_dt 0.03"
    assert "matchstep" in failure_of(lambda: Model().adjoint(text))


@pytest.mark.parallel([1, 3])
@pytest.mark.usefixtures("elsewhere")
def test_a_jacobian_that_fails_at_one_step_fails_on_all_groups():
    class Failing(Model):
        backward = False

        def jacobian(self, ts, t, *rest):
            assert not (self.backward and 0.19 < t < 0.21), "no data for this time"
            super().jacobian(ts, t, *rest)

    with forward_done(model := Failing(), CN) as ts:
        model.backward = True
        assert "no data for this time" in failure_of(ts.adjointSolve)


@pytest.mark.parametrize("solver", ["", OWN_SOLVER])
@pytest.mark.parametrize("end", [0.01, 0.46])
@pytest.mark.parallel([1, 3])
def test_a_nan_ends_the_sweep_with_a_negative_reason(solver, end, capfd):
    with forward_done(model := Model(end=end), f"{CN} {solver} -ts_error_if_step_fails 0") as ts:
        model.by_start[1].set(np.nan)
        ts.adjointSolve()
        assert ts.getConvergedReason() < 0 and "NaN" in notices(capfd)
