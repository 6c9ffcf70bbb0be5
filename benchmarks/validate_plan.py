"""Checks `paradin plan` against real runs, then prints its projections for 480 ranks.

On 1 and 2 ranks the plan is compared with measured time, which needs an otherwise idle machine.
On more, its work without the messages is compared with the traced critical path.
"""

from __future__ import annotations

import argparse
import json
import statistics
import sys
import tempfile
from pathlib import Path

from trace_run import HERE, launch, table, trace

CONFIGS = HERE.parent / "configs"
CASES = {
    "heat-64": [str(CONFIGS / "heat.yaml")],
    "burgers": [str(CONFIGS / "burgers.yaml")],
    "fractional": [str(CONFIGS / "fractional.yaml")],
}


def sized(config: str, points: int, steps: int) -> list[str]:
    changes = (f"grid.nx={points}", f"grid.ny={points}", f"time.steps={steps}")
    return [str(CONFIGS / f"{config}.yaml"), *(word for change in changes for word in ("--set", change))]


CASES |= {"advection": sized("advection-diffusion", 64, 512)}
CASES |= {f"long-{config}": sized(config, 256, 9600) for config in ("advection-diffusion", "wave", "heat")}
LONG_GOALS = {"long-advection-diffusion": 25, "long-wave": 25, "long-heat": 20}  # over lagged LU
LONG_SECONDS = "90"
MEASURED_GOAL, TRACED_GOAL = 0.20, 0.25
MOST_MEASURED = 2
KINDS = ("chosen", "parareal", "one-window", "circulant")
KINDS_OF = {"burgers": ("chosen",), "advection": ("circulant",)}


def paradin(ranks: int, *arguments: str) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "out.json"
        launch(ranks, [sys.executable, "-m", "paradin_petsc", *arguments, "--json", output])
        return json.loads(output.read_text())


def plan(case: str, ranks: int, given: argparse.Namespace, *pinned: str) -> dict:
    budget = ["--seconds", given.seconds] if given.seconds else []
    return paradin(1, "plan", *CASES[case], "--ranks", str(ranks), *budget, *pinned)


def pins(kind: str, ranks: int) -> tuple[list[str], list[str]]:
    """Changes to the config, and PETSc options."""
    # All the ranks are pinned, or the plan could choose fewer than are to be checked.
    options = ["-paradin_time_ranks", str(ranks)]
    if kind == "chosen":
        return [], options
    if kind == "circulant":
        return [], [*options, "-pc_type", "paradin_circulant", "-ts_paradin_window", str(2 * ranks)]
    options += ["-pc_type", "paradin_parareal"]
    if kind == "parareal":
        blocks, window = max(2, min(ranks, 16)), max(32, 15 * min(ranks, 32))
        return [], [*options, "-pc_paradin_blocks", str(blocks), "-ts_paradin_window", str(window)]
    # The shape of the heat projections: a level a rank, where what is paid once counts most.
    options += [
        "-ts_paradin_window",
        "all",
        "-ts_paradin_jacobian_stride",
        "2",
        "-pc_paradin_cycle_levels",
        "3",
    ]
    options += ["-pc_paradin_blocks", str(ranks // 2), "-ts_paradin_guess", "increment"]
    return ["--set", f"time.steps={ranks}", "--set", f"time.end={ranks / 480}"], options


def compare(case: str, ranks: int, kind: str, given: argparse.Namespace) -> dict:
    changes, pinned = pins(kind, ranks)
    planned = plan(case, ranks, given, *changes, *pinned)
    arguments = [*CASES[case], *changes, *planned["options"]]
    row = {"case": case, "ranks": ranks, "setting": kind, "plan": planned}
    measured = ranks <= MOST_MEASURED and not given.busy
    plans: list[float] = []

    def plan_again() -> None:
        """A machine's speed drifts, so plans of the chosen settings and runs take turns."""
        again = plan(case, ranks, given, *changes, *planned["options"])
        plans.append(
            again["projected_seconds"] - (0 if measured else again["critical_path"].get("messages", 0))
        )

    if measured:
        runs = []
        for _ in range(given.repeats):
            plan_again()
            runs.append(paradin(ranks, "run", *arguments)["solve_seconds"])
        row |= {
            "against": "measured",
            "goal": MEASURED_GOAL,
            "runs": runs,
            "seconds": statistics.median(runs),
        }
    else:
        traced = trace(ranks, arguments, given.repeats, plan_again)
        row |= {"against": "traced", "goal": TRACED_GOAL}
        row |= {"trace": traced, "runs": traced["runs"], "seconds": traced["path_seconds"]}
    row |= {"plans": plans, "planned_seconds": statistics.median(plans)}
    row["deviation"] = row["planned_seconds"] / row["seconds"] - 1
    return row | {"met": abs(row["deviation"]) <= row["goal"]}


def project_long(case: str, given: argparse.Namespace) -> dict:
    """Too large to run here, so its counts stay those of the plan's own trials."""
    planned = paradin(1, "plan", *CASES[case], "--ranks", "480", "--seconds", given.seconds or LONG_SECONDS)
    met = planned["lagged_baseline"]["projected_speedup"] >= LONG_GOALS[case]
    return {"case": case, "met": met, "plan": planned}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=["heat-64", *KINDS_OF], help="to check")
    parser.add_argument("--ranks", nargs="*", type=int, default=[1, 2, 8, 32])
    parser.add_argument("--settings", nargs="*", choices=KINDS, default=KINDS)
    parser.add_argument("--long", nargs="*", choices=LONG_GOALS, default=list(LONG_GOALS), help="to project")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seconds", help="that each plan may search")
    parser.add_argument("--busy", action="store_true", help="trace 1 and 2 ranks too: the machine is in use")
    parser.add_argument("--parts", action="store_true", help="show where each traced path's time goes")
    parser.add_argument("--json", type=Path)
    return parser.parse_args()


def main() -> int:
    given = parse()
    figures: dict[str, list[dict]] = {"validation": [], "long_runs": []}

    def record(section: str, row: dict, line: str) -> None:
        figures[section].append(row)
        print(line, "met" if row["met"] else "MISSED", flush=True)
        if given.json:
            given.json.write_text(json.dumps(figures, indent=1))

    for case in given.cases:
        for ranks in given.ranks:
            for kind in given.settings:
                needs_many = kind in ("one-window", "circulant")
                if kind not in KINDS_OF.get(case, KINDS[:-1]) or (needs_many and ranks <= MOST_MEASURED):
                    continue
                row = compare(case, ranks, kind, given)
                line = (
                    f"{case:11}{ranks:4} ranks  {kind:11}plan {row['planned_seconds']:7.3f} s  "
                    f"{row['against']:9}{row['seconds']:7.3f} s  {row['deviation']:+5.0%}  "
                    f"goal {row['goal']:.0%}"
                )
                record("validation", row, line)
                if given.parts and "trace" in row:
                    print(" ".join(row["plan"]["options"]), table(row["trace"]), "", sep="\n")
    for case in given.long:
        row = project_long(case, given)
        lagged = row["plan"]["lagged_baseline"]["projected_speedup"]
        record("long_runs", row, f"{case}  480 ranks  projected {lagged:.1f}x against lagged LU")
    return int(not all(row["met"] for rows in figures.values() for row in rows))


if __name__ == "__main__":
    sys.exit(main())
