"""A scheduler's request to stop, kept until the run reaches a point where it can."""

import os
import signal
from types import FrameType

from mpi4py import MPI


class StopRequest:
    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.received = ""
        """The name of the signal that this rank got, if any."""

    def listen(self) -> None:
        """Take the signals over. With no checkpoint to write, SIGTERM ends the run at once."""
        for number, otherwise in ((signal.SIGTERM, signal.SIG_DFL), (signal.SIGUSR1, _go_on)):
            signal.signal(number, self._note if self.enabled else otherwise)
            signal.siginterrupt(number, False)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = signal.Signals(number).name


def _go_on(number: int, frame: FrameType | None) -> None:
    """SIGUSR1 only warns of the time limit, and the run may still finish before that."""
    if (
        not MPI.Is_finalized() and MPI.COMM_WORLD.rank == 0
    ):  # not by print, which the signal may have interrupted
        os.write(2, b"paradin: going on after SIGUSR1, as there is no checkpoint.file to save the run in\n")
