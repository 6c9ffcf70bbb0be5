"""Ends every rank when one fails, and prints the cause once.

A failing rank cannot know whether the others have failed too or are waiting for it in a collective call.
So it tells rank 0 and waits briefly: if all ranks turn up they leave in order, and otherwise it aborts.
In an ensemble, that is the rank 0 of its own member, and then the member waits for the others likewise.
"""

import builtins
import ctypes
import signal
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

from ..errors import ParadinError, abort_job, explain, root_cause
from .library import petsc_is_running
from .worlds import programs_world

GRACE_SECONDS = 2.0
CLEAN_UP_SECONDS = 30
_TAG = 32767  # the largest that every MPI allows
_all_failed = False


def describe(error: BaseException) -> str:
    """Our own errors in one line, and a script's as Python shows them."""
    if isinstance(root_cause(error), ParadinError):
        return f"paradin: {explain(error)}"
    return "".join(traceback.format_exception(error)).rstrip()


def report(message: str, status: int) -> None:
    """Print `message`. Returns only if every rank has failed; otherwise aborts the job with `status`."""
    global _all_failed
    world = _world()
    if world is None or world.size == 1 or _all_failed:
        _print([message])
        return
    member = programs_world() if petsc_is_running() else world
    complete = _collect(member, message) if member.rank == 0 else _submit(member, message)
    if complete and member.size < world.size:
        complete = _wait_until(world.Ibarrier().Test, GRACE_SECONDS)
    if not complete:
        abort_job(world, status)
    _all_failed = True
    # The ranks may have failed in different places, and then their collective clean-up would never end.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(CLEAN_UP_SECONDS)


def has_failed() -> bool:
    return _all_failed


def report_exit(code: object) -> int:
    """Treat the argument of sys.exit as Python does, and return the exit status."""
    if code is None or isinstance(code, int):
        message, status = "", code or 0
    else:
        message, status = str(code), 1
    if status:
        report(message, status)
    return status


def watch_script() -> None:
    """Send a script's uncaught exception, or its sys.exit with an error, through `report`."""
    sys.excepthook = lambda kind, error, trace: report(describe(error), 1)
    sys.exit = builtins.exit = builtins.quit = _exit  # type: ignore[assignment]


class _WatchedExit(SystemExit):
    """Python has no hook for an uncaught SystemExit, but it reads `code` then, with no frame left."""

    @property
    def code(self) -> Any:  # type: ignore[override]
        code = self.args[0]
        return report_exit(code) if sys._getframe().f_back is None else code


def _exit(code: object = None) -> NoReturn:
    raise _WatchedExit(code)


def _world() -> Any:
    if "mpi4py.MPI" not in sys.modules and not petsc_is_running():
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD if MPI.Is_initialized() and not MPI.Is_finalized() else None


def _collect(world: Any, message: str) -> bool:
    messages = [message]

    def all_arrived() -> bool:
        while world.iprobe(tag=_TAG):
            messages.append(world.recv(tag=_TAG))
        return len(messages) == world.size

    complete = _wait_until(all_arrived, GRACE_SECONDS)
    _print(messages)
    if complete:
        for rank in range(1, world.size):
            world.send(None, rank, _TAG)
    return complete


def _submit(world: Any, message: str) -> bool:
    sending = world.isend(message, 0, _TAG)
    # Staggered, so that the first rank to give up ends the others before they repeat its message.
    patience = GRACE_SECONDS + 1 + min(0.2 * world.rank, 4)
    if not _wait_until(lambda: world.iprobe(0, _TAG), patience):
        _print([message])
        return False
    world.recv(source=0, tag=_TAG)
    sending.wait()
    return True


def _wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _print(messages: list[str]) -> None:
    ctypes.CDLL(None).fflush(None)
    sys.stdout.flush()
    sys.stderr.write("".join(f"{message}\n" for message in dict.fromkeys(messages) if message))
    sys.stderr.flush()
