"""The settings that a plan chooses among."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from paradin_petsc.app.planner.ivp import Options
from paradin_petsc.app.simulation.settings import TIME_RANKS
from paradin_petsc.plugin.names import CIRCULANT, DIRECT, KSP_PARAREAL, PARAREAL

# The starts of the options that say how windows are solved. A config's other options hold for all.
STRATEGY = (
    *("ts_paradin_window", "ts_paradin_guess", "ts_paradin_reuse_jacobian", "ts_paradin_jacobian_stride"),
    *("ts_paradin_pipeline", "ts_paradin_update_", "ts_paradin_safety_factor"),
    *("snes_rtol", "snes_type", "ksp_", "pc_"),
)
DEFAULT = "the default"
FEW_GROUPS = 8


@dataclass(frozen=True)
class Candidate:
    name: str
    groups: int
    options: Options


def pc_of(options: Options) -> str:
    return options.get("pc_type") or (PARAREAL if options.get("ksp_type") == KSP_PARAREAL else DIRECT)


def _windowed(ranks: int, longest: int) -> Iterator[tuple[str, int, int, Options]]:
    """Gives the name, groups, levels a group and options of each method whose windows have a fixed length."""
    kept = {"ts_paradin_reuse_jacobian": "true"}
    pipeline = {**kept, "ts_paradin_pipeline": "true"}
    few = min(ranks, FEW_GROUPS, longest)
    yield "a short pipeline", few, 1, {**pipeline, "ts_paradin_guess": "extrapolate"}
    for each in (4, 16):
        groups = max(1, min(ranks, longest // each))
        shared = {"ts_paradin_jacobian_stride": str(each), "ts_paradin_guess": "increment"}
        yield f"a pipeline of {each} levels a group", groups, each, pipeline | shared
        parareal = {"pc_type": PARAREAL, "pc_paradin_blocks": str(groups), "ksp_rtol": "0.01"}
        yield f"Parareal, {each} levels a group", groups, each, kept | shared | parareal
    for each in (2, 8):
        groups = max(1, min(ranks, longest // each))
        circulant = {"pc_type": CIRCULANT, "ts_paradin_jacobian_stride": str(each), "ksp_rtol": "0.001"}
        circulant["ts_paradin_guess"] = "extrapolate"
        yield f"the circulant, {each} levels a group", groups, each, kept | circulant


def _fits(options: Options, pinned: Options) -> bool:
    """Tells whether a candidate's method is one that the pinned options leave open."""
    asks_for_pipeline = pinned.get("ts_paradin_pipeline", "false") not in ("false", "0", "no")
    if "pc_type" in pinned or pc_of(pinned) != DIRECT or asks_for_pipeline:
        return not options or pc_of(options) == pc_of(pinned)
    return pc_of(options) != CIRCULANT or "pc_paradin_form" not in pinned


def candidates(ranks: int, longest: int, configured: Options, pinned: Options) -> list[Candidate]:
    """No window is longer than `longest`, unless the user asks for one. Pinned options hold for all."""
    found = [
        Candidate(DEFAULT, groups, {}) for groups in sorted({ranks, max(1, ranks // 4), 1}, reverse=True)
    ]
    own = {name: value for name, value in configured.items() if name.startswith(STRATEGY)}
    if own:
        found.append(Candidate("the config's settings", ranks, own))
    for name, groups, each, options in _windowed(ranks, longest):
        if groups > 1:
            found.append(Candidate(name, groups, {"ts_paradin_window": str(groups * each), **options}))
    distinct: dict[object, Candidate] = {}
    for candidate in found:
        if _fits(candidate.options, pinned):
            options = {**candidate.options, **pinned}
            groups = ranks if TIME_RANKS in pinned else candidate.groups
            options.pop(TIME_RANKS, None)
            distinct.setdefault(
                (groups, frozenset(options.items())), Candidate(candidate.name, groups, options)
            )
    return list(distinct.values())
