"""One rank of a traced run; trace_run.py starts it.

Its arguments: FOLDER, then those of paradin run. If FOLDER has the tapes of an equal run, they are played.
"""

import ctypes
import json
import os
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from paradin_petsc.app.cli.arguments import parse_arguments
from paradin_petsc.app.config import load_config
from paradin_petsc.app.trial.critical_path import UNTIMED
from paradin_petsc.plugin import startup

startup.start_as_host([])

from paradin_petsc.app.planner.events import listening
from paradin_petsc.app.simulation.simulation import Simulation
from paradin_petsc.parallel.events import NAMES

LABELS = [UNTIMED, "set-up", "end of window", *NAMES, *(f"after {name}" for name in NAMES)]
NUMBERS = {label: number for number, label in enumerate(LABELS)}
shim = ctypes.CDLL(None)


def mark(label: str) -> None:
    shim.trace_label(NUMBERS[label])


class TracedSimulation(Simulation):
    """Traces exactly what `solve_seconds` covers."""

    @contextmanager
    def _timed(self):
        with super()._timed():
            mark("set-up")
            yield
            mark(UNTIMED)

    def solve(self, observers=()):
        measure = self.errors.level

        def untimed(*level):
            mark(UNTIMED)
            measure(*level)
            mark("end of window")

        self.errors.level = untimed
        with listening(lambda event, begins, levels: mark(event if begins else f"after {event}")):
            return super().solve(observers)


def main() -> None:
    folder, arguments, comm = Path(sys.argv[1]), parse_arguments(sys.argv[2:]), MPI.COMM_WORLD
    config = load_config(arguments.config, arguments.overrides)
    tape = folder / f"{comm.rank}.tape"
    plays = comm.allreduce(tape.exists(), MPI.LAND)
    if plays and shim.trace_play(os.fsencode(tape), os.fsencode(folder)):
        raise OSError(f"cannot read {tape}")
    shim.trace_start()
    with TracedSimulation(config, comm, arguments.petsc) as simulation:
        result = simulation.solve()
        shim.trace_end_turn()
        if shim.trace_stop(os.fsencode(folder / f"{comm.rank}.log")):
            raise OSError(f"cannot write a log in {folder}")
    if not plays and shim.trace_save_tape(os.fsencode(tape)):
        raise OSError(f"cannot write {tape}")
    if comm.rank == 0:
        (folder / "run.json").write_text(
            json.dumps({"labels": LABELS, "played": plays, "result": vars(result)})
        )


if __name__ == "__main__":
    main()
