"""What a run would take with a core for each time group: the critical path of a real run on that many."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.building import ensure_built
from paradin_petsc.plugin.toolchain import find_toolchain

from .critical_path import UNTIMED, critical_path, read_log
from .runs import Run, ensure_probe, probed

TRACER = Path(__file__).with_name("trace.c")
LABELS = (UNTIMED, "outside", "solve")  # numbered as in probe.c
# Open MPI 4 and 5, and MPICH, want these for more ranks than cores.
CROWDED = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "32",
}


@dataclass(frozen=True)
class Projection:
    groups: int
    seconds: float  # CPU time along the path: it lacks the start of MPI and the time that messages travel
    solve_seconds: float  # the part of it inside TSSolve
    waiting: float  # the share of that part for which the average rank has nothing to do


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def project(
    command: Sequence[str], groups: int, variables: Mapping[str, str | None], seconds: float
) -> tuple[Projection, Run]:
    """Traces a run, and gives its path and its answer.

    `command` is that of one rank, and asks for `groups` time groups.
    """
    preload = [ensure_built(find_toolchain(), TRACER, "libparadin_trace.so"), ensure_probe()]
    with tempfile.TemporaryDirectory() as folder:
        changes = {**variables, **(CROWDED if groups > cores() else {}), "PARADIN_TRACE": f"{folder}/"}
        run = probed(command, groups, preload=preload, variables=changes, seconds=seconds)
        if run.status is None:
            raise ParadinError(f"the traced run took more than {seconds:.0f} s")
        if run.status or run.reason < 0:
            raise ParadinError(f"the traced run failed (status {run.status}, converged reason {run.reason})")
        try:
            path = critical_path([read_log(Path(folder, str(rank))) for rank in range(groups)], LABELS)
        except (OSError, RuntimeError):
            raise ParadinError("the trace does not cover all of the program's MPI calls") from None
    solve = path["parts"].get("solve", {"seconds": 0.0, "mean_rank_seconds": 0.0})
    waiting = max(0.0, 1 - solve["mean_rank_seconds"] / solve["seconds"]) if solve["seconds"] else 0.0
    return Projection(groups, path["path_seconds"], solve["seconds"], waiting), run
