"""PETSc's own TS tutorials, compiled as they are."""

import re
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from petsc4py import PETSc

from paradin_petsc.plugin.toolchain import find_toolchain

FIXED = (
    "-ts_adapt_type none -ts_max_steps 12 -snes_rtol 1e-11 -snes_stol 1e-11 -ts_view_solution ::ascii_matlab"
)
# ex25's Jacobian is not that of its function, so that Newton converges slowly at its own step size.
LISTED = {"ex12.c": "", "ex13.c": "", "ex15.c": "", "ex20.c": "", "ex25.c": "-ts_dt 0.02", "ex22f.F90": ""}


@cache
def tutorials():
    """The folder, and whether it is that of the PETSc in use."""
    own = find_toolchain().directory / "share/petsc/examples/src/ts/tutorials"
    if own.is_dir():
        return own, True
    listing = subprocess.run(
        ["dpkg-query", "-S", "*/src/ts/tutorials/ex13.c"], capture_output=True, text=True
    )
    assert listing.returncode == 0, "install PETSc's examples package: scripts/setup does"
    package, path = listing.stdout.splitlines()[0].split(": ")
    return Path(path).parent, "libpetsc{}.{}-".format(*PETSc.Sys.getVersion()) in package


@pytest.fixture(scope="module")
def compiled(launch, loader, tmp_path_factory):
    """Runs a tutorial with the given arguments alone or, given `groups`, with ours too."""
    folder = tmp_path_factory.mktemp("tutorials")

    @cache
    def build(name):
        sources, matching = tutorials()
        program = folder / Path(name).stem
        built = launch(find_toolchain().command(sources / name, program), cwd=folder)
        if built.returncode and not matching:
            pytest.skip(f"{name} is written for another PETSc, and does not compile against this one")
        assert built.returncode == 0, built.stderr
        return program

    @cache
    def run(name, text, groups=None, ranks=None):
        ours = f"-dll_append {loader} -paradin_time_ranks {groups} -ts_view" if groups else ""
        return launch([build(name), *f"{text} {ours}".split()], ranks=ranks or groups, cwd=folder)

    return run


@pytest.fixture(scope="module")
def tutorial(compiled):
    """Runs a tutorial under backward Euler or, given `groups`, under paradin."""

    def run(name, text="", groups=None, ranks=None):
        kind = "paradin" if groups else "beuler -ksp_rtol 1e-12"
        return compiled(name, f"{FIXED} -ts_type {kind} {text}", groups, ranks)

    return run


def solution(done):
    assert done.returncode == 0, done.stdout + done.stderr
    return np.array(re.findall(r"^-?\d\.\d{16}e[-+]\d+$", done.stdout, re.MULTILINE), dtype=float)


def assert_matches(ours, theirs):
    expected = solution(theirs)
    assert expected.any()
    np.testing.assert_allclose(solution(ours), expected, rtol=0, atol=1e-8 * np.abs(expected).max())
    windows, single = re.search(r"(\d+) windows of .* (\d+) single steps", ours.stdout).groups()
    assert (int(windows) <= 3, single) == (True, "0"), ours.stdout


@pytest.mark.slow
@pytest.mark.parametrize("groups", [2, 3])
@pytest.mark.parametrize("name", LISTED)
def test_tutorials_match_backward_euler(tutorial, name, groups):
    ours = tutorial(name, LISTED[name], groups)
    assert_matches(ours, tutorial(name, LISTED[name]))
    assert f"{groups} time groups of 1 space ranks" in ours.stdout
    assert ours.stdout.count("TS Object") == 1


SHOW = "-ts_view_solution ::ascii_matlab"
PLEX = "-dm_plex_simplex 0 -ts_exact_final_time matchstep"


def assert_close_in_windows(ours, theirs, share):
    expected = solution(theirs)
    assert np.linalg.norm(solution(ours) - expected) < share * np.linalg.norm(expected)
    windows, single = map(int, re.search(r"(\d+) windows of .* (\d+) single steps", ours.stdout).groups())
    assert single < windows


@pytest.mark.slow
@pytest.mark.parametrize("groups", [2, 3])
def test_a_run_that_backward_euler_just_manages_reaches_its_end(compiled, groups):
    text = f"-da_grid_x 200 -ts_dt 0.05 -ts_max_steps 200 -ts_adapt_type none {SHOW} -ts_type"
    ours, theirs = compiled("ex25.c", f"{text} paradin", groups), compiled("ex25.c", f"{text} beuler")
    assert_close_in_windows(ours, theirs, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [2, 3])
