"""Checks that the hosts of a job see the same files, before any work is done."""

import os
import platform
import time
import uuid
from contextlib import ExitStack
from pathlib import Path

from mpi4py import MPI

from paradin_petsc.app.config import Config
from paradin_petsc.app.simulation.failures import together
from paradin_petsc.app.storage.files import explained
from paradin_petsc.errors import ParadinError

PATIENCE_SECONDS = 3.0
"""A network file system may take a moment to show a new file to other hosts."""


def require_same_input(config: Config, source: Path, comm: MPI.Comm) -> None:
    """Refuses a config, or a result that it starts from, that is not the same on every rank. Collective."""
    data = config.as_dict()
    if hosts := _hosts_where(data != comm.bcast(data), comm):
        raise ParadinError(f"{source} reads differently on {hosts}; keep it in a folder that all hosts share")
    if hosts := _hosts_where(config.problem.origins != comm.bcast(config.problem.origins), comm):
        raise ParadinError(
            f"the result that `initial` names changed while it was read, or is another on {hosts}; "
            "wait for its run to end, and keep it in a folder that all hosts share"
        )


def require_shared(folder: Path, comm: MPI.Comm, needed: bool = True) -> None:
    """Refuses a folder of rank 0's that is missing, or is another one, where it is `needed`. Collective."""
    folder, name, whole_name = comm.bcast((folder, f".paradin-{uuid.uuid4().hex}", os.path.abspath(folder)))
    with ExitStack() as cleanup:
        with together(comm):
            if comm.rank == 0:
                with explained("write in", folder):
                    (folder / name).touch()
                cleanup.callback((folder / name).unlink, missing_ok=True)
        hosts = _hosts_where(needed and not _appears(folder / name), comm)
    if hosts:
        raise ParadinError(
            f"the folder {whole_name} on host {comm.bcast(platform.node())} is not shared with {hosts}; "
            "keep results and checkpoints in a folder that all hosts share"
        )


def _appears(path: Path) -> bool:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := os.path.exists(path)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return found


def _hosts_where(holds: bool, comm: MPI.Comm) -> str:
    """Names the hosts of the ranks on which something holds, or gives ''."""
    hosts = list(dict.fromkeys(filter(None, comm.allgather(platform.node() if holds else None))))
    if len(hosts) > 4:
        return f"{len(hosts)} hosts, such as {', '.join(hosts[:4])}"
    return " and ".join(f"host {host}" for host in hosts)
