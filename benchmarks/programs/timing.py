"""Times the contenders on one program."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from benchmarks.cases import Record
from benchmarks.jobs import Store, say
from benchmarks.programs.catalog import TOLERANCES, Raced, Sized, our_options, tolerance_options
from benchmarks.programs.stock import load_winners
from paradin_petsc.app.trial.comparison import window_share

RUN_SECONDS = 60


@dataclass(frozen=True)
class Contender:
    options: Sequence[str]
    ranks: int = 1
    in_space: bool = False


def _measure(sized: Sized, contender: Contender) -> Record:
    run = sized.run(contender.options, contender.ranks, seconds=RUN_SECONDS)
    error = sized.error(run, contender.in_space)
    last_options = " ".join(contender.options[-6:])
    say(f"{sized.name} -n {contender.ranks} {last_options}: {run.seconds:.2f} s, error {error:.1e}")
    return {
        "seconds": run.seconds,
        "error": error if math.isfinite(error) else None,
        "stopped": run.status is None,
        "valid": error <= sized.allowed_error,
        "steps": run.steps,
        "window_share": window_share(run),
    }


def loosest(
    measure: Callable[[float], Record], start: float, ladder: Sequence[float] = TOLERANCES
) -> tuple[float, Record]:
    """Walk from `start` to a tolerance that keeps the error, while the next looser one does not."""
    rung = ladder.index(start)
    record = measure(start)
    if record["valid"]:
        while rung > 0 and (looser := measure(ladder[rung - 1]))["valid"]:
            rung, record = rung - 1, looser
    while not (record["valid"] or record["stopped"]) and rung + 1 < len(ladder):
        rung += 1
        record = measure(ladder[rung])
    return ladder[rung], record


def _ours(groups: int, tolerance: float) -> Contender:
    return Contender([*our_options(groups), *tolerance_options(tolerance)], groups)


def race(store: Store, sized: Raced, repeats: int) -> None:
    winners = load_winners().get(sized.name, {})
    if winners.get("arguments") != Sized(sized.name).arguments:
        raise SystemExit(
            f"no stock options are kept for {sized.name} at this size: run scripts/benchmark stock"
        )
    field = {
        "stock": Contender(sized.rescaled(winners["stock"])),
        "space": Contender(sized.rescaled(winners["space"]), 2, in_space=True),
    }
    if winners["implicit"] != winners["stock"]:
        field["implicit"] = Contender(sized.rescaled(winners["implicit"]))
    runs: dict[str, list[Record]] = {name: [] for name in field}
    tolerances = {}
    tolerance = sized.first_tolerance
    for name, groups in (("ours", 2), ("alone", 1)):
        tolerance, first = loosest(lambda tol, n=groups: _measure(sized, _ours(n, tol)), tolerance)
        field[name], runs[name], tolerances[name] = _ours(groups, tolerance), [first], tolerance
    for repeat in range(repeats):
        for name in list(field)[:: -1 if repeat % 2 else 1]:
            if len(runs[name]) == repeat and all(run["valid"] for run in runs[name]):
                runs[name].append(_measure(sized, field[name]))
    contenders: dict[str, Record] = {name: {"runs": done} for name, done in runs.items()}
    for name, done in runs.items():
        if all(run["valid"] for run in done):
            contenders[name]["seconds"] = statistics.median(run["seconds"] for run in done)
    contenders.setdefault("implicit", contenders["stock"])
    described = {"title": sized.program.title, "arguments": sized.arguments}
    found = {
        "error": sized.allowed_error,
        "stock": {name: " ".join(field[name].options) for name in winners if name in field},
        "tolerances": tolerances,
        "contenders": contenders,
    }
    store.save(f"programs-{sized.name}", described | found)