def test_a_programs_own_adaptor_rejects_a_step(compiled, groups):
    text = (
        "-sol_type terzaghi -dm_plex_simplex 0 -dm_plex_box_faces 1,8 -dm_plex_box_lower 0,0 "
        "-dm_plex_box_upper 10,10 -dm_plex_separate_marker -displacement_petscspace_degree 2 "
        "-tracestrain_petscspace_degree 1 -pressure_petscspace_degree 1 -niter 500 -ts_dt 0.023 "
        f"-ts_max_steps 5 -ts_monitor {SHOW} -ts_type"
    )
    runs = compiled("ex53.c", f"{text} paradin", groups), compiled("ex53.c", f"{text} beuler -pc_type lu")
    ours, theirs = (re.findall(r"TS dt .* time (\S+)", run.stdout) for run in runs)
    assert ours == theirs and len(ours) == 6
    np.testing.assert_allclose(*map(solution, runs), atol=1e-7 * np.abs(solution(runs[1])).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, problem, solver, shown",
    [
        (
            "ex26.c",
            "-da_refine 2 -lidvelocity 100 -grashof 1e3 -ts_max_time 5 -ts_exact_final_time matchstep",
            "-pc_type mg",
            "levels=3",
        ),
        (
            "ex46.c",
            f"{PLEX} -dm_refine 1 -vel_petscspace_degree 2 -pres_petscspace_degree 1 -ts_max_time 1",
            "-pc_type fieldsplit -pc_fieldsplit_type schur -pc_fieldsplit_schur_fact_type full "
            "-fieldsplit_velocity_pc_type lu -fieldsplit_pressure_ksp_rtol 1e-10 "
            "-fieldsplit_pressure_pc_type jacobi",
            "FieldSplit with Schur",
        ),
    ],
)
def test_the_programs_own_solver_serves_the_levels(compiled, name, problem, solver, shown):
    text = f"{problem} {solver} -ts_max_steps 1000 -ts_dt 0.02 {SHOW} -ts_type"
    ours = compiled(name, f"{text} paradin_bdf -ts_adapt_type basic", 2)
    assert_close_in_windows(ours, compiled(name, f"{text} bdf -ts_adapt_type none"), 2e-3)
    assert shown in ours.stdout


@pytest.mark.slow
def test_a_ball_bounces_in_windows(compiled):
    text = "-ts_rtol 1e-7 -ts_atol 1e-7 -ts_event_monitor -ts_type"
    runs = compiled("ex40.c", f"{text} paradin_bdf", 2), compiled("ex40.c", f"{text} rosw")
    ours, theirs = (np.array(re.findall(r"ground at t = *(\S+)", run.stdout), float) for run in runs)
    assert len(theirs) > 5
    np.testing.assert_allclose(ours, theirs, atol=0.011)  # it prints two decimals
    windows, single = map(int, re.search(r"(\d+) windows of .* (\d+) single steps", runs[0].stdout).groups())
    assert single < windows


@pytest.mark.slow
def test_time_and_space_together(tutorial):
    ours = tutorial("ex13.c", "-ts_monitor", 2, 4)
    assert_matches(ours, tutorial("ex13.c", ""))
    assert "2 time groups of 2 space ranks" in ours.stdout
    assert re.findall(r"^(\d+) TS dt", ours.stdout, re.MULTILINE) == [str(step) for step in range(13)]


def test_time_ranks_must_divide_the_ranks(tutorial):
    done = tutorial("ex13.c", "", 2, 3)
    assert done.returncode
    (line,) = [line for line in done.stderr.splitlines() if "paradin" in line]
    assert "-paradin_time_ranks 2 does not divide" in line
    assert "PETSC ERROR" not in done.stderr


def test_petscs_views_and_reports(tutorial):
    reports = "-help -options_left -log_view -snes_monitor -ts_paradin_windw 3 -ts_paradin_window 6"
    solver = (
        "-pc_type paradin_parareal -pc_paradin_blocks 2 -pc_paradin_form product -snes_linesearch_type cp"
    )
    done = tutorial("ex20.c", f"{reports} {solver}", 2)
    assert done.returncode == 0, done.stderr
    for text in (
        "-ts_paradin_window <auto>",
        "-pc_paradin_blocks <auto>",
        "2 windows of up to 6 levels",
        "is the fallback; it took 0 of the steps",
        "ParaDIn-Parareal",
    ):
        assert done.stdout.count(text) == 1, text
    assert done.stdout.count(" 0 SNES Function norm") == 2
    assert "type: cp" in done.stdout.split("is the fallback")[0]
    assert re.findall(r"Option left: name:(\S+)", done.stdout) == ["-ts_paradin_windw"]
    assert done.stderr.count("did you mean -ts_paradin_window?") == 1
    for event in ("Assembly", "Products", "Factor", "FineSolve", "CoarseSolve"):
        assert re.search(rf"^Paradin{event} +[1-9]", done.stdout, re.MULTILINE), event
