"""`paradin run` without its error norms, which it measures inside TSSolve and a plan does not count."""

import sys

from mpi4py import MPI

from paradin_petsc.app.cli.arguments import parse_arguments
from paradin_petsc.app.config import load_config
from paradin_petsc.plugin import startup


def main(argv: list[str]) -> None:
    startup.start_as_host([])
    from paradin_petsc.app.simulation.simulation import Simulation  # it imports PETSc

    arguments = parse_arguments(argv)
    config = load_config(arguments.config, arguments.overrides)
    with Simulation(config, MPI.COMM_WORLD, arguments.petsc) as simulation:
        simulation.errors.level = lambda *level: None
        simulation.solve()


if __name__ == "__main__":
    main(sys.argv[1:])
