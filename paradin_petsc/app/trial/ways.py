"""The kinds of candidate that `paradin try` runs, their options, and why each may be less accurate."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple

from paradin_petsc.plugin.names import FACTOR_PACKAGE

from .referee import has_fixed_steps
from .runs import Run

LONG_RUN = 500  # fixed steps; so many are short enough for a loose solve of each to do
LOOSER_RTOLS = ("1e-4", "1e-6")
LAG = 20  # Newton iterations


class Kind(Enum):
    ERROR_CONTROLLED = auto()  # paradin_bdf
    SAME_STEPS = auto()  # -ts_type paradin
    IN_SPACE = auto()  # the program on its own ranks
    LAGGED = auto()  # the program with stock options
    FACTORED = auto()  # the program with our factor package

    @property
    def has_time_groups(self) -> bool:
        return self in (Kind.ERROR_CONTROLLED, Kind.SAME_STEPS)


class Way(NamedTuple):
    """`name` is a TS type of ours, or says how the program's own scheme is run."""

    kind: Kind
    name: str
    options: list[str]
    ranks: int = 1

    @property
    def title(self) -> str:
        if self.kind.has_time_groups:
            return f"{self.name} on {self.ranks} time group{'s' * (self.ranks > 1)}"
        return f"the program {self.name}"


def is_long(own: Run) -> bool:
    return has_fixed_steps(own) and own.steps >= LONG_RUN


def looser(way: Way, own: Run) -> list[Way]:
    """Gives a way of ours with looser tolerances, the loosest first, if the run is long."""
    option = f"-{own.facts['prefix']}snes_rtol"
    return [
        way._replace(name=f"{way.name} with {option} {rtol}", options=[*way.options, option, rtol])
        for rtol in LOOSER_RTOLS
        if is_long(own)
    ]


def tunings(own: Run, ending: list[str]) -> list[list[Way]]:
    """Gives ways to speed up the program's own scheme. In each list, the quickest and least safe is first.

    `ending` has the options with which other adaptive steps end where the program's did.
    """
    if not int(own.facts["linear_iterations"]):
        return []  # an explicit scheme

    def way(kind: Kind, name: str, options: str) -> Way:
        words = options.format(f"-{own.facts['prefix']}").split()
        return Way(kind, f"with {name}", words if has_fixed_steps(own) else [*words, *ending])

    lag = f"{{0}}snes_lag_jacobian {LAG} {{0}}snes_lag_jacobian_persists"
    factor = f"{{0}}ksp_type preonly {{0}}pc_type lu {{0}}pc_factor_mat_solver_type {FACTOR_PACKAGE}"
    lagged = [way(Kind.LAGGED, "a lagged Jacobian", lag)]
    factored = [
        way(Kind.FACTORED, "our LU and a lagged Jacobian", f"{factor} {lag}"),
        way(Kind.FACTORED, "our LU", factor),
    ]
    if is_long(own):
        once = f"{lag} {{0}}snes_type ksponly"
        if own.ts_type in ("beuler", "theta"):
            once += " {0}ts_theta_initial_guess_extrapolate"
        how = "a lagged Jacobian and one solve a step"
        lagged.insert(0, way(Kind.LAGGED, how, once + " {0}ksp_rtol 1e-2"))
        factored.insert(0, way(Kind.FACTORED, f"our LU, {how}", f"{factor} {once}"))
    return [lagged, factored]


_LOOSE_STEPS = (
    "It takes the program's scheme, but what its solves leave in each step adds up to more than the "
    "scheme's own error allows."
)
_CAUSES = {
    Kind.ERROR_CONTROLLED: "It chooses its own steps, and tighter tolerances did not make them as accurate: "
    "the program's steps are very short, or error control steps over a short pulse.",
    Kind.SAME_STEPS: "It takes the program's steps, so it solves them less closely or has another scheme: "
    "see -snes_rtol and -ts_paradin_scheme.",
    Kind.IN_SPACE: "It starts from the same state, so something else depends on the partition: "
    "a preconditioner under a loose tolerance, or random coefficients or loads.",
    Kind.LAGGED: _LOOSE_STEPS,
    Kind.FACTORED: _LOOSE_STEPS,
}


def _starts_alike(run: Run, own: Run) -> bool:
    sums = zip(run.facts["start"].split(), own.facts["start"].split(), strict=True)
    return all(math.isclose(float(theirs), float(ours)) for theirs, ours in sums)


def why_unanswered(run: Run) -> str:
    """Says in a sentence why a run has left no answer."""
    if run.status is None:
        return "It was stopped, since it could no longer win."
    if run.status:
        return f"It ended with {how_it_ended(run.status)}."
    if run.reason < 0:
        return f"Its TS diverged (reason {run.reason}) at t = {run.time:g}."
    return "Its final state is missing or not finite."


def how_it_ended(status: int) -> str:
    return f"status {status}" if status > 0 else f"signal {-status}"


def why_inaccurate(way: Way, run: Run, own: Run, has_reference: bool) -> str:
    """Says in a sentence why a run's answer is not known to be as accurate as the program's."""
    if not _starts_alike(run, own):
        cause = "on the ranks or the partition" if way.ranks > 1 else "on the run"
        return (
            f"It starts from another state, so it solves another problem: the program's start depends "
            f"{cause}, as a random one does."
        )
    if not math.isclose(run.time, own.time):
        return "It ends at another time: the program counts its steps, or sets its end in code."
    if run.state is None or own.state is None or run.state.shape != own.state.shape:
        return "Its state has another size, so the two cannot be compared."
    if not has_reference:
        return (
            "Its answer differs, and refining the program's own steps settles on none to judge it by: "
            "the problem is chaotic or unresolved, or the program ignores the options that refine it."
        )
    return _CAUSES[way.kind]
