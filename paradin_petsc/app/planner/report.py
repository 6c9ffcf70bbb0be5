"""A plan as plain data, and as text."""

from __future__ import annotations

import shlex
import textwrap
from typing import Any

from paradin_petsc.app.planner.baseline import Baseline
from paradin_petsc.app.planner.ivp import IVP, Options
from paradin_petsc.app.planner.plan import Plan
from paradin_petsc.app.planner.space import Machine
from paradin_petsc.app.planner.trials import ERROR_MARGIN

WORTHWHILE = 1.2  # a smaller gain is within the model's own error
_CAUTION = " The full run may need more, or tighter tolerances; a larger --seconds gets closer."


def words_of(options: Options) -> list[str]:
    return [word for name, value in options.items() for word in (f"-{name}", value) if word is not None]


def _baseline(baseline: Baseline, seconds: float) -> dict[str, Any]:
    return {
        "options": words_of(baseline.stepping.options()),
        "projected_seconds": baseline.seconds,
        "projected_speedup": baseline.seconds / seconds,
    }


def as_data(plan: Plan, ivp: IVP, machine: Machine) -> dict[str, Any]:
    best, counted = plan.best, plan.counted_on
    work = best.counts.values()
    quickest_stepping = min(plan.baseline.seconds, plan.lagged.seconds)
    return {
        "projected_seconds": best.seconds,
        "projected_speedup": plan.baseline.seconds / best.seconds,
        "pays": best.setting.ranks > 1 and quickest_stepping > WORTHWHILE * best.seconds,
        "ranks": machine.ranks,
        "ranks_used": best.setting.ranks,
        "options": words_of(plan.options),
        "critical_path": dict(sorted(best.parts.items(), key=lambda part: -part[1])),
        "memory_bytes": round(best.memory),
        "baseline": _baseline(plan.baseline, best.seconds),
        "lagged_baseline": _baseline(plan.lagged, best.seconds),
        "counts": {
            "windows": round(sum(w.windows for w in work)),
            "newton_iterations": round(sum(w.iterations for w in work)),
            "sweeps": round(sum(w.sweeps + w.waves for w in work)),
            "jacobians": round(sum(w.renewals for w in work)),
            "error_deviation": best.deviation,
            "grid": list(counted.spec.intervals),
            "steps": counted.steps,
            "full_size": counted.spec.intervals == ivp.spec.intervals and counted.steps == ivp.steps,
        },
        "network": {"latency": machine.network.latency, "bandwidth": machine.network.bandwidth},
    }


def _duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:,.{2 if seconds < 100 else 0}f} s"


def _verdict(plan: Plan, data: dict[str, Any]) -> str:
    used, reuse = data["ranks_used"], plan.baseline.seconds / plan.lagged.seconds
    gain = data["lagged_baseline"]["projected_speedup"]
    if not data["pays"]:
        if gain > WORTHWHILE:
            return "Time parallelism does not pay here: these settings use one rank."
        stepping = shlex.join(data["lagged_baseline"]["options"])
        return f"Time parallelism does not pay here. Step on one rank, with\n  {stepping}"
    text = f"Keeping the LU gives the stepper {reuse:.1f}x by itself, and {gain:.1f}x is left beyond that."
    if used < data["ranks"]:
        text += f" More than {used} of the {data['ranks']} ranks would not help."
    return text


def _notes(plan: Plan, ivp: IVP, data: dict[str, Any]) -> list[str]:
    counts, counted, network = data["counts"], plan.counted_on, data["network"]
    where = f"the {counted.grid_name} grid"
    if counted.spec.intervals != ivp.spec.intervals:
        where = f"a smaller grid, {counted.grid_name}"
    if counted.steps < ivp.steps:
        where += f", scaled up from the first {counted.steps} steps"
    caution = "" if counts["full_size"] else _CAUTION
    measure = "the exact solution" if ivp.spec.exact else "steps of half the size"
    notes = [
        f"Counts are from a real solve on {where}: windows {counts['windows']}, Newton iterations "
        f"{counts['newton_iterations']}, sweeps {counts['sweeps']}, Jacobians {counts['jacobians']}."
        + caution,
        f"Tolerances are as loose as keeps the L2 error (against {measure}) within {ERROR_MARGIN:.0%} of a "
        "converged solve's, for the baselines too. "
        f"These settings were off by {counts['error_deviation']:.2%}"
        + (", which is too much: tighten -snes_rtol." if counts["error_deviation"] > ERROR_MARGIN else "."),
        f"Kernels were timed on this machine, on the {ivp.grid_name} grid. Each rank is taken to have a "
        f"core like this one, and messages {network['latency'] * 1e6:g} us "
        f"and {network['bandwidth'] / 1e9:g} GB/s.",
        f"Settings tried: {plan.trials}."
        + "".join(
            f" The best with -pc_type {other.setting.pc} came to {_duration(other.seconds)}, with counts "
            f"from {plan.searched_on.grid_name}."
            for other in plan.others
        ),
    ]
    if not plan.same_scheme:
        notes.append("The baselines are backward Euler with the same steps, so their error is another.")
    return notes


def as_text(plan: Plan, ivp: IVP, data: dict[str, Any], command: list[str]) -> str:
    seconds = data["projected_seconds"]
    run = ["mpiexec", "-n", str(data["ranks_used"]), "paradin", "run", *command, *data["options"]]
    lines = [
        f"Projection, not a measurement: {ivp.spec.equation}, {ivp.steps} steps on {ivp.grid_name}, "
        f"--ranks {data['ranks']}",
        "",
        f"  {shlex.join(run)}",
        "",
        f"  projected time      {_duration(seconds)}, and {data['memory_bytes'] / 1e6:,.0f} MB a rank",
    ]
    for label, key, name in (("projected speedup", "baseline", "LU"), ("", "lagged_baseline", "lagged LU")):
        baseline = data[key]
        lines.append(
            f"  {label:20}{baseline['projected_speedup']:.1f}x against {name} stepping on one rank, "
            f"{_duration(baseline['projected_seconds'])} ({shlex.join(baseline['options'])})"
        )
    lines += ["", _verdict(plan, data), "", "Critical path"]
    lines += [
        f"  {part:24}{_duration(spent):>12}{spent / seconds:6.0%}"
        for part, spent in data["critical_path"].items()
    ]
    lines.append("")
    lines += [textwrap.fill(note, 100, break_on_hyphens=False) for note in _notes(plan, ivp, data)]
    return "\n".join(lines)
