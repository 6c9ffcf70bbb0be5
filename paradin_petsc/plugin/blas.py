"""Keeps BLAS from spinning under a limit on the address space.

OpenBLAS maps a work space for each thread as it loads, and the caller's at the first call. If that fails, it
tries again for ever. So we make it ask while there is room; a later shortage is then an ordinary error.
"""

import math
import os
from importlib import import_module

from ..errors import ParadinError
from ..limits import room, tightest_limit

THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")  # the first that is set counts
WORK_SPACE_BYTES = 140 * 2**20  # of one thread, with its stack
COPIES = 3  # PETSc, NumPy and SciPy may each bring their own


def limit_threads() -> None:
    """One thread, if more could take half of the room. It works on the copies that are not loaded yet."""
    asked = [int(text) for name in THREAD_VARIABLES if (text := os.environ.get(name, "")).isdecimal()]
    threads = next(filter(None, asked), os.cpu_count() or 1)
    if threads * COPIES * WORK_SPACE_BYTES > room() / 2:
        os.environ[THREAD_VARIABLES[0]] = "1"


def require_room(work_spaces: int = COPIES) -> None:
    if room() < work_spaces * WORK_SPACE_BYTES:
        raise ParadinError(
            f"`{tightest_limit()}` leaves too little memory for the libraries and their work space; "
            "raise it to 1 GB a rank or more"
        )


def claim_work_space() -> None:
    """Call each copy once. PETSc must be running."""
    if math.isinf(room()):
        return
    import numpy as np
    from petsc4py import PETSc

    def in_petsc() -> None:
        mat = PETSc.Mat().createDense(2, array=np.eye(2), comm=PETSc.COMM_SELF)
        mat.assemble()
        mat.factorLU(*mat.getOrdering("natural"))
        mat.destroy()

    for claim in (
        lambda: import_module("scipy.linalg"),
        lambda: import_module("scipy.linalg").lu_factor(np.eye(2)),
        lambda: np.linalg.inv(np.eye(2)),
        in_petsc,
    ):
        require_room(1)
        claim()
