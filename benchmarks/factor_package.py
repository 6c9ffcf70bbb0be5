"""The part `factor`: -pc_factor_mat_solver_type paradin against other LUs, in PETSc's driven cavity ex19."""

from __future__ import annotations

import re
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.cases import Record
from benchmarks.jobs import failed, median, say
from benchmarks.markdown import table
from benchmarks.programs.catalog import VARIABLES
from benchmarks.programs.extras import interleaved
from paradin_petsc.app.trial.runs import difference, execute
from paradin_petsc.plugin.loader import ensure_loader
from paradin_petsc.plugin.toolchain import find_toolchain

SIDE, SMALL_SIDE = 150, 12
FIELDS = 4
PROBLEM = "-lidvelocity 100 -grashof 1e3 -pc_type lu -ksp_type preonly"
SAME_ANSWER = 1e-8
RUN_SECONDS = 300
OURS = "paradin"
PACKAGES = (OURS, "petsc", "umfpack", "mumps")
EVENTS = {"factor": ("MatGetOrdering", "MatLUFactorSym", "MatLUFactorNum"), "solve": ("MatSolve",)}


def _build(folder: Path) -> Path:
    toolchain = find_toolchain()
    source = toolchain.directory / "share/petsc/examples/src/snes/tutorials/ex19.c"
    built = execute(toolchain.command(source, folder / "ex19", ["-O2", "-w"]))
    if built.status:
        raise SystemExit(f"{source} does not compile; PETSc's examples package has it:\n{built.output}")
    return folder / "ex19"


def _logged_seconds(log: str, events: tuple[str, ...]) -> float:
    return sum(map(float, re.findall(rf"^(?:{'|'.join(events)}) +\d+ \S+ (\S+)", log, re.MULTILINE)))


def _run(binary: Path, side: int, package: str, answers: list[np.ndarray]) -> Record:
    """A run counts if it ends where the first did."""
    saved = binary.with_name("solution")
    options = f"{PROBLEM} -da_grid_x {side} -da_grid_y {side} -pc_factor_mat_solver_type {package}".split()
    options += ["-snes_error_if_not_converged", "-snes_view_solution", f"binary:{saved}", "-log_view"]
    if package == OURS:
        options += ["-dll_append", str(ensure_loader())]
    run = execute([str(binary), *options], binary.parent, VARIABLES, RUN_SECONDS)
    say(f"{package}: {run.seconds:.2f} s, {run.cpu_seconds:.2f} s of CPU")
    if run.status != 0:
        return failed(f"exit status {run.status}")
    answers.append(np.frombuffer(saved.read_bytes()[-8 * FIELDS * side**2 :], ">f8"))
    if not (gap := difference(answers[-1], answers[0])) <= SAME_ANSWER:
        return failed(f"its solution differs by {gap:.1e}")
    logged = {name: _logged_seconds(run.output, events) for name, events in EVENTS.items()}
    return {"converged": True, "seconds": run.seconds, **logged}


def measure(repeats: int, small: bool) -> Record:
    side = SMALL_SIDE if small else SIDE
    answers: list[np.ndarray] = []
    with tempfile.TemporaryDirectory() as folder:
        binary = _build(Path(folder))
        field = {package: partial(_run, binary, side, package, answers) for package in PACKAGES}
        return {"side": side, "runs": interleaved(field, repeats)}


def tables(record: Record) -> dict[str, str]:
    valid = {package: runs for package, runs in record["runs"].items() if runs[-1]["converged"]}

    def row(package: str, runs: list[Record]) -> tuple[str, ...]:
        if package not in valid:
            return package, "", "", f"invalid: {runs[-1]['failure']}", "", ""
        ratio = f"{median(runs) / median(valid[OURS]):.2f}x" if OURS in valid else "invalid"
        seconds = (f"{median(runs, name):.2f}" for name in (*EVENTS, "seconds"))
        return package, *seconds, ratio, "3x" if package == "petsc" else ""

    title = f"LU in ex19, {record['side']}x{record['side']}, {FIELDS} fields"
    header = title, "s to factor", "s to solve", "s in all", "speed-up of ours", "goal"
    return {"factor": table(header, [row(*item) for item in record["runs"].items()])}
