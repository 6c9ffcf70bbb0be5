"""`paradin try`, on programs whose answers are known."""

import json
import math
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from plugin.programs import EXAMPLES, PARADIN, assert_refused, script

from paradin_petsc.app.trial import comparison
from paradin_petsc.app.trial.advice import advise, verdict
from paradin_petsc.app.trial.referee import limit_of
from paradin_petsc.app.trial.runs import Run
from paradin_petsc.app.trial.ways import why_unanswered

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


def candidate(command, **changes):
    errors = {"difference": 1e-5, "own_error": None, "paradin_error": None}
    return (
        {"command": command, "speedup": 2, "finished": True, "time_groups": 2, "ranks": 2} | errors | changes
    )


@pytest.fixture
def attempt(launch, tmp_path):
    def run(options, command):
        done = launch([*PARADIN, "try", "--json", tmp_path / "try.json", *options, "--", *command])
        assert done.returncode == 0, done.stdout + done.stderr
        figures = json.loads((tmp_path / "try.json").read_text())
        assert figures["command"] in done.stdout and figures["verdict"] in done.stdout
        assert figures["recommended"] in done.stdout.partition("\nprojection")[0]
        return figures | figures["candidates"][0]  # paradin_bdf on all ranks, whichever the clock favours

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


def test_an_option_that_fixes_the_programs_steps_leaves_ours_free(attempt, tmp_path):
    options = "-decay_ts_adapt_type none -decay_ts_dt 0.002 -decay_ts_max_steps 500".split()
    figures = attempt(["-n", "1", *QUICK], [script(tmp_path, DECAY + "ts.solve(u)"), *options])
    assert figures["paradin_steps"] < 100 and figures["paradin_error"] < figures["own_error"]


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
        ({"difference": 0.1, "own_error": 0.1, "paradin_error": 0.01}, "paradin wins"),
        ({"difference": 0.1, "own_error": 0.01, "paradin_error": 0.1}, "less accurate"),
    ],
)
def test_verdicts(changes, said):
    assert said in verdict(candidate("") | changes)


@pytest.mark.parametrize(
    "run, said",
    [(Run(None, ""), "stopped"), (Run(-11, ""), "signal 11"), (Run(0, "", reason=-1), "diverged")],
)
def test_a_candidate_with_no_answer_gets_its_cause(run, said):
    assert said in why_unanswered(run)


def test_the_quickest_accurate_candidate_is_recommended():
    wrong = candidate("wrong", speedup=9, difference=0.5, own_error=0.01, paradin_error=0.5)
    two, one = candidate("two", speedup=3, time_parallel_gain=1.5), candidate("one", time_groups=1)
    space, slow = candidate("space", speedup=4, time_groups=0), candidate("slow", speedup=0.5)
    lagged = candidate("lagged", speedup=5, time_groups=0, ranks=1, title="the program with our LU")
    for candidates, command, said in [
        ([wrong, one, two], "two", "3.00 times quicker. Time parallelism gives 1.50x"),
        ([slow, one], "one", "None of that is time parallelism"),
        ([two, space], "space", "Ranks in space win"),
        ([two, space, lagged], "lagged", "The program with our LU wins: it is 5.00 times quicker."),
        ([wrong, slow], "own", "less accurate"),
        ([slow, candidate("unsure", difference=0.1)], "own", "not confirmed"),
        ([slow, space | {"finished": False}], "own", "paradin loses"),
    ]:
        advice = advise(candidates, "own")
        assert advice["recommended"] == command and said in advice["verdict"]


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_referee_finds_the_limit_of_halved_steps(order):
    states = [np.array([1 + h**order + h ** (order + 1), 2.0]) for h in (0.2, 0.1, 0.05)]
    assert limit_of(states, True) == pytest.approx([1, 2], abs=1e-12)


@pytest.mark.parametrize("values", [(1, 1.1, 1.3), (1, 1, 2), (1, 1.1, math.nan)])
def test_answers_that_do_not_settle_give_no_reference(values):
    assert limit_of([np.array([float(value)]) for value in values], True) is None


def test_a_pulse_that_error_control_misses_is_not_blamed_on_the_program(attempt, tmp_path):
    pulse = DECAY.replace(
        "out.waxpy(1, u, rate)",
        "(out.waxpy(1, u, rate), out.shift(-100 * math.exp(-((t - 16.66) / 0.05) ** 2)))",
    )
    options = "-decay_ts_type cn -decay_ts_dt 0.02 -decay_ts_max_steps 850".split()
    figures = attempt(["-n", "1", *QUICK], [script(tmp_path, f"import math{pulse}ts.solve(u)"), *options])
    assert figures["own_error"] < 1e-3 and figures["paradin_error"] > 0.9
    assert "paradin_bdf" not in figures["recommended"] and "short pulse" in figures["rejected"]
    assert figures["candidates"][1]["difference"] < 1e-8  # -ts_type paradin keeps the scheme


def test_a_child_that_lingers_is_not_waited_for(attempt, tmp_path):
    lingering = f"""
import subprocess
assert subprocess.check_output(["echo", "heard"]) == b"heard\\n"
watch = "import os, sys, time\\nfor _ in range(1500): os.path.exists(sys.argv[1]) or time.sleep(0.1)"
subprocess.Popen([sys.executable, "-c", watch, {str(tmp_path / "try.json")!r}])
ts.solve(u)
"""
    assert attempt(QUICK, [script(tmp_path, DECAY + lingering)])["finished"]


