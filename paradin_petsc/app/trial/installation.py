"""Which libraries petsc4py and mpi4py really load. Nothing here starts MPI.

Each probe runs in a process of its own: a broken installation may crash, and once one MPI library is loaded
it can hide the other.
"""

import ctypes
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from paradin_petsc.errors import ParadinError

# A function that only this BLAS has; the one that gives its thread count; the variable that sets it.
_BLAS_FAMILIES = {
    "FlexiBLAS": ("flexiblas_get_version", "flexiblas_get_num_threads", "OMP_NUM_THREADS"),
    "OpenBLAS": ("openblas_get_config", "openblas_get_num_threads", "OPENBLAS_NUM_THREADS"),
    "MKL": ("MKL_Get_Version", "MKL_Get_Max_Threads", "MKL_NUM_THREADS"),
    "BLIS": ("bli_info_get_version_str", "", "BLIS_NUM_THREADS"),
    "ATLAS": ("ATL_buildinfo", "", "OMP_NUM_THREADS"),
}


def module_command(module: str) -> list[str]:
    """Like `python -m`, but a package of our name in the current folder does not run in our place."""
    path = f"[*filter(None, sys.path), {str(Path(__file__).parents[3])!a}]"
    code = f"import sys; sys.path = {path}; import runpy; runpy.run_module({module!a}, run_name='__main__')"
    return [sys.executable, "-c", code]


def probe(package: str) -> dict[str, Any]:
    """The facts about "petsc4py" or "mpi4py"."""
    command = [*module_command(__name__), package]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=120)
    except subprocess.TimeoutExpired:
        raise ParadinError(f"importing {package} did not end in two minutes") from None
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
        raise ParadinError(f"{package} cannot be imported: {cause}")
    return dict(json.loads(done.stdout.splitlines()[-1]))


def file_defining(symbol: str, library: str) -> str | None:
    """The file that supplies `symbol` to `library`."""
    function = getattr(ctypes.CDLL(library), symbol, None)
    place = (ctypes.c_char_p * 4)()  # Dl_info, which starts with the file's name
    if function is None or not ctypes.CDLL(None).dladdr(function, place):
        return None
    return os.path.realpath(os.fsdecode(place[0] or b""))


def identify_blas(library: str) -> dict[str, Any]:
    path = file_defining("dgemm_", library) or file_defining("dgemm", library)
    name = (
        "reference" if os.path.basename(path or "").startswith(("libblas.", "libfblas.")) else "unidentified"
    )
    variable, threads = "OMP_NUM_THREADS", 1
    blas = ctypes.CDLL(path) if path else None
    for family, (mark, counter, setting) in _BLAS_FAMILIES.items():
        if hasattr(blas, mark):
            name, variable = family, setting
            threads = getattr(blas, counter)() if counter and hasattr(blas, counter) else 1
            break
    requested = os.environ.get(variable) or os.environ.get("OMP_NUM_THREADS", "")
    threads = int(requested) if requested.isdecimal() and int(requested) else threads
    return {"name": name, "path": path, "threads": threads, "variable": variable}


def _petsc4py() -> dict[str, Any]:
    import numpy as np
    import petsc4py.lib

    extension = petsc4py.lib.ImportPETSc()
    return {
        "version": list(extension.Sys.getVersion()),
        "scalars": np.dtype(extension.ScalarType).name,
        "indices": np.dtype(extension.IntType).name,
        "library": file_defining("PetscInitialize", extension.__file__),
        "mpi": file_defining("MPI_Init", extension.__file__),
        "blas": identify_blas(extension.__file__),
    }


def _mpi4py() -> dict[str, Any]:
    import mpi4py

    mpi4py.rc.initialize = False
    from mpi4py import MPI

    return {
        "mpi": file_defining("MPI_Init", MPI.__file__),
        "description": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split()),
    }


if __name__ == "__main__":
    print(json.dumps({"petsc4py": _petsc4py, "mpi4py": _mpi4py}[sys.argv[1]]()))
