"""Times all contenders on one case, in interleaved repeats."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from benchmarks import candidates
from benchmarks.cases import Case, Options, Record, deviation, keeps_error
from benchmarks.jobs import failed, median, run_job, say

SETTINGS = Path(__file__).with_name("settings.json")
Runner = Callable[[Record, int], Record]


@dataclass(frozen=True)
class Rival:
    """Its settings come from the function of the same name in search.py."""

    ranks: int
    task: str = "solving.solve"
    starts_from: str = ""  # the rival whose shortlist narrows this one's search


RIVALS = {
    "baseline": Rival(1),
    "best": Rival(1),
    "spatial": Rival(2, starts_from="best"),
    "mgrit_lu": Rival(2, "mgrit.solve"),
    "mgrit_best": Rival(2, "mgrit.solve", starts_from="mgrit_lu"),
}
MGRIT_CASES = ("heat", "burgers")


@dataclass(frozen=True)
class Entry:
    """`choices` is a shortlist to take the quickest of or, if `ladder`, to take the first valid one of."""

    ranks: int
    choices: Sequence[Options]
    ladder: bool = False
    task: str = "solving.solve"


def load_settings(path: Path = SETTINGS) -> Record:
    return dict(json.loads(path.read_text())) if path.exists() else {}


def rivals_of(name: str) -> list[str]:
    return [rival for rival in RIVALS if name in MGRIT_CASES or not rival.startswith("mgrit")]


def search(name: str, case: Case, rivals: Sequence[str], path: Path = SETTINGS) -> None:
    """Find the case's converged error and each rival's shortlist, and keep them in `path`."""

    def keep(key: str, value: Record) -> None:
        settings = load_settings(path)
        settings.setdefault(name, {})[key] = value
        path.write_text(json.dumps(settings, indent=1, sort_keys=True) + "\n")

    if "converged" not in load_settings(path).get(name, {}) or "baseline" in rivals:
        reference = run_job(case.job("solving.solve", options=candidates.CONVERGED), 1)
        if not reference["converged"]:
            raise SystemExit(f"{case.title} has no converged solution: {reference['failure']}")
        keep("converged", reference["error"])
    for rival, how in RIVALS.items():
        if rival not in rivals or rival not in rivals_of(name):
            continue
        known = load_settings(path)[name]
        if how.starts_from and how.starts_from not in known:
            say(f"{rival} on {name} is skipped: search for {how.starts_from} first")
            continue
        leaders = {"leaders": known[how.starts_from]["shortlist"]} if how.starts_from else {}
        found = run_job(case.job(f"search.{rival}", converged=known["converged"], **leaders), how.ranks, 3600)
        if "shortlist" not in found:
            say(f"the search for {rival} on {name} failed: {found['failure']}")
            continue
        keep(rival, {"tried": found["tried"], "shortlist": found["shortlist"]})
        say(f"{name}, {rival}: tried {found['tried']}, kept {found['shortlist']}")


def entries(case: Case, settings: Record) -> dict[str, Entry]:
    automatic = candidates.paradin(case)
    ladder = [automatic | tolerances for tolerances in candidates.paradin_tolerances(case)]
    no_reuse = [options | {"ts_paradin_reuse_jacobian": "false"} for options in ladder]
    ours = {
        "default": Entry(2, [automatic]),
        "loosest": Entry(2, ladder, ladder=True),
        "no_reuse": Entry(2, no_reuse, ladder=True),
        "alone_default": Entry(1, [automatic]),
        "alone_loosest": Entry(1, ladder, ladder=True),
    }
    return ours | {
        name: Entry(rival.ranks, settings[name]["shortlist"], task=rival.task)
        for name, rival in RIVALS.items()
        if name in settings
    }


def _first_round(case: Case, entry: Entry, converged: Record, run: Runner) -> tuple[Options, Record]:
    tried = []
    for options in entry.choices:
        tried.append((options, run(case.job(entry.task, options=options), entry.ranks)))
        if entry.ladder and keeps_error(tried[-1][1], converged):
            break
    valid = [pair for pair in tried if keeps_error(pair[1], converged)]
    if valid:
        return min(valid, key=lambda pair: pair[1]["seconds"])
    return tried[-1] if tried else ({}, failed("the search found no settings that keep the error"))


def race(
    case: Case, field: dict[str, Entry], converged: Record, repeats: int, run: Runner = run_job
) -> Record:
    """A contender has `seconds` only if every one of its runs kept the error."""
    contenders: dict[str, Record] = {}
    for name, entry in field.items():
        options, record = _first_round(case, entry, converged, run)
        contenders[name] = {"ranks": entry.ranks, "options": options, "runs": [record]}
        say(f"{case.title}, {name}: {record.get('failure') or format(record['seconds'], '.2f') + ' s'}")
    for repeat in range(1, repeats):
        for name in list(field)[:: -1 if repeat % 2 else 1]:
            entry, runs = field[name], contenders[name]["runs"]
            if keeps_error(runs[-1], converged):
                runs.append(run(case.job(entry.task, options=contenders[name]["options"]), entry.ranks))
    for contender in contenders.values():
        last = contender["runs"][-1]
        if keeps_error(last, converged):
            contender["seconds"] = median(contender["runs"])
        else:
            contender["invalid"] = last.get("failure") or f"error off by {deviation(last, converged):.2%}"
    return {"case": asdict(case), "repeats": repeats, "converged": converged, "contenders": contenders}
