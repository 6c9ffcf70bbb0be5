"""Progress of a long run: one line that updates on a terminal, and plain lines in a log."""

import os
import sys
import time
from collections.abc import Callable
from typing import TextIO

from paradin_petsc.cli.observers import Observer, Window

LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_RANK")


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
        self.position = f"t = {start_time:g} of {end_time:g}"

    def window(self, end: Window) -> bool:
        self.position = f"step {end.step}, t = {end.time:.4g} of {self.end_time:g}"
        done = (end.time - self.start_time) / (self.end_time - self.start_time)
        left = (self.clock() - self.started) * max(1 - done, 0) / done
        self._show(f"({end.time / self.end_time:.0%}), {duration(left)} left")
        return False

    def newton(self, snes: object, iteration: int, norm: float) -> None:
        """A SNES monitor, for windows so long that their ends say too little."""
        if iteration > 0:
            self._show(f"(Newton {iteration}, residual {norm:.1e})")

    def _show(self, detail: str) -> None:
        elapsed = self.clock() - self.started
        if elapsed < self.due:
            return
        line = f"[{duration(elapsed)}] {self.position} {detail}"
        if self.terminal:
            self.stream.write(f"\r{line:{self.width}}")
            self.width = len(line)
        else:
            self.stream.write(f"{line}\n")
        self.stream.flush()
        self.due = elapsed + (0.25 if self.terminal else min(max(10.0, elapsed / 10), 600.0))

    def clear(self) -> None:
        if self.width:
            self.stream.write(f"\r{'':{self.width}}\r")
            self.stream.flush()