def test_a_package_of_our_name_in_the_current_folder_is_not_run(launch, tmp_path):
    (decoy := tmp_path / "here" / "paradin_petsc").mkdir(parents=True)
    (decoy / "__init__.py").write_text("raise SystemExit('the wrong package')")
    paradin = Path(sys.executable).with_name("paradin")
    for words in (["try", *QUICK, "--", script(tmp_path, DECAY + "ts.solve(u)")], ["doctor"]):
        done = launch([paradin, *words], cwd=decoy.parent)
        assert done.returncode == 0, done.stdout + done.stderr


def test_one_slow_run_does_not_decide_a_close_race(monkeypatch):
    seconds = {"bdf 2": [2.8, 2.0, 2.6], "bdf 1": [2.4, 2.5, 2.4], "own 2": [6.0], "own 1": [9.0, 9.0]}
    facts = {"prefix": "", "calls": "2", "adaptor": "basic", "seconds": "1", "linear_iterations": "0"}

    def probed(command, ranks, **how):
        ours = "paradin_bdf" in command
        took = seconds[f"{'bdf' if ours else 'own'} {ranks}"].pop(0)
        return Run(0, "", "paradin_bdf" if ours else "bdf", 1.0, 9, 1, np.ones(2), facts, seconds=took)

    monkeypatch.setattr(comparison, "probed", probed)
    found = comparison.Comparison(comparison.Program(["app"], ["app"]), 2, print).candidates()
    advice = advise(found, "app")
    assert (advice["time_groups"], advice["time_parallel_gain"]) == (2, pytest.approx(1.2))
    assert not any(seconds.values())


def test_a_long_run_is_tried_with_looser_solves_a_lagged_jacobian_and_our_lu(attempt, launch, tmp_path):
    viewed = script(tmp_path, DECAY + "ts.solve(u); ts.view()")
    options = "-decay_ts_type beuler -decay_ts_dt 0.002 -decay_ts_max_steps 500".split()
    found = {one["title"]: one for one in attempt(["-n", "1", *QUICK], [viewed, *options])["candidates"]}
    for title, shown in {
        "paradin with -decay_snes_rtol 1e-4 on 1 time group": "type: paradin",
        "the program with a lagged Jacobian and one solve a step": "Jacobian is rebuilt every 20",
        "the program with our LU, a lagged Jacobian and one solve a step": "factorization: paradin",
    }.items():
        assert found[title]["difference"] < 1e-5 and found[title]["rejected"] is None
        words = shlex.split(found[title]["command"])
        assert shown in launch([*PARADIN, *words[1:]] if words[0] == "paradin" else words).stdout
    assert len(found) == 5  # safer ways are tried only after a miss


def test_a_random_start_that_depends_on_the_partition_is_named(launch, tmp_path):
    random = DECAY.replace("createSeq(3)", "createMPI(3)") + "u.setRandom(); ts.solve(u)"
    saved = tmp_path / "try.json"
    done = launch([*PARADIN, "try", "--json", saved, *QUICK, "--", script(tmp_path, random)])
    assert done.returncode == 0, done.stdout + done.stderr
    candidates = json.loads(saved.read_text())["candidates"]
    rejected = {one["title"]: one["rejected"] for one in candidates if one["finished"]}
    assert "depends on the ranks or the partition" in rejected.pop("the program on 2 ranks in space")
    assert not any(rejected.values())
    assert "It starts from another state" in done.stdout


def test_one_solve_a_step_that_misses_gives_way_to_a_safer_candidate(monkeypatch):
    facts = {"prefix": "", "calls": "2", "adaptor": "none", "first_step": "0.001", "seconds": "1"}
    facts |= {"linear_iterations": "9", "start": "1 1"}

    def probed(command, ranks, **how):
        step = float(command[-1]) if command[-2:-1] == ["-ts_dt"] else 0.001
        loose = "ksponly" in command or "1e-4" in command
        state = np.array([1 + step + 0.01 * loose])
        seconds = 0.1 if loose else 1 if "lu" in command else 5
        ts_type = next((word for word in ("paradin_bdf", "paradin") if word in command), "beuler")
        return Run(0, "", ts_type, 1.0, round(1 / step), 1, state, facts, seconds=seconds)

    monkeypatch.setattr(comparison, "probed", probed)
    found = comparison.Comparison(comparison.Program(["app"], ["app"]), 1, print).candidates()
    assert [bool(one["rejected"]) for one in found] == [False, False, True, False, True, False, True, False]
    assert "-snes_rtol 1e-6" in found[3]["command"]
    assert advise(found, "app")["recommended"] == (
        "paradin exec app -ksp_type preonly -pc_type lu -pc_factor_mat_solver_type paradin "
        "-snes_lag_jacobian 20 -snes_lag_jacobian_persists"
    )


def test_a_second_order_program_keeps_its_scheme(attempt, compile_program):
    program = compile_program(Path(__file__).parents[2] / "integrator/oscillator.c")
    first, *others = attempt(["-n", "1", *QUICK], [program, "-snes_rtol", "1e-11"])["candidates"]
    assert "-ts_paradin_scheme keep" in first["command"] and first["difference"] < 1e-7
    assert not any("paradin_bdf" in other["command"] for other in others)
