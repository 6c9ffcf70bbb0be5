"""Building and running one program, with a time limit. Builds and PETSc's own runs are cached."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
import resource
import shlex
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.census.programs import Program, Test
from paradin_petsc.plugin.toolchain import Toolchain

RECORDER = Path(__file__).with_name("record.c")
# The limit is on processor time, so that a busy machine gives the same census. This one ends a deadlock.
WALL_FACTOR = 5


@dataclass(frozen=True)
class Run:
    """`time`, `steps`, `reason` and `state` are those of the first TSSolve, if it returned."""

    status: int | None  # None at the time limit
    output: str
    ts_type: str = ""
    time: float = 0.0
    steps: int = 0
    reason: int = 0
    state: np.ndarray | None = None

    @property
    def solved(self) -> bool:
        return self.state is not None and self.reason > 0 and bool(np.isfinite(self.state).all())


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _execute(command: Sequence[str], folder: Path, seconds: int) -> tuple[int | None, str]:
    def limit() -> None:
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds + 1))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    variables = {
        name: value for name, value in os.environ.items() if name not in ("DISPLAY", "PETSC_OPTIONS")
    }
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=variables,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
            preexec_fn=limit,
        )
        status = None
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                status = process.wait(WALL_FACTOR * seconds)
        finally:
            for request in (signal.SIGTERM, signal.SIGKILL):  # SIGTERM first: mpiexec then ends its ranks
                if process.poll() is None:
                    os.killpg(process.pid, request)
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        process.wait(5)
        log.seek(0)
        output = log.read()
    return None if status in (-signal.SIGXCPU, 128 + signal.SIGXCPU) else status, output


def _read(record: Path, status: int | None, output: str) -> Run:
    named = record.with_suffix(".type")
    ts_type = named.read_text() if named.exists() else ""
    values = np.fromfile(record) if record.exists() else np.empty(0)
    if len(values) < 3:
        return Run(status, output, ts_type)
    return Run(status, output, ts_type, float(values[0]), int(values[1]), int(values[2]), values[3:])


class Runner:
    """Runs one program in its folder of the cache."""

    def __init__(self, program: Program, toolchain: Toolchain, cache: Path, seconds: int) -> None:
        self.program, self._toolchain, self._seconds = program, toolchain, seconds
        self._root = cache / _digest(
            toolchain.library.resolve().name, toolchain.directory, RECORDER.read_text()
        )
        self.folder = self._root / program.name.replace("/", "-")
        self._binary = self.folder / "program"

    def _compile(self, source: Path, output: Path, flags: Sequence[str]) -> bool:
        log = output.with_suffix(".log")
        if not log.exists():
            command = ["nice", "-n", "5", *self._toolchain.command(source, output, ["-O1", "-w", *flags])]
            log.write_text(_execute(command, self.folder, 120)[1])
        return output.exists()

    def build(self) -> bool:
        self.folder.mkdir(parents=True, exist_ok=True)
        recorder, source = self._root / "record.o", self.program.source
        if not self._compile(RECORDER, recorder, ["-c", "-fPIC"]):
            raise SystemExit(f"{RECORDER} does not compile: see {recorder.with_suffix('.log')}")
        others = [str(source.parent / name) for name in self.program.depends if not name.endswith(".h")]
        return self._compile(
            source,
            self._binary,
            [str(recorder), *others, "-ldl", "-Wl,--no-as-needed", *self._toolchain.words("BLASLAPACK_LIB")],
        )

    def _run(self, test: Test, command: list[str], record: Path, seconds: int) -> tuple[int | None, str]:
        for stale in (record, record.with_suffix(".type")):
            stale.unlink(missing_ok=True)
        with tempfile.TemporaryDirectory() as scratch:
            for name in test.files:
                if (source := self.program.source.parent / name).is_file():
                    shutil.copy(source, self.folder)
                    shutil.copy(source, scratch)
            return _execute([*command, "-nox", "-census_record", str(record)], Path(scratch), seconds)

    def alone(self, test: Test, arguments: Sequence[str]) -> Run:
        """The first solve, on one rank with PETSc alone."""
        record = self.folder / _digest(tuple(arguments))
        ending = record.with_suffix(".json")
        known = json.loads(ending.read_text()) if ending.exists() else None
        if known is None or (known["status"] is None and known["seconds"] < self._seconds):
            status, output = self._run(
                test, [str(self._binary), *arguments, "-census_stop"], record, self._seconds
            )
            known = {
                "arguments": arguments,
                "seconds": self._seconds,
                "status": status,
                "end": re.sub(".*Configure options.*", "", output)[-3000:],
            }
            ending.write_text(json.dumps(known))
        return _read(record, known["status"], known["end"])

    def in_parallel(self, test: Test, arguments: Sequence[str]) -> Run:
        """The whole program on two ranks. The command and its output stay in ours.log."""
        command, record = ["mpiexec", "-n", "2", str(self._binary), *arguments], self.folder / "ours"
        status, output = self._run(test, command, record, 3 * self._seconds)
        by_hand = shlex.join([*command, "-nox", "-census_record", record.name])
        (self.folder / "ours.log").write_text(f"cd {shlex.quote(str(self.folder))}; {by_hand}\n{output}")
        return _read(record, status, output)
