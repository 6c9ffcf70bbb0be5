"""Makes a plan: tries each candidate on the run's first steps, and prices it for the machine."""

from __future__ import annotations

import resource
import statistics
from dataclasses import dataclass, replace
from functools import cache
from time import thread_time

from paradin_petsc.app.planner.baseline import Baseline, baselines
from paradin_petsc.app.planner.candidates import DEFAULT, STRATEGY, Candidate, candidates, pc_of
from paradin_petsc.app.planner.ivp import IVP, Options
from paradin_petsc.app.planner.path import (
    GUESS,
    NEWTON,
    SET_UP,
    LevelCosts,
    Machine,
    Method,
    Seconds,
    TimedWindow,
    critical_path,
    window_bytes,
)
from paradin_petsc.app.planner.rehearsal import UNTIMED, Rehearsal, Stopwatch, rehearsing
from paradin_petsc.app.planner.time_error import TimeError, estimate_time_error
from paradin_petsc.app.planner.trials import CONVERGED, ERROR_MARGIN, Reference, run_trial
from paradin_petsc.app.simulation.settings import TIME_RANKS
from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.names import CIRCULANT, DIRECT, PARAREAL, TS_PARADIN

TOLERANCES = ("0.01", "0.0001", "1e-06", "1e-08")  # of -snes_rtol
TRIALS = 24  # about as many share --seconds, with the reference and the baselines
DEFAULT_TRIALS = 4  # the default on all ranks gets the time of so many, as it adapts to the run
CLEAR_GAIN = 1.5  # others must beat the default by this, as the prices of their short windows run low
FEWEST_STEPS = 16
WINDOW_COST = 3  # a level with a Jacobian of its own costs about this many converged steps
LEAST_ERROR_SECONDS = 10.0  # a hasty plan needs its error too
METHOD_OF_PC = {DIRECT: Method.SWEEP, PARAREAL: Method.PARAREAL, CIRCULANT: Method.CIRCULANT}
_SCHEME = ("ts_paradin_scheme", "ts_paradin_theta", "ts_paradin_theta_endpoint")
_REPORTS = ("monitor", "view", "converged_reason")
_FORMS = ("pc_paradin_form", "pc_paradin_fine_form", "pc_paradin_coarse_form")
_OWN_STEPS = ("ts_dt", "ts_time_", "ts_paradin_time_steps", "ts_adapt_", "ts_init_time", "ts_max_steps")


@dataclass(frozen=True)
class Priced:
    """A candidate, with the tolerance and the windows of its trial."""

    candidate: Candidate
    windows: list[TimedWindow]
    steps: int  # that were solved
    deviation: float  # of the error
    parts: Seconds
    memory: float

    @property
    def seconds(self) -> float:
        return sum(self.parts.values())


@dataclass(frozen=True)
class Plan:
    priced: list[Priced]  # the best comes first
    dropped: list[tuple[Candidate, str]]  # with the reason
    options: Options  # of the best, for `paradin run`
    replaces_config: bool  # the config's petsc section would get in their way
    baseline: Baseline
    lagged: Baseline
    same_scheme: bool  # the baselines have the discretization of the plan
    judged_steps: int  # on which the errors were compared
    longest: int  # the levels of the longest window that there was time to try
    time_error: TimeError

    @property
    def best(self) -> Priced:
        return self.priced[0]


def _refuse_unmodelled(options: Options, pinned: Options, ivp: IVP, ranks: int) -> None:
    for name in options:
        if name.startswith(_OWN_STEPS) or name == "ts_max_time":
            raise ParadinError(f"plan takes its steps from time.end and time.steps: drop -{name}")
    if pinned.get("ts_type", TS_PARADIN) != TS_PARADIN:
        raise ParadinError(
            "plan projects -ts_type paradin, and compares with beuler by itself: drop -ts_type"
        )
    if pc_of(pinned) not in METHOD_OF_PC:
        raise ParadinError(f"plan can project -pc_type {', '.join(METHOD_OF_PC)}, and no other")
    for name, value in ((TIME_RANKS, str(ranks)), ("pc_paradin_space_ranks", "1")):
        if options.get(name, value) != value:
            raise ParadinError(f"plan projects one rank for each time group, and none in space: drop -{name}")
    if not ivp.spec.dense and any(pinned.get(name) == "product" for name in _FORMS):
        raise ParadinError("plan cannot project the fill of sparse products: use -pc_paradin_form factored")
    try:
        is_tolerance = 0 <= float(options.get("snes_rtol", "0") or "") < 1
    except ValueError:
        is_tolerance = False
    if not is_tolerance:
        raise ParadinError(
            f"-snes_rtol must be a number from 0 to below 1, not '{options['snes_rtol'] or ''}'"
        )


