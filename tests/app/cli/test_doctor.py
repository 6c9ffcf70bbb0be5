import os
import subprocess
import sys
from pathlib import Path

import pytest
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.app.cli import doctor
from paradin_petsc.app.trial.installation import identify_blas
from paradin_petsc.plugin.toolchain import find_toolchain

DOCTOR = [sys.executable, "-m", "paradin_petsc", "doctor"]


def errors(lines):
    return [text for topic, text in lines if topic == "error"]


def test_a_sound_installation_is_described_once(launch, loader):
    done = launch(DOCTOR, ranks=2)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("{}.{}.{}, float64".format(*PETSc.Sys.getVersion())) == 1
    assert "2 rank(s); 2 on this node" in done.stdout and str(loader) in done.stdout
    assert "0 error(s)" in done.stdout and "threads" not in done.stdout


@pytest.mark.slow
def test_a_foreign_launcher_and_too_many_threads_are_spotted(launch, tmp_path):
    other = "HYDRA build details:" if MPI.get_vendor()[0] == "Open MPI" else "mpiexec (Open MPI) 5.0.3"
    (tmp_path / "mpiexec").write_text(f"#!/bin/sh\necho '{other}'\n")
    (tmp_path / "mpiexec").chmod(0o755)
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "4")
    done = launch(
        DOCTOR, env={"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "PMI_SIZE": "2", **threads}
    )
    assert done.returncode == 1
    assert f"mismatched MPI: {tmp_path}/mpiexec belongs to" in done.stdout
    assert "started 2 ranks, but each of them runs alone" in done.stdout
    assert "oversubscribed threads" in done.stdout and "_NUM_THREADS=1" in done.stdout


def test_a_broken_petsc4py_is_reported(launch, tmp_path):
    (tmp_path / "petsc4py.py").write_text("raise ImportError('libpetsc.so: cannot open shared object file')")
    done = launch(DOCTOR, env={"PYTHONPATH": tmp_path})
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "petsc4py cannot be imported: ImportError: libpetsc.so" in done.stdout


def test_two_mpi_libraries_are_an_error():
    assert errors(doctor.check_mpi("/a/libmpi.so.40", "/a/libmpi.so.40", "Open MPI")) == []
    (message,) = errors(doctor.check_mpi("/a/libmpi.so.40", "/b/libmpich.so.12", "MPICH"))
    assert "/a/libmpi.so.40" in message and "/b/libmpich.so.12" in message


def test_an_old_or_complex_petsc_is_an_error():
    sound = {"version": [3, 18, 0], "scalars": "float64", "indices": "int64", "library": "libpetsc.so"}
    assert errors(doctor.check_petsc(sound)) == []
    assert len(errors(doctor.check_petsc({**sound, "version": [3, 15, 5], "scalars": "complex128"}))) == 2


def test_reference_blas_is_told_from_openblas_under_the_same_file_name(tmp_path):
    for name, extra in {"reference": "", "OpenBLAS": "void openblas_get_config(void) {}"}.items():
        (tmp_path / name).mkdir()
        source, library = tmp_path / name / "blas.c", tmp_path / name / "libblas.so.3"
        source.write_text("void dgemm_(void) {}\n" + extra)
        subprocess.run([*find_toolchain().words("CC"), "-shared", "-fPIC", source, "-o", library], check=True)
        blas = identify_blas(str(library))
        assert blas["name"] == name
        assert ("warning" in dict(doctor.check_blas(blas))) == (name == "reference")


def test_the_example_configs_can_be_found(capsys):
    assert doctor.main(["--configs"]) == 0
    assert (Path(capsys.readouterr().out.strip()) / "heat.yaml").is_file()
