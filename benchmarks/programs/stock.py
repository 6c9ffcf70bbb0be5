"""The search for the best stock PETSc options of a program. Its winners are kept in stock.json.

Runs are ranked by CPU time, and cut off once they are behind the best, so a busy machine will do.
Each scheme gets its loosest setting on a small grid. The leaders go on to a middle grid, and its winner to
the full one. On both, one choice at a time is varied, until none helps or the time is spent.
"""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.cases import Record
from benchmarks.jobs import say
from benchmarks.programs.catalog import TOLERANCES, Sized, tolerance_options
from paradin_petsc.app.trial.projection import CROWDED

WINNERS = Path(__file__).with_name("stock.json")
STEP_COUNTS = [round(5 * 2 ** (half / 2)) for half in range(len(TOLERANCES))]
FIXED = "-ts_adapt_type none"
LEADERS = 5
GAIN = 0.97  # anything less is noise
SMALL_SECONDS, MOST_SECONDS = 1, 12  # of one run
SCHEMES = [
    *(f"-ts_type bdf -ts_bdf_order {order}" for order in (2, 3, 5)),
    *(f"-ts_type bdf -ts_bdf_order {order} {FIXED}" for order in (2, 3)),
    f"-ts_type cn {FIXED}",
    *(f"-ts_type arkimex -ts_arkimex_fully_implicit -ts_arkimex_type {name}" for name in ("3", "5")),
    "-ts_type rosw",
    f"-ts_type rosw {FIXED}",
    f"-ts_type rosw -ts_rosw_type 2p {FIXED}",
    "-ts_type rk",
    "-ts_type rk -ts_rk_type 5dp",
]


def lag(what: str, steps: int) -> str:
    return f"-snes_lag_{what} {steps} -snes_lag_{what}_persists"


def _solvers(ranks: int) -> list[str]:
    lu = "-pc_type lu" if ranks == 1 else "-pc_type lu -pc_factor_mat_solver_type mumps"
    blocks = "-pc" if ranks == 1 else "-sub_pc"
    return [
        "",
        f"{lu} -ksp_type preonly",
        f"{lu} {lag('preconditioner', 20)}",
        f"{blocks}_factor_levels 2",
        "-ksp_type bcgs",
        f"-ksp_type cg {blocks}_type icc",
        f"-ksp_type bcgs {blocks}_factor_levels 1",
        "-pc_type jacobi",
        f"-pc_type gamg {lag('preconditioner', 20)}",
        "-ksp_type preonly" if ranks == 1 else "-pc_type asm",
    ]


def _choices(ranks: int) -> dict[str, list[str]]:
    return {
        "newton": ["", "-snes_type ksponly", "-snes_rtol 1e-3", "-snes_rtol 1e-5"],
        "solver": _solvers(ranks),
        "lag": ["", *(lag("jacobian", steps) for steps in (-2, 20, 4))],
        "inner": ["", "-ksp_rtol 1e-2", "-ksp_rtol 1e-3"],
    }


@dataclass(frozen=True)
class Setting:
    scheme: str
    rung: int  # in TOLERANCES, or in STEP_COUNTS
    jacobian: str = ""
    newton: str = ""
    solver: str = ""
    lag: str = ""
    inner: str = ""

    @property
    def is_explicit(self) -> bool:
        return "-ts_type rk" in self.scheme

    def options(self, end: float) -> list[str]:
        if FIXED in self.scheme:
            accuracy = ["-ts_dt", repr(end / STEP_COUNTS[self.rung])]
        else:
            accuracy = [*tolerance_options(TOLERANCES[self.rung]), "-ts_max_snes_failures", "-1"]
        rest = " ".join([self.jacobian, self.newton, self.solver, self.lag, self.inner])
        return [*self.scheme.split(), *accuracy, *rest.split()]


