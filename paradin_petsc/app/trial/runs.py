"""One timed run of a program, with probe.c in it to record its answer."""

from __future__ import annotations

import contextlib
import math
import os
import re
import resource
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.building import ensure_built
from paradin_petsc.plugin.toolchain import find_toolchain

PROBE = Path(__file__).with_name("probe.c")
GRACE_SECONDS, PROGRESS_SECONDS = 5, 15
_HEADER = 3  # doubles ahead of the state
_WINDOWS = re.compile(
    r"(\d+) windows of up to (\d+) levels, (\d+) cut short, (\d+) single steps(?: because (.*))?"
)


@dataclass(frozen=True)
class Run:
    """From `ts_type` on, this is the probe's record of the last TSSolve or TSStep."""

    status: int | None  # None at a time limit
    output: str
    ts_type: str = ""
    time: float = 0.0
    steps: int = 0
    reason: int = 0
    state: np.ndarray | None = None
    facts: Mapping[str, str] = field(default_factory=dict)
    view: str = ""
    seconds: float = 0.0  # of the whole process, by the wall clock
    cpu_seconds: float = 0.0  # of all its ranks

    @property
    def solved(self) -> bool:
        return self.state is not None and self.reason > 0 and bool(np.isfinite(self.state).all())

    @property
    def answered(self) -> bool:
        """It ended well. A loop over TSStep may do so with no converged reason."""
        return self.status == 0 and self.reason >= 0 and difference(self.state, self.state) == 0

    @property
    def peak_bytes(self) -> int:
        """Of rank 0, or 0 if unknown."""
        return 1024 * int(self.facts.get("peak_kb", 0))


class Windows(NamedTuple):
    windows: int
    longest: int
    cut_short: int
    single_steps: int
    because: str


def read_windows(view: str) -> Windows | None:
    line = _WINDOWS.search(view)
    return Windows(int(line[1]), int(line[2]), int(line[3]), int(line[4]), line[5] or "") if line else None


def difference(state: np.ndarray | None, reference: np.ndarray | None) -> float:
    """In the maximum norm, relative to the reference's largest value. Infinite if they cannot be compared."""
    if state is None or reference is None or state.shape != reference.shape:
        return math.inf
    with np.errstate(invalid="ignore"):
        gap = float(np.abs(state - reference).max(initial=0) / (np.abs(reference).max(initial=0) or 1))
    return math.inf if math.isnan(gap) else gap


def _end_group(process: subprocess.Popen, ended: threading.Event) -> None:
    for request in (signal.SIGTERM, signal.SIGKILL):  # SIGTERM first: mpiexec then ends its ranks
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, request)
        if ended.wait(GRACE_SECONDS):
            return


def execute(
    command: Sequence[str],
    folder: Path | None = None,
    variables: Mapping[str, str | None] | None = None,
    seconds: float | None = None,
    cpu_seconds: float | None = None,
    progress: Callable[[float], None] = lambda seconds: None,
) -> Run:
    """`variables` change the environment, and None removes one. `cpu_seconds` limits each process."""

    def limit() -> None:
        whole = math.ceil(cpu_seconds or 0)
        resource.setrlimit(resource.RLIMIT_CPU, (whole, whole + 1))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    changed = {**os.environ, **(variables or {})}
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        start = time.perf_counter()
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env={name: value for name, value in changed.items() if value is not None},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=limit if cpu_seconds else None,
            )
        except OSError as error:
            raise ParadinError(f"cannot run {command[0]}: {error.strerror}") from None
        ended, times = threading.Event(), []

        def wait() -> None:  # Popen.wait with a time limit polls, which would add to the time
            _, code, usage = os.wait4(process.pid, 0)
            times.extend([time.perf_counter() - start, usage.ru_utime + usage.ru_stime])
            process.returncode = os.waitstatus_to_exitcode(code)
            ended.set()

        threading.Thread(target=wait).start()
        try:
            deadline = start + (seconds or math.inf)
            while not (in_time := ended.wait(min(PROGRESS_SECONDS, deadline - time.perf_counter()))):
                if time.perf_counter() >= deadline:
                    break
                progress(time.perf_counter() - start)
        finally:
            if not ended.is_set():
                _end_group(process, ended)
        ended.wait()
        log.seek(0)
        in_time &= process.returncode not in (-signal.SIGXCPU, 128 + signal.SIGXCPU)
        return Run(
            process.returncode if in_time else None, log.read(), seconds=times[0], cpu_seconds=times[1]
        )


@cache
def ensure_probe() -> Path:
    return ensure_built(find_toolchain(), PROBE, "libparadin_probe.so", libraries=["-ldl"])


def launched(command: Sequence[str], ranks: int, record: Path, preload: Sequence[Path] = ()) -> list[str]:
    """`preload` is by default the probe. `env` comes after mpiexec, so that only the ranks get it."""
    libraries = [*map(str, preload or [ensure_probe()]), *os.environ.get("LD_PRELOAD", "").split()]
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    variables = (
        f"LD_PRELOAD={':'.join(libraries)}",
        f"PARADIN_PROBE={record}",
        *["PARADIN_PROBE_OUTPUT=1"] * (ranks > 1),
    )
    return [*launcher, "env", *variables, *command]


def read_record(record: Path, run: Run) -> Run:
    def text(suffix: str) -> str:
        path = record.with_suffix(suffix)
        return path.read_text(errors="replace") if path.exists() else ""

    facts = dict(re.findall(r"^(\w+)=(.*)$", text(".facts"), re.MULTILINE))
    run = replace(
        run,
        ts_type=facts.get("type", ""),
        facts=facts,
        view=text(".view"),
        output=text(".output") + run.output,
    )
    files = sorted(record.parent.glob(f"{record.name}.state.*"), key=lambda path: int(path.suffix[1:]))
    parts = [np.fromfile(path) for path in files]
    if not parts or min(map(len, parts)) < _HEADER:
        return run
    end, steps, reason = parts[0][:_HEADER]
    state = np.concatenate([part[_HEADER:] for part in parts])
    return replace(run, time=float(end), steps=int(steps), reason=int(reason), state=state)


def probed(
    command: Sequence[str],
    ranks: int = 1,
    record: Path | None = None,
    preload: Sequence[Path] = (),
    **how: Any,
) -> Run:
    """`how` is for `execute`. The probe's files are kept if `record` names them."""
    with tempfile.TemporaryDirectory() as scratch:
        record = record or Path(scratch, "record")
        for stale in record.parent.glob(f"{record.name}.*"):
            stale.unlink()
        return read_record(record, execute(launched(command, ranks, record, preload), **how))
