"""It is still a TS: each case runs under paradin and under PETSc's own stepper."""

import ctypes
import gc
import weakref
from itertools import product

import numpy as np
import pytest
from integrator.programs import (
    TIGHT,
    WORLD,
    Ode,
    assert_same,
    laplacian,
    notices,
    options,
    reaction,
    refusal,
    result_of,
    solve,
    started,
    stepped,
)
from petsc4py import PETSc

from paradin_petsc.integrator import describe
from paradin_petsc.integrator.ts import Driver
from paradin_petsc.parallel import capi, contexts

ONE_AT_A_TIME = "one at a time"


def under_both(script, program=None, text=""):
    """What `script(ts)` returns under our type and under backward Euler."""
    outcomes = []
    for kind, solver in (("paradin", ""), ("beuler", "-ksp_type preonly -pc_type lu")):
        with started(program or reaction(), f"{TIGHT} {solver} {text}", kind) as ts:
            outcomes.append(script(ts))
    return outcomes


@pytest.mark.parametrize("ending", ["stepover", "matchstep", "interpolate"])
@pytest.mark.parametrize("end", [0.2, 0.213, 0.005])
@pytest.mark.parallel([1, 2])
def test_final_times(ending, end, capfd):
    text = f"-ts_max_time {end} -ts_exact_final_time {ending}"
    ours = solve(reaction(), text, watch=True)
    assert_same(ours, stepped(reaction(), text, watch=True))
    assert ours.facts["windows"] <= 2
    assert not notices(capfd)


@pytest.mark.parallel([1, 2])
def test_time_span(capfd):
    def script(ts):
        ts.setTimeSpan([0, 0.11, 0.2, 0.47, 0.6])
        result = result_of(ts)
        newer = hasattr(ts, "getEvaluationSolutions")
        solutions = ts.getEvaluationSolutions()[1] if newer else ts.getTimeSpanSolutions()
        return result, [u.array_r.copy() for u in solutions]

    ours, theirs = under_both(script, reaction(steps=100), "-ts_exact_final_time matchstep")
    assert_same(ours[0], theirs[0])
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-9)
    assert len(ours[1]) == 5
    assert ours[0].facts["windows"] <= 8
    assert not notices(capfd)


@pytest.mark.parallel([1, 2])
def test_callbacks_see_every_step_in_order_and_can_interpolate(capfd):
    def script(ts):
        seen, middle = [], ts.getSolution().duplicate()

        def note(ts, mark):
            seen.append([mark, ts.getStepNumber(), ts.getTime(), ts.getTimeStep(), *ts.getSolution().array_r])

        def after(ts):
            note(ts, 1)
            ts.interpolate(ts.getTime() - 0.007, middle)
            seen.append([2, 0, ts.getPrevTime(), 0, *middle.array_r])

        ts.setPreStep(lambda ts: note(ts, 0))
        ts.setPostStep(after)
        return result_of(ts), seen

    ours, theirs = under_both(script)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-9)
    assert ours[0].facts["windows"] <= 2
    assert 0 < ours[0].newton <= ours[0].linear
    assert not notices(capfd)


@pytest.mark.parallel([1, 2])
def test_repeated_solves(capfd):
    program = reaction()

    def script(ts):
        results = [result_of(ts)]
        ts.setMaxSteps(20)
        results.append(result_of(ts))
        ts.getSolution().array[:] = 2 * program.initial
        ts.setTime(0.0)
        ts.setStepNumber(0)
        ts.setTimeStep(0.01)
        return [*results, result_of(ts)]

    for ours, theirs in zip(*under_both(script, program), strict=True):
        assert_same(ours, theirs)
    assert not notices(capfd)


@pytest.mark.parallel([1, 2])
def test_a_program_can_stop_the_solve_and_go_on():
    def script(ts):
        user = PETSc.TS.ConvergedReason.CONVERGED_USER
        ts.setPostStep(lambda ts: ts.setConvergedReason(user) if ts.getStepNumber() == 3 else None)
        return result_of(ts), result_of(ts)

    for ours, theirs in zip(*under_both(script), strict=True):
        assert_same(ours, theirs)


@pytest.mark.parallel([1, 2])
def test_a_programs_own_loop(capfd):
    def script(ts):
        return [(ts.step(), ts.getSolution().array_r.copy())[1] for _ in range(13)], describe(ts)

    ours, theirs = under_both(script)
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-9)
    assert ours[1]["windows"] <= 2
    assert not notices(capfd)


