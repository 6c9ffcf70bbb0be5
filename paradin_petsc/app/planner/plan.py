"""From a case and a machine to a plan: time the kernels, search on a small grid, confirm on a larger one."""

from __future__ import annotations

import contextlib
import io
import math
import time
from dataclasses import dataclass, replace

from paradin_petsc.app.planner.baseline import Baseline, StepCosts, confirmed, lagged_baseline, plain_baseline
from paradin_petsc.app.planner.case import Case, Options
from paradin_petsc.app.planner.kernels import Kernels
from paradin_petsc.app.planner.path import Network
from paradin_petsc.app.planner.search import LONG_SHOT, Search
from paradin_petsc.app.planner.settings import (
    DIRECT,
    OPTION_OF,
    PC_TYPES,
    Setting,
    as_configured,
    read_choices,
)
from paradin_petsc.app.planner.space import Candidate, Space
from paradin_petsc.app.planner.trials import Yardstick
from paradin_petsc.errors import ParadinError

SEARCH_UNKNOWNS = 300_000  # of all levels together, on the grid of the search
SMALLEST_GRID = 256
FEWEST_TRIAL_STEPS, MOST_TRIAL_STEPS = 512, 4096
SEARCH_SHARE = 0.3  # of the time left after the kernels, when a larger grid follows
STEPPING_ITERATIONS, STEPPING_RENEWALS = 15, 1.0  # a step, in the yardstick and the baselines together
CONFIRMING_TRIALS = 4
TRIAL_BYTES = 4e9
_SCHEME = ("ts_paradin_scheme", "ts_paradin_theta", "ts_paradin_theta_endpoint")
_REPORTS = ("monitor", "view", "converged_reason")
_FORMS = ("pc_paradin_form", "pc_paradin_fine_form", "pc_paradin_coarse_form")
_KRYLOV_STOPS = ("ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_convergence_test")
_OWN_STEPS = ("ts_dt", "ts_time_", "ts_paradin_time_steps", "ts_adapt_", "ts_init_time", "ts_max_steps")


@dataclass(frozen=True)
class Machine:
    ranks: int
    network: Network
    memory: float
    """Bytes a rank."""


@dataclass(frozen=True)
class Plan:
    best: Candidate
    others: list[Candidate]
    """The best of each other method, from the search."""
    options: dict[str, str | None]
    baseline: Baseline
    lagged: Baseline
    counted_on: Case
    searched_on: Case
    trials: int
    same_scheme: bool
    """Whether the baseline has the discretization of the plan."""


def _refuse_unmodelled(options: Options, pinned: Options, case: Case, ranks: int) -> None:
    for name in options:
        if name.startswith(_OWN_STEPS) or name == "ts_max_time":
            raise ParadinError(f"plan takes its steps from time.end and time.steps: drop -{name}")
    if pinned.get("ts_type", "paradin") != "paradin":
        raise ParadinError(
            "plan projects -ts_type paradin, and compares with beuler by itself: drop -ts_type"
        )
    if pinned.get("pc_type", DIRECT) not in PC_TYPES:
        raise ParadinError(f"plan can project -pc_type {', '.join(PC_TYPES)}, and no other")
    for name, value in (("paradin_time_ranks", str(ranks)), ("pc_paradin_space_ranks", "1")):
        if options.get(name, value) != value:
            raise ParadinError(f"plan projects one rank for each time group, and none in space: drop -{name}")
    if not case.spec.dense and any(pinned.get(name) == "product" for name in _FORMS):
        raise ParadinError("plan cannot project the fill of sparse products: use -pc_paradin_form factored")
    if any(options.get(name) == "product" for name in _FORMS[1:]):
        raise ParadinError("plan projects one form for all time grids: use -pc_paradin_form")


def _confirming_case(case: Case, space: Space, leaders: list[Candidate], seconds: float) -> Case:
    """The largest grid on which a few solves fit into `seconds`, and one window into memory."""
    kernels, spec = space.kernels, case.spec
    alone = [space.price(replace(c.setting, ranks=1), c.counts) for c in leaders]
    renewal = kernels.fine.usual("assembly") + kernels.fine.usual("factor")
    iteration = kernels.fine.usual("residual") + kernels.fine.usual("solve")
    stepping = case.steps * (STEPPING_ITERATIONS * iteration + STEPPING_RENEWALS * renewal)
    trials = CONFIRMING_TRIALS * max(c.seconds for c in alone) * case.steps / kernels.case.steps
    cost = kernels.pace.typical * (stepping * (1 if spec.exact else 2) + trials)
    growth = 2.5 if spec.dense else (1.0, 1.25, 2.0)[len(spec.grid) - 1]
    room = TRIAL_BYTES / max(c.memory - kernels.process_bytes for c in alone)
    share = min((max(seconds, 0.0) / cost) ** (1 / growth), room)
    return case if share > 0.7 and room >= 1 else case.with_unknowns(share * spec.unknowns)


def make_plan(case: Case, machine: Machine, configured: Options, pinned: Options, seconds: float) -> Plan:
    """`configured` is one candidate among others, `pinned` holds for all. `seconds` is CPU time."""
    _refuse_unmodelled({**configured, **pinned}, pinned, case, machine.ranks)
    # Trials that fail are part of the search, and their notices would only alarm.
    with contextlib.redirect_stderr(io.StringIO()):
        return _make_plan(case, machine, configured, pinned, seconds)


