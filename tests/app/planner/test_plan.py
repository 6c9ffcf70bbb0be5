"""`paradin plan` as users run it, and its advice followed on real ranks."""

import json
import shlex
import sys
from pathlib import Path

import pytest

from paradin_petsc.app.cli.plan import parse_plan_arguments
from paradin_petsc.app.planner.ivp import IVP
from paradin_petsc.app.planner.path import Machine
from paradin_petsc.app.planner.plan import make_plan
from paradin_petsc.app.problems.builtin import builtin_spec
from paradin_petsc.errors import ParadinError

CONFIGS = Path(__file__).parents[3] / "configs"
PARADIN = [sys.executable, "-m", "paradin_petsc"]
# Each group decides by itself when to renew a kept Jacobian, which one process cannot foresee.
NEW_JACOBIANS = ["-ts_paradin_reuse_jacobian", "false"]


def sets(**values):
    return [word for key, value in values.items() for word in ("--set", f"{key.replace('_', '.')}={value}")]


def answer(launch, tmp_path, arguments, ranks=None):
    done = launch([*PARADIN, *map(str, arguments), "--json", str(tmp_path / "out.json")], ranks=ranks)
    assert done.returncode == 0, done.stderr
    return json.loads((tmp_path / "out.json").read_text()), done.stdout


@pytest.mark.slow
def test_the_printed_command_takes_the_planned_counts_and_keeps_the_error(launch, tmp_path):
    problem = [CONFIGS / "burgers.yaml", *sets(grid_nx=11, grid_ny=11, time_steps=60)]
    pinned = ["-pc_type", "paradin_parareal", "-pc_paradin_blocks", "4", "-ts_paradin_window", "16"]
    pinned += NEW_JACOBIANS
    plan, text = answer(
        launch, tmp_path, ["plan", *problem, "--ranks", 3, "--seconds", 20, *pinned, "-paradin_time_ranks", 3]
    )
    assert "Projection, not a measurement" in text and plan["counts"]["full_size"]
    assert plan["projected_seconds"] == pytest.approx(sum(plan["critical_path"].values()))
    command = shlex.split(next(line for line in text.splitlines() if "mpiexec" in line))
    assert command[:4] == ["mpiexec", "-n", "3", "paradin"]
    assert all(command[command.index(name) + 1] == pinned[pinned.index(name) + 1] for name in pinned[::2])
    run, _ = answer(launch, tmp_path, command[4:], ranks=3)
    assert run["newton_iterations"] == plan["counts"]["newton_iterations"]
    assert run["error"]["l2"] == pytest.approx(5.6327e-02, rel=0.02)  # from an independent code


@pytest.mark.slow
def test_a_pipelined_plan_takes_its_counts_on_real_ranks(launch, tmp_path):
    problem = [CONFIGS / "burgers.yaml", *sets(grid_nx=11, grid_ny=11, time_steps=60)]
    pinned = ["-ts_paradin_pipeline", "-ts_paradin_window", "6", "-paradin_time_ranks", "3"]
    pinned += ["-snes_rtol", "0.01", *NEW_JACOBIANS]
    plan, _ = answer(launch, tmp_path, ["plan", *problem, "--ranks", 3, "--seconds", 20, *pinned])
    run, _ = answer(launch, tmp_path, ["run", *problem, *plan["options"]], ranks=3)
    assert run["method"]["pipelined_windows"] == plan["counts"]["windows"] == 10
    # A group goes on until those before it have finished, so the counts can depend a little on the ranks.
    assert run["newton_iterations"] == pytest.approx(plan["counts"]["newton_iterations"], rel=0.2)
    assert run["error"]["l2"] == pytest.approx(5.6327e-02, rel=0.02)


@pytest.mark.slow
def test_time_parallelism_does_not_pay_on_a_very_slow_network(launch, tmp_path):
    problem = [CONFIGS / "allen-cahn.yaml", *sets(grid_nx=8, grid_ny=8, time_steps=20, time_end=2)]
    plan, text = answer(launch, tmp_path, ["plan", *problem, "--ranks=16", "--latency=1e6", "--seconds=1"])
    assert plan["ranks_used"] == 1 and not plan["pays"] and "does not pay" in text
    assert plan["counts"]["error_deviation"] <= 0.02 and "steps of half the size" in " ".join(text.split())


