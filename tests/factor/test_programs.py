"""The factor package in whole programs."""

import re
import shutil
import sys
from pathlib import Path

import pytest
from plugin.programs import notices, script

from paradin_petsc.factor import ensure_package
from paradin_petsc.plugin.toolchain import find_toolchain

DIRECT = Path(__file__).with_name("direct.c")
WITHOUT_A_COMPILER = """
import paradin_petsc
from paradin_petsc.plugin import building
from petsc4py import PETSc

def refuse(command, source):
    raise paradin_petsc.ParadinError("no compiler here")

building._compile = refuse
building._is_whole = lambda library: False
matrix = PETSc.Mat().createAIJ(2, csr=([0, 1, 2], [0, 1], [2.0, 4.0]))
x, b = matrix.createVecs()
b.set(8)
ksp = PETSc.KSP().create()
ksp.setOperators(matrix)
ksp.pc.setType("lu")
ksp.pc.setFactorSolverType("paradin")
ksp.solve(b, x)
print(*x.array.round(9))
"""


def runs_of(done):
    found = re.findall(r"^package (\w+) python (\S+) error (\S+)$", done.stdout, re.MULTILINE)
    assert all(float(error) < 1e-11 for _, _, error in found), done.stdout
    return [(package, python) for package, python, _ in found]


def test_a_c_program_gets_it_with_no_python_and_no_leak(launch, compile_program, loader):
    checks = ["-malloc_debug", "-malloc_dump", "-fp_trap"]
    done = launch([compile_program(DIRECT), "-dll_append", loader, *checks])
    assert notices(done) == []
    assert runs_of(done) == [("paradin", "0")] * 2
    assert "/factor/" not in done.stdout + done.stderr


def test_a_c_program_whose_package_is_gone_gets_petscs_lu(launch, compile_program, loader, tmp_path):
    folder = ensure_package().parent.name.encode()
    orphan = Path(shutil.copy(loader, tmp_path))
    orphan.write_bytes(orphan.read_bytes().replace(folder, folder.upper()))
    done = launch([compile_program(DIRECT), "-dll_append", orphan])
    (notice,) = notices(done)
    assert "PETSc's LU stands in" in notice and "libparadin_factor.so" in notice
    assert runs_of(done) == [("petsc", "0")] * 2


def test_a_script_with_no_compiler_gets_petscs_lu(launch, tmp_path):
    done = launch([sys.executable, script(tmp_path, WITHOUT_A_COMPILER)])
    (notice,) = notices(done)
    assert "no compiler here" in notice and done.stdout == "4.0 2.0\n"


@pytest.mark.slow
def test_it_compiles_without_warnings(launch, tmp_path):
    (tmp_path / "paradin_build.h").write_text('#define SYMBOLIC_PART ""\n#define NUMERIC_PARTS {2, "", ""}\n')
    source = Path(sys.modules[ensure_package.__module__].__file__).with_name("package.c")
    flags = ["-shared", "-fPIC", "-O2", "-Wall", "-Werror", f"-I{tmp_path}"]
    done = launch(find_toolchain().command(source, tmp_path / "package.so", flags))
    assert done.returncode == 0, done.stderr
