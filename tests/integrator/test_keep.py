"""-ts_paradin_scheme keep, and second-order equations, against PETSc's own steppers."""

import ctypes
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from integrator.programs import (
    TIGHT,
    assert_same,
    fill,
    laplacian,
    matrix,
    notices,
    reaction,
    refusal,
    result_of,
    solve,
    started,
    stepped,
)
from petsc4py import PETSc

from paradin_petsc.parallel import capi

KEEP = "-ts_paradin_scheme keep"
STOCK = f"{TIGHT} -ksp_type preonly -pc_type lu"
CIRCULANT = "-pc_type paradin_circulant"
IN_CODE = {
    "beuler": ("beuler", {}),
    "cn": ("cn", {}),
    "theta": ("theta", {"TSThetaSetTheta": [0.7]}),
    "endpoint": ("theta", {"TSThetaSetTheta": [0.6], "TSThetaSetEndpoint": [ctypes.c_int(1)]}),
    "bdf1": ("bdf", {"TSBDFSetOrder": [capi.Int(1)]}),
    "bdf2": ("bdf", {}),
    "bdf3": ("bdf", {"TSBDFSetOrder": [capi.Int(3)]}),
    "alpha": ("alpha", {}),
    "radius": ("alpha", {"TSAlphaSetRadius": [0.3]}),
    "parameters": ("alpha", {"TSAlphaSetParams": [0.9, 0.7, 0.8]}),
}


def in_code(kind, calls, then=None):
    def prepare(ts):
        ts.setType(kind)
        for setter, arguments in calls.items():
            capi.call(setter, ts, *arguments)
        if then:
            then(ts)

    return prepare


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("name", IN_CODE)
def test_keep_gives_the_programs_states(name):
    program, prepare = reaction(steps=23), in_code(*IN_CODE[name])
    theirs = stepped(program, "", IN_CODE[name][0], prepare=prepare, watch=True)
    ours = solve(program, KEEP, prepare=prepare, watch=True)
    assert_same(ours, theirs)
    assert ours.facts["windows"] <= 6
    theirs.seen = np.array([])
    assert_same(solve(program, f"{KEEP} -ts_paradin_window 7", prepare=prepare), theirs)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["bdf2", "bdf3", "radius"])
@pytest.mark.parametrize("end", ["matchstep", "interpolate"])
def test_keep_follows_restarts_and_ends(name, end):
    def disturb(ts):
        if ts.getStepNumber() == 6:
            ts.getSolution().scale(0.5)
        if ts.getStepNumber() == 11:
            ts.setTimeStep(0.013)

    program = reaction("mass", steps=99)
    prepare = in_code(*IN_CODE[name], lambda ts: ts.setPostStep(disturb))
    text = f"-ts_max_time 0.4 -ts_exact_final_time {end}"
    theirs = stepped(program, text, IN_CODE[name][0], prepare=prepare, watch=True)
    assert_same(solve(program, f"{KEEP} {text}", prepare=prepare, watch=True), theirs)


def test_options_override_earlier_calls_and_not_later_ones():
    def states(kind, text, late):
        with started(reaction(), f"{text} -ts_alpha_radius 0.6", kind, in_code(*IN_CODE["radius"])) as ts:
            if late:
                ts.setAlphaRadius(0.1)
            return result_of(ts)

    for late in (False, True):
        assert_same(states("paradin", KEEP, late), states("alpha", STOCK, late))


def test_a_type_from_the_options_is_named():
    ours = solve(reaction(), f"{KEEP} -ts_paradin_keep_type bdf -ts_bdf_order 3 -ts_adapt_type none")
    assert_same(ours, stepped(reaction(), "-ts_bdf_order 3", "bdf"))


