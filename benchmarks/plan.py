"""The part `plan`: `paradin plan` against the critical path that `paradin try` traces in a real run.

    python -m benchmarks.plan CONFIG GROUPS [--set a.b=VALUE]... [PETSc options]

checks one config. Its PETSc options are pinned in the plan.
"""

from __future__ import annotations

import json
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.cases import ROOT, Record
from benchmarks.jobs import ONE_THREAD, failed, say
from benchmarks.markdown import table
from paradin_petsc.app.trial.projection import project
from paradin_petsc.app.trial.runs import execute
from paradin_petsc.errors import ParadinError

RUN_SECONDS = 900
VARIABLES = {**ONE_THREAD, "PETSC_OPTIONS": None, "PYTHONPATH": str(ROOT)}
STEPS = 4096
# The config, its intervals along each axis, the time groups, and the pinned options.
CASES = [
    ("heat", 64, 2, ""),
    ("burgers", 81, 8, ""),
    ("heat", 96, 32, ""),
    ("heat", 64, 8, "-pc_type paradin_parareal -ts_paradin_window 32"),
    ("burgers", 64, 8, "-ts_paradin_pipeline true -ts_paradin_window 8"),
    ("heat", 64, 8, "-pc_type paradin_circulant -ts_paradin_window 16"),
]


def compare(problem: Sequence[str], groups: int, plan_options: Sequence[str] = ()) -> Record:
    """Plans for exactly so many groups, and traces the planned run. A trace leaves out the messages."""
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "plan.json")
        command = [sys.executable, "-m", "paradin_petsc", "plan", *problem, "--json", str(saved)]
        command += ["--ranks", str(groups), *plan_options, "-paradin_time_ranks", str(groups)]
        done = execute(command, variables=VARIABLES, seconds=RUN_SECONDS)
        if done.status != 0:
            return failed(done.output.strip()[-200:])
        plan = json.loads(saved.read_text())
    try:
        run = [sys.executable, "-m", "benchmarks.plan_run", *problem, *plan["options"]]
        traced, _ = project(run, groups, VARIABLES, RUN_SECONDS)
    except ParadinError as error:
        return failed(str(error))
    return {
        "converged": True,
        "options": plan["options"],
        "planned": plan["projected_seconds"] - plan["critical_path"].get("messages", 0.0),
        "traced": traced.solve_seconds,
    }


def measure(repeats: int, small: bool) -> Record:
    """A trace counts CPU time, so one of each is enough."""
    rows = []
    for config, intervals, groups, pinned in [("heat", 8, 2, "--seconds 1")] if small else CASES:
        steps = 32 if small else STEPS
        sizes = (f"grid.nx={intervals}", f"grid.ny={intervals}", f"time.steps={steps}")
        problem = [
            str(ROOT / f"configs/{config}.yaml"),
            *(word for size in sizes for word in ("--set", size)),
        ]
        title = f"{config}, {steps} steps on {intervals}x{intervals}"
        say(f"{title}, {groups} groups")
        rows.append({"title": title, "groups": groups, **compare(problem, groups, pinned.split())})
    return {"rows": rows}


def _cells(row: Record) -> tuple[str, ...]:
    if not row["converged"]:
        return f"invalid: {row['failure']}", "", "", ""
    options = [word for word in row["options"] if word not in ("--set", "petsc=")]
    off = row["planned"] / row["traced"] - 1
    return f"{row['planned']:.2f}", f"{row['traced']:.2f}", f"{off:+.0%}", f"`{' '.join(options[2:-2])}`"


def tables(record: Record) -> dict[str, str]:
    header = ("config", "groups", "plan (s)", "trace (s)", "off by", "the plan's choice")
    return {"plan": table(header, [(row["title"], row["groups"], *_cells(row)) for row in record["rows"]])}


if __name__ == "__main__":
    if len(sys.argv) < 3 or not sys.argv[2].isdecimal():
        sys.exit(__doc__)
    found = compare([sys.argv[1], *sys.argv[3:]], int(sys.argv[2]))
    print(tables({"rows": [{"title": sys.argv[1], "groups": sys.argv[2], **found}]})["plan"])