@pytest.mark.parametrize(
    "place, what",
    [*product(["post", "pre", "loop"], ["state", "time step", "function"]), ("monitor", "function")],
)
@pytest.mark.parallel([1, 2])
def test_changes_between_steps_are_honoured(place, what, capfd):
    source, program = [0.0], reaction()
    plain = program.f
    program.f = lambda t, u: plain(t, u) + source[0]

    def change(ts, *_):
        if ts.getStepNumber() == 5 and what == "state":
            ts.getSolution().scale(0.5)
        elif ts.getStepNumber() == 5 and what == "time step":
            ts.setTimeStep(0.03)
        elif ts.getStepNumber() == 5:
            source[0] = 1e-3

    def script(ts):
        source[0] = 0.0
        if place == "loop":
            for _ in range(12):
                ts.step()
                change(ts)
        else:
            {"post": ts.setPostStep, "pre": ts.setPreStep, "monitor": ts.setMonitor}[place](change)
        return result_of(ts)

    ours, theirs = under_both(script, program)
    assert_same(ours, theirs)
    assert ours.facts["windows"] <= 4
    assert not notices(capfd)


@pytest.mark.parametrize("clock", [PETSc.TS.getTime, lambda ts: ts.getStepNumber() // 3 / 10])
@pytest.mark.parallel([1, 2])
def test_a_function_may_read_the_time_or_the_step_number_from_the_ts(clock, capfd):
    def script(ts):
        ts.setRHSFunction(lambda ts, t, u, out: out.setArray(reaction().f(clock(ts), u.array_r)))
        return result_of(ts)

    ours, theirs = under_both(script)
    assert_same(ours, theirs)
    assert ours.facts["windows"] < 0.7 * ours.steps
    assert not notices(capfd)


@pytest.mark.parallel([1, 2])
def test_a_function_that_reads_the_solution_from_the_ts(capfd):
    def script(ts):
        def function(ts, t, u, out):
            out.setArray(reaction().f(t, u.array_r) - ts.getSolution().array_r)

        ts.setRHSFunction(function)
        return result_of(ts)

    assert_same(*under_both(script))
    assert ONE_AT_A_TIME in notices(capfd)


@pytest.mark.parallel([1, 2])
def test_events(capfd):
    def script(ts):
        def indicator(ts, t, u, values):
            values[0] = u.array_r[3] - 0.95

        ts.setEventHandler([-1], [False], indicator, lambda ts, events, t, u, forward: u.scale(1.5))
        return result_of(ts)

    program = reaction(steps=30)
    ours, theirs = under_both(script, program)
    assert_same(ours, theirs, 1e-7)
    assert np.abs(ours.u - stepped(program).u).max() > 0.1
    assert ours.facts["windows"] < 0.7 * ours.steps
    assert not notices(capfd)


def with_null_space(ts):
    ts.getRHSJacobian()[0].setNullSpace(PETSc.NullSpace().create(constant=True, comm=ts.comm))


@pytest.mark.parametrize(
    "name, prepare",
    [
        ("update callback", lambda ts: ts.getSNES().setUpdate(lambda snes, iteration: None)),
        ("convergence test", lambda ts: ts.getSNES().setConvergenceTest(lambda snes, i, norms: 2 * (i == 1))),
        ("line-search checks", lambda ts: ts.getSNES().setLineSearchPreCheck(lambda x, y: False)),
        ("null space", with_null_space),
    ],
)
@pytest.mark.parallel([1, 2])
def test_what_the_program_told_its_snes_is_honoured(name, prepare, capfd):
    program = reaction()
    if name == "null space":
        periodic = laplacian(7)
        periodic[0, -1] = periodic[-1, 0] = periodic[0, 1]
        program = Ode(lambda t, u: periodic @ u, lambda t, u: periodic, np.arange(7.0), 0.001, 5)
    text = "-ksp_rtol 1e-12 -pc_type jacobi"
    assert_same(solve(program, text, prepare=prepare), solve(program, text, "beuler", prepare))
    assert name in notices(capfd)


@pytest.mark.parallel([1, 2])
def test_a_programs_snes_monitor_is_named(capfd):
    solve(reaction(), "-snes_monitor")
    assert not notices(capfd)
    solve(reaction(), "-snes_monitor", prepare=lambda ts: ts.getSNES().setMonitor(lambda *_: None))
    assert "SNES monitor" in notices(capfd)


@pytest.mark.parallel([1, 2])
def test_a_domain_error_is_never_taken_for_a_residual():
    def script(ts):
        def function(ts, t, u, out):
            if t > 0.11:
                capi.call("SNESSetFunctionDomainError", ts.getSNES())
            out.setArray(reaction().f(t, u.array_r))

        ts.setRHSFunction(function)
        ts.setErrorIfStepFails(False)
        return result_of(ts)

    ours, theirs = under_both(script)
    assert theirs.time <= 0.11
    assert_same(ours, theirs)


@pytest.mark.parallel([1, 2])
def test_stage_callbacks_see_every_step(capfd):
    times = []
    hook = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_double)(
        lambda ts, t: times.append(t) or 0
    )
    ours = solve(reaction(), prepare=lambda ts: capi.call("TSSetPreStage", ts, hook))
    assert_same(ours, stepped(reaction()))
    np.testing.assert_allclose(times, 0.02 * np.arange(1, 14))
    assert "stage callbacks" in notices(capfd)


@pytest.mark.parallel([1, 2])
def test_what_cannot_be_honoured_is_refused_by_name():
    assert "adaptive steps" in refusal(reaction(), "-ts_adapt_type basic")


@pytest.mark.parallel([1, 2])
def test_solves_of_one_step_each_get_a_notice(capfd):
    with started(reaction()) as ts:
        for steps in range(1, 70):
            ts.setMaxSteps(steps)
            ts.solve(ts.getSolution())
    assert notices(capfd).count("no parallelism in time") == (WORLD.size > 1)


@pytest.mark.parallel([1, 2])
def test_the_type_can_be_set_in_code_and_changed_again():
    ts = reaction(steps=6)()
    with options(TIGHT):
        ts.getSNES().setFromOptions()
    ksp = ts.getSNES().getKSP()
    for steps, kind in enumerate(["paradin", "beuler", "paradin", "beuler"], 1):
        ts.setType(kind)
        ts.setMaxSteps(6 * steps)
        ours = result_of(ts)
        assert bool(ours.facts) == (kind == "paradin")
    assert ts.getSNES().getKSP() == ksp
    assert not ksp.getOptionsPrefix()
    assert_same(ours, stepped(reaction(steps=24)))
    ts.destroy()


@pytest.mark.parallel([1, 2])
def test_options_honour_the_prefix():
    text = "-a_ts_type paradin -a_ts_paradin_window 3 -ts_paradin_window 5 -a_pc_type paradin_jacobi"
    facts = solve(reaction(), text, prepare=lambda ts: ts.setOptionsPrefix("a_")).facts
    assert (facts["window"], facts["pc"]) == (3, "paradin_jacobi")


@pytest.mark.parametrize("form", ["rhs", "colouring"])
@pytest.mark.parallel([1, 2])
def test_a_dropped_ts_is_freed_without_the_cycle_collector(form):
    gc.collect()
    gc.disable()
    try:
        before, ts = set(contexts._live), reaction(form)()
        ts.setType("paradin")
        ts.solve(ts.getSolution())
        context = weakref.ref(contexts.context_of(ts))
        assert ts.getRefCount() == 1
        del ts
        PETSc.garbage_cleanup(PETSc.COMM_SELF)
        assert context() is None
        assert set(contexts._live) <= before
    finally:
        gc.enable()


@pytest.mark.parallel(2)
@pytest.mark.parametrize("hook", ["monitor", "stage"])
def test_a_callback_on_one_group_alone(hook):
    stage = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_double)(lambda ts, t: 0)

    def prepare(ts):
        if WORLD.rank == 1 and hook == "monitor":
            ts.setMonitor(lambda *_: None)
        elif WORLD.rank == 1:
            capi.call("TSSetPreStage", ts, stage)

    assert_same(solve(reaction(), prepare=prepare), stepped(reaction()))