@pytest.mark.parametrize(
    "own, text, said",
    [
        ("rk", "", "scheme theta"),
        ("arkimex", "", "-ts_type paradin_bdf"),
        ("bdf", "-ts_bdf_order 4", "orders 1 to 3, not 4"),
        ("alpha", "-ts_alpha_gamma 0", "must be positive"),
        ("alpha", "-ts_alpha_radius 2", "from 0 to 1"),
        ("alpha", "-ts_paradin_period 1", "-ts_paradin_period 1.0 cannot go with"),
        ("alpha", "-pc_type paradin_parareal", "paradin_parareal cannot serve"),
        ("alpha", "-ts_save_trajectory -ts_trajectory_type memory", "cannot follow generalized alpha"),
        ("alpha2", "", "TS2SetSolution"),
    ],
)
def test_keep_refuses_with_advice(own, text, said):
    assert said in refusal(reaction(), f"{KEEP} {text}", prepare=in_code(own, {}))


@dataclass
class String:
    """M a + C v + K u = load, with a cubic spring and a cubic damper that are so `nonlinear`."""

    nonlinear: float = 1.0
    damping: float = 0.02
    size: int = 9
    steps: int = 41
    dt: float = 0.02
    has_jacobian: bool = True
    is_driven: bool = False  # its first unknown is given, by a row with no mass

    def __call__(self):
        x, stiffness = np.linspace(0, 1, self.size + 2)[1:-1], -laplacian(self.size)
        mass = np.eye(self.size) - stiffness / (self.size + 1) ** 2 / 6
        damping, k = self.damping * (stiffness / 10 + np.diag(10 * x)), self.nonlinear

        if self.is_driven:
            mass[0] = damping[0] = stiffness[0] = 0
            stiffness[0, 0] = 1

        def function(ts, t, u, v, a, out):
            u, v, a = u.array_r, v.array_r, a.array_r
            out.array[:] = (
                mass @ a + damping @ v + stiffness @ u + k * (5 * u**3 + v**3 / 9) - np.cos(3 * t + x)
            )

        def jacobian(ts, t, u, v, a, by_v, by_a, operator, preconditioner):
            own = k * (15 * u.array_r**2 + by_v * v.array_r**2 / 3)
            fill(preconditioner, by_a * mass + by_v * damping + stiffness + np.diag(own))
            operator.assemble()

        u, v = (
            PETSc.Vec().createWithArray(w, comm=PETSc.COMM_SELF) for w in (np.sin(np.pi * x), x * (1 - x))
        )
        ts = PETSc.TS().create(PETSc.COMM_SELF)
        ts.setType("alpha2")
        ts.setI2Function(function, u.duplicate())
        if self.has_jacobian:
            ts.setI2Jacobian(jacobian, matrix(stiffness))
        ts.setSolution2(u, v)
        ts.setTimeStep(self.dt)
        ts.setMaxSteps(self.steps)
        ts.setMaxTime(1e30)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        return ts


def motion_of(ts):
    return np.array([vec.array_r for vec in ts.getSolution2()])


def motions(program, text, kind="paradin", prepare=None, watch=True, drive=result_of):
    """The state and the velocity at each step that is watched and at the end, and the result."""
    seen = []
    with started(program, text, kind, prepare) as ts:
        if watch:
            ts.setMonitor(lambda ts, step, time, u: seen.append(motion_of(ts)))
        result = drive(ts)
        return np.array([*seen, motion_of(ts)]), result


def assert_same_motion(program, text="", ours="", **how):
    theirs, _ = motions(program, f"{STOCK} {text}", "alpha2", **how)
    found, result = motions(program, f"{text} {ours}", **how)
    assert found.shape == theirs.shape
    assert (np.abs(found - theirs).max((0, 2)) <= 1e-7 * np.abs(theirs).max((0, 2))).all()
    return result


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("radius", [1.0, 0.5, 0.0])
@pytest.mark.parametrize("nonlinear", [0, 1])
def test_second_order_equals_petscs(radius, nonlinear, capfd):
    prepare = in_code("alpha2", {"TSAlpha2SetRadius": [radius]})
    for watch in (True, False):
        result = assert_same_motion(String(nonlinear), prepare=prepare, watch=watch)
        assert 0 < result.facts["windows"] <= 6
    assert not notices(capfd)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "ours",
    [
        "-ts_paradin_window 6",
        "-ts_paradin_window 1",
        "-ksp_type gmres -pc_type ilu",
        "-pc_type paradin",
        "-snes_mf_operator",
        CIRCULANT,
    ],
)
def test_newmark_under_each_solver(ours):
    newmark = "-ts_alpha_alpha_m 1 -ts_alpha_alpha_f 1 -ts_alpha_gamma 0.6 -ts_alpha_beta 0.3025"
    assert_same_motion(String(), f"{newmark} -ts_max_time 0.59 -ts_exact_final_time matchstep", ours)