@pytest.mark.slow
def test_a_dense_problem_is_planned_in_the_product_form(launch, tmp_path):
    problem = [CONFIGS / "fractional.yaml", *sets(grid_nx=16, time_steps=24)]
    pinned = ["-pc_paradin_form", "product", "-paradin_time_ranks", "4"]
    plan, _ = answer(launch, tmp_path, ["plan", *problem, "--ranks", 4, "--seconds", 20, *pinned])
    assert "product" in plan["options"] and plan["critical_path"]["products"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-ts_paradin_pipeline", "-pc_type", "paradin_parareal"], "cannot go with -pc_type"),
        (["-pc_type", "paradin_parareal", "-pc_paradin_blocks", "many"], "-pc_paradin_blocks must be"),
        (["--memory", "0.001"], "raise --memory"),
    ],
)
def test_what_fails_every_candidate_is_named(launch, words, message):
    problem = [str(CONFIGS / "heat.yaml"), *sets(grid_nx=4, grid_ny=4, time_steps=8)]
    done = launch([*PARADIN, "plan", *problem, "--ranks", "2", *words])
    assert done.returncode != 0 and message in done.stderr


@pytest.mark.slow
def test_paradin_bdf_comes_first_where_it_is_quicker_and_its_command_is_as_accurate(launch, tmp_path):
    problem = [CONFIGS / "fractional.yaml", *sets(grid_nx=16, time_steps=240)]  # no error in space
    slow = ["--latency", "1e6", "-paradin_time_ranks", "4"]  # seconds a message, so that no clock decides
    plan, text = answer(launch, tmp_path, ["plan", *problem, "--ranks", 4, "--seconds", 20, *slow])
    assert plan["adaptive"]["quicker"] and plan["time_error"]["full_size"]
    assert text.startswith("Use paradin_bdf on one rank")
    command = shlex.split(next(line for line in text.splitlines() if line.startswith("  paradin run")))
    adaptive, _ = answer(launch, tmp_path, command[1:])
    fixed, _ = answer(launch, tmp_path, ["run", *problem, "-ts_type", "beuler"])
    assert adaptive["method"]["ts"] == "paradin_bdf"
    assert fixed["error"]["linf"] / 10 < adaptive["error"]["linf"] < 1.2 * fixed["error"]["linf"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--ranks", "0"], "whole number"),
        (["--ranks", "2.5"], "whole number"),
        (["--ranks"], "whole number"),
        (["--bandwidth", "nan"], "positive number"),
        (["-ranks", "4"], "did you mean --ranks"),
    ],
)
def test_bad_numbers_are_named(words, message):
    with pytest.raises(ParadinError, match=message):
        parse_plan_arguments(["heat.yaml", *words])


@pytest.mark.parametrize(
    ("pinned", "message"),
    [
        ({"ts_type": "beuler"}, "drop -ts_type"),
        ({"pc_type": "ilu"}, "and no other"),
        ({"paradin_time_ranks": "2"}, "none in space"),
        ({"ts_dt": "0.1"}, "drop -ts_dt"),
        ({"pc_paradin_form": "product"}, "sparse products"),
        ({"snes_rtol": "tight"}, "-snes_rtol must be"),
    ],
)
def test_what_the_model_does_not_cover_is_refused_before_any_solve(pinned, message):
    ivp = IVP(builtin_spec("heat", (4, 4)), 1.0, 10, simulate=None)
    with pytest.raises(ParadinError, match=message):
        make_plan(ivp, Machine(4, 0, 1, 1e9), {}, pinned, 1.0)


@pytest.mark.slow
def test_a_circulant_plan_takes_its_counts_on_real_ranks(launch, tmp_path):
    problem = [CONFIGS / "advection-diffusion.yaml", *sets(grid_nx=16, grid_ny=6, time_steps=36)]
    pinned = ["-pc_type", "paradin_circulant", "-ts_paradin_window", "6", "-paradin_time_ranks", "3"]
    plan, _ = answer(launch, tmp_path, ["plan", *problem, "--ranks", 3, "--seconds", 20, *pinned])
    assert {"factorization", "fine sweeps", "messages"} <= plan["critical_path"].keys()
    run, _ = answer(launch, tmp_path, ["run", *problem, *plan["options"]], ranks=3)
    counts = plan["counts"]
    assert (run["newton_iterations"], run["linear_iterations"]) == (
        counts["newton_iterations"],
        counts["sweeps"],
    )
    converged, _ = answer(launch, tmp_path, ["run", *problem, "-ts_type", "beuler"])
    assert run["error"]["l2"] == pytest.approx(converged["error"]["l2"], rel=0.02)
