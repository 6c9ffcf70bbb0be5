"""What a program says is honoured, refused by name, or mentioned. Nothing crashes."""

import ctypes
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from integrator.programs import (
    WORLD,
    Ode,
    assert_same,
    laplacian,
    matrix,
    notices,
    printed,
    reaction,
    refusal,
    result_of,
    solve,
    started,
    stepped,
)
from petsc4py import PETSc

from paradin_petsc import ParadinError
from paradin_petsc.errors import root_cause
from paradin_petsc.parallel import capi

HEAT = Path(__file__).parents[2] / "examples/heat_ts.py"
TYPES = ["paradin", "paradin_bdf"]


def registered(kind):
    capi.call(f"{kind}InitializePackage")
    names, count = ctypes.POINTER(ctypes.c_char_p)(), ctypes.c_int()
    table = ctypes.c_void_p.in_dll(ctypes.CDLL(PETSc.__file__), f"{kind}List")
    capi.call("PetscFunctionListGet", table, ctypes.byref(names), ctypes.byref(count))
    return sorted(name.decode() for name in names[: count.value] if name)


def answer_or_cause(program, text, kind, tolerance):
    """Whether it gave the answer. If not, it has said why."""
    try:
        ours = solve(program, f"{text} -ts_adapt_type none -ts_paradin_max_order 1", kind)
    except (ParadinError, PETSc.Error) as error:
        assert isinstance(root_cause(error), ParadinError | PETSc.Error)
        return False
    assert np.abs(ours.u - stepped(reaction(steps=4)).u).max() < tolerance, text
    return True


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("form", ["rhs", "differences"])
@pytest.mark.parametrize("name", registered("SNES"))
def test_every_snes_type(name, form):
    solved = answer_or_cause(
        reaction(form, steps=4), f"-snes_type {name} -snes_stol 0", "paradin", 1e-3 if "ksp" in name else 1e-7
    )
    assert solved or name not in (
        "newtonls",
        "newtontr",
        "qn",
        "ngmres",
        "anderson",
        "nrichardson",
        "paradin",
    )


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("meaning", ["window", "levels"])
@pytest.mark.parametrize(
    "option", [f"-{k.lower()}_type {name}" for k in ("KSP", "PC") for name in registered(k)]
)
def test_every_ksp_and_pc_type(option, meaning):
    text = f"{option} -ts_paradin_solver_options {meaning} -ksp_max_it 50"
    assert answer_or_cause(reaction(steps=4), text, "paradin", 1e-7) or option not in (
        "-ksp_type gmres",
        "-pc_type jacobi",
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("block", ["plain", "nested", "shell"])
def test_nested_jacobians(block, kind):
    size, one = 6, np.eye(6)
    parts = [[-0.1 * laplacian(size) + 3 * one, -one], [-3 * one, one - 0.01 * laplacian(size)]]

    class Minus:
        def mult(self, mat, x, y):
            y.axpby(-1.0, 0.0, x)

    class Nest(Ode):
        def state_rhs(self, ts, u):
            blocks = [[matrix(part) for part in row] for row in parts]
            shown = [list(row) for row in blocks]
            if block == "shell":
                shown[0][1] = PETSc.Mat().createPython(size, Minus(), comm=u.comm).setUp()
            if block == "nested":
                shown[0][0] = PETSc.Mat().createNest([[blocks[0][0]]], comm=u.comm)
            nest = PETSc.Mat().createNest(shown, comm=u.comm)

            def jacobian(ts, t, u, rate, shift, a, p):
                for i in range(2):
                    self.assemble(blocks[i][i], blocks[i][i], parts[i][i] + shift * one)
                p.assemble()

            ts.setIFunction(
                lambda ts, t, u, v, out: out.setArray(v.array_r + np.block(parts) @ u.array_r), u.duplicate()
            )
            ts.setIJacobian(jacobian, nest)
            pc = ts.getSNES().getKSP().pc
            pc.setType("fieldsplit")
            pc.setFieldSplitIS(*zip("ab", nest.getNestISs()[0], strict=True))

    start = np.repeat([1.0, 0.0], size)
    ours = solve(Nest(None, None, start, 0.01, 20), "-ts_adapt_type none -ts_paradin_max_order 1", kind)
    exact = np.linalg.matrix_power(np.linalg.inv(np.eye(2 * size) + 0.01 * np.block(parts)), 20) @ start
    np.testing.assert_allclose(ours.u, exact, atol=1e-7 if kind == "paradin" else 1e-3)
    assert ours.facts["windows"] <= 6


@pytest.mark.parallel([1, 2])
def test_a_solver_for_one_step_is_named_where_it_fails_on_a_window():
    assert "-ts_paradin_solver_options levels" in refusal(reaction(), "-pc_type fieldsplit")


@pytest.mark.parallel(2)
def test_a_vec_on_the_whole_world_is_refused():
    def prepare(ts):
        ts.setSolution(PETSc.Vec().createMPI(14, comm=WORLD))

    assert "MPI_COMM_WORLD" in refusal(reaction(), prepare=prepare)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", TYPES)
def test_a_transient_variable_is_refused(kind):
    hook = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4)(lambda *_: 0)
    message = refusal(
        reaction("implicit"),
        kind=kind,
        prepare=lambda ts: capi.call("TSSetTransientVariable", ts, hook, None),
    )
    assert "TSSetTransientVariable" in message


