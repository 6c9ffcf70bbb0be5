"""`paradin exec`: runs an unmodified petsc4py script or compiled program with our types registered."""

import argparse
import os
import shutil
import signal
import sys
from itertools import pairwise
from types import ModuleType
from typing import NoReturn

from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin import blas, failure, startup, time_groups
from paradin_petsc.plugin.loader import ensure_loader


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="paradin exec",
        usage="%(prog)s [--split-world] PROGRAM [arguments and PETSc options]",
        description="Run a petsc4py script, or a C or Fortran program, with our PETSc types registered.",
        allow_abbrev=False,
    )
    parser.add_argument("program", metavar="PROGRAM", help="a Python script or an executable")
    parser.add_argument(
        "--split-world",
        action="store_true",
        help="make mpi4py's COMM_WORLD the time group's, for scripts that use it as DOLFINx and Firedrake do",
    )
    place = next((i for i, word in enumerate(argv) if not word.startswith("-")), len(argv))
    arguments, command = parser.parse_args(argv[: place + 1]), argv[place:]  # the rest is the program's
    try:
        blas.require_room()
        if executable := find_executable(arguments.program):
            if arguments.split_world:
                raise ParadinError(f"--split-world is for Python scripts, and {arguments.program} is none")
            _become(executable, command)
        _run(arguments.program, command, arguments.split_world)
    except SystemExit as request:
        return failure.report_exit(request.code)
    except BaseException as error:
        failure.report(failure.describe(_without_our_frames(error)), 1)
        return 1
    return 0


def find_executable(name: str) -> str | None:
    """Its path, unless it is a Python script or cannot be found."""
    path = name if os.path.exists(name) else shutil.which(name)
    try:
        with open(path or name, "rb") as file:
            start = file.read(256)
    except OSError:
        return None
    other_interpreter = start.startswith(b"#!") and b"python" not in start.splitlines()[0]
    return path if b"\0" in start or (other_interpreter and not name.endswith(".py")) else None


def _loading_option(command: list[str]) -> list[str]:
    """PETSc heeds only the last -dll_append, and the program's may stand in a file that only it knows.

    So we add to that list only where the command line has the last word anyway, and otherwise prepend.
    """
    option = "-dll_append" if "-dll_append" in command else "-dll_prepend"
    words = [*os.environ.get("PETSC_OPTIONS", "").split(), *command]
    theirs = [value.strip('"') for word, value in pairwise(words) if word == option]
    return [option, ",".join(dict.fromkeys([*theirs[-1:], str(ensure_loader())]))]


def _become(executable: str, command: list[str]) -> NoReturn:
    loading = _loading_option(command)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and the program would inherit that
    try:
        os.execv(executable, [*command, *loading])
    except OSError as error:
        raise ParadinError(f"cannot run {executable}: {error.strerror}") from None


def _run(script: str, argv: list[str], split_world: bool) -> None:
    path = os.path.abspath(script)
    try:
        with open(path, "rb") as file:
            source = file.read()
    except OSError as error:
        raise ParadinError(f"cannot read {script}: {error.strerror}") from None
    sys.argv = list(argv)
    sys.path.insert(0, os.path.dirname(os.path.realpath(path)))
    startup.command_line = list(argv)
    if split_world:
        time_groups.share_group_with_mpi4py()
    # Unlike runpy, this leaves the script's objects alive until Python ends, as `python SCRIPT.py` does.
    module = sys.modules["__main__"] = ModuleType("__main__")
    module.__file__ = path
    exec(compile(source, path, "exec"), vars(module))


def _without_our_frames(error: BaseException) -> BaseException:
    trace = error.__traceback__
    while trace is not None and trace.tb_frame.f_globals is globals():
        trace = trace.tb_next
    return error.with_traceback(trace)
