"""One `paradin run` once PETSc is up: check, solve, record, report."""

import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.cli.arguments import Arguments
from paradin_petsc.cli.config import Config
from paradin_petsc.cli.database import unused_options
from paradin_petsc.cli.failures import explain, together
from paradin_petsc.cli.files import prepare_to_write
from paradin_petsc.cli.observers import Observer
from paradin_petsc.cli.progress import Progress, watched_on_terminal
from paradin_petsc.cli.recorder import Recorder
from paradin_petsc.cli.report import build_report, summary, write_json
from paradin_petsc.cli.settings import TIME_RANKS
from paradin_petsc.cli.signals import StopRequest
from paradin_petsc.cli.simulation import Result, Simulation
from paradin_petsc.errors import ParadinError
from paradin_petsc.parallel.faults import notice
from paradin_petsc.parallel.options import misspelt_options

STOPPED = 3
"""The exit status after a signal: not converged, but ready to resume."""


def run_job(config: Config, arguments: Arguments, comm: MPI.Intracomm, stop: StopRequest) -> int:
    split = {name: value for name, value in arguments.petsc.items() if name == TIME_RANKS}
    simulation = Simulation(config, comm, split)
    recorder = Recorder(simulation, stop)
    with together(comm):
        if comm.rank == 0:
            _check_files(arguments, recorder.files())
    misspelt = misspelt_options()
    for message in misspelt:
        notice(comm, message)

    try:
        result = _solve(simulation, recorder)
    except Exception as error:
        if arguments.json and comm.rank == 0:  # so that an earlier run's success does not stand for this one
            with suppress(ParadinError):
                write_json(
                    arguments.json, {"converged": False, "failure": explain(error), "ranks": comm.size}
                )
        raise

    report = build_report(simulation, result, recorder.resumed_from)
    unused = unused_options(simulation.settings, comm)
    with together(comm):
        if comm.rank == 0:
            if not result.failure:
                PETSc.Sys.Print(summary(simulation, report, recorder.files()), comm=PETSc.COMM_SELF)
            if arguments.json:
                write_json(arguments.json, report)
    solved_something = result.converged and result.steps != recorder.resumed_from
    if solved_something and "options_left" not in simulation.settings.options:
        for name in unused:
            if not any(f"-{name}:" in message.lower() for message in misspelt):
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


def _check_files(arguments: Arguments, written: dict[str, Path]) -> None:
    named = {"config": arguments.config, **written, "JSON summary": arguments.json}
    roles: dict[str, str] = {}
    for role, path in named.items():
        if path is not None and (other := roles.setdefault(os.path.realpath(path), role)) != role:
            raise ParadinError(f"{path} is named as both the {other} and the {role}; change one")
    if arguments.json:
        prepare_to_write(arguments.json)


def _solve(simulation: Simulation, recorder: Recorder) -> Result:
    ts, comm = simulation.ts, simulation.comm
    with ExitStack() as cleanup:
        observers: list[Observer] = []
        try:
            if recorder.files():
                recorder.start(cleanup)
                observers.append(recorder)
            # Monitors print lines of their own, which a line that updates in place would garble.
            chatty = any(
                "monitor" in name or "reason" in name or "view" in name
                for name in simulation.settings.options
            )
            if comm.rank == 0:
                progress = Progress(
                    ts.getTime(), ts.getMaxTime(), sys.stderr, watched_on_terminal() and not chatty
                )
                cleanup.callback(progress.clear)
                observers.append(progress)
            result = simulation.solve(observers)
        except Exception:
            with suppress(ParadinError):
                recorder.finish("failed")
            raise
        complete = simulation.at_final_time(result.time)
        with together(comm):
            recorder.finish("failed" if result.failure else "complete" if complete else "stopped")
    return result
