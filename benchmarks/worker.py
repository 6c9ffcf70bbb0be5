"""Runs the job in a JSON file on all ranks, and replaces it with its record."""

import json
import sys
import traceback
from pathlib import Path

import petsc4py

petsc4py.init(sys.argv[:1])
from mpi4py import MPI

import paradin_petsc  # noqa: F401  (registers the types)
from benchmarks.jobs import perform


def main(path: Path) -> None:
    record = perform(json.loads(path.read_text()))
    MPI.COMM_WORLD.Barrier()
    if MPI.COMM_WORLD.rank == 0:
        path.write_text(json.dumps(record))


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]))
    except Exception:
        traceback.print_exc()
        MPI.COMM_WORLD.Abort(1)  # the other ranks may be waiting for this one
