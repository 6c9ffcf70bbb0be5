"""`paradin run` as a program."""

import json
import re
import sys

import pytest
from runs import BEULER, HEAT, HEAT_ERRORS, PARADIN, messages, run_here, shared_folder

from paradin_petsc.errors import ParadinError

PAPER = HEAT + (
    "petsc: {ts_paradin_window: all, ksp_type: parareal, pc_type: paradin_parareal, pc_paradin_blocks: 2}\n"
)


@pytest.fixture
def run(launch, tmp_path):
    shared_folder(tmp_path, PAPER)
    return lambda *words, **how: launch([*PARADIN, "run", "run.yaml", *words], cwd=tmp_path, **how)


@pytest.mark.slow
def test_summary_json_and_petscs_views_on_time_and_space_ranks(run, tmp_path):
    views = ["-ts_view", "-log_view", "-options_left"]
    done = run("--json", "out/run.json", "-paradin_time_ranks", "2", *views, ranks=4)
    assert (done.returncode, messages(done)) == (0, [])
    assert done.stdout.count("L2 = 1.509e-05") == 1 and "2 time groups x 2 space ranks" in done.stdout
    assert len(re.findall(r"^TS Object", done.stdout, re.MULTILINE)) == 1
    assert len(re.findall(r"with 4 process", done.stdout)) == 1
    assert "no unused options" in done.stdout
    report = json.loads((tmp_path / "out/run.json").read_text())
    assert report["converged"] is True and report["ranks"] == 4 and report["windows"] == 1
    assert report["error"] == pytest.approx(HEAT_ERRORS, rel=2e-3)
    assert report["solve_seconds"] > 0 and 1 <= report["newton_iterations"] <= report["linear_iterations"]
    assert report["method"]["pc"] == "paradin_parareal"
    assert 1e7 < report["peak_memory_bytes"]["rank"] < report["peak_memory_bytes"]["total"] / 2


@pytest.mark.slow
def test_the_baseline_runs_from_the_same_config(run):
    done = run(*BEULER, "-options_left", ranks=2)
    assert (done.returncode, messages(done)) == (0, [])
    assert "L2 = 1.509e-05" in done.stdout and "no unused options" in done.stdout


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("words", ["-pc_type paradin", "-pc_type bjacobi", "-ksp_type gmres"])
def test_another_solver_leaves_none_of_the_configs_options_unused(tmp_path, capsys, words):
    folder = shared_folder(tmp_path, PAPER.replace("blocks: 2", "blocks: 2, ksp_parareal_norm: l1"))
    _, report = run_here(folder, *words.split())
    assert report["error"] == pytest.approx(HEAT_ERRORS, rel=2e-3)
    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_the_environment_beats_the_config_and_the_command_line_beats_both(run, tmp_path):
    options = "-ts_paradin_window 30 -pc_type paradin -paradin_time_ranks 1"
    words = ["--set", "petsc.log_view=", "--json", "run.json", "-pc_type", "paradin_jacobi"]
    done = run(*words, ranks=2, env={"PETSC_OPTIONS": options})
    report = json.loads((tmp_path / "run.json").read_text())
    assert (report["windows"], report["method"]["pc"], report["space_ranks"]) == (2, "paradin_jacobi", 2)
    assert "with 2 process" in done.stdout and "MatMult" in done.stdout


def test_plan_refuses_tolerances_by_name(launch, tmp_path):
    shared_folder(tmp_path, HEAT.replace("steps: 60", "rtol: 1e-4, atol: 1e-6"))
    done = launch([*PARADIN, "plan", "run.yaml", "--ranks", "4"], cwd=tmp_path)
    (said,) = messages(done)
    assert done.returncode == 1 and "time.rtol" in said and "--set time.steps=N" in said


@pytest.mark.slow
def test_help_lists_our_options_among_petscs(run):
    done = run("-help")
    assert done.returncode == 0
    for option in ("--json", "-paradin_time_ranks", "-ts_paradin_window", "-pc_paradin_blocks", "-snes_rtol"):
        assert option in done.stdout


@pytest.mark.slow
def test_misspelt_options_are_reported_once(run):
    said = messages(run("-pc_paradin_blokcs", "3", "-snes_rtl", "1e-3", ranks=2))
    assert len(said) == 2
    assert "did you mean -pc_paradin_blocks" in said[0] and "-snes_rtl was not used" in said[1]


@pytest.mark.parametrize(("words", "message"), [("--set grid.nxx=3", "nxx"), ("-pc_type lux", "lux")])
@pytest.mark.slow
def test_bad_input_is_one_message(run, words, message):
    done = run(*words.split(), ranks=2)
    said = messages(done)
    assert done.returncode == 1 and len(said) == 1 and message in said[0]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-paradin_time_ranks 3", "does not divide"),
        ("--set grid.nx=4000 --set grid.ny=4000 --set time.steps=100000", "GB of memory"),
        ("--json run.yaml", "both the config and the JSON"),
        ("--json run.yaml/run.json", "cannot write"),
    ],
)
def test_what_cannot_work_is_refused_on_every_rank(tmp_path, words, message):
    folder = shared_folder(tmp_path, PAPER)
    with pytest.raises(ParadinError, match=message):
        run_here(folder, *words.split())
    assert (folder / "run.yaml").read_text() == PAPER


@pytest.mark.slow
def test_non_convergence_is_one_message_and_shows_in_the_json(run, tmp_path):
    done = run("-snes_max_it", "0", "-ts_paradin_window", "auto", "--json", "run.json", ranks=2)
    said = messages(done)
    assert done.returncode == 1 and len(said) == 1 and "not converged" in said[0]
    assert "L2" not in done.stdout
    assert json.loads((tmp_path / "run.json").read_text())["converged"] is False


FAILS_ALONE = """
import sys
from mpi4py import MPI
from paradin_petsc.app.cli import main, run

def load_config(*arguments, real=run.load_config):
    if MPI.COMM_WORLD.rank == 1:
        raise MemoryError
    return real(*arguments)

run.load_config = load_config
sys.exit(main.main(["run", "run.yaml"]))
"""


@pytest.mark.slow
def test_a_rank_that_fails_alone_ends_the_job(launch, tmp_path):
    done = launch([sys.executable, "-c", FAILS_ALONE], ranks=2, cwd=shared_folder(tmp_path, HEAT))
    said = messages(done)
    assert done.returncode != 0 and len(said) == 1 and "out of memory" in said[0]
