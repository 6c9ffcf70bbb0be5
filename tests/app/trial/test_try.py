"""`paradin try`, on programs whose answers are known."""

import json
import math
import re
import shlex
import sys
from pathlib import Path

import pytest
from plugin.programs import EXAMPLES, PARADIN, assert_refused, script

from paradin_petsc.app.cli.attempt import verdict

pytestmark = pytest.mark.slow

DECAY = """
import sys
import petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc

u = PETSc.Vec().createSeq(3)
u.set(1)
matrix = PETSc.Mat().createAIJ(3, nnz=1)
matrix.setDiagonal(u)
ts = PETSc.TS().create()
ts.setOptionsPrefix("decay_")
ts.setIFunction(lambda ts, t, u, rate, out: out.waxpy(1, u, rate), u.duplicate())
ts.setIJacobian(lambda ts, t, u, rate, shift, A, P: (P.zeroEntries(), P.shift(shift + 1)), matrix)
ts.setTimeStep(0.1)
ts.setMaxSteps(10)
ts.setSolution(u)
ts.setFromOptions()
"""
QUICK = ["--project", "none"]


@pytest.fixture
def attempt(launch, tmp_path):
    def run(options, command):
        done = launch([*PARADIN, "try", "--json", tmp_path / "try.json", *options, "--", *command])
        assert done.returncode == 0, done.stdout + done.stderr
        figures = json.loads((tmp_path / "try.json").read_text())
        assert figures["command"] in done.stdout and figures["verdict"] in done.stdout
        return figures

    return run


def test_a_compiled_program_is_compared_and_projected(attempt, launch, compile_program):
    program = compile_program(EXAMPLES / "heat_ts.c")
    figures = attempt(["--project", "3"], [program])
    words = shlex.split(figures["command"])
    assert words[:5] == ["mpiexec", "-n", "2", "paradin", "exec"]
    own, ours = (
        float(re.search(r"max u = (\S+)", done.stdout)[1])
        for done in (launch([program]), launch([*PARADIN, *words[4:]], ranks=2))
    )
    assert figures["difference"] == pytest.approx(abs(ours - own) / own, rel=0.01)
    assert (figures["own_type"], figures["own_steps"]) == ("beuler", 100)
    assert figures["window_share"] > 0.5
    (projection,) = figures["projections"]
    assert projection["groups"] == 3 and 0 < projection["solve_seconds"] < projection["seconds"]


def test_a_script_with_a_prefix_ends_where_its_steps_ended(attempt, tmp_path):
    figures = attempt(["-n", "3", *QUICK], [script(tmp_path, DECAY + "ts.solve(u)")])
    assert (
        "-decay_ts_type paradin_bdf" in figures["command"] and "-decay_ts_max_time 1 " in figures["command"]
    )
    assert figures["difference"] == pytest.approx(1 - math.exp(-1) * 1.1**10, abs=1e-3)
    assert figures["own_error"] == pytest.approx(math.e / 1.1**10 - 1, abs=1e-4)
    assert figures["paradin_error"] < 1e-3


def test_a_loop_over_steps_keeps_its_steps(attempt, tmp_path):
    looping = script(tmp_path, DECAY + "for _ in range(7): ts.step()")
    figures = attempt(["-n", "1", *QUICK], ["python", looping])
    assert "-decay_ts_adapt_type none" in figures["command"]
    assert (figures["paradin_steps"], figures["paradin_end"]) == (7, pytest.approx(0.7))
    assert figures["difference"] < 1.1**-7 / math.exp(-0.7) - 1


def test_a_program_that_fails_by_itself_shows_its_own_error(launch, tmp_path):
    done = launch([*PARADIN, "try", "--", script(tmp_path, "import sys; sys.exit('mesh.msh is missing')")])
    assert_refused(done, "the program, run as it is, ended with status 1")
    assert "mesh.msh is missing" in done.stderr


@pytest.mark.parametrize(
    "command, message",
    [
        (["true"], "no call of TSSolve"),
        (["./nowhere"], "no program or script called ./nowhere"),
        (["mpiexec", "-n", "2", "true"], "without mpiexec"),
        (["true", "-ts_type", "paradin"], "without paradin's options"),
    ],
)
def test_what_cannot_be_tried_is_refused(command, message, launch):
    assert_refused(launch([*PARADIN, "try", "--", *command]), message)


def test_a_program_that_ignores_the_type_is_told_so(launch, tmp_path):
    deaf = script(tmp_path, DECAY.replace("ts.setFromOptions()", "ts.setType('beuler')") + "ts.solve(u)")
    assert_refused(launch([*PARADIN, "try", "-n", "1", "--", deaf]), "kept its TS type, beuler")


@pytest.mark.parametrize(
    "changes, said",
    [
        ({}, "paradin wins: it is 2.00 times quicker"),
        ({"speedup": 0.5}, "paradin loses: it is 2.00 times slower"),
        ({"speedup": 1.05}, "gains nothing"),
        ({"speedup": 0.1, "finished": False}, "paradin loses: it was stopped"),
        ({"difference": None}, "not confirmed"),
        ({"difference": 0.1}, "not confirmed"),
        ({"difference": 0.1, "own_error": 0.1}, "paradin wins"),
    ],
)
def test_verdicts(changes, said):
    assert said in verdict({"speedup": 2, "difference": 1e-5, "finished": True, "own_error": None} | changes)


def test_a_package_of_our_name_in_the_current_folder_is_not_run(launch, tmp_path):
    (decoy := tmp_path / "here" / "paradin_petsc").mkdir(parents=True)
    (decoy / "__init__.py").write_text("raise SystemExit('the wrong package')")
    paradin = Path(sys.executable).with_name("paradin")
    for words in (["try", *QUICK, "--", script(tmp_path, DECAY + "ts.solve(u)")], ["doctor"]):
        done = launch([paradin, *words], cwd=decoy.parent)
        assert done.returncode == 0, done.stdout + done.stderr