def _level_costs(ivp: IVP) -> LevelCosts:
    samples = []
    with ivp.open({"ts_type": "beuler"}) as simulation:
        state = simulation.ts.getSolution()
        residual = state.duplicate()
        for step in range(5):
            start = thread_time()
            simulation.ts.computeIFunction(step * ivp.step_size, state, state, residual)
            samples.append(thread_time() - start)
        residual.destroy()
    return LevelCosts(vector_bytes=8 * ivp.spec.unknowns, function_seconds=statistics.median(samples))


def _has_constant_jacobian(ivp: IVP) -> bool:
    """Compares the Jacobian at the start with one at the end, in another state."""
    with ivp.open({"ts_type": "beuler"}) as simulation:
        ts = simulation.ts
        ts.setUp()
        state, matrix = ts.getSolution(), ts.getIJacobian()[1]
        ts.computeIJacobian(0.0, state, state, 1.0, matrix, matrix)
        first = matrix.copy()
        state.scale(0.9)
        state.shift(0.01)
        ts.computeIJacobian(ivp.end, state, state, 1.0, matrix, matrix)
        is_constant = bool(first.equal(matrix))
        first.destroy()
    return is_constant


class Pricer:
    """Create it before any other solve, so that it sees what a fresh process pays for its first one."""

    def __init__(self, ivp: IVP, machine: Machine, common: Options, seconds: float) -> None:
        """Every trial gets the `common` options, and about `seconds` of CPU time."""
        self._ivp = ivp
        self._machine = machine
        self._common = common
        self._seconds = seconds
        self._process_bytes = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        cold, warm = (
            run_trial(ivp, {**common, **CONVERGED}, [1], None, Stopwatch(UNTIMED)) for _ in range(2)
        )
        self._first_solve = max(cold.seconds - warm.seconds, 0.0)
        self._costs = _level_costs(ivp)
        self._is_linear = _has_constant_jacobian(ivp)
        self._overhead = cache(self._window_seconds)
        affordable = int(seconds / warm.seconds * warm.steps)
        self.longest = max(FEWEST_STEPS, affordable // WINDOW_COST)
        self.scheme = {name: common[name] for name in _SCHEME if name in common}
        if self.scheme.get(_SCHEME[0], "bdf1") == "bdf1":
            self.scheme = {}
        self.reference = Reference(ivp, min(ivp.steps, max(FEWEST_STEPS, 2 * affordable)), self.scheme)

    def _window_seconds(self, pc: str | None) -> float:
        """Times Newton's own work on windows of one level: under PETSc's with this PC, or else pipelined."""
        method = {"pc_type": pc} if pc else {"ts_paradin_pipeline": "true"}
        options = {**self._common, **method, "ts_paradin_window": "1", "ts_paradin_reuse_jacobian": "true"}
        rehearsal = Rehearsal(1, self._machine.memory, longest=1)
        with rehearsing(rehearsal):
            run_trial(self._ivp, options, [FEWEST_STEPS // 2], None, rehearsal.watch)
        return statistics.median(
            window.seconds[NEWTON] + window.seconds[GUESS] for window in rehearsal.windows
        )

    def _try(self, candidate: Candidate, longest: int) -> Priced:
        ivp, machine, options = self._ivp, self._machine, candidate.options
        if (pc := METHOD_OF_PC.get(pc_of(options))) is None:
            raise ParadinError(f"there is no formula for -pc_type {pc_of(options)}")
        blocks = options.get("pc_paradin_blocks") or ""
        is_default = candidate.name == DEFAULT and candidate.groups == machine.ranks
        trials = DEFAULT_TRIALS if is_default else 1
        rehearsal = Rehearsal(
            candidate.groups,
            machine.memory,
            longest=longest,
            piece=trials * self.reference.steps if self._is_linear else 0,
            pc=pc,
            blocks=int(blocks) if blocks.isdecimal() else 0,
        )
        with rehearsing(rehearsal):
            given = {**self._common, **options}
            trial = run_trial(ivp, given, self.reference.wanted, trials * self._seconds, rehearsal.watch)
        windows = rehearsal.windows
        if not any(window.solved for window in windows):
            raise ParadinError("no window converged")
        by_petsc = any(window.method is pc for window in windows)
        overhead = self._overhead(pc_of(options) if by_petsc else None)
        costs = replace(self._costs, operator_bytes=rehearsal.operator_bytes, window_seconds=overhead)
        memory = self._process_bytes + max(window_bytes(window, costs) for window in windows)
        if memory > machine.memory:
            raise ParadinError(f"a rank needs {memory / 1e9:.3g} GB; raise --memory")
        parts = critical_path(windows, ivp.steps, costs, machine, candidate.groups)
        parts[SET_UP] = self._first_solve + rehearsal.set_up
        return Priced(candidate, windows, trial.steps, self.reference.deviation(trial), parts, memory)

    def price(self, candidate: Candidate, loosest: str, is_pinned: bool) -> Priced:
        """Tightens -snes_rtol from `loosest` until the error is kept, unless the candidate has its own."""
        longest = self._ivp.steps if is_pinned else self.longest + 1
        if "snes_rtol" in candidate.options:
            return self._try(candidate, longest)
        for rtol in TOLERANCES[TOLERANCES.index(loosest) :]:
            priced = self._try(replace(candidate, options={**candidate.options, "snes_rtol": rtol}), longest)
            if priced.deviation <= ERROR_MARGIN:
                break
        return priced


def _rank(priced: Priced) -> tuple[float, float]:
    """Pinned options may leave none accurate. The nearest then comes first, and the report says so."""
    doubt = 1.0 if priced.candidate.name == DEFAULT else CLEAR_GAIN
    return max(priced.deviation, ERROR_MARGIN), doubt * priced.seconds


def make_plan(ivp: IVP, machine: Machine, configured: Options, pinned: Options, seconds: float) -> Plan:
    """`configured` is one candidate among others, and `pinned` holds for all. `seconds` is CPU time."""
    given = {**configured, **pinned}
    _refuse_unmodelled(given, pinned, ivp, machine.ranks)
    silent = {name for name in given if name != "ts_type" and not any(word in name for word in _REPORTS)}
    common = {
        name: given[name] for name in given if name in silent and not name.startswith((*STRATEGY, TIME_RANKS))
    }
    pricer = Pricer(ivp, machine, common, seconds / TRIALS)

    priced: list[Priced] = []
    dropped = []
    loosest = TOLERANCES[0]
    own, fixed = (
        {name: value for name, value in some.items() if name in silent} for some in (configured, pinned)
    )
    for candidate in candidates(machine.ranks, min(pricer.longest, ivp.steps), own, fixed):
        try:
            priced.append(pricer.price(candidate, loosest, "ts_paradin_window" in pinned))
        except ParadinError as error:
            dropped.append((candidate, str(error)))
        else:
            if len(priced) == 1 and "snes_rtol" not in candidate.options:
                loosest = str(priced[0].candidate.options["snes_rtol"])
    if not priced:
        raise ParadinError(f"no setting solves this problem: {dropped[0][1]}")
    priced.sort(key=_rank)

    stepping = Reference(ivp, pricer.reference.steps, {}) if pricer.scheme else pricer.reference
    plain, lagged = baselines(ivp, stepping, seconds / TRIALS)
    level_solver = {
        name: value for name, value in common.items() if name.startswith("paradin_") or name in _SCHEME
    }
    return Plan(
        priced=priced,
        dropped=dropped,
        options={"ts_type": TS_PARADIN, **common, **priced[0].candidate.options, **pinned},
        replaces_config=any(name.startswith((*STRATEGY, TIME_RANKS)) for name in configured),
        baseline=plain,
        lagged=lagged,
        same_scheme=not pricer.scheme,
        judged_steps=pricer.reference.steps,
        longest=pricer.longest,
        time_error=estimate_time_error(ivp, level_solver, max(seconds, LEAST_ERROR_SECONDS)),
    )
