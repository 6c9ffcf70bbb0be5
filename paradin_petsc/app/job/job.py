"""One `paradin run` once PETSc is up: check, solve, record, report."""

import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.app.config import Config
from paradin_petsc.app.job.hosts import require_same_input
from paradin_petsc.app.job.progress import Progress, watched_on_terminal
from paradin_petsc.app.job.recorder import Recorder
from paradin_petsc.app.job.report import build_report, summary
from paradin_petsc.app.job.signals import StopRequest
from paradin_petsc.app.simulation.database import unused_options
from paradin_petsc.app.simulation.failures import together
from paradin_petsc.app.simulation.observers import Observer
from paradin_petsc.app.simulation.simulation import Result, Simulation
from paradin_petsc.app.storage.files import prepare_to_write, write_json
from paradin_petsc.errors import ParadinError, explain
from paradin_petsc.integrator import NoPeriodicState
from paradin_petsc.parallel.faults import notice
from paradin_petsc.parallel.options import misspelt_options

STOPPED = 3
"""The exit status after a signal: not converged, but ready to resume."""


def run_job(config: Config, source: Path, json: Path | None, comm: MPI.Intracomm, stop: StopRequest) -> int:
    """`source` is the config's file, and `json` the summary's. Returns the exit status."""
    require_same_input(config, source, comm)
    simulation = Simulation(config, comm)
    recorder = Recorder(simulation, stop)
    with together(comm):
        if comm.rank == 0:
            named = {"config": source, **recorder.files(), "JSON summary": json}
            _require_distinct(named)
            for origin in config.problem.origins:  # a run that is killed early needs it again
                _require_distinct({"initial value": origin.path, **named})
            if json:
                prepare_to_write(json)

    with ExitStack() as claims:
        try:
            recorder.start(claims)
        except NoPeriodicState as error:
            _record_failure(recorder, json, error)
            raise
        try:
            result = _solve(simulation, recorder)
        except Exception as error:
            _record_failure(recorder, json, error)
            raise

    report = build_report(simulation, result, recorder.resumed_from)
    unused = unused_options(simulation.settings, comm)
    with together(comm):
        if comm.rank == 0:
            if not result.failure:
                PETSc.Sys.Print(summary(simulation, report, recorder.files()), comm=PETSc.COMM_SELF)
            if json:
                write_json(json, report)
    solved_something = result.converged and result.steps != recorder.resumed_from
    if solved_something and "options_left" not in simulation.settings.options:
        named_by_ts = " ".join(misspelt_options()).lower() if simulation.settings.all_at_once else ""
        for name in unused:
            if f"-{name}:" not in named_by_ts:
                notice(comm, f"option -{name} was not used: it is misspelt, or does not apply to this solver")
    simulation.destroy()
    if result.failure:
        raise ParadinError(f"not converged: {result.failure}")
    if not result.converged:
        notice(
            comm, f"stopped by {recorder.stopped_by} at step {result.steps}; run the same command to resume"
        )
        return STOPPED
    return 0


def _require_distinct(named: dict[str, Path | None]) -> None:
    roles: dict[str, str] = {}
    for role, path in named.items():
        if path is not None and (other := roles.setdefault(os.path.realpath(path), role)) != role:
            raise ParadinError(f"{path} is named as both the {other} and the {role}; change one")


def _solve(simulation: Simulation, recorder: Recorder) -> Result:
    ts, comm = simulation.ts, simulation.comm
    # Monitors print lines of their own, which a line that updates in place would garble.
    monitored = any(
        word in name for name in simulation.settings.options for word in ("monitor", "reason", "view")
    )
    with ExitStack() as stack:
        observers: list[Observer] = [recorder]
        if comm.rank == 0:
            progress = Progress(
                ts.getTime(), simulation.end, sys.stderr, watched_on_terminal() and not monitored
            )
            observers.append(stack.enter_context(progress))
        result = simulation.solve(observers)
    complete = simulation.at_final_time(result.time)
    with together(comm):
        recorder.finish("failed" if result.failure else "complete" if complete else "stopped")
    return result


def _record_failure(recorder: Recorder, json: Path | None, error: Exception) -> None:
    """As far as the disk allows, keep an earlier run's success from standing for this one."""
    with suppress(ParadinError):
        recorder.finish("failed")
    if json and recorder.comm.rank == 0:
        with suppress(ParadinError):
            write_json(json, {"converged": False, "failure": explain(error), "ranks": recorder.comm.size})