@pytest.mark.parallel([1, 2])
def test_a_function_that_reads_the_solution_from_the_ts(capfd):
    def prepare(ts):
        ts.setRHSFunction(
            lambda ts, t, u, out: out.setArray(reaction().f(t, u.array_r) - ts.getSolution().array_r)
        )

    assert "reads the TS's own solution" in refusal(reaction(), kind="paradin_bdf", prepare=prepare)
    assert_same(solve(reaction(), prepare=prepare), stepped(reaction(), prepare=prepare))
    assert "one at a time" in notices(capfd)


@pytest.mark.parallel(2)
def test_groups_that_number_their_unknowns_differently_are_refused():
    program = reaction()
    program.initial, order = 0 * program.initial, slice(None, None, 1 - 2 * WORLD.rank)
    plain = program.f
    program.f = lambda t, u: plain(t, u[order])[order]
    assert "differ in their function" in refusal(program)


def kink():
    """u' = 1, then -1. Each side is exact for any scheme that does not difference across."""
    return Ode(
        lambda t, u: np.array([1.0 if t < 0.5 + 1e-9 else -1.0]),
        lambda t, u: np.zeros((1, 1)),
        [0.0],
        0.1,
        10,
        "dense",
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", TYPES)
def test_a_restart_is_honoured(kind):
    def prepare(ts):
        ts.setPostStep(lambda ts: ts.restartStep() if ts.getStepNumber() == 5 else None)

    assert solve(kink(), "-ts_paradin_scheme bdf2 -ts_adapt_type none", kind, prepare).u[0] == pytest.approx(
        0, abs=1e-10
    )


@pytest.mark.parallel([1, 2])
def test_a_post_step_callback_that_only_looks_costs_no_order(capfd):
    plain = solve(reaction(steps=40), "-ts_paradin_scheme bdf2")
    looking = solve(
        reaction(steps=40),
        "-ts_paradin_scheme bdf2",
        prepare=lambda ts: ts.setPostStep(lambda ts: ts.getSolution().array.sum()),
    )
    assert np.abs(looking.u - plain.u).max() < np.abs(stepped(reaction(steps=40)).u - plain.u).max() / 10
    assert "read-only" in notices(capfd)


@pytest.mark.parallel([1, 2])
def test_a_snes_initial_guess_is_honoured(capfd):
    calls = []
    solve(reaction(), prepare=lambda ts: ts.getSNES().setInitialGuess(lambda snes, x: calls.append(1)))
    assert len(calls) == 13
    assert "initial guess" in notices(capfd)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("kind", TYPES)
def test_bounds_cut_windows_only_where_they_act(kind):
    program = Ode(
        lambda t, u: np.full(2, 1.5 * np.cos(t)), lambda t, u: np.zeros((2, 2)), [0.0, -1.0], 0.05, 120
    )

    def prepare(ts):
        lower, upper = ts.getSolution().duplicate(), ts.getSolution().duplicate()
        lower.set(-10.0)
        upper.set(1.4)
        ts.getSNES().setVariableBounds(lower, upper)

    text = "-snes_type vinewtonrsls -ts_max_time 6 -ts_exact_final_time matchstep -ts_adapt_dt_max 0.05"
    text += " -ts_max_steps 999"
    ours = solve(program, text, kind, prepare, watch=True)
    assert ours.seen[:, 2].max() == pytest.approx(1.4, abs=1e-12)
    if kind == "paradin":
        assert_same(ours, stepped(program, text, prepare=prepare, watch=True))
    else:
        np.testing.assert_allclose(ours.u, 1.5 * np.sin(6) - np.array([0.1, 1]), atol=0.01)
    assert WORLD.size == 1 or ours.facts["windows"] < 0.7 * ours.steps


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", TYPES)
def test_a_domain_check_rejects_the_step_and_windows_go_on(kind):
    @ctypes.CFUNCTYPE(
        ctypes.c_int, ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p, ctypes.POINTER(ctypes.c_bool)
    )
    def check(ts, time, state, accept):
        accept[0] = not (time > 0.13 and not refused)
        if not accept[0]:
            refused.extend([capi.get("TSGetStepNumber", capi.Int, ctypes.c_void_p(ts)), time])
        return 0

    def run(solver):
        refused.clear()
        return solver(
            reaction(steps=40),
            "-ts_adapt_dt_max 0.02",
            prepare=lambda ts: capi.call("TSSetFunctionDomainError", ts, check),
            watch=True,
        )

    refused = []
    ours = run(lambda *given, **rest: solve(*given, kind, **rest))
    number, refused_end = refused
    assert ours.seen[number + 1, 1] < refused_end
    assert WORLD.size == 1 or ours.facts["windows"] < 0.7 * ours.steps
    if kind == "paradin":
        assert_same(ours, run(stepped))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e9])
