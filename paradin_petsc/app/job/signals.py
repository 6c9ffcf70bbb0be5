"""A scheduler's request to stop, kept until the run reaches a point where it can."""

import signal
from types import FrameType


class StopRequest:
    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.received = ""
        """The name of the signal that this rank got, if any."""

    def listen(self) -> None:
        """Take the signals over. With no checkpoint to write they end the run at once, as in any program."""
        for number in (signal.SIGTERM, signal.SIGUSR1):
            signal.signal(number, self._note if self.enabled else signal.SIG_DFL)
            signal.siginterrupt(number, False)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = signal.Signals(number).name
