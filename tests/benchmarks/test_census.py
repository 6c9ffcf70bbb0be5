"""The census: reading a program's tests, and the verdicts."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.census import programs
from benchmarks.census.baseline import Baseline, Reference, measure
from benchmarks.census.gradients import Gradient
from benchmarks.census.runs import Runner
from benchmarks.census.verdicts import Verdict, judge
from paradin_petsc.app.trial.runs import Run
from paradin_petsc.plugin.toolchain import find_toolchain

BLOCK = r"""
!/*TEST
!  build:
!    requires: double
!    depends: other.c
!  test:
!    nsize: 2
!    args: -parallel
!  testset:
!    args: -size {{3 4}separate output} -shift -1 \
!          -mesh ${wPETSC_DIR}/mesh  # a remark
!    test:
!      requires: triangle !complex
!      args: -ts_type rk -ts_convergence_estimate -convest_num_refine 2 -ts_type cn
!      localrunfiles: data.bin
!TEST*/
"""


def test_a_test_block_is_read(tmp_path):
    source = tmp_path / "ex1.F90"
    source.write_text(BLOCK)
    program = programs.read_program("ex1", source, Path("/petsc"))
    first, second = program.tests
    assert " ".join(first.arguments) == "-size 3 -shift -1 -mesh /petsc/mesh -ts_type rk -ts_type cn"
    assert (first.ts_type, first.files, program.depends) == ("cn", ("data.bin",), ("other.c",))
    assert second.arguments == ("-parallel",)
    assert programs.unmet(first, {"PETSC_USE_REAL_DOUBLE", "PETSC_USE_COMPLEX"}) == ["triangle", "!complex"]


def ended(value, single=0):
    view = f"5 windows of up to 8 levels, 1 cut short, {single} single steps"
    return Run(0, view, "paradin_bdf", 2.0, 40, 1, np.array([value]))


@pytest.mark.parametrize(
    "run, verdict",
    [
        (ended(1.0029), Verdict.GOOD),
        (ended(1.0031), Verdict.LESS_ACCURATE),
        (ended(1.0, single=20), Verdict.SINGLE_STEPS),
        (ended(1.5), Verdict.WRONG),
        (ended(np.nan), Verdict.WRONG),
        (replace(ended(1.0), time=1.0), Verdict.WRONG),
        (replace(ended(1.0), reason=-1), Verdict.FAILED),
        (Run(1, "paradin: cannot solve second-order equations"), Verdict.REFUSED),
        (Run(1, "paradin: the adjoint failed on time group 1"), Verdict.FAILED),
        (Run(59, "PETSC ERROR: Caught signal number 11"), Verdict.CRASHED),
        (Run(None, ""), Verdict.TOO_SLOW),
    ],
)
def test_verdicts(run, verdict):
    baseline = Baseline(programs.Test(), ended(1.001), (), Reference(np.ones(1), 1e-9), None, 1e-3)
    assert judge(baseline, run) is verdict


@pytest.mark.parametrize(
    "gradient, verdict",
    [
        (Gradient(1e-9, 1e-4, 2.9e-4, 1e-6), Verdict.GOOD),
        (Gradient(1e-9, 1e-4, 3.1e-4, 1e-6), Verdict.LESS_ACCURATE),
        (Gradient(1e-9, 1e-4, 0.1, 1e-6), Verdict.WRONG),
        (Gradient(2e-7, 1e-4, 1e-4, 1e-6), Verdict.WRONG),
        (Gradient(np.nan, 1e-4, 1e-4, 1e-6), Verdict.WRONG),
        (Gradient(1e-9, np.inf, np.inf, np.inf), Verdict.NO_REFERENCE),
    ],
)
def test_a_right_state_does_not_excuse_a_wrong_gradient(gradient, verdict):
    baseline = Baseline(programs.Test(), ended(1.001), (), Reference(np.ones(1), 1e-9), None, 1e-3)
    assert judge(baseline, ended(1.0), gradient) is verdict


DECAY = """
#include <petscts.h>
static PetscErrorCode decay(TS ts, PetscReal t, Vec u, Vec rate, Vec f, void *unused)
{
  return VecWAXPY(f, 1, u, rate);
}
int main(int argc, char **argv)
{
  TS ts;
  Vec u;
  PetscInitialize(&argc, &argv, NULL, NULL);
  VecCreateMPI(PETSC_COMM_WORLD, 1, 1, &u);
  VecSet(u, 1);
  TSCreate(PETSC_COMM_WORLD, &ts);
  TSSetIFunction(ts, NULL, decay, NULL);
  TSSetExactFinalTime(ts, TS_EXACTFINALTIME_STEPOVER);
  TSSetFromOptions(ts);
  TSSetMaxSteps(ts, 10);
  TSSolve(ts, u);
  return PetscFinalize();
}
/*TEST
  test:
    args: -ts_type rk
  test:
    args: -ts_type beuler -ts_dt 0.1 -snes_mf
TEST*/
"""


@pytest.fixture
def outside_the_job(monkeypatch):
    from conftest import JOB_VARIABLES, MPI_SETTINGS

    monkeypatch.setattr(
        os, "environ", {k: v for k, v in os.environ.items() if not k.startswith(JOB_VARIABLES)} | MPI_SETTINGS
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, text",
    [
        ("ex20adj", "-mu 100"),
        ("ex20opt_p", "-mu 100 -ts_dt 0.01"),
        ("ex20fwd", ""),
        ("advection-diffusion-reaction/ex5adj", "-da_grid_x 20 -da_grid_y 20 -ts_max_time 20"),
    ],
)
def test_tutorials_find_petscs_gradient(name, text, tmp_path, outside_the_job, loader):
    toolchain = find_toolchain()
    found = programs.find_programs(toolchain.directory / "share/petsc/examples/src/ts", toolchain.directory)
    if not (named := [program for program in found if program.name == name]):
        pytest.skip("this PETSc has no examples")
    runner, test = Runner(named[0], toolchain, tmp_path, 60), programs.Test()
    assert runner.build()
    given = f"{text} -ts_adapt_type none -snes_rtol 1e-12 -snes_stol 1e-13 -ksp_rtol 1e-12".split()
    theirs = runner.gradient_alone(test, [*given, "-ts_type", "beuler"])
    ours = f"-dll_append {loader} -ts_type paradin -paradin_time_ranks 2"
    run = runner.in_parallel(test, [*given, *ours.split()])
    assert run.status == 0, run.output
    assert theirs.any()
    np.testing.assert_allclose(runner.gradient(), theirs, rtol=0, atol=1e-7 * np.abs(theirs).max())


@pytest.mark.slow
def test_the_reference_ends_where_the_program_does(tmp_path, outside_the_job):
    source = tmp_path / "decay.c"
    source.write_text(DECAY)
    baseline = measure(
        Runner(programs.read_program("decay", source, tmp_path), find_toolchain(), tmp_path, 20), set()
    )
    assert baseline.shipped.state == pytest.approx([1.1**-10], rel=1e-6)
    assert baseline.reference.state == pytest.approx([np.exp(-1)], rel=1e-5)
