"""The clients in examples/ know nothing of us, and solve with our preconditioner."""

import math
import re
import sys

import pytest
from plugin.programs import EXAMPLES, PARADIN, printed_error

OPTIONS = ["-pc_type", "paradin_parareal", "-ksp_view"]
PYTHON_TYPE = ["-pc_type", "python", "-pc_python_type", "paradin_petsc.preconditioners.Parareal", "-ksp_view"]


@pytest.mark.parametrize("name", ["all_at_once.c", "all_at_once.F90", "all_at_once.py"])
def test_example_solves_on_two_ranks(name, launch, compile_program, loader):
    source = EXAMPLES / name
    assert "paradin" not in source.read_text().lower()
    if source.suffix == ".py":
        command = [*PARADIN, "exec", source]
    else:
        command = [compile_program(source), "-dll_append", loader]
    done = launch([*command, *OPTIONS], ranks=2)
    assert printed_error(done) < 1e-10
    assert "type: paradin_parareal" in done.stdout
    assert done.stderr == ""


def test_the_example_that_config_errors_name_grows_at_its_linear_rate(launch):
    options = ["-ts_type", "paradin", "-paradin_time_ranks", "2"]
    done = launch([*PARADIN, "exec", EXAMPLES / "chemotaxis_ts.py", *options], ranks=2)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) - 1 == pytest.approx(0.01 * math.exp(3 / 2 - 1), rel=0.02)


@pytest.mark.slow
def test_the_walls_periodic_state_is_the_one_that_stepping_settles_on(launch):
    options = "-ts_type paradin -ts_paradin_scheme keep -paradin_time_ranks 2 -ts_paradin_period 1".split()
    theirs = launch([sys.executable, EXAMPLES / "wall_ts.py"])
    ours = launch([*PARADIN, "exec", EXAMPLES / "wall_ts.py", *options], ranks=2)
    assert ours.stdout.startswith("t = 1:") and theirs.stdout.startswith("t = 150:"), ours.stderr
    assert float(ours.stdout.split()[-1]) == pytest.approx(float(theirs.stdout.split()[-1]), abs=2e-6)


@pytest.mark.slow
def test_a_fit_takes_the_path_that_it_takes_under_petsc(launch, tmp_path):
    fit = [EXAMPLES / "fit_ts.py", "-tao_monitor"]
    options = ["-ts_type", "paradin", "-paradin_time_ranks", "2"]
    theirs = launch([sys.executable, *fit], cwd=tmp_path)
    ours = launch([*PARADIN, "exec", *fit, *options], ranks=2, cwd=tmp_path)
    assert "k = 7.0000" in ours.stdout, ours.stderr
    found, expected = (re.findall(r"Residual: (\S+)", run.stdout)[:4] for run in (ours, theirs))
    assert len(found) == 4
    assert list(map(float, found)) == pytest.approx(list(map(float, expected)), rel=1e-3)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["all_at_once.c", "all_at_once.py"])
def test_the_class_works_as_a_python_type(name, launch, compile_program, loader):
    source = EXAMPLES / name
    command = (
        [sys.executable, source]
        if source.suffix == ".py"
        else [compile_program(source), "-dll_append", loader]
    )
    done = launch([*command, *PYTHON_TYPE], ranks=2)
    assert printed_error(done) < 1e-10
    assert "type: python" in done.stdout and "preconditioners.Parareal" in done.stdout
