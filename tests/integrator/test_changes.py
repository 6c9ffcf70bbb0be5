"""What a program changes or reads in the middle of a run is honoured."""

import ctypes

import numpy as np
import pytest
from integrator.implicit import Implicit, decay, within
from integrator.programs import assert_same, notices, reaction, result_of, solve, started, stepped
from petsc4py import PETSc
from scipy.linalg import expm

from paradin_petsc.parallel import capi

BDF = "paradin_bdf"
ACCURATE = {BDF: within(1e-8), "paradin": "-ts_paradin_scheme bdf3 -ts_dt 0.005"}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ACCURATE)
@pytest.mark.parametrize("between_solves", [True, False])
def test_a_new_function_with_a_new_matrix(kind, between_solves):
    first, second = np.diag([-1.0, -3]), np.array([[-2.0, 1], [4, -3]])
    switched = []

    def switch(ts):
        if ts.getTime() > 1 - 1e-9 and not switched:
            switched.append(ts.getTime())
            Implicit(lambda t, u: second @ u, [1, 1], 2.0).state(ts)

    with started(Implicit(lambda t, u: first @ u, [1, 1], 1.0), ACCURATE[kind], kind) as ts:
        if between_solves:
            result_of(ts)
            switch(ts)
            ts.setTimeStep(0.005)
        ts.setPostStep(switch)
        ts.setMaxTime(2)
        ours = result_of(ts)
    exact = expm((2 - switched[0]) * second) @ expm(switched[0] * first) @ [1, 1]
    np.testing.assert_allclose(ours.u, exact, atol=2e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ACCURATE)
def test_a_reset_to_other_sizes(kind):
    with started(decay(1.0), ACCURATE[kind], kind) as ts:
        for size in (1, 5, 2):
            ts.reset()
            ts.setSolution(PETSc.Vec().createWithArray(np.ones(size), comm=PETSc.COMM_SELF))
            Implicit(lambda t, u: -(u**2), np.ones(size), 1.0).state(ts)
            ts.setTime(0)
            ts.setStepNumber(0)
            ts.setTimeStep(0.005)
            np.testing.assert_allclose(result_of(ts).u, np.full(size, 0.5), atol=1e-6)


@pytest.mark.skipif(not capi.has("TSSetResize"), reason="TSSetResize came with PETSc 3.20")
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ACCURATE)
def test_a_resize_carries_the_earlier_levels(kind):
    pointer, pointers, sizes = ctypes.c_void_p, ctypes.POINTER(ctypes.c_void_p), [1]

    @ctypes.PYFUNCTYPE(
        ctypes.c_int, pointer, capi.Int, ctypes.c_double, pointer, ctypes.POINTER(ctypes.c_bool), pointer
    )
    def decide(handle, step, time, state, resize, context):
        resize[0] = step > 0 and step % 7 == 0
        return 0

    @ctypes.PYFUNCTYPE(ctypes.c_int, pointer, capi.Int, pointers, pointers, pointer)
    def transfer(handle, count, old, new, context):
        sizes.append(len(sizes) % 3 + 1)
        Implicit(lambda t, u: -u, np.ones(sizes[-1]), 2.0).state(ts)
        for i in range(count):
            vec = PETSc.Vec().createSeq(sizes[-1], comm=PETSc.COMM_SELF)
            vec.set(capi.vec_values(old[i], 1)[0])
            capi.call("PetscObjectReference", vec)
            new[i] = vec.handle
        return 0

    with started(decay(), ACCURATE[kind], kind) as ts:
        rollback = [ctypes.c_int(0)] * (PETSc.Sys.getVersion() >= (3, 21))
        capi.call("TSSetResize", ts, *rollback, decide, transfer, None)
        capi.call("TSSolve", ts, None)
        steps, state = ts.getStepNumber(), ts.getSolution().array_r.copy()
    plain = solve(decay(), ACCURATE[kind], kind)
    assert len(sizes) > 4 and steps <= 1.3 * plain.steps
    assert np.abs(state - np.exp(-2)).max() <= 3 * abs(plain.u[0] - np.exp(-2))


@pytest.mark.parallel([1, 2, 3])
def test_a_function_that_reads_the_step_size():
    def prepare(ts):
        ts.setRHSFunction(lambda ts, t, u, out: out.setArray(reaction().f(t, u.array_r) - ts.getTimeStep()))

    text = "-ts_max_time 0.205 -ts_exact_final_time matchstep"
    ours = solve(reaction(), text, prepare=prepare)
    assert_same(ours, stepped(reaction(), text, prepare=prepare))
    assert ours.facts["windows"] <= 2


@pytest.mark.parallel([1, 2])
def test_multigrid_on_a_window_gets_a_notice(capfd):
    assert_same(solve(reaction(), "-pc_type mg"), stepped(reaction()), 1e-6)
    assert "for multigrid on each step, add -ts_paradin_solver_options levels" in notices(capfd)
