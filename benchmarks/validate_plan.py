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
    "heat-256": [str(CONFIGS / "heat.yaml"), "--set", "grid.nx=256", "--set", "grid.ny=256"],
    "burgers": [str(CONFIGS / "burgers.yaml")],
    "fractional": [str(CONFIGS / "fractional.yaml")],
}
SPEEDUP_GOALS = {"heat-64": 50, "heat-256": 124, "burgers": 8}
MEASURED_GOAL, TRACED_GOAL = 0.20, 0.25
MOST_MEASURED = 2


def paradin(ranks: int, *arguments: str) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "out.json"
        launch(ranks, [sys.executable, "-m", "paradin_petsc", *arguments, "--json", output])
        return json.loads(output.read_text())


def plan(case: str, ranks: int, given: argparse.Namespace, *pinned: str) -> dict:
    budget = ["--seconds", given.seconds] if given.seconds else []
    return paradin(1, "plan", *CASES[case], "--ranks", str(ranks), *budget, *pinned)


def compare(case: str, ranks: int, kind: str, given: argparse.Namespace) -> dict:
    # All the ranks are pinned, or the plan could choose fewer than are to be checked.
    pinned = ["-paradin_time_ranks", str(ranks)]
    if kind == "parareal":
        blocks, window = max(2, min(ranks, 16)), max(32, 15 * min(ranks, 32))
        pinned += ["-pc_type", "paradin_parareal", "-pc_paradin_blocks", str(blocks)]
        pinned += ["-ts_paradin_window", str(window)]
    planned = plan(case, ranks, given, *pinned)
    arguments = [*CASES[case], *planned["options"]]
    row = {"case": case, "ranks": ranks, "setting": kind, "plan": planned}
    measured = ranks <= MOST_MEASURED and not given.busy
    plans: list[float] = []

    def plan_again() -> None:
        """A machine's speed drifts, so plans of the chosen settings and runs take turns."""
        again = plan(case, ranks, given, *planned["options"])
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


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=["heat-64"], help="to validate on")
    parser.add_argument("--ranks", nargs="*", type=int, default=[1, 2, 8, 32])
    parser.add_argument(
        "--settings", nargs="*", choices=["chosen", "parareal"], default=["chosen", "parareal"]
    )
    parser.add_argument("--project", nargs="*", choices=SPEEDUP_GOALS, default=list(SPEEDUP_GOALS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seconds", help="that each plan may search")
    parser.add_argument("--busy", action="store_true", help="trace 1 and 2 ranks too: the machine is in use")
    parser.add_argument("--parts", action="store_true", help="show where each traced path's time goes")
    parser.add_argument("--json", type=Path)
    return parser.parse_args()


def main() -> int:
    given = parse()
    figures: dict[str, list[dict]] = {"validation": [], "projections": []}

    def record(section: str, row: dict, line: str) -> None:
        figures[section].append(row)
        print(line, "met" if row["met"] else "MISSED", flush=True)
        if given.json:
            given.json.write_text(json.dumps(figures, indent=1))

    for case in given.cases:
        for ranks in given.ranks:
            for kind in given.settings:
                row = compare(case, ranks, kind, given)
                line = (
                    f"{case:11}{ranks:4} ranks  {kind:9}plan {row['planned_seconds']:7.3f} s  "
                    f"{row['against']:9}{row['seconds']:7.3f} s  {row['deviation']:+5.0%}  "
                    f"goal {row['goal']:.0%}"
                )
                record("validation", row, line)
                if given.parts and "trace" in row:
                    print(" ".join(row["plan"]["options"]), table(row["trace"]), "", sep="\n")
    for case in given.project:
        planned, goal = plan(case, 480, given), SPEEDUP_GOALS[case]
        speedup, lagged = planned["projected_speedup"], planned["lagged_baseline"]["projected_speedup"]
        line = (
            f"{case:11} 480 ranks  projected {planned['projected_seconds']:.3f} s: {speedup:.1f}x against LU "
            f"stepping, {lagged:.1f}x against lagged LU  goal {goal}x"
        )
        record("projections", {"case": case, "goal": goal, "met": speedup >= goal, "plan": planned}, line)
    return int(not all(row["met"] for rows in figures.values() for row in rows))


if __name__ == "__main__":
    sys.exit(main())
