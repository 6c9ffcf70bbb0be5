"""`paradin doctor`: the PETSc, MPI and BLAS in use, and what is wrong with them."""

import argparse
import os
import platform
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from paradin_petsc import __version__
from paradin_petsc.app.trial.installation import probe
from paradin_petsc.errors import ParadinError
from paradin_petsc.lanes.build import Kernel, build_every_form
from paradin_petsc.plugin.loader import ensure_loader

CONFIGS = (Path(__file__).parents[2] / "configs").resolve()
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
# Words in the version texts of a library and of its launcher.
MPI_FAMILIES = {"Open MPI": ("open mpi", "openrte", "open-mpi"), "MPICH": ("mpich", "hydra", "intel")}

Line = tuple[str, str]  # a topic, or "warning" or "error", and its text


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="paradin doctor",
        description="Show the PETSc, MPI and BLAS in use and what is wrong with them. Exits with 1 after an "
        "error. Under mpiexec or srun it also checks that the ranks form one job.",
    )
    parser.add_argument("--configs", action="store_true", help="only print the folder of the example configs")
    if parser.parse_args(argv).configs:
        print(CONFIGS)
        return 0
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # end quietly under `| head`
    speaking = not _from_launcher(RANK_VARIABLES)
    topics = []
    for topic, text in _examine():
        topics.append(topic)
        if speaking:
            print(f"{topic + ':':10}{text}", flush=True)
    if speaking:
        print(f"{topics.count('error')} error(s), {topics.count('warning')} warning(s)")
    return int("error" in topics)


def _examine() -> Iterator[Line]:
    yield "paradin", f"{__version__}, Python {platform.python_version()} ({sys.executable})"
    yield "configs", str(CONFIGS)
    missing = [name for name in ("scipy", "yaml", "sympy") if find_spec(name) is None]
    if missing:
        yield "error", f"Python cannot find {', '.join(missing)}; install paradin-petsc with its dependencies"
    try:
        petsc, mpi = probe("petsc4py"), probe("mpi4py")
    except ParadinError as error:
        yield "error", f"{error}; install it for this Python, and for this PETSc, MPI and NumPy"
        return
    libraries = [*check_petsc(petsc), *check_mpi(petsc["mpi"], mpi["mpi"], mpi["description"])]
    yield from libraries
    yield from _check_launcher(mpi["description"])
    yield from check_blas(petsc["blas"])
    try:
        yield "loader", str(ensure_loader())
    except ParadinError as error:
        yield "warning", f"C and Fortran programs cannot use paradin: {error}"
    try:
        build_every_form()
        yield "kernel", str(Kernel())
    except (ParadinError, OSError) as error:
        yield "warning", f"the levels get PETSc's slower LU, as the kernel is not built: {error}"
    if all(topic != "error" for topic, _ in libraries):  # otherwise starting MPI may crash
        yield from _check_job(petsc["blas"])


def check_petsc(petsc: dict[str, Any]) -> Iterator[Line]:
    version = ".".join(map(str, petsc["version"]))
    yield "PETSc", f"{version}, {petsc['scalars']} scalars, {petsc['indices']} indices ({petsc['library']})"
    if tuple(petsc["version"]) < (3, 18):
        yield "error", f"PETSc {version} is too old; paradin needs 3.18 or later"
    if petsc["scalars"] != "float64":
        yield "error", "paradin needs a PETSc with real double-precision scalars"


def check_mpi(of_petsc: str | None, of_mpi4py: str | None, description: str) -> Iterator[Line]:
    yield "MPI", f"{description} ({of_mpi4py})"
    if of_petsc is None:
        yield "error", "PETSc was built without MPI; configure it with the MPI that mpi4py uses"
    elif of_petsc != of_mpi4py:
        yield (
            "error",
            f"mismatched MPI libraries: PETSc loads {of_petsc}, but mpi4py loads {of_mpi4py}; "
            "with PETSc's mpicc first on PATH, run: "
            "pip install --force-reinstall --no-cache-dir --no-binary mpi4py mpi4py",
        )


def _check_launcher(library_description: str) -> Iterator[Line]:
    launcher = shutil.which("mpiexec")
    if launcher is None:
        yield "warning", "no mpiexec on PATH; parallel runs need it, or a scheduler's launcher such as srun"
        return
    try:
        version = subprocess.run([launcher, "--version"], capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired) as error:
        yield "warning", f"{launcher} does not run: {error}"
        return
    theirs, ours = _mpi_family(version), _mpi_family(library_description)
    yield "mpiexec", f"{theirs or 'unidentified'} ({launcher})"
    if theirs and ours and theirs != ours:
        yield (
            "error",
            f"mismatched MPI: {launcher} belongs to {theirs} and the library is {ours}, "
            "so every rank would run alone; put the library's own mpiexec first on PATH",
        )


def _mpi_family(text: str) -> str | None:
    return next((name for name, words in MPI_FAMILIES.items() if any(w in text.lower() for w in words)), None)


def check_blas(blas: dict[str, Any]) -> Iterator[Line]:
    yield "BLAS", f"{blas['name']}, {blas['threads']} thread(s) a rank ({blas['path']})"
    if blas["name"] == "reference":
        yield "warning", "PETSc uses the slow reference BLAS; install OpenBLAS (Debian: libopenblas0-pthread)"


def _check_job(blas: dict[str, Any]) -> Iterator[Line]:
    from mpi4py import MPI
    from petsc4py import PETSc

    packages = [name for name in ("mumps", "superlu_dist", "hypre") if PETSc.Sys.hasExternalPackage(name)]
    yield "solvers", ", ".join(packages) or "PETSc's own only (no parallel LU)"

    world = MPI.COMM_WORLD
    node = world.Split_type(MPI.COMM_TYPE_SHARED)
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    ranks, cores = node.size, len(set().union(*node.allgather(allowed)))
    node.Free()
    yield "job", f"{world.size} rank(s); {ranks} on this node's {cores} core(s)"
    launched = _from_launcher(SIZE_VARIABLES)
    if launched > 1 and world.size == 1:
        yield "error", f"mismatched MPI: the launcher started {launched} ranks, but each of them runs alone"
    if ranks > cores:
        yield "warning", f"oversubscribed: {ranks} ranks share {cores} core(s)"
    planned = ranks if world.size > 1 else cores  # run alone, we assume the usual one rank a core
    if blas["threads"] > 1 and planned * blas["threads"] > cores:
        yield (
            "warning",
            f"oversubscribed threads: {planned} rank(s) with {blas['threads']} BLAS threads each would share "
            f"{cores} core(s); set {blas['variable']}=1",
        )


def _from_launcher(variables: tuple[str, ...]) -> int:
    return next((int(os.environ[name]) for name in variables if os.environ.get(name, "").isdecimal()), 0)
