"""`paradin exec` with compiled programs, and with --split-world."""

from pathlib import Path

import pytest
from plugin.programs import EXAMPLES, PARADIN, assert_refused, notices, printed_error, script

from paradin_petsc.plugin.toolchain import find_toolchain

ON_MPI_WORLD = """
import sys
from mpi4py.MPI import COMM_WORLD
import petsc4py
petsc4py.init(["app", "-ts_time_step", "0.5", "-ts_dt", "0.5", "-ts_max_steps", "99"])
from mpi4py import MPI
from petsc4py import PETSc

u = PETSc.Vec().createMPI(5, comm=MPI.COMM_WORLD)
u.set(1)
matrix = PETSc.Mat().createAIJ(5, nnz=1, comm=COMM_WORLD)
matrix.setDiagonal(u)
ts = PETSc.TS().create(MPI.COMM_WORLD)
ts.setIFunction(lambda ts, t, u, rate, out: out.waxpy(1, u, rate), u.duplicate())
ts.setIJacobian(lambda ts, t, u, rate, shift, A, P: (P.zeroEntries(), P.shift(shift + 1)), matrix)
ts.setFromOptions()
ts.solve(u)
sys.stdout.write(f"{COMM_WORLD.size} ranks: {COMM_WORLD.allreduce(u.array.sum()):.6f}\\n")
"""


def test_a_compiled_program_gets_the_loader(launch, compile_program, loader):
    program = compile_program(EXAMPLES / "all_at_once.c")
    done = launch([*PARADIN, "exec", program, "-pc_type", "paradin_parareal"], ranks=3)
    assert printed_error(done) < 1e-10


def test_a_wrapper_keeps_its_libraries_arguments_and_status(launch, loader, tmp_path):
    wrapper = tmp_path / "app"
    wrapper.write_text('#!/bin/sh\nprintf "%s|" "$@"\nexit 7\n')
    assert_refused(launch([*PARADIN, "exec", wrapper]), "app: Permission denied")
    assert_refused(launch([*PARADIN, "exec", "--split-world", wrapper]), "is for Python scripts")
    wrapper.chmod(0o755)
    done = launch([*PARADIN, "exec", "app", "a $b", "--help", "-dll_append", "own.so"], cwd=tmp_path)
    assert done.stdout == f"a $b|--help|-dll_append|own.so|-dll_append|own.so,{loader}|"
    assert done.returncode == 7


@pytest.mark.parametrize(
    "option, place",
    [
        *(("-dll_append", place) for place in ("command", "variable", "options file", ".petscrc")),
        *(("-dll_prepend", place) for place in ("command", "variable")),
    ],
)
def test_a_program_keeps_its_own_library(option, place, launch, compile_program, loader, tmp_path):
    library, source = tmp_path / "libown.so", Path(__file__).with_name("own_library.c")
    assert launch(find_toolchain().command(source, library, ["-shared", "-fPIC"])).returncode == 0
    (tmp_path / place).write_text(f"{option} {library}\n")
    words = {"command": [option, library], "options file": ["-options_file", place]}.get(place, [])
    variables = {"PETSC_OPTIONS": f"{option} {library}" if place == "variable" else None}
    command = [*PARADIN, "exec", compile_program(EXAMPLES / "all_at_once.c"), "-pc_type", "paradin", *words]
    done = launch(command, ranks=2, cwd=tmp_path, env=variables)
    assert printed_error(done) < 1e-10 and done.stdout.count("own library loaded") == 1


def test_split_world_gives_a_script_its_group(launch, tmp_path):
    options = ["-ts_type", "paradin", "-paradin_time_ranks", "2", "-ts_max_steps", "5", "-ts_view"]
    done = launch([*PARADIN, "exec", "--split-world", script(tmp_path, ON_MPI_WORLD), *options], ranks=4)
    assert notices(done) == []
    assert done.stdout.count(f"2 ranks: {5 / 1.5**5:.6f}\n") == 4
    assert "2 time groups of 2 space ranks" in done.stdout
