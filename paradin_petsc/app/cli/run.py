"""`paradin run`: reads the input, starts MPI and PETSc, and runs the job."""

import os
from collections.abc import Mapping

from mpi4py import MPI

from paradin_petsc.app.cli.arguments import parse_arguments
from paradin_petsc.app.config import load_config
from paradin_petsc.app.job.signals import StopRequest
from paradin_petsc.app.simulation.failures import together
from paradin_petsc.app.simulation.settings import PROCESS_OPTIONS, merge_settings
from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin import library, startup

USAGE = """\
usage: paradin run CONFIG [--set a.b=VALUE]... [--json FILE] [PETSc options]

  --set a.b=VALUE        replace a value of the config, as in --set grid.nx=128
  --json FILE            write the summary as JSON
  -paradin_time_ranks T  split the ranks into T time groups (default: one group a rank)
  -ts_type beuler        step through time instead, with the ranks splitting space
  -help                  with a CONFIG, list PETSc's options and ours, then run

PETSc options win over the config's petsc section."""


def main(argv: list[str]) -> int:
    comm = MPI.COMM_WORLD
    arguments = parse_arguments(argv)
    if arguments.wants_usage:
        if comm.rank == 0:
            print(USAGE)
        return 0
    if arguments.config is None:
        raise ParadinError("run needs a config file, as in `paradin run heat.yaml`; see --help")
    with together(comm):
        config = load_config(arguments.config, arguments.overrides)
        if comm.rank == 0:
            _require_options_file({**config.petsc, **arguments.petsc})
    if "help" in arguments.petsc and comm.rank == 0:
        print(USAGE, flush=True)

    stop = StopRequest(enabled=config.checkpoint is not None)
    stop.listen()
    _start_petsc(arguments.petsc, config.petsc)
    stop.listen()  # PETSc has put in its own handlers

    # These import PETSc, which must have its options by now.
    from paradin_petsc.app.job.job import run_job
    from paradin_petsc.app.simulation.database import read_options

    if comm.rank >= comm.size / merge_settings(config.options, read_options(), comm.size).time_groups:
        library.silence_petsc_stdout()  # each time group has a copy of the TS, and the first speaks for all
    return run_job(config, arguments.config, arguments.json, comm, stop)


def _require_options_file(options: Mapping[str, str | None]) -> None:
    """PETSc cannot report an error in one line while it starts."""
    name = options.get("options_file")
    if "options_file" in options and not (name and ("$" in name or os.access(name, os.R_OK))):
        raise ParadinError(f"-options_file needs a readable file, and '{name or ''}' is not one")


def _start_petsc(command_line: Mapping[str, str | None], configured: Mapping[str, str | None]) -> None:
    """Initialize PETSc on all ranks, so that -log_view covers them; the time groups are split later."""
    environment = os.environ.get("PETSC_OPTIONS", "").lower().split()
    early = {
        name: value
        for name, value in configured.items()
        if name.startswith(PROCESS_OPTIONS) and f"-{name}" not in environment
    }
    words = []
    for name, value in {**early, **command_line}.items():
        words += [f"-{name}"] if value is None else [f"-{name}", value]
    startup.start_as_host(words)
