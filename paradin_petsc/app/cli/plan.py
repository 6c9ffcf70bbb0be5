"""`paradin plan`: reads the input, starts PETSc on one process, and prints the plan."""

import io
import math
from contextlib import redirect_stderr
from dataclasses import replace

from mpi4py import MPI

from paradin_petsc.app.cli.arguments import Arguments, parse_arguments
from paradin_petsc.app.config import Config, TimeConfig, load_config
from paradin_petsc.app.simulation.settings import PROCESS_OPTIONS, Options
from paradin_petsc.app.storage.files import prepare_to_write, write_json
from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin import startup

USAGE = """\
usage: paradin plan CONFIG --ranks N [--set a.b=VALUE]... [--json FILE] [PETSc options]

Tries about a dozen settings, and projects their time on N ranks. Estimates the steps' error in time,
and compares with paradin_bdf on one rank at that error. Run it on one process.

  --ranks N          the most ranks to use
  --set a.b=VALUE    replace a value of the config, as in --set grid.nx=128
  --json FILE        write the plan as JSON
  --latency US       of a message, in microseconds (default 2)
  --bandwidth GBPS   of a message, in gigabytes a second (default 10)
  --memory GB        the most that a rank may use (default 4)
  --seconds S        CPU time for the trials, and at most again for the error in time (default 40)

PETSc options given here are kept. The config's petsc section is one candidate among others."""

DEFAULTS = {"--ranks": math.nan, "--latency": 2.0, "--bandwidth": 10.0, "--memory": 4.0, "--seconds": 40.0}
MOST_RANKS = 10**7


def _number(name: str, text: str) -> float:
    try:
        value = float(int(text) if name == "--ranks" else text)
    except (ValueError, OverflowError):
        value = math.nan
    if name == "--ranks" and not 1 <= value <= MOST_RANKS:
        raise ParadinError(f"--ranks needs a whole number from 1 to {MOST_RANKS:,}, not '{text}'")
    if not (0 < value < math.inf or (name, value) == ("--latency", 0)):
        raise ParadinError(f"{name} needs a positive number, not '{text}'")
    return value


def parse_plan_arguments(argv: list[str]) -> tuple[Arguments, dict[str, float]]:
    """The arguments that `paradin run` has too, and the numbers that only the plan has."""
    numbers, words, rest = dict(DEFAULTS), list(argv), []
    while words:
        name, equals, text = (word := words.pop(0)).partition("=")
        if name in numbers:
            numbers[name] = _number(name, text if equals or not words else words.pop(0))
        elif f"-{name}" in numbers:
            raise ParadinError(f"unknown option {name}; did you mean -{name}?")
        else:
            rest.append(word)
    return parse_arguments(rest), numbers


def main(argv: list[str]) -> int:
    arguments, numbers = parse_plan_arguments(argv)
    if arguments.wants_usage or "help" in arguments.petsc:
        print(USAGE)
        return 0
    if arguments.config is None or math.isnan(numbers["--ranks"]):
        raise ParadinError("plan needs a config and a rank count, as in `paradin plan heat.yaml --ranks 64`")
    if MPI.COMM_WORLD.size > 1:
        raise ParadinError(
            "plan runs on one process: start it without mpiexec, and give the count as --ranks"
        )
    config = load_config(arguments.config, arguments.overrides)
    if config.time.steps is None:
        raise ParadinError(
            "plan cannot model the adaptive steps that time.rtol and time.atol ask for; "
            "plan equal ones with --set time.rtol= --set time.atol= --set time.steps=N"
        )
    if config.time.periodic:
        raise ParadinError("plan cannot model the search for a periodic state; add --set time.periodic=false")
    if arguments.json:
        prepare_to_write(arguments.json)

    startup.start_as_host([])
    _report(config, arguments, numbers)
    return 0


def _solver_options(options: Options) -> dict[str, str | None]:
    return {name: value for name, value in options.items() if not name.startswith(PROCESS_OPTIONS)}


def _report(config: Config, arguments: Arguments, numbers: dict[str, float]) -> None:
    # These import PETSc, which has only now been started.
    from paradin_petsc.app.planner.ivp import IVP
    from paradin_petsc.app.planner.path import Machine
    from paradin_petsc.app.planner.plan import make_plan
    from paradin_petsc.app.planner.report import as_data, as_text
    from paradin_petsc.app.simulation.database import read_options, replace_options
    from paradin_petsc.app.simulation.simulation import Simulation
    from paradin_petsc.parallel.options import misspelt_options

    def simulate(ivp: IVP, options: Options) -> Simulation:
        alone = replace(config, problem=ivp.spec, time=TimeConfig(ivp.end, ivp.steps), petsc={})
        return Simulation(alone, MPI.COMM_SELF, options)

    # Options from the environment are pinned too, and must not reach the baselines.
    found = read_options()
    pinned = _solver_options({**found, **arguments.petsc})
    replace_options(found, pinned)
    for message in misspelt_options():
        raise ParadinError(message)
    replace_options(pinned, {})

    assert config.time.steps
    ivp = IVP(config.problem, config.time.end, config.time.steps, simulate)
    machine = Machine(
        ranks=int(numbers["--ranks"]),
        latency=numbers["--latency"] * 1e-6,
        bandwidth=numbers["--bandwidth"] * 1e9,
        memory=numbers["--memory"] * 1e9,
    )
    with redirect_stderr(io.StringIO()):  # the report names the candidates that fail
        plan = make_plan(ivp, machine, _solver_options(config.petsc), pinned, numbers["--seconds"])
    data = as_data(plan, ivp, machine)
    command = [str(arguments.config), *(word for text in arguments.overrides for word in ("--set", text))]
    print(as_text(plan, ivp, data, command), flush=True)
    if arguments.json:
        write_json(arguments.json, data)
