"""A plan as plain data, and as text."""

from __future__ import annotations

import shlex
import textwrap
from typing import Any

from paradin_petsc.app.planner.baseline import Baseline
from paradin_petsc.app.planner.ivp import IVP, Options
from paradin_petsc.app.planner.path import Machine, repeats
from paradin_petsc.app.planner.plan import CLEAR_GAIN, Plan, Priced
from paradin_petsc.app.planner.time_error import NEGLIGIBLE, TimeError
from paradin_petsc.app.planner.trials import COMPARED_LEVELS, ERROR_MARGIN

WORTHWHILE = 1.2  # a smaller gain is within the model's own error
# How far plans were from traces, for the default and for fixed windows: see benchmarks/RESULTS.md.
MODEL_DEVIATION = (-0.29, -0.05)
SPOT_DEVIATION = (-0.37, -0.22)
GRID_AGREEMENT = 2.0  # the factor within which two grids' errors say something about a finer one's
_CAUTION = " Later steps may need more work, or tighter tolerances; a larger --seconds solves more of them."


def words_of(options: Options) -> list[str]:
    return [word for name, value in options.items() for word in (f"-{name}", value) if word is not None]


def _baseline(baseline: Baseline, seconds: float) -> dict[str, Any]:
    return {
        "options": words_of(baseline.options),
        "projected_seconds": baseline.seconds,
        "projected_speedup": baseline.seconds / seconds,
    }


def _time_error(found: TimeError, ivp: IVP) -> dict[str, Any]:
    last = found.estimates[-1] if found.estimates else None
    return {
        "relative": last and last.error,
        "grid": last and list(last.ivp.spec.intervals),
        "full_size": bool(last and last.ivp == ivp),
        "failure": found.failure,
    }


def _adaptive(found: TimeError, seconds: float) -> dict[str, Any] | None:
    if not found.adaptive:
        return None
    return {
        "options": words_of(found.adaptive.options),
        "relative_error": found.adaptive.error,
        "seconds": found.seconds,
        "measured": found.timed_steps is None,
        "quicker": found.seconds < seconds,
    }


def _counts(best: Priced, ivp: IVP) -> dict[str, Any]:
    counted = list(zip(best.windows, repeats(best.windows, ivp.steps), strict=True))
    return {
        "windows": round(sum(times * window.count for window, times in counted)),
        "newton_iterations": round(sum(times * window.iterations for window, times in counted)),
        "sweeps": round(sum(times * window.sweeps for window, times in counted)),
        "jacobians": round(sum(times * window.jacobians for window, times in counted)),
        "error_deviation": best.deviation,
        "grid": list(ivp.spec.intervals),
        "steps": best.steps,
        "full_size": best.steps == ivp.steps,
    }


def as_data(plan: Plan, ivp: IVP, machine: Machine) -> dict[str, Any]:
    best = plan.best
    quickest_stepping = min(plan.baseline.seconds, plan.lagged.seconds)
    return {
        "projected_seconds": best.seconds,
        "projected_speedup": plan.baseline.seconds / best.seconds,
        "pays": best.candidate.groups > 1 and quickest_stepping > WORTHWHILE * best.seconds,
        "ranks": machine.ranks,
        "ranks_used": best.candidate.groups,
        "options": ["--set", "petsc="] * plan.replaces_config + words_of(plan.options),
        "critical_path": dict(sorted(best.parts.items(), key=lambda part: -part[1])),
        "memory_bytes": round(best.memory),
        "baseline": _baseline(plan.baseline, best.seconds),
        "lagged_baseline": _baseline(plan.lagged, best.seconds),
        "counts": _counts(best, ivp),
        "network": {"latency": machine.latency, "bandwidth": machine.bandwidth},
        "time_error": _time_error(plan.time_error, ivp),
        "adaptive": _adaptive(plan.time_error, best.seconds),
        "model_deviation": {"validation": MODEL_DEVIATION, "spot_checks": SPOT_DEVIATION},
    }


def _duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:,.{2 if seconds < 100 else 0}f} s"


def _span(deviations: tuple[float, float]) -> str:
    return "{:+.0%} to {:+.0%}".format(*deviations)


def _share(error: float) -> str:
    if error < NEGLIGIBLE:
        return f"under {NEGLIGIBLE:g}"
    return f"{float(f'{100 * error:.2g}'):g}%" if error >= 1e-4 else f"{error:.1e}"


def describe_error(found: TimeError, ivp: IVP) -> str:
    if not found.estimates:
        return f"The error in time of these {ivp.steps} steps is unknown, and may be large: {found.failure}."
    *coarser, last = found.estimates
    text = f"The error in time of these {ivp.steps} steps is {_share(last.error)}"
    if last.ivp == ivp:
        return f"{text}."
    text += f" on a smaller grid, {last.ivp.grid_name}"
    if coarser:
        text += f", and {_share(coarser[-1].error)} on {coarser[-1].ivp.grid_name}"
    errors = [max(estimate.error, NEGLIGIBLE) for estimate in found.estimates[-2:]]
    agree = coarser and max(errors) <= GRID_AGREEMENT * min(errors)
    worth = "is a rough guide to" if agree else "says little about"
    return (
        f"{text}. That {worth} the error on {ivp.grid_name}, and the tolerance that matches it; "
        "a larger --seconds gets closer."
    )


