"""The all-at-once Newton solve on the paper's problems."""

import re
from functools import cache

import numpy as np
import pytest
from integrator.paper import paper_case
from integrator.programs import (
    TIGHT,
    WORLD,
    assert_same,
    printed,
    reaction,
    result_of,
    solve,
    started,
    stepped,
)
from petsc4py import PETSc
from reference_errors import REFERENCE

from paradin_petsc.integrator import observe
from paradin_petsc.parallel.contexts import context_of

RANK_COUNTS = [1, 2, 3, 5]
AT_ONCE = "-ts_paradin_window all"
PARAREAL = f"{AT_ONCE} -pc_type paradin_parareal"
ROWS = {row[:2]: row for row in REFERENCE}


class Errors:
    def __init__(self, problem):
        self.problem, self.levels, self.ends = problem, [], []

    def level(self, step, time, state):
        self.levels.append((step, np.abs(state - self.problem.exact(time))))

    def window(self, end):
        self.ends.append(end)
        return False


def run(equation, steps, intervals, text, **rest):
    with paper_case(equation, steps, intervals, text, **rest) as (problem, ts):
        observe(ts, errors := Errors(problem))
        return result_of(ts), errors


@cache
def backward_euler(equation, steps, intervals):
    text = f"{TIGHT} -ksp_type preonly -pc_type lu"
    with paper_case(equation, steps, intervals, text, kind="beuler") as (_, ts):
        return result_of(ts)


def window_snes(ts):
    return context_of(ts).driver.stepper.solver.snes


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "equation, steps, text",
    [
        *(
            (name, steps, "-pc_paradin_form factored")
            for name in ("heat", "burgers")
            for steps in (30, 60, 120)
        ),
        *((name, steps, "-pc_paradin_form product") for name in ("heat", "burgers") for steps in (30, 60)),
        ("heat", 60, "-pc_paradin_spatial_coarsening 2"),
        ("heat", 120, "-pc_paradin_spatial_coarsening 3"),
    ],
)
def test_reference_errors(equation, steps, text):
    *_, intervals, l1, l2, linf, blocks = ROWS[equation, steps]
    result, errors = run(equation, steps, intervals, f"{PARAREAL} -pc_paradin_blocks {blocks} {text}")
    numbers, values = zip(*(level for part in WORLD.allgather(errors.levels) for level in part), strict=True)
    assert list(numbers) == list(range(1, steps + 1))
    found = np.mean(values), np.sqrt(np.mean(np.square(values))), np.max(values)
    assert found == pytest.approx((l1, l2, linf), rel=2e-3)
    assert (result.facts["windows"], result.facts["blocks"]) == (1, blocks)
    assert result.facts["form"] == ("product" if "product" in text else "factored")


@pytest.mark.slow
@pytest.mark.parallel(RANK_COUNTS)
@pytest.mark.parametrize("form", ["factored", "product"])
def test_the_direct_solver_keeps_the_quadratic_rate(form):
    text = f"{AT_ONCE} -pc_type paradin -pc_paradin_form {form} -ts_paradin_guess constant -snes_rtol 1e-11"
    result, errors = run("burgers", 13, (7, 6), text)
    norms = np.array(errors.ends[0].residual_norms)
    norms = norms[norms > 1e-12] / norms[0]
    assert result.linear == result.newton
    assert np.log(norms[-1] / norms[-2]) / np.log(norms[-2] / norms[-3]) > 1.8


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("pc", ["paradin_circulant", "jacobi", "paradin -pc_paradin_form product"])
def test_roots_are_checked_under_pcs_that_factor_no_level(pc):
    result, _ = run("burgers", 13, (7, 6), f"{AT_ONCE} -pc_type {pc} -ts_paradin_guess constant {TIGHT}")
    assert result.u == pytest.approx(backward_euler("burgers", 13, (7, 6)).u, abs=1e-8)


