"""What a run says about itself: the summary for people, and the JSON for programs."""

import platform
import resource
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import mpi4py
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc import __version__
from paradin_petsc.app.simulation.simulation import Result, Simulation


def versions() -> dict[str, str]:
    return {
        "paradin": __version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": "{} {}.{}.{}".format(MPI.get_vendor()[0], *MPI.get_vendor()[1]),
        "mpi4py": mpi4py.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def peak_memory(comm: MPI.Comm) -> dict[str, int]:
    """Resident bytes at their peak: the largest rank's, and the sum over ranks. Collective."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from the peak of the process that launched this one
        lines = [line for line in status.read_text().splitlines() if line.startswith("VmHWM:")]
        peak = int(lines[0].split()[1]) * 1024 if lines else peak
    peaks = comm.allgather(peak)
    return {"rank": max(peaks), "total": sum(peaks)}


def build_report(simulation: Simulation, result: Result, resumed_from: int | None) -> dict[str, Any]:
    """Collective."""
    report = asdict(result)
    if result.error is None:
        del report["error"]
    report.update(
        ranks=simulation.comm.size,
        unknowns=simulation.problem.spec.unknowns,
        resumed_from_step=resumed_from,
        peak_memory_bytes=peak_memory(simulation.comm),
        versions=versions(),
    )
    return report


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def summary(simulation: Simulation, report: dict[str, Any], files: dict[str, Path]) -> str:
    spec = simulation.config.problem
    unknowns = " x ".join(map(str, reversed(spec.shape))) + " unknowns"
    if len(spec.fields) > 1:
        unknowns += f" in each of {', '.join(spec.names)}"
    method = ", ".join(
        f"{name.replace('_', ' ')} {value}" for name, value in report["method"].items() if value
    )
    layout = (
        f"{counted(report['time_groups'], 'time group')} x {counted(report['space_ranks'], 'space rank')}"
    )
    iterations = f"{report['newton_iterations']} Newton, {report['linear_iterations']} linear"
    if simulation.settings.all_at_once:
        iterations += f", in {counted(report['windows'], 'window')}"
    steps = f"{counted(report['steps'], 'step')} to t = {report['time']:g}"
    lines = {
        "problem": f"{spec.equation}, {unknowns}, {steps}",
        "method": method,
        "layout": f"{counted(report['ranks'], 'rank')}: {layout}",
        "iterations": iterations,
    }
    if "error" in report:
        lines["error"] = "L1 = {l1:.3e}, L2 = {l2:.3e}, Linf = {linf:.3e}".format(**report["error"])
    memory = report["peak_memory_bytes"]["rank"] / 1e6
    lines["time"] = f"{report['solve_seconds']:.3f} s, with at most {memory:.0f} MB a rank"
    lines.update({name: str(path) for name, path in files.items()})
    return "\n".join(f"{name:12}{text}" for name, text in lines.items())