@pytest.mark.parallel([1, 2])
def test_one_solve_a_step_serves_a_linear_equation():
    """PETSc's own alpha2 would then keep the velocity of its guess."""
    assert_same_motion(String(nonlinear=0), ours="-snes_type ksponly -ksp_type preonly -pc_type lu")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("radius", [1, 0.5])
def test_second_order_with_a_driven_end(radius):
    assert_same_motion(String(nonlinear=0, is_driven=True), f"-ts_alpha_radius {radius}")


def test_second_order_by_differences():
    assert_same_motion(String(has_jacobian=False))


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_long_run_keeps_the_velocity():
    assert_same_motion(String(size=3, steps=1000, dt=0.002), watch=False)


@pytest.mark.parallel([1, 3])
def test_the_program_steps_in():
    def drive(ts):
        seen = []
        for number in range(24):
            ts.step()
            if number == 5:
                ts.rollBack()
                seen.append(motion_of(ts))
                ts.setTimeStep(0.011)
            if number == 10:
                ts.getSolution2()[1].scale(-0.9)
            if number == 14:
                ts.getSolution().scale(0.9)
            if number == 18:
                ts.restartStep()
            seen.append(motion_of(ts))
        return np.array(seen)

    _, theirs = motions(String(), f"{STOCK} -ts_alpha_radius 0.7", "alpha2", drive=drive)
    _, ours = motions(String(), "-ts_alpha_radius 0.7", drive=drive)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-7)


def test_an_interpolated_end_has_its_velocity():
    program, end = String(steps=999, dt=0.002), "-ts_max_time 0.101 -ts_exact_final_time"
    theirs, _ = motions(program, f"{STOCK} {end} matchstep", "alpha2", watch=False)
    ours, result = motions(program, f"{end} interpolate", watch=False)
    np.testing.assert_allclose([result.u, ours[0, 1]], theirs[0], rtol=0, atol=1e-4)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("window", [8, 64])
@pytest.mark.parametrize("radius, damping", [(1, 0), (0.5, 0.02)])
def test_the_circulant_takes_a_handful_of_iterations(window, radius, damping):
    program = String(nonlinear=0, damping=damping, steps=window)
    ours = f"{CIRCULANT} -ts_paradin_window {window}"
    result = assert_same_motion(program, f"-ts_alpha_radius {radius}", ours)
    assert result.facts["windows"] == 1
    assert result.linear <= 10


@pytest.mark.parametrize(
    "kind, text, said",
    [
        ("paradin_bdf", "", "cannot solve second-order equations"),
        ("paradin", "-ts_paradin_scheme bdf1", "use keep"),
        ("paradin", "-ts_adapt_type basic", "cannot take adaptive steps"),
    ],
)
def test_second_order_refusals(kind, text, said):
    assert said in refusal(String(), text, kind=kind)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme, ranks", [("alpha2", 1), ("alpha2", 2), ("alpha2", 3), ("alpha", 2), ("theta", 1), ("bdf", 3)]
)
def test_a_compiled_program_keeps_its_scheme(scheme, ranks, compile_program, launch, loader):
    def printed(*words, ranks=None):
        program = compile_program(Path(__file__).with_name("oscillator.c"))
        run = launch([program, "-scheme", scheme, "-ts_adapt_type", "none", *words], ranks)
        assert run.returncode == 0, run.stdout + run.stderr
        return np.array(run.stdout.split(), float)

    theirs = printed(*STOCK.split())
    text = f"-dll_append {loader} -ts_type paradin {KEEP} -paradin_time_ranks {ranks}"
    assert len(theirs) >= 31
    np.testing.assert_allclose(printed(*text.split(), ranks=ranks), theirs, rtol=0, atol=1e-7)
