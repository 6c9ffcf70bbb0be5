"""The part `periodic`: -ts_paradin_period against steppers that are told when they have settled."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks.cases import Record
from benchmarks.jobs import failed, median, say
from benchmarks.markdown import table
from benchmarks.programs.catalog import VARIABLES, our_options
from benchmarks.programs.extras import interleaved
from paradin_petsc.app.trial.runs import Run, difference, execute, probed
from paradin_petsc.plugin.toolchain import find_toolchain

SETTLED, RUN_SECONDS = 1e-5, 300
PLATE, SMALL_PLATE = "-n 128", "-n 4 -conductivity 0.005 -power 0.003"
LAG, LU = "-snes_lag_jacobian 400 -snes_lag_jacobian_persists", "-pc_type lu -pc_factor_mat_ordering_type nd"
STEPPERS = {
    "lagged LU, Newton to its default tolerance": LU,
    "lagged LU, one iteration a step": f"{LU} -snes_type ksponly",
    "lagged ILU, one iteration a step": "-pc_type ilu -snes_type ksponly -ksp_rtol 1e-2",
}
LOOSE = "-paradin_periodic_snes_rtol 1e-3"
TWO, ONE = "ours on 2 groups", "ours on 1 group"
OURS = {TWO: (2, LOOSE), ONE: (1, LOOSE), f"{TWO}, at its default tolerance": (2, "")}


def _run(command: Sequence[str], ranks: int) -> Run:
    return probed(command, ranks, variables=VARIABLES, seconds=RUN_SECONDS)


def _timed(name: str, command: Sequence[str], ranks: int, orbit: Run) -> Record:
    run = _run(command, ranks)
    error = difference(run.state, orbit.state)
    say(f"{name}: {run.seconds:.2f} s, error {error:.1e}")
    if run.status != 0 or not run.solved or error > SETTLED:
        return failed(f"exit status {run.status}, error {error:.1e}")
    return {"converged": True, "seconds": run.seconds, "error": error, "periods": round(run.time)}


def measure(repeats: int, small: bool) -> Record:
    """The orbit is ours, but a stepper that does not settle on it makes its row invalid."""
    with tempfile.TemporaryDirectory() as folder:
        binary, saved = Path(folder, "plate"), Path(folder, "orbit")
        built = execute(find_toolchain().command(Path(__file__).with_name("plate.c"), binary, ["-O2"]))
        if built.status:
            raise SystemExit(f"plate.c does not compile:\n{built.output}")
        plate = [str(binary), *(SMALL_PLATE if small else PLATE).split()]

        def ours(groups: int, options: str) -> list[str]:
            return [*plate, *our_options(groups, "paradin"), "-ts_paradin_period", "1", *options.split()]

        orbit = _run([*ours(1, ""), "-ts_view_solution", f"binary:{saved}"], 1)
        if not orbit.solved:
            raise SystemExit(f"the plate's orbit was not found:\n{orbit.output}")
        stepping = [*plate, "-orbit", str(saved), "-settled", str(SETTLED), *LAG.split()]
        field = {name: ([*stepping, *options.split()], 1) for name, options in STEPPERS.items()}
        field |= {name: (ours(groups, options), groups) for name, (groups, options) in OURS.items()}
        return interleaved({name: partial(_timed, name, *how, orbit) for name, how in field.items()}, repeats)


def tables(record: Record) -> dict[str, str]:
    seconds = {name: median(runs) for name, runs in record.items() if runs[-1]["converged"]}

    def row(name: str, last: Record) -> Sequence[object]:
        if name not in seconds:
            return name, "", "", f"invalid: {last['failure']}", ""
        ratio = f"{seconds[name] / seconds[TWO]:.2f}x" if TWO in seconds else "invalid"
        periods = last["periods"] if name in STEPPERS else ""
        return name, periods, f"{last['error']:.0e}", f"{seconds[name]:.2f}", ratio

    header = "run", "periods", "error", "seconds", "speed-up of 2 groups over it"
    return {"periodic": table(header, (row(name, runs[-1]) for name, runs in record.items()))}
