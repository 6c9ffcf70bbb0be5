"""The critical path of a real run, on any number of ranks however few the cores.

    python benchmarks/trace_run.py RANKS CONFIG [--set a.b=VALUE]... [PETSc options]

It counts the CPU time of each rank outside MPI calls, and carries it along the messages.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from paradin_petsc.app.trial.critical_path import Record, critical_path, read_log
from paradin_petsc.app.trial.projection import TRACER
from paradin_petsc.plugin.building import ensure_built
from paradin_petsc.plugin.toolchain import find_toolchain

HERE = Path(__file__).resolve().parent
ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}


def ensure_tracer() -> Path:
    """The package's tracer, with the tapes around it."""
    return ensure_built(find_toolchain(), HERE / "tape.c", "libparadin_tape.so", TRACER.read_text())


def median_logs(runs: Sequence[Sequence[Sequence[Record]]]) -> list[Sequence[Record]]:
    """Each rank's log with every stretch of work at its median over repeats of one run.

    A path follows the slowest rank everywhere, so it would add up the noise of all ranks.
    """
    merged: list[Sequence[Record]] = []
    for logs in zip(*runs, strict=True):
        alike = [log for log in map(np.array, logs) if np.array_equal(log[:, :5], np.array(logs[0])[:, :5])]
        merged.append(np.c_[alike[0][:, :5], np.median(alike, axis=0)[:, 5].astype(np.int64)].tolist())
    return merged


def launch(ranks: int, command: Sequence[str | Path], timeout: float = 1800) -> None:
    crowded = {"OMPI_MCA_mpi_yield_when_idle": "1"} if ranks > (os.cpu_count() or 1) else {}
    words = ["mpiexec", "-n", str(ranks), *map(str, command)]
    environment = ENVIRONMENT | crowded | dict(os.environ)
    subprocess.run(words, env=environment, check=True, timeout=timeout, stdout=subprocess.DEVNULL)


def trace(
    ranks: int, arguments: Sequence[str], repeats: int = 1, before_each: Callable[[], None] = lambda: None
) -> dict:
    """`arguments` are those of `paradin run`. Each repeat runs live, and then from its tapes."""
    runs: dict[bool, list] = {False: [], True: []}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        python = ["env", f"LD_PRELOAD={ensure_tracer()}", sys.executable, "-m", "mpi4py"]
        for _ in range(repeats):
            before_each()
            for tape in folder.glob("*.tape"):
                tape.unlink()
            for _ in ("live", "played"):
                launch(ranks, [*python, HERE / "trace_rank.py", folder, *arguments])
                run = json.loads((folder / "run.json").read_text())
                if not run["result"]["converged"]:
                    raise RuntimeError(f"the traced run failed: {run['result']['failure']}")
                runs[run["played"]].append([read_log(folder / f"{rank}.log") for rank in range(ranks)])
    best, labels = runs[True] or runs[False], run["labels"]
    return critical_path(median_logs(best), labels) | {
        "live_seconds": critical_path(median_logs(runs[False]), labels)["path_seconds"],
        "played": bool(runs[True]),
        "runs": [critical_path(logs, labels)["path_seconds"] for logs in best],
        "result": run["result"],
    }


def table(traced: dict) -> str:
    total, result = traced["path_seconds"], traced["result"]
    live = f" ({traced['live_seconds'] * 1e3:.1f} ms live)" if traced["played"] else ", live only"
    lines = [
        f"critical path {total * 1e3:.1f} ms{live}; windows {result['windows']}, Newton iterations "
        f"{result['newton_iterations']}, linear iterations {result['linear_iterations']}",
        f"{'':20}{'on the path':>18}{'mean rank':>14}{'ranks on it':>13}",
    ]
    lines += [
        f"{label:20}{part['seconds'] * 1e3:9.1f} ms{part['seconds'] / total:6.0%}"
        f"{part['mean_rank_seconds'] * 1e3:11.1f} ms{part['ranks']:13}"
        for label, part in traced["parts"].items()
    ]
    return "\n".join(lines)


if __name__ == "__main__":
    if len(sys.argv) < 3 or not sys.argv[1].isdecimal():
        sys.exit(__doc__)
    print(table(trace(int(sys.argv[1]), sys.argv[2:])))