def test_a_linear_problem_under_ksponly_gets_windows(scale, capfd):
    operator = 50 * laplacian(60)
    program = Ode(
        lambda t, u: operator @ u + scale * np.cos(t), lambda t, u: operator, scale * np.ones(60), 0.01, 32
    )
    ours = solve(program, "-snes_type ksponly")
    assert_same(ours, stepped(program, "-snes_type ksponly"))
    assert ours.facts["windows"] <= 4
    assert not notices(capfd)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", TYPES)
def test_a_jacobian_that_lacks_a_stiff_rhs_function_is_completed(kind):
    """Its matrix has no room for the missing part, and the stepper's own Newton diverges."""
    whole, diffusion = reaction(size=30, dt=0.01, steps=40), 0.1 * laplacian(30)

    class Imex(Ode):
        def state_rhs(self, ts, u):
            ts.setRHSFunction(lambda ts, t, u, out: out.setArray(diffusion @ u.array_r), u.duplicate())
            rest = Ode(
                lambda t, u: whole.f(t, u) - diffusion @ u,
                lambda t, u: np.diag(-3 * u**2),
                self.initial,
                0,
                0,
            )
            rest.state_implicit(ts, u)

    text = "-ts_max_time 0.4 -ts_exact_final_time matchstep -ts_max_steps 999"
    ours = solve(Imex(None, None, whole.initial, 0.01, 40), text, kind)
    theirs = solve(whole, text, kind)
    np.testing.assert_allclose(ours.u, theirs.u, atol=1e-7 if kind == "paradin" else 1e-3)
    assert ours.steps <= 1.3 * theirs.steps


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "own, text, said",
    [
        (
            "cn",
            "",
            "(cn) gave way to fixed backward Euler steps of 0.02; to keep it, use -ts_paradin_scheme",
        ),
        ("arkimex", "", "-ts_type paradin_bdf"),
        ("beuler", "-ts_rtol 1e-8", "error control"),
        ("beuler", "-ts_paradin_theta 0.5", "-ts_paradin_theta has no effect without"),
        ("beuler", "-ts_paradin_max_order 3", "no effect without -ts_type paradin_bdf"),
        ("beuler", "-ts_paradin_safety_factor 0.5", "no effect without -ts_paradin_update_tol"),
        ("beuler", "", ""),
        ("cn", "-ts_paradin_scheme theta -ts_paradin_theta_endpoint", ""),
    ],
)
def test_one_notice_for_what_is_replaced_or_idle(own, text, said, capfd):
    solve(reaction(), text, prepare=lambda ts: ts.setType(own))
    lines = notices(capfd).splitlines()
    assert len(lines) == bool(said)
    assert all(line.startswith("paradin: ") and said in line for line in lines)


@pytest.mark.parametrize("text", ["-snes_rtol 1e-9", "-snes_lag_jacobian 3", "-ts_paradin_pipeline false"])
def test_one_notice_for_what_error_control_leaves_idle(text, capfd):
    solve(reaction(), text, "paradin_bdf")
    (line,) = notices(capfd).splitlines()
    assert f"{text.split()[0]} has no effect" in line


