"""Runs one job in a fresh MPI process, and keeps results as JSON files."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.cases import ROOT, Case, Record

RESULTS = ROOT / "benchmarks" / "results"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def run_job(job: Record, ranks: int, timeout: float = 900, checkout: Path = ROOT) -> Record:
    """The job's record. A crash or a time-out is a failed record."""
    variables = {name: value for name, value in os.environ.items() if name != "PETSC_OPTIONS"} | ONE_THREAD
    # The package is that of `checkout`, the working folder, and the job is always this commit's.
    variables["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), variables.get("PYTHONPATH")]))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.json"
        command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "benchmarks.worker", str(path)]
        path.write_text(json.dumps(job))
        with subprocess.Popen(
            command,
            cwd=checkout,
            env=variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            try:
                errors = process.communicate(timeout=timeout)[0]
            except subprocess.TimeoutExpired:
                process.terminate()  # mpiexec then ends its ranks, which a kill would leave behind
                process.communicate()
                return failed(f"stopped after {timeout:g} s")
        if process.returncode:
            say(errors)
            causes = [line for line in errors.splitlines() if "Error" in line]
            return failed(causes[-1] if causes else f"exit status {process.returncode}")
        return dict(json.loads(path.read_text()))


def perform(job: Record) -> Record:
    """Do a job in this process. Its `task` names a `module.function`; its other entries are the arguments."""
    arguments = dict(job)
    module, _, function = arguments.pop("task").rpartition(".")
    if "case" in arguments:
        arguments["case"] = Case(**arguments["case"])
    return dict(getattr(import_module(f"benchmarks.{module}"), function)(**arguments))


def failed(cause: str) -> Record:
    return {"converged": False, "failure": cause}


def median(runs: Sequence[Record], key: str = "seconds") -> float:
    return float(statistics.median(run[key] for run in runs))


class Store:
    """A folder with one JSON file for each part."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def save(self, name: str, data: Any) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = self.folder / f"{name}.{os.getpid()}.part"
        draft.write_text(json.dumps(data, indent=1) + "\n")
        draft.replace(self.folder / f"{name}.json")

    def load(self, name: str) -> Any:
        path = self.folder / f"{name}.json"
        return json.loads(path.read_text()) if path.exists() else None
