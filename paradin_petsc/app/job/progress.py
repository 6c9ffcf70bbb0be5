"""Progress of a long run: one line that updates on a terminal, and plain lines in a log."""

import os
import sys
import threading
import time
from collections.abc import Callable
from typing import TextIO

from paradin_petsc.app.simulation.observers import Observer
from paradin_petsc.integrator import WindowEnd

LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_RANK")
TICK_SECONDS = 0.5


def watched_on_terminal() -> bool:
    """mpiexec gives its ranks pipes or terminals of its own, so it is mpiexec's stream that counts."""
    if os.environ.get("TERM") == "dumb":
        return False
    if not any(name in os.environ for name in LAUNCHER_VARIABLES):
        return sys.stderr.isatty()
    try:
        return os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False


def duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


class Progress(Observer):
    """Short runs stay silent, and a log gets fewer lines the longer the run has lasted."""

    def __init__(
        self,
        start_time: float,
        end_time: float,
        stream: TextIO,
        terminal: bool,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.start_time, self.end_time = start_time, end_time
        self.stream = stream
        self.terminal = terminal
        self.clock = clock
        self.started = clock()
        self.due = 1.0 if terminal else 10.0
        self.width = 0
        self.reached = (0, start_time, 0.0)
        """The step and time of the last window's end, and the seconds it took to get there."""
        self._finished = threading.Event()
        self._ticker = threading.Thread(target=self._keep_showing, daemon=True)

    def window(self, end: WindowEnd) -> bool:
        self.reached = (end.step, end.time, self.clock() - self.started)
        return False

    def show(self) -> None:
        elapsed = self.clock() - self.started
        if elapsed < self.due:
            return
        step, now, taken = self.reached
        state = "solving the first window"
        if now > self.start_time:
            left = taken * (self.end_time - self.start_time) / (now - self.start_time) - elapsed
            state = f"step {step}, t = {now:.4g} of {self.end_time:g}, {duration(max(left, 0))} left"
        line = f"[{duration(elapsed)}] {state}"
        self.stream.write(f"\r{line:{self.width}}" if self.terminal else f"{line}\n")
        self.stream.flush()
        self.width = len(line) if self.terminal else 0
        self.due = elapsed + (0.0 if self.terminal else min(max(10.0, elapsed / 10), 600.0))

    def clear(self) -> None:
        if self.width:
            self.stream.write(f"\r{'':{self.width}}\r")
            self.stream.flush()

    def _keep_showing(self) -> None:
        while not self._finished.wait(TICK_SECONDS):
            self.show()

    def __enter__(self) -> "Progress":
        self._ticker.start()  # a thread, since one window can last as long as the whole run
        return self

    def __exit__(self, *exception: object) -> None:
        self._finished.set()
        self._ticker.join()
        self.clear()