@pytest.mark.parallel(RANK_COUNTS)
@pytest.mark.parametrize("pc", ["paradin", "none"])
@pytest.mark.parametrize(
    "scheme", ["bdf1", "bdf2", "theta -ts_paradin_theta 0.6", "theta -ts_paradin_theta_endpoint"]
)
def test_the_jacobian_matches_finite_differences(scheme, pc):
    text = f"-ts_paradin_scheme {scheme} -ts_paradin_time_steps 0.02,0.03,0.01 -pc_type {pc} {AT_ONCE}"
    # PETSc's endpoint form is for constant mass matrices.
    with started(reaction("implicit" if "endpoint" in scheme else "mass", size=3, steps=7), text) as ts:
        ts.solve(ts.getSolution())
        context_of(ts).program.equation.ts = ts  # as during a step
        snes, random = window_snes(ts), np.random.default_rng(WORLD.rank)
        u, direction, above, below = vectors = [snes.getSolution().duplicate() for _ in range(4)]
        u.array[:], direction.array[:] = random.uniform(0.5, 1, (2, u.local_size))
        operator = snes.getJacobian()[0]
        snes.computeJacobian(u, operator)
        u.axpy(1e-6, direction)
        snes.computeFunction(u, above)
        u.axpy(-2e-6, direction)
        snes.computeFunction(u, below)
        above.axpy(-1, below)
        operator.mult(direction, below)
        above.axpy(-2e-6, below)
        assert above.norm() < 1e-7 * 2e-6 * below.norm()
        context_of(ts).program.equation.ts = None
        for vector in vectors:
            vector.destroy()


@pytest.mark.parallel(RANK_COUNTS)
@pytest.mark.parametrize("steps, text", [(23, ""), (23, f"{PARAREAL} -pc_paradin_blocks 4"), (3, AT_ONCE)])
def test_the_answer_does_not_depend_on_the_ranks(steps, text):
    assert_same(
        run("heat", steps, (9, 7), f"{TIGHT} {text}")[0], backward_euler("heat", steps, (9, 7)), 1e-11
    )


@pytest.mark.parallel(4)
@pytest.mark.parametrize("text", ["", PARAREAL, f"{AT_ONCE} -pc_type bjacobi -ksp_gmres_restart 100"])
def test_time_and_space_together(text):
    with paper_case("burgers", 21, (9, 8), text, space_ranks=2) as (problem, ts):
        ours = result_of(ts)
    assert (ours.facts["time_groups"], ours.facts["space_ranks"]) == (2, 2)
    assert ours.facts["window"] > 10
    np.testing.assert_allclose(ours.u, backward_euler("burgers", 21, (9, 8)).u[problem.rows], atol=1e-8)


@pytest.mark.parallel(2)
def test_burgers_from_a_constant_guess():
    result, _ = run("burgers", 60, 15, f"{AT_ONCE} -ts_paradin_guess constant")
    assert_same(result, backward_euler("burgers", 60, 15))
    assert result.facts["windows"] < 12


@pytest.mark.parallel([1, 2])
def test_the_coarse_guess_helps_where_its_factor_divides_nothing():
    def first_update(guess):
        text = (
            f"{AT_ONCE} -ts_paradin_update_tol 1e9 -ts_paradin_guess_coarsening 3 -ts_paradin_guess {guess}"
        )
        with paper_case("heat", 31, (20, 19), text) as (_, ts):
            assert result_of(ts).newton == 1
            return window_snes(ts).getSolutionUpdate().norm()

    assert first_update("coarse") < first_update("constant") / 3
    assert first_update("increment") < first_update("coarse") / 3


@pytest.mark.slow
@pytest.mark.parallel(RANK_COUNTS)
def test_parareal_needs_three_iterations_on_the_largest_heat_case(capfd):
    """On Newton's first linear system. The error of an iterate is at most the sum of the later changes."""
    text = f"{PARAREAL} -pc_paradin_blocks 16 -ksp_type parareal -ts_paradin_update_tol 1 -ksp_monitor"
    result, _ = run("heat", 480, 64, f"{text} -ksp_rtol 1e-8 -ksp_atol 0")
    changes = [float(size) for size in re.findall(r"KSP Residual norm (\S+)", printed(capfd))]
    assert (result.newton, result.facts["windows"], result.facts["blocks"]) == (1, 1, 16)
    assert changes[-1] < changes[-2] / 2
    assert sum(changes[3:]) + changes[-1] < 1e-6 * (changes[0] - sum(changes[1:]))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "text",
    [
        "-pc_type bjacobi",
        "-pc_type asm -ksp_type bcgs",
        "-pc_type redundant -ksp_type preonly",
        "-pc_type paradin_jacobi -pc_paradin_blocks 4",
        "-ksp_type parareal -pc_paradin_blocks 4",
        "-pc_type paradin_parareal -ksp_type richardson -pc_paradin_blocks 4",
        "-pc_type paradin_parareal -pc_paradin_blocks 4 -snes_ksp_ew",
        "-snes_linesearch_type basic",
        "-snes_linesearch_type cp",
        "-snes_type newtontr -snes_tr_delta0 1000",
        "-paradin_fine_pc_type ilu",
    ],
)
def test_petscs_own_choices_work(text):
    result, _ = run("heat", 20, 8, f"{AT_ONCE} {text}")
    assert_same(result, backward_euler("heat", 20, 8))
    assert result.facts["windows"] == 1


