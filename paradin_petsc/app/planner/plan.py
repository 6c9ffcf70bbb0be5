"""Makes a plan: times the kernels, searches on a small grid, and confirms on a larger one."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

from paradin_petsc.app.planner.baseline import Baseline, StepCosts, confirmed, lagged_baseline, plain_baseline
from paradin_petsc.app.planner.ivp import IVP, Options
from paradin_petsc.app.planner.kernels import Kernels
from paradin_petsc.app.planner.search import LONG_SHOT, Search
from paradin_petsc.app.planner.solver_config import OPTION_OF, SolverConfig, as_configured, read_choices
from paradin_petsc.app.planner.space import Candidate, Machine, SearchSpace
from paradin_petsc.app.planner.time_error import TimeError, estimate_time_error
from paradin_petsc.app.planner.trials import Reference
from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.names import DIRECT, PC_TYPES, TS_PARADIN

SEARCH_UNKNOWNS = 300_000  # of all levels together, on the grid of the search
SMALLEST_GRID = 256
FEWEST_TRIAL_STEPS, MOST_TRIAL_STEPS = 512, 4096
SEARCH_SHARE = 0.3  # of the time left after the kernels, when a larger grid follows
STEPPING_ITERATIONS, STEPPING_RENEWALS = 15, 1.0  # a step, in the reference and the baselines together
CONFIRMING_TRIALS = 4
TRIAL_BYTES = 4e9
LEAST_ERROR_SECONDS = 10.0  # a hasty plan needs its error too
_SCHEME = ("ts_paradin_scheme", "ts_paradin_theta", "ts_paradin_theta_endpoint")
_REPORTS = ("monitor", "view", "converged_reason")
_FORMS = ("pc_paradin_form", "pc_paradin_fine_form", "pc_paradin_coarse_form")
_KRYLOV_STOPS = ("ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_convergence_test")
_OWN_STEPS = ("ts_dt", "ts_time_", "ts_paradin_time_steps", "ts_adapt_", "ts_init_time", "ts_max_steps")


@dataclass(frozen=True)
class Plan:
    best: Candidate
    others: list[Candidate]
    """The best of each other method, from the search."""
    options: dict[str, str | None]
    baseline: Baseline
    lagged: Baseline
    counted_on: IVP
    searched_on: IVP
    trials: int
    same_scheme: bool
    """Whether the baseline has the discretization of the plan."""
    time_error: TimeError


def _refuse_unmodelled(options: Options, pinned: Options, ivp: IVP, ranks: int) -> None:
    for name in options:
        if name.startswith(_OWN_STEPS) or name == "ts_max_time":
            raise ParadinError(f"plan takes its steps from time.end and time.steps: drop -{name}")
    if pinned.get("ts_type", TS_PARADIN) != TS_PARADIN:
        raise ParadinError(
            "plan projects -ts_type paradin, and compares with beuler by itself: drop -ts_type"
        )
    if pinned.get("pc_type", DIRECT) not in PC_TYPES:
        raise ParadinError(f"plan can project -pc_type {', '.join(PC_TYPES)}, and no other")
    for name, value in (("paradin_time_ranks", str(ranks)), ("pc_paradin_space_ranks", "1")):
        if options.get(name, value) != value:
            raise ParadinError(f"plan projects one rank for each time group, and none in space: drop -{name}")
    if not ivp.spec.dense and any(pinned.get(name) == "product" for name in _FORMS):
        raise ParadinError("plan cannot project the fill of sparse products: use -pc_paradin_form factored")
    if any(options.get(name) == "product" for name in _FORMS[1:]):
        raise ParadinError("plan projects one form for all time grids: use -pc_paradin_form")


def _confirming_ivp(ivp: IVP, space: SearchSpace, leaders: list[Candidate], seconds: float) -> IVP:
    """The largest grid on which a few solves fit into `seconds`, and one window into memory."""
    kernels, spec = space.kernels, ivp.spec
    alone = [space.price(replace(c.setting, ranks=1), c.counts) for c in leaders]
    renewal = kernels.fine.usual("assembly") + kernels.fine.usual("factor")
    iteration = kernels.fine.usual("residual") + kernels.fine.usual("solve")
    stepping = ivp.steps * (STEPPING_ITERATIONS * iteration + STEPPING_RENEWALS * renewal)
    trials = CONFIRMING_TRIALS * max(c.seconds for c in alone) * ivp.steps / kernels.ivp.steps
    cost = kernels.clock.typical * (stepping * (1 if spec.exact else 2) + trials)
    growth = 2.5 if spec.dense else (1.0, 1.25, 2.0)[len(spec.grid) - 1]
    room = TRIAL_BYTES / max(c.memory - kernels.process_bytes for c in alone)
    share = min((max(seconds, 0.0) / cost) ** (1 / growth), room)
    return ivp if share > 0.7 and room >= 1 else ivp.with_unknowns(share * spec.unknowns)


def make_plan(ivp: IVP, machine: Machine, configured: Options, pinned: Options, seconds: float) -> Plan:
    """`configured` is one candidate among others, `pinned` holds for all. `seconds` is CPU time."""
    _refuse_unmodelled({**configured, **pinned}, pinned, ivp, machine.ranks)
    start = time.process_time()
    choices = read_choices(pinned, ivp.steps)
    if choices.get("pipeline") and not replace(SolverConfig(1, 1), **choices).may_pipeline:
        raise ParadinError(
            f"-ts_paradin_pipeline needs -pc_type {DIRECT}, -ksp_type preonly and the factored form"
        )
    if "paradin_time_ranks" in pinned:
        choices["ranks"] = machine.ranks
    own = as_configured(configured, ivp.steps, machine.ranks)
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
    kernels = Kernels(ivp, level_solver)
    costs = StepCosts(kernels)

    horizon = max(FEWEST_TRIAL_STEPS, min(4 * machine.ranks, MOST_TRIAL_STEPS), choices.get("window", 1))
    whole = ivp.first_steps(horizon if ivp.steps > 2 * horizon else ivp.steps)
    small = whole.with_unknowns(SMALLEST_GRID if ivp.spec.dense else _search_unknowns(whole))
    factor_bytes = kernels.factor_bytes or costs.factor_bytes
    space = SearchSpace(kernels, machine, factor_bytes, whole.steps, choices, common)
    search = first = Search(space, Reference(small, scheme))
    stepping = Reference(small, {}) if scheme else search.reference
    baseline = plain_baseline(stepping, costs)
    lagged = lagged_baseline(stepping, costs, baseline)
    for candidate in space.starts():
        search.offer(candidate, first=True)
    if own.pc in PC_TYPES and (own.form == "factored" or ivp.spec.dense):
        search.offer(space.expected(space.allowed(own), 2, 4, 2))
    kept = 0 if small == whole else (1 - SEARCH_SHARE) * max(0.0, start + seconds - time.process_time())
    # On a large grid the kernels may have taken all the time, and one trial would compare no methods.
    search.run(max(start + seconds - kept, time.process_time() + SEARCH_SHARE * seconds), insist=True)
    if not search.finalists:
        raise ParadinError(f"no setting solves this problem: {search.failure}")

    left = start + seconds - time.process_time()
    larger = _confirming_ivp(whole, space, search.leaders, left)
    if larger.spec.unknowns > 1.5 * small.spec.unknowns or larger == whole != small:
        second = Search(space, Reference(larger, scheme))
        second.follow(first)
        if not scheme:
            stepping = second.reference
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
    options = {"ts_type": TS_PARADIN, **best.setting.options()}
    if search.reference.ivp.spec.unknowns < ivp.spec.unknowns and not any(
        name in _KRYLOV_STOPS for name in (*pinned, *common)
    ):
        _fix_sweeps(options, best)
    options |= {name: value for name, value in pinned.items() if name not in options}
    trials = len(first.tried) + (search is not first) * len(search.tried)
    speed = kernels.clock.typical
    best, *rest = (space.price(c.setting, c.counts, c.deviation, speed) for c in (best, *others.values()))
    baseline, lagged = (replace(b, seconds=speed * b.seconds) for b in (baseline, lagged))
    error = estimate_time_error(ivp, level_solver, max(seconds, LEAST_ERROR_SECONDS))
    return Plan(best, rest, options, baseline, lagged, search.reference.ivp, small, trials, not scheme, error)


def _fix_sweeps(options: dict[str, str | None], best: Candidate) -> None:
    """On another grid the same tolerance may take a sweep more or less, and the plan is for this many."""
    work = best.counts.values()
    if best.setting.ksp == "fgmres" and sum(w.iterations for w in work) == 1:
        del options["ksp_rtol"]
        options |= {"ksp_max_it": str(round(sum(w.sweeps for w in work))), "ksp_convergence_test": "skip"}


def _search_unknowns(ivp: IVP) -> float:
    unknowns = max(SMALLEST_GRID, SEARCH_UNKNOWNS / ivp.steps)
    return unknowns if ivp.spec.unknowns > 2 * unknowns else math.inf
