"""What only a whole job can show: the manual's commands, memory, failures and many ranks."""

import json
import re
import sys
from pathlib import Path

import pytest
from reference_errors import REFERENCE

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PARADIN = [sys.executable, "-m", "paradin_petsc"]
HEAT = ROOT / "examples/heat_ts.py"


def test_the_commands_of_the_manual(launch, tmp_path):
    page = (ROOT / "docs/ts-programs.md").read_text()
    page = re.sub(r"\n## Finite elements\n.*?(?=\n## )", "", page, flags=re.DOTALL)  # it installs DOLFINx
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "own.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    done = launch(["bash", "-ec", script], cwd=tmp_path, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    answer = re.search(r"t = 0.1: max u = \d\.\d+", page)[0]
    assert (
        done.stdout.count(answer) == len(re.findall(r"^(?:mpiexec|\./).*heat_ts", script, re.MULTILINE)) > 3
    )
    assert re.search(r"^    (\d+ windows of .*)", page, re.MULTILINE)[1] in done.stdout
    assert done.stdout.count(re.search(r"`(k = .*?)`", page)[1]) == script.count("fit_ts.py") > 2
    assert "paradin:" not in done.stderr


def test_memory_does_not_grow_with_the_horizon(launch, tmp_path):
    (tmp_path / "long.py").write_text(
        f"""import resource, runpy
ts = runpy.run_path({str(HEAT)!r})["ts"]
for steps in (1000, 10000):
    ts.setMaxSteps(steps)
    ts.solve(ts.getSolution())
    print("peak", ts.getStepNumber(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    )
    words = "-ts_type paradin -ts_dt 1e-5 -ts_max_time 1 -ts_max_steps 1".split()
    done = launch([*PARADIN, "exec", tmp_path / "long.py", *words])
    peaks = dict(re.findall(r"peak (\d+) (\d+)", done.stdout))
    assert done.returncode == 0, done.stderr
    assert int(peaks["10000"]) <= 1.2 * int(peaks["1000"])


@pytest.mark.parametrize(
    "fault, ranks, cause",
    [("raise KeyError('viscosity')", 4, "viscosity"), ("return out.set(float('nan'))", 2, "NaN")],
)
def test_a_fault_on_one_group_ends_the_job(launch, tmp_path, fault, ranks, cause):
    """With four ranks, the failing one leaves its neighbour in space waiting for ghost values."""
    head = "def residual(ts, time, state, rate, out):\n"
    faulty = (
        f"from mpi4py import MPI\n{head}    if MPI.COMM_WORLD.rank == {ranks - 1} and time > 0.03: {fault}\n"
    )
    (tmp_path / "faulty.py").write_text(HEAT.read_text().replace(head, faulty))
    words = "-ts_type paradin -paradin_time_ranks 2".split()
    done = launch([*PARADIN, "exec", tmp_path / "faulty.py", *words], ranks=ranks, timeout=90)
    assert done.returncode
    assert re.search(rf"paradin: (?=.*group 1).*{cause}", done.stderr), done.stderr
    assert "max u" not in done.stdout


def paradin_run(launch, tmp_path, steps, intervals, ranks, text):
    config = tmp_path / "heat.yaml"
    config.write_text(
        f"problem: {{equation: heat}}\ngrid: {{nx: {intervals}, ny: {intervals}}}\n"
        f"time: {{end: 1.0, steps: {steps}}}\n"
    )
    report = tmp_path / f"{ranks}.json"
    done = launch([*PARADIN, "run", config, "--json", report, *text.split()], ranks=ranks, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout, json.loads(report.read_text())


def test_paradin_run_prints_views_and_monitors_once(launch, tmp_path):
    output, report = paradin_run(launch, tmp_path, 30, 4, 3, "-ts_view -ts_monitor")
    assert re.findall(r"^(\d+) TS dt", output, re.MULTILINE) == [str(step) for step in range(31)]
    assert output.count("TS Object") == output.count("solver of the windows") == 1
    assert report["error"]["l2"] == pytest.approx(REFERENCE[0][4], rel=2e-3)


def test_one_level_a_rank_on_32_ranks_in_product_form(launch, tmp_path):
    text = "-ts_paradin_window all -pc_type paradin_parareal -pc_paradin_blocks 4 -pc_paradin_form product"
    output, ours = paradin_run(launch, tmp_path, 32, 6, 32, f"{text} -ts_view")
    _, theirs = paradin_run(launch, tmp_path, 32, 6, 1, "-ts_type beuler")
    assert "32 time groups" in output and "1 windows of up to 32 levels" in output and "product" in output
    assert ours["error"] == pytest.approx(theirs["error"], rel=1e-3)