class Search:
    def __init__(self, sized: Sized, ranks: int, budget: float = math.inf) -> None:
        self._sized, self._ranks, self._budget = sized, ranks, budget
        self._tried: dict[Setting, float | None] = {}
        self.best: Setting | None = None
        self.seconds, self.spent = math.inf, 0.0

    @property
    def count(self) -> int:
        return len(self._tried)

    def cost(self, setting: Setting, limit: float) -> float | None:
        """CPU seconds a rank: None if it was cut off, and infinite if it failed or lost accuracy."""
        if setting not in self._tried:
            sized, ranks = self._sized, self._ranks
            run = sized.run(setting.options(sized.end), ranks, CROWDED, cpu_seconds=limit, seconds=30 * limit)
            self.spent += run.cpu_seconds
            keeps = sized.error(run, ranks > 1) <= sized.allowed_error
            cost = run.cpu_seconds / ranks if keeps else math.inf
            self._tried[setting] = None if run.status is None else cost
        return self._tried[setting]

    def offer(self, setting: Setting, limit: float) -> float | None:
        if self.spent > self._budget or not 0 <= setting.rung < len(TOLERANCES):
            return None
        cost = self.cost(setting, min(limit, self.seconds))
        if cost is not None and cost < GAIN * self.seconds:
            self.best, self.seconds = setting, cost
            say(f"{self._sized.name}: {cost:.2f} s with {' '.join(setting.options(self._sized.end))}")
        return cost

    def loosest(self, setting: Setting) -> tuple[float, Setting]:
        """By bisection."""
        low, high, found = 0, len(TOLERANCES), (math.inf, setting)
        while low < high:
            middle = replace(setting, rung=(low + high) // 2)
            cost = self.cost(middle, SMALL_SECONDS)
            if cost == math.inf:
                low = middle.rung + 1
            else:
                high, found = middle.rung, found if cost is None else (cost, middle)
        return found

    def enter(self, setting: Setting, limit: float) -> None:
        """Another grid may need tighter rungs."""
        for rung in range(setting.rung, len(TOLERANCES)):
            if self.offer(replace(setting, rung=rung), limit) != math.inf:
                return

    def descend(self, leaders: Sequence[Setting], limit: float) -> None:
        before = None
        while self.best is not None and self.best != before:
            before = self.best
            while (
                self.offer(looser := replace(self.best, rung=self.best.rung - 1), limit)
                and self.best == looser
            ):
                pass
            if self.best.is_explicit:
                return
            direct = _solvers(self._ranks)[1]  # pays only together with lagging
            for steps in (-2, 20):
                self.offer(replace(self.best, solver=direct, lag=lag("jacobian", steps)), limit)
            for name, values in _choices(self._ranks).items():
                for value in values:
                    self.offer(replace(self.best, **{name: value}), limit)
            for leader in leaders:
                self.enter(replace(self.best, scheme=leader.scheme, rung=leader.rung), limit)


def _ranked(name: str) -> tuple[list[Setting], Search]:
    small = Search(Sized(name, small=True), 1)
    # A program's own Jacobian may leave out terms that a fully implicit scheme needs.
    needs_all = small.loosest(Setting(SCHEMES[0], 0))[0] == math.inf
    jacobians = ["", "-snes_fd_color"] if needs_all else [""]
    found = [small.loosest(Setting(scheme, 0, jacobian)) for scheme in SCHEMES for jacobian in jacobians]
    ranked = sorted((pair for pair in found if pair[0] < math.inf), key=lambda pair: pair[0])
    return [setting for _, setting in ranked], small


def load_winners(path: Path = WINNERS) -> Record:
    return dict(json.loads(path.read_text())) if path.exists() else {}


def _winner(
    sized: Sized, ranks: int, starts: Sequence[Setting], leaders: Sequence[Setting], budget: float
) -> Search:
    full = Search(sized, ranks, budget)
    for start in starts:
        full.enter(start, MOST_SECONDS)
    full.descend(leaders, MOST_SECONDS)
    say(f"{sized.name} on {ranks} rank(s): {full.count} settings in {full.spent:.0f} s")
    return full


def search(sized: Sized, budget: float, path: Path = WINNERS) -> None:
    """`budget` is the CPU time, in seconds, for all but the small grid."""
    ranked, small = _ranked(sized.name)
    leaders = [setting for setting in ranked if not setting.is_explicit][:LEADERS]
    explicit = [setting for setting in ranked if setting.is_explicit]
    middle_size = round(sized.program.size**0.6 * sized.program.small_size**0.4)
    middle = _winner(Sized(sized.name, size=middle_size), 1, leaders, leaders, 0.4 * budget)
    implicit = _winner(sized, 1, [middle.best] if middle.best else leaders, leaders, 0.35 * budget)
    best = Search(sized, 1)
    best.best, best.seconds = implicit.best, implicit.seconds
    for setting in explicit:
        best.enter(setting, MOST_SECONDS)
    if best.best is not None and best.best.is_explicit:
        best.descend([], MOST_SECONDS)
    starts = []
    if best.best is not None:
        same = _solvers(2)[_solvers(1).index(best.best.solver)]
        starts = [replace(best.best, solver=same), replace(best.best, solver="", lag="")]
    space = _winner(sized, 2, starts, [], 0.25 * budget)
    searches = {"implicit": implicit, "stock": best, "space": space}
    record: Record = {
        name: " ".join(found.best.options(sized.end)) if found.best else sized.program.shipped
        for name, found in searches.items()
    }
    record |= {
        "arguments": sized.arguments,
        "tried": sum(s.count for s in (small, middle, *searches.values())),
    }
    path.write_text(json.dumps(load_winners(path) | {sized.name: record}, indent=1) + "\n")