@pytest.mark.parallel([1, 3])
def test_one_linear_solve_a_step_stays_the_programs_scheme(capfd):
    def prepare(ts):
        ts.getSNES().setType("ksponly")

    assert_same(solve(reaction(), prepare=prepare), stepped(reaction(), prepare=prepare))
    assert "ksponly" in notices(capfd)


@pytest.mark.parallel([1, 2])
def test_a_programs_own_loop_gets_every_step_however_like_a_solve_it_looks():
    def script(ts):
        ts.setMaxSteps(4)
        result_of(ts)
        ts.setMaxSteps(100)
        seen = []
        for _ in range(20):
            ts.monitor(ts.getStepNumber(), ts.getTime())
            ts.step()
            seen.append([ts.getStepNumber(), *ts.getSolution().array_r])
        return seen

    np.testing.assert_allclose(*under_both(script), atol=1e-9)


@pytest.mark.parallel([1, 2])
def test_steps_that_nobody_looks_at_are_not_handed_out(monkeypatch):
    calls, step = [], Driver.step
    monkeypatch.setattr(Driver, "step", lambda *both: calls.append(1) or step(*both))

    def script(ts):
        result = result_of(ts)
        before = ts.getPrevTime()
        ts.rollBack()
        return result, [before, *ts.getSolution().array_r]

    ours, theirs = under_both(script, reaction(steps=100))
    assert_same(ours[0], theirs[0])
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-9)
    assert len(calls) < 20
