"""The part `long-runs`. Its rows can be run one by one: each replaces its own entry in one saved record."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

from benchmarks.cases import ROOT, Record
from benchmarks.jobs import Store, say
from benchmarks.long_runs import others, stock
from benchmarks.long_runs.contenders import Contender, attempt, summary
from benchmarks.long_runs.programs import HARD, SMOOTH, LongRun
from benchmarks.programs.catalog import digest
from benchmarks.programs.timing import loosest
from paradin_petsc.plugin import factor_package

PART = "long-runs"
LADDER = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)  # of -snes_rtol
GROUPS = (1, 2, 4, 8, 16, 32)
MOST_TIMED = 2  # groups; more are traced
RIVALS = ("rival", "factor")
OURS = {
    **{str(groups): Contender("", groups, traced=groups > MOST_TIMED) for groups in GROUPS},
    "monitor": Contender("-ts_monitor", 8, traced=True),
    "parareal": Contender("-pc_type paradin_parareal", 2),
}
HARD_ROWS = {"wave": ("1", "2", "8"), "sound": ("rival", "1", "2", "8", "32"), "front": ("1", "2", "8")}
ROWS = (*RIVALS, *OURS, *others.ROWS)
DEFAULT_ROWS = tuple(row for row in ROWS if row not in ("4", "16"))


@cache
def _code() -> str:
    """Gives a digest of the package. Runs repeat exactly, so a tolerance holds for as long as this does."""
    sources = (path for path in (ROOT / "paradin_petsc").rglob("*") if path.suffix in (".py", ".c", ".h"))
    return digest([path.read_bytes() for path in sorted(sources)])


def _run(long_run: LongRun, contender: Contender, midway: bool = False) -> Record:
    record, _ = attempt(long_run, contender, midway)
    who = f"{contender.groups} group(s)" if contender.groups else "PETSc"
    say(f"{long_run.name}{', to midway' * midway}, {who} {contender.options.strip()}: {summary(record)}")
    return record


def _with_rtol(contender: Contender, rtol: float) -> Contender:
    return replace(contender, options=f"{contender.options} -snes_rtol {rtol:g}")


def settle_ours(long_run: LongRun, contender: Contender, before: Record, start: float) -> Record:
    """Finds the loosest tolerance that counts midway and at the end, and times one run with it."""
    key = digest(_code(), long_run.options(), contender)
    if before.get("key") == key and before["runs"][0]["converged"]:
        return before | {"runs": [_run(long_run, _with_rtol(contender, before["rtol"]))]}

    @cache
    def to_midway(rtol: float) -> Record:
        record = _run(long_run, _with_rtol(contender, rtol), midway=True)
        return record | {"valid": record["converged"], "stopped": "excess" not in record}

    loosest_midway, record = loosest(to_midway, start, LADDER)
    rtol = loosest_midway
    for rtol in LADDER[LADDER.index(loosest_midway) :] if record["valid"] else ():
        record = _run(long_run, _with_rtol(contender, rtol))
        if record["converged"] and not to_midway(rtol)["valid"]:
            record = to_midway(rtol)
        if record["converged"] or "excess" not in record:
            break
    return {
        "key": key,
        "rtol": rtol,
        "options": _with_rtol(contender, rtol).options.strip(),
        "runs": [record],
    }


def _settle_rival(long_run: LongRun, candidates: Sequence[str]) -> Record:
    """Times each candidate once, and keeps the quickest that counts. Its run to midway gives the counts."""
    timed = {options: _run(long_run, Contender(options)) for options in candidates}
    entry: Record = {"options": "", "runs": [{"converged": False, "failure": "no options count"}]}
    counting = [options for options in timed if timed[options]["converged"]]
    for options in sorted(counting, key=lambda options: timed[options]["seconds"]):
        midway = _run(long_run, Contender(f"{options} -log_view"), midway=True)
        if midway["converged"]:
            counts = {name: midway[name] for name in ("functions", "solves") if name in midway}
            return {"options": options, "runs": [timed[options] | counts]}
    return entry


def _race(
    long_run: LongRun, rows: Sequence[str], repeats: int, found: Record, save: Callable[[], None]
) -> None:
    """Puts each row's entry into `found`, as soon as it is there."""
    field = {}
    rtol = found.get("1", {}).get("rtol", LADDER[0])
    for row in rows:
        if row in RIVALS:
            found[row] = _settle_rival(long_run, stock.kept(long_run.name)[row])
        else:
            before = found.get(row, {})
            found[row] = settle_ours(long_run, OURS[row], before, before.get("rtol", rtol))
            rtol = found[row]["rtol"]
        field[row] = replace(OURS.get(row, Contender("")), options=found[row]["options"])
        save()
    for repeat in range(1, repeats):
        for row in rows[:: -1 if repeat % 2 else 1]:
            if all(run["converged"] for run in found[row]["runs"]):
                found[row]["runs"].append(_run(long_run, field[row]))
        save()


def measure(store: Store, rows: Sequence[str], programs: Sequence[str], repeats: int, small: bool) -> None:
    """Runs those rows on those of the programs that have them, and adds them to the saved record."""
    record = {"programs": {}, "others": {}, "code": {}} | (store.load(PART) or {})
    save = partial(store.save, PART, record)
    others.warm_up()
    factor_package.locate()  # builds it
    for name in (name for name in SMOOTH | HARD if name in programs):
        possible = HARD_ROWS.get(name, (*RIVALS, *OURS))
        if chosen := [row for row in possible if row in rows]:
            long_run = LongRun(name, small)
            found = record["programs"].setdefault(name, {})
            found["own_error"] = long_run.own_error(midway=False)
            _race(long_run, chosen, repeats, found, save)
            record["code"] |= {f"{row} on {name}": _code() for row in chosen if row != "rival"}
            save()
    for row in (row for row in others.ROWS if row in rows):
        say(row)
        record["others"][row] = others.ROWS[row](repeats, small)
        record["code"][row] = _code()
        save()
    if stale := [row for row, code in record["code"].items() if code != _code()]:
        say(f"the package has changed since these rows were run: {', '.join(stale)}")