def _make_plan(case: Case, machine: Machine, configured: Options, pinned: Options, seconds: float) -> Plan:
    start = time.process_time()
    choices = read_choices(pinned, case, machine.ranks)
    if choices.get("pipeline") and not replace(Setting(1, 1), **choices).may_pipeline:
        raise ParadinError(
            f"-ts_paradin_pipeline needs -pc_type {DIRECT}, -ksp_type preonly and the factored form"
        )
    if "paradin_time_ranks" in pinned:
        choices["ranks"] = machine.ranks
    own = as_configured(configured, case, machine.ranks)
    common = {
        name: value
        for name, value in {**configured, **pinned}.items()
        if name not in (*OPTION_OF.values(), "ts_type", "paradin_time_ranks")
        and not any(word in name for word in _REPORTS)
    }
    scheme = {name: common[name] for name in _SCHEME if name in common}
    if scheme.get(_SCHEME[0], "bdf1") == "bdf1":
        scheme = {}
    level_solver = {n: v for n, v in common.items() if n.startswith("paradin_") or n in _SCHEME}
    kernels = Kernels(case, level_solver)
    costs = StepCosts(kernels)

    horizon = max(FEWEST_TRIAL_STEPS, min(4 * machine.ranks, MOST_TRIAL_STEPS), choices.get("window", 1))
    whole = case.first_steps(horizon if case.steps > 2 * horizon else case.steps)
    small = whole.with_unknowns(SMALLEST_GRID if case.spec.dense else _search_unknowns(whole))
    space = Space(
        kernels,
        machine.network,
        machine.ranks,
        machine.memory,
        costs.factor_bytes,
        whole.steps,
        choices,
        common,
    )
    search = first = Search(space, Yardstick(small, scheme))
    stepping = Yardstick(small, {}) if scheme else search.yardstick
    baseline = plain_baseline(stepping, costs)
    lagged = lagged_baseline(stepping, costs, baseline)
    for candidate in space.starts():
        search.offer(candidate, first=True)
    if own.pc in PC_TYPES and (own.form == "factored" or case.spec.dense):
        search.offer(space.expected(space.allowed(own), 2, 4, 2))
    kept = 0 if small == whole else (1 - SEARCH_SHARE) * max(0.0, start + seconds - time.process_time())
    # On a large grid the kernels may have taken all the time, and one trial would compare no methods.
    search.run(max(start + seconds - kept, time.process_time() + SEARCH_SHARE * seconds), insist=True)
    if not search.finalists:
        raise ParadinError(f"no setting solves this problem: {search.failure}")

    left = start + seconds - time.process_time()
    larger = _confirming_case(whole, space, search.leaders, left)
    if larger.spec.unknowns > 1.5 * small.spec.unknowns or larger == whole != small:
        second = Search(space, Yardstick(larger, scheme))
        second.follow(first)
        if not scheme:
            stepping = second.yardstick
            if baseline.stepping.rtol is not None:  # one iteration a step can only understate the baseline
                baseline = plain_baseline(stepping, costs)
            lagged = confirmed(lagged, stepping, costs, baseline)
        second.run(start + seconds, insist=False, reach=LONG_SHOT)
        if not second.accurate and (second.inaccurate or second.failure):
            second.offer(min(first.finalists, key=lambda c: c.deviation), first=True)
            second.run(start + seconds, insist=True)
        search = second if second.accurate or (second.finalists and not first.accurate) else search
    else:
        search.run(start + seconds, insist=True, reach=LONG_SHOT)

    best = search.finalists[0]
    others = {c.setting.pc: c for c in reversed(first.accurate) if c.setting.pc != best.setting.pc}
    options = {"ts_type": "paradin", **best.setting.options()}
    if search.yardstick.case.spec.unknowns < case.spec.unknowns and not any(
        name in _KRYLOV_STOPS for name in (*pinned, *common)
    ):
        _fix_sweeps(options, best)
    options |= {name: value for name, value in pinned.items() if name not in options}
    trials = len(first.tried) + (search is not first) * len(search.tried)
    # Later timings have refined the kernels, so everything gets its price anew.
    pace = kernels.pace.typical
    best, *rest = (space.price(c.setting, c.counts, c.deviation, pace) for c in (best, *others.values()))
    baseline, lagged = (costs.baseline(b.stepping, b.iterations_a_step, pace) for b in (baseline, lagged))
    return Plan(best, rest, options, baseline, lagged, search.yardstick.case, small, trials, not scheme)


def _fix_sweeps(options: dict[str, str | None], best: Candidate) -> None:
    """On another grid the same tolerance may take a sweep more or less, and the plan is for this many."""
    work = best.counts.values()
    if best.setting.ksp == "fgmres" and sum(w.iterations for w in work) == 1:
        del options["ksp_rtol"]
        options |= {"ksp_max_it": str(round(sum(w.sweeps for w in work))), "ksp_convergence_test": "skip"}


def _search_unknowns(case: Case) -> float:
    unknowns = max(SMALLEST_GRID, SEARCH_UNKNOWNS / case.steps)
    return unknowns if case.spec.unknowns > 2 * unknowns else math.inf
