"""Fixtures for tests that build or start programs."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from paradin_petsc.integrator import forecast
from paradin_petsc.periodic import shooting  # the package registers the types for every test

pytest_plugins = ["ranks"]

# These would tie a child to this process's MPI job.
JOB_VARIABLES = ("OMPI_", "PMIX_", "PMI_", "ORTE_", "PRTE_", "HYDRA_", "PETSC_OPTIONS", "PARADIN_TEST_")
MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_btl_vader_single_copy_mechanism": "none",
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
}


def clean_environment():
    kept = {name: value for name, value in os.environ.items() if not name.startswith(JOB_VARIABLES)}
    path = os.pathsep.join([str(Path(sys.executable).parent), kept.get("PATH", os.defpath)])
    return {**kept, **MPI_SETTINGS, "PATH": path, "PYTHONFAULTHANDLER": "1"}


def run_program(argv, ranks=None, timeout=120, cwd=None, env=None):
    """Run a program to its end, under mpiexec if `ranks` is given. `env` adds variables; None removes one."""
    command = [str(word) for word in argv]
    if ranks is not None:
        command = ["mpiexec", "-n", str(ranks), *command]
    variables = {**clean_environment(), **(env or {})}
    with subprocess.Popen(
        command,
        cwd=cwd,
        env={name: str(value) for name, value in variables.items() if value is not None},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        start_new_session=True,
    ) as process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            abort_ranks(process)
            stdout, stderr = stop(process)
            pytest.fail(f"{' '.join(command)} did not end within {timeout} s\n{stdout}\n{stderr}")
        except BaseException:
            stop(process)
            raise
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)


def abort_ranks(process):
    """On SIGABRT, Python and Open MPI print a stack. mpiexec is paused, or it would end the slower ranks."""
    launchers, ranks, waiting = [], [], [process.pid]
    while waiting:
        pid = waiting.pop()
        children = [file.read_text() for file in Path(f"/proc/{pid}/task").glob("*/children")]
        waiting += (found := [int(child) for text in children for child in text.split()])
        (launchers if found else ranks).append(pid)
    for pids, request in ((launchers, signal.SIGSTOP), (ranks, signal.SIGABRT), (launchers, signal.SIGCONT)):
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, request)
        time.sleep(0.5)


def stop(process):
    for request in (signal.SIGTERM, signal.SIGKILL):  # SIGTERM first: mpiexec then ends its ranks
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, request)
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=10)
    return "", ""


@pytest.fixture(scope="session")
def launch():
    return run_program


@pytest.fixture(scope="session")
def compile_program(tmp_path_factory):
    """Builds a C or Fortran file against the PETSc in use, once a session, and returns the program's path."""
    from paradin_petsc.plugin.toolchain import find_toolchain

    programs = {}

    def build(source_path):
        source = Path(source_path).resolve()
        if source not in programs:
            folder = tmp_path_factory.mktemp(source.stem)  # Fortran leaves .mod files where it runs
            built = run_program(find_toolchain().command(source, folder / source.stem), cwd=folder)
            assert built.returncode == 0, built.stdout + built.stderr
            programs[source] = folder / source.stem
        return programs[source]

    return build


@pytest.fixture(scope="session")
def loader():
    """The C loader's path, as `paradin plugin` prints it."""
    printed = run_program([sys.executable, "-m", "paradin_petsc", "plugin"])
    assert printed.returncode == 0, printed.stderr
    return Path(printed.stdout.strip())


@pytest.fixture
def pipelined(monkeypatch):
    """Keeps several groups in a pipeline, which tiny levels would soon leave."""
    monkeypatch.setattr(forecast, "step_cost", lambda *given: 1e12)
    monkeypatch.setattr(forecast, "quickest_blocks", lambda *given: None)


@pytest.fixture(autouse=True)
def no_progress_by_the_clock(monkeypatch):
    """Keeps a busy machine from adding lines of progress to the notices that tests compare."""
    monkeypatch.setattr(shooting, "QUIET_SECONDS", float("inf"))