def _advice(found: TimeError, ivp: IVP, data: dict[str, Any], command: list[str]) -> list[str]:
    """What the planned steps are worth, and whether steps under error control are the quicker way to it."""
    accuracy, adaptive = describe_error(found, ivp), data["adaptive"]
    if not adaptive:
        missing = f" There is no comparison with paradin_bdf: {found.failure}." if found.estimates else ""
        return [_fill(accuracy + missing)]
    how = "measured" if adaptive["measured"] else f"roughly, from its first {found.timed_steps} steps"
    where = "" if data["time_error"]["full_size"] else " on a smaller grid"
    race = (
        f"it takes {_duration(adaptive['seconds'])} ({how}), with an error no larger{where}, "
        f"against {_duration(data['projected_seconds'])} for the plan below"
    )
    if not adaptive["quicker"]:
        return [_fill(f"{accuracy} paradin_bdf on one rank is no quicker: {race}.")]
    # The config's petsc section is written for fixed steps.
    run = shlex.join(["paradin", "run", *command, "--set", "petsc=", *adaptive["options"]])
    return [_fill(f"Use paradin_bdf on one rank: {race}."), "", f"  {run}", "", _fill(accuracy)]


def _fill(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)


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
        text += f" No candidate on more than {used} of the {data['ranks']} ranks was clearly quicker."
    return text


def _notes(plan: Plan, ivp: IVP, data: dict[str, Any]) -> list[str]:
    counts, network = data["counts"], data["network"]
    where = "all steps" if counts["full_size"] else f"the first {counts['steps']} steps, scaled up"
    caution = "" if counts["full_size"] else _CAUTION
    measure = "the exact solution" if ivp.spec.exact else "steps of half the size"
    notes = [
        f"Plans were off by {_span(MODEL_DEVIATION)} from traces of long runs on 2 to 32 ranks, and by "
        f"{_span(SPOT_DEVIATION)} in spot checks of windows of a fixed length. More ranks are unchecked.",
        "The error in time is the RMS distance from a converged solve on the same grid, at the worst of up "
        f"to {COMPARED_LEVELS} times and in the worst field, over that field's largest RMS.",
        f"Counts are from a real solve of {where}: windows {counts['windows']}, Newton iterations "
        f"{counts['newton_iterations']}, sweeps {counts['sweeps']}, Jacobians {counts['jacobians']}."
        + caution,
        f"Tolerances are as loose as keeps the L2 error (against {measure}) within {ERROR_MARGIN:.0%} of a "
        f"converged solve's over the first {plan.judged_steps} steps, for the baselines too. "
        f"These settings were off by {counts['error_deviation']:.2%}"
        + (", which is too much: tighten -snes_rtol." if counts["error_deviation"] > ERROR_MARGIN else "."),
        f"The trials were timed on this machine, on the {ivp.grid_name} grid. Each rank is taken to have a "
        f"core like this one, and messages {network['latency'] * 1e6:g} us "
        f"and {network['bandwidth'] / 1e9:g} GB/s.",
        f"Another candidate is chosen only if it is {CLEAR_GAIN:g} times as quick as the default.",
    ]
    if plan.longest < min(ivp.steps, 2 * data["ranks"]):
        notes.append(
            f"There was time to try windows of up to {plan.longest} levels, so some candidates use fewer "
            "ranks than they could; a larger --seconds tries longer ones."
        )
    if not plan.same_scheme:
        notes.append("The baselines are backward Euler with the same steps, so their error is another.")
    return notes


def _candidates(plan: Plan) -> list[str]:
    rows = [
        (
            one.candidate,
            f"{_duration(one.seconds):>12}" + ", with too large an error" * (one.deviation > ERROR_MARGIN),
        )
        for one in sorted(plan.priced, key=lambda one: one.seconds)
    ]
    rows += [(candidate, f"  dropped: {reason}") for candidate, reason in plan.dropped]
    return [f"  {candidate.name:34}{candidate.groups:6}{outcome}" for candidate, outcome in rows]


def as_text(plan: Plan, ivp: IVP, data: dict[str, Any], command: list[str]) -> str:
    seconds = data["projected_seconds"]
    run = ["mpiexec", "-n", str(data["ranks_used"]), "paradin", "run", *command, *data["options"]]
    lines = [
        *_advice(plan.time_error, ivp, data, command),
        "",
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
    lines += ["", f"{'Candidates':36}{'ranks':>6}", *_candidates(plan), ""]
    lines += map(_fill, _notes(plan, ivp, data))
    return "\n".join(lines)