MONITORS = (
    "-ts_monitor -ts_view -ts_adapt_monitor -snes_monitor -snes_monitor_short -snes_view "
    "-snes_converged_reason -snes_linesearch_monitor -snes_monitor_residual -snes_monitor_solution "
    "-snes_view_solution -ksp_monitor -ksp_monitor_true_residual -ksp_view -ksp_converged_reason "
    "-ksp_view_mat -ksp_view_rhs -paradin_fine_ksp_converged_reason"
)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, text",
    [
        ("paradin", ""),
        ("paradin", "-snes_type paradin -ts_paradin_scheme bdf2"),
        ("paradin", "-ts_paradin_window 3 -pc_type paradin_parareal"),
        ("paradin_bdf", ""),
    ],
)
def test_no_monitor_or_view_changes_an_iterate(kind, text, capfd):
    program = reaction(size=256, dt=0.002, steps=1 + 16 * WORLD.size if not text else 4)
    plain = solve(program, text, kind, watch=True)
    watched = solve(program, f"{text} {MONITORS}", kind, watch=True)
    np.testing.assert_array_equal(watched.seen, plain.seen)
    assert (watched.newton, watched.linear, watched.facts) == (plain.newton, plain.linear, plain.facts)
    shown = printed(capfd)
    assert "SNES Function norm" in shown and "onlinear solve converged" in shown
    assert bool(re.search(r"SNES Object.*\n\s+type: paradin\n", shown)) == bool(
        plain.facts["pipelined_windows"]
    )


def test_the_snes_type_needs_a_window():
    snes, x = PETSc.SNES().create(PETSc.COMM_SELF), PETSc.Vec().createSeq(2, comm=PETSc.COMM_SELF)
    snes.setType("paradin")
    snes.setFunction(lambda snes, x, f: x.copy(f), x.duplicate())
    with pytest.raises((ParadinError, PETSc.Error)) as caught:
        snes.solve(None, x)
    assert "-ts_type paradin" in str(root_cause(caught.value))
    snes.destroy()


@pytest.mark.slow
@pytest.mark.parametrize("text", ["-ts_type paradin -ts_paradin_scheme bdf2", "-ts_type paradin_bdf"])
def test_a_python_program_needs_no_compiler(text, launch, tmp_path):
    hooks = """
def after(ts):
    if ts.getStepNumber() == 5:
        ts.restartStep()
    if ts.getStepNumber() == 9:
        ts.getSolution().scale(0.5)
ts.setPostStep(after)
ts.setFromOptions()
"""
    script = HEAT.read_text().replace("ts.setFromOptions()\n", hooks)
    report = (
        "import paradin_petsc.plugin.accessors as a\nprint(a.accessors().complete, ts.getSolution().norm())"
    )
    (tmp_path / "hooks.py").write_text(f"{script}\n{report}\n")
    command = [sys.executable, "-m", "paradin_petsc", "exec", tmp_path / "hooks.py", *text.split()]
    for tool in ("mpicc", "gcc", "cc", "as"):
        (tmp_path / tool).write_text("#!/bin/sh\nexit 1\n")
        (tmp_path / tool).chmod(0o755)
    petscs_lu = ["-paradin_fine_pc_type", "lu"] * ("bdf2" in text)  # which takes the kernel's place
    with_compiler = launch([*command, *petscs_lu]).stdout.split()[-2:]
    without = launch(
        command, env={"XDG_CACHE_HOME": tmp_path, "PATH": f"{tmp_path}:/usr/bin:/bin"}
    ).stdout.split()[-2:]
    assert (with_compiler[0], without[0]) == ("True", "False")
    # The passes in C and in NumPy round differently.
    assert float(with_compiler[1]) == pytest.approx(float(without[1]), rel=1e-14)


def test_repeated_solves_can_change_the_adaptor():
    with started(reaction(steps=8), kind="paradin_bdf") as ts:
        assert result_of(ts).steps == 8
        capi.call("TSAdaptSetType", capi.pointer("TSGetAdapt", ts), b"none")
        start = ts.getTime()
        ts.setTimeStep(0.01)
        ts.setMaxSteps(18)
        assert result_of(ts).time == pytest.approx(start + 0.1)
