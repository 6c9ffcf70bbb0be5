"""Building and running one program, with a time limit. Builds and PETSc's own runs are cached."""

from __future__ import annotations

import hashlib
import json
import re
import shlex
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.census.programs import Program, Test
from paradin_petsc.app.trial.runs import PROBE, Run, execute, launched, probed, read_record
from paradin_petsc.plugin.building import ensure_built
from paradin_petsc.plugin.toolchain import Toolchain

# The limit is on processor time, so that a busy machine gives the same census. This one ends a deadlock.
WALL_FACTOR = 5
UNSET = {"DISPLAY": None, "PETSC_OPTIONS": None}


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def ensure_probe(toolchain: Toolchain) -> Path:
    source = Path(__file__).with_name("first_solve.c")
    return ensure_built(toolchain, source, "libfirst_solve.so", PROBE.read_text(), ["-ldl"])


class Runner:
    """Runs one program in its folder of the cache."""

    def __init__(self, program: Program, toolchain: Toolchain, cache: Path, seconds: int) -> None:
        self.program, self._toolchain, self._seconds = program, toolchain, seconds
        root = cache / _digest(toolchain.library.resolve().name, toolchain.directory)
        self.folder = root / program.name.replace("/", "-")
        self._binary = self.folder / "program"
        self._probe = [ensure_probe(toolchain)]

    def build(self) -> bool:
        self.folder.mkdir(parents=True, exist_ok=True)
        source, log = self.program.source, self._binary.with_suffix(".log")
        if not log.exists():
            others = [str(source.parent / name) for name in self.program.depends if not name.endswith(".h")]
            flags = ["-O1", "-w", *others, "-Wl,--no-as-needed", *self._toolchain.words("BLASLAPACK_LIB")]
            command = ["nice", "-n", "5", *self._toolchain.command(source, self._binary, flags)]
            log.write_text(execute(command, folder=self.folder, seconds=600).output)
        return self._binary.exists()

    def _run(self, test: Test, arguments: Sequence[str], ranks: int, record: Path, seconds: int) -> Run:
        with tempfile.TemporaryDirectory() as scratch:
            for name in test.files:
                if (source := self.program.source.parent / name).is_file():
                    shutil.copy(source, self.folder)
                    shutil.copy(source, scratch)
            return probed(
                [str(self._binary), *arguments, "-nox"],
                ranks,
                record=record,
                preload=self._probe,
                folder=Path(scratch),
                variables=UNSET,
                seconds=WALL_FACTOR * seconds,
                cpu_seconds=seconds,
            )

    def alone(self, test: Test, arguments: Sequence[str], *stop: str) -> Run:
        """The first solve, on one rank with PETSc alone."""
        record = self.folder / _digest(tuple(arguments), *stop)
        ending = record.with_suffix(".json")
        known = json.loads(ending.read_text()) if ending.exists() else None
        if known is None or (known["status"] is None and known["seconds"] < self._seconds):
            run = self._run(test, [*arguments, "-probe_stop", *stop], 1, record, self._seconds)
            known = {
                "arguments": arguments,
                "seconds": self._seconds,
                "status": run.status,
                "end": re.sub(".*Configure options.*", "", run.output)[-3000:],
            }
            ending.write_text(json.dumps(known))
        return read_record(record, Run(known["status"], known["end"]))

    def gradient_alone(self, test: Test, arguments: Sequence[str]) -> np.ndarray | None:
        self.alone(test, arguments, "gradient")
        return self.gradient(_digest(tuple(arguments), "gradient"))

    def gradient(self, record: str = "last") -> np.ndarray | None:
        """The first that a run has found, by default the last of ours."""
        path = self.folder / f"{record}.gradient"
        return np.fromfile(path) if path.exists() else None

    def in_parallel(self, test: Test, arguments: Sequence[str]) -> Run:
        """The whole program on two ranks. The command and its output stay in ours.log."""
        record = self.folder / "last"
        run = self._run(test, arguments, 2, record, 3 * self._seconds)
        by_hand = shlex.join(launched([str(self._binary), *arguments, "-nox"], 2, record, self._probe))
        (self.folder / "ours.log").write_text(f"cd {shlex.quote(str(self.folder))}; {by_hand}\n{run.output}")
        return run