def test_eisenstat_walker_loosens_the_first_linear_solve():
    text = f"{AT_ONCE} -pc_type jacobi -ksp_gmres_restart 200 -ts_paradin_guess constant"
    loose, plain = (
        run("heat", 20, 8, f"{text} {flag}")[1].ends[0].residual_norms for flag in ("-snes_ksp_ew", "")
    )
    assert loose[1] > 10 * plain[1]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_newton_stops_on_the_norm_of_its_update(norm):
    def last_update(tolerance):
        text = f"{AT_ONCE} -ts_paradin_update_norm {norm} -ts_paradin_update_tol {tolerance}"
        with paper_case("burgers", 30, 7, text) as (_, ts):
            iterations = result_of(ts).newton
            update = np.abs(np.concatenate(WORLD.allgather(window_snes(ts).getSolutionUpdate().array_r)))
            assert window_snes(ts).getConvergedReason() == PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE
        return iterations, update.mean() if norm == "l1" else np.sqrt(np.mean(update**2))

    iterations, size = last_update(1e-3)
    assert last_update(1.01 * size)[0] == iterations
    assert last_update(0.99 * size)[0] == iterations + 1


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("ksp", ["parareal", "fgmres", "gmres", "richardson", "bcgs"])
def test_the_safety_factor_sets_the_inner_tolerance(ksp):
    text = f"{PARAREAL} -pc_paradin_blocks 15 -ksp_type {ksp} -ts_paradin_update_tol 1e-5"
    loose, tight = (run("heat", 60, 8, f"{text} -ts_paradin_safety_factor {s}")[0] for s in (0.5, 1e-6))
    assert loose.linear < tight.linear
    assert_same(loose, backward_euler("heat", 60, 8), 1e-5)


@pytest.mark.parallel([1, 2])
def test_what_a_loose_test_leaves_is_not_taken_for_another_root():
    text = f"{PARAREAL} -ts_paradin_guess coarse -ts_paradin_update_tol 1e9 -snes_linesearch_type basic"
    result, _ = run("burgers", 60, 11, text)
    assert (result.facts["windows"], result.newton) == (1, 1)


@pytest.mark.parallel([1, 3])
def test_a_good_prediction_takes_one_update():
    result, _ = run("heat", 240, 20, "-snes_rtol 1e-4")
    assert result.newton < 1.2 * (240 if WORLD.size == 1 else result.facts["windows"])
    assert_same(result, backward_euler("heat", 240, 20))


@pytest.mark.parallel([1, 3, 5])
@pytest.mark.parametrize("text", ["", "-pc_type paradin_parareal", "-ts_paradin_pipeline"])
def test_levels_that_share_a_jacobian_keep_the_answer(text):
    program, times = reaction(), set()
    sound = program.jacobian
    program.jacobian = lambda t, u: (times.add(round(t / program.dt)), sound(t, u))[1]
    ours = solve(program, f"{AT_ONCE} -ts_paradin_jacobian_stride 4 -snes_rtol 1e-10 {text}", watch=True)
    assert_same(ours, stepped(reaction(), watch=True))
    assert set().union(*WORLD.allgather(times)) - {15} == {1, 5, 9, 13}  # 15 is the program's own pattern


@pytest.mark.parallel([1, 2])
def test_unequal_steps_share_no_jacobian():
    text = f"{AT_ONCE} -ts_paradin_time_steps 0.001,0.05,0.002,0.03 -ts_max_steps 4"
    shared, own = (solve(reaction(), f"{text} -ts_paradin_jacobian_stride {n}") for n in (2, 1))
    assert_same(shared, own, 1e-14)
    assert shared.newton == own.newton


@pytest.mark.parametrize("steps", [96, 101])
def test_the_guess_may_take_long_steps_that_divide_nothing(steps):
    def first_residual(factor):
        text = f"{AT_ONCE} -ts_paradin_guess increment -ts_paradin_guess_time_coarsening {factor}"
        return run("heat", steps, 24, text)[1].ends[0].residual_norms[0]

    short, long = first_residual(4), first_residual(16)
    assert short != long and long < 2 * short < 0.1
