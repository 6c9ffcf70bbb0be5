"""`paradin exec`: runs an unmodified petsc4py script with our types registered."""

import argparse
import os
import sys
from types import ModuleType

from ..errors import ParadinError
from ..plugin import failure, startup


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="paradin exec",
        usage="%(prog)s SCRIPT.py [arguments and PETSc options]",
        description="Run a petsc4py script with our PC, KSP and TS types registered.",
    )
    parser.add_argument("script", metavar="SCRIPT.py")
    script = parser.parse_args(argv[:1]).script  # the rest belongs to the script
    try:
        _run(script, argv)
    except SystemExit as request:
        return failure.report_exit(request.code)
    except BaseException as error:
        failure.report(failure.describe(_without_our_frames(error)), 1)
        return 1
    return 0


def _run(script: str, argv: list[str]) -> None:
    path = os.path.abspath(script)
    try:
        with open(path, "rb") as file:
            source = file.read()
    except OSError as error:
        raise ParadinError(f"cannot read the script {script}: {error.strerror}") from None
    sys.argv = list(argv)
    sys.path.insert(0, os.path.dirname(os.path.realpath(path)))
    startup.command_line = list(argv)
    # Unlike runpy, this leaves the script's objects alive until Python ends, as `python SCRIPT.py` does.
    module = sys.modules["__main__"] = ModuleType("__main__")
    module.__file__ = path
    exec(compile(source, path, "exec"), vars(module))


def _without_our_frames(error: BaseException) -> BaseException:
    trace = error.__traceback__
    while trace is not None and trace.tb_frame.f_globals is globals():
        trace = trace.tb_next
    return error.with_traceback(trace)
