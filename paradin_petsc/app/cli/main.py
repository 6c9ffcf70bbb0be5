"""The `paradin` command: picks a subcommand, and imports only what that one needs."""

import difflib
import importlib
import os
import signal
import sys
import traceback
from collections.abc import Sequence

from paradin_petsc import __version__
from paradin_petsc.errors import explain
from paradin_petsc.plugin import failure

COMMANDS = {
    "run": ("run", "solve the problem of a config file"),
    "plot": ("plot", "draw the solution, its error and the convergence history"),
    "plan": ("plan", "best settings and projected time on N ranks"),
    "exec": ("execute", "run a script or a compiled program with the paradin types registered"),
    "try": ("attempt", "time a program as it is and with paradin, and compare the answers"),
    "plugin": ("plugin", "print the path of the loader for C and Fortran programs"),
    "doctor": ("doctor", "check PETSc, MPI and BLAS"),
}
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def usage() -> str:
    commands = "\n".join(f"  {name:8}{purpose}" for name, (_, purpose) in COMMANDS.items())
    return f"usage: paradin COMMAND [...]\n\n{commands}\n\n`paradin COMMAND --help` says more."


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if not arguments:
        print(usage(), file=sys.stderr)
        return 2
    command = arguments[0]
    if command in ("-h", "--help", "-help", "help"):
        print(usage())
        return 0
    if command == "--version":
        print(f"paradin {__version__}")
        return 0
    if command not in COMMANDS:
        close = difflib.get_close_matches(command, COMMANDS, n=1)
        advice = f"did you mean '{close[0]}'?" if close else f"the commands are {', '.join(COMMANDS)}"
        print(f"paradin: unknown command '{command}'; {advice}", file=sys.stderr)
        return 2
    if command in ("run", "plan"):
        # A KeyboardInterrupt would leave some ranks in a collective call, and pass for a trial's own failure.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if not any(name in os.environ for name in THREAD_VARIABLES):
            # The ranks fill the cores already. BLAS reads these as NumPy loads, so this is the last moment.
            os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    try:
        return int(importlib.import_module(f"{__package__}.{COMMANDS[command][0]}").main(arguments[1:]))
    except Exception as error:
        if os.environ.get("PARADIN_TRACEBACK"):
            traceback.print_exception(error)
        failure.report("paradin: " + explain(error, " (PARADIN_TRACEBACK=1 shows where)"), 1)
        return 1
