"""The neighbours of a setting: quicker ones if it was accurate, and remedies if it was not."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

from paradin_petsc.app.planner.solver_config import SolverConfig, even_window
from paradin_petsc.app.planner.space import SearchSpace
from paradin_petsc.newton.guesses import COARSE_GUESSES
from paradin_petsc.plugin.names import CIRCULANT, DIRECT, PARAREAL

FEWER, SAME, MORE = 0.6, 1.0, 1.2  # what a change is hoped to do to the iteration counts
GUESS_FACTORS = (2, 3, 4, 6, 8, 12, 16, 24, 32)
GUESS_STEPS = (2, 4, 8, 16, 32, 96, 256)
SPATIAL_FACTORS = (1, 2, 4)
LONGEST_EXTRAPOLATION = 128
TIGHTEST = 1e-9
NEAR_MISS = 4.0  # a change that only halves the error is worth a try up to this many times the margin

Move = tuple[dict[str, Any], float]
"""Fields of a SolverConfig, the first of which names the move; and its effect on the counts of a window."""


def _beside(ladder: tuple[int, ...], value: int) -> tuple[list[int], list[int]]:
    return [v for v in ladder if v < value][-1:], [v for v in ladder if v > value][:1]


def _rounded(tolerance: float) -> float:
    return float(f"{tolerance:.3g}")


def _window(s: SolverConfig, space: SearchSpace, share: float) -> dict[str, Any]:
    window = even_window(space.kernels.ivp.steps, max(1, round(s.window * share)))
    return {"window": window, "ranks": space.machine.ranks, "blocks": round(s.blocks * share**0.5)}


def _grids(s: SolverConfig, grids: int) -> dict[str, Any]:
    return {"cycle_levels": grids, "blocks": round(s.window ** (1 - 1 / grids))}


def remedies(s: SolverConfig, space: SearchSpace, miss: float, one_more: float) -> Iterator[Move]:
    """`s` is off by `miss` times the margin. `one_more` is the effect of a further sweep in each window."""
    tighter = 10 if miss < 30 else 100
    if s.snes_rtol > TIGHTEST:
        yield {"snes_rtol": _rounded(max(TIGHTEST, s.snes_rtol / tighter))}, one_more
    if s.ksp != "preonly" and s.ksp_rtol > TIGHTEST:
        yield {"ksp_rtol": _rounded(max(TIGHTEST, s.ksp_rtol / tighter))}, one_more
    elif s.pc != DIRECT:
        yield {"ksp": "fgmres"}, one_more
    if s.guess in COARSE_GUESSES:
        enough = [factor for factor in GUESS_FACTORS if miss * (factor / s.guess_coarsening) ** 2 < 1]
        yield from (({"guess_coarsening": factor}, SAME) for factor in enough[-1:])
    if miss < NEAR_MISS:
        yield _window(s, space, 0.5), SAME
        yield {"stride": max(1, s.stride // 2), "ranks": space.machine.ranks}, SAME
        if s.guess in COARSE_GUESSES:
            yield from (({"guess": guess}, SAME) for guess in COARSE_GUESSES)
            for name, ladder in (("guess_coarsening", GUESS_FACTORS), ("guess_time_coarsening", GUESS_STEPS)):
                yield from (({name: factor}, SAME) for factor in _beside(ladder, getattr(s, name))[0])
        if s.pc == PARAREAL:
            yield (_grids(s, s.cycle_levels - 1) if s.cycle_levels > 2 else {"blocks": 2 * s.blocks}), SAME


def shortcuts(s: SolverConfig, space: SearchSpace) -> Iterator[Move]:
    for share, effect in ((0.5, FEWER), (0.7, 0.8), (1.5, 1.1), (2, MORE)):
        yield _window(s, space, share), effect
    yield from (({"ranks": ranks}, SAME) for ranks in (1, s.ranks // 2))
    yield {"reuse": not s.reuse}, FEWER if s.reuse else SAME
    yield {"pipeline": not s.pipeline}, SAME
    for stride in (2 * s.stride, math.ceil(s.window / s.ranks), max(1, s.stride // 2)):
        yield {"stride": stride, "ranks": space.machine.ranks}, SAME if stride > s.stride else 0.9
    if s.snes_rtol < 0.5:
        yield {"snes_rtol": _rounded(min(0.5, max(10 * s.snes_rtol, 1e-4)))}, FEWER
    if s.ksp != "preonly" and s.ksp_rtol < 0.1:
        yield {"ksp_rtol": _rounded(min(0.1, max(10 * s.ksp_rtol, 1e-3)))}, 0.7
        yield {"ksp": "preonly", "reuse": True}, SAME
    yield from _other_guesses(s)
    if s.pc == PARAREAL:
        yield from _other_cycles(s)
    if s.pc == CIRCULANT:
        yield {"guess": "constant"}, SAME  # a linear equation needs no better


def _other_guesses(s: SolverConfig) -> Iterator[Move]:
    yield from (({"guess": guess}, 0.8) for guess in COARSE_GUESSES)
    if s.guess in COARSE_GUESSES:
        if s.window <= LONGEST_EXTRAPOLATION:
            yield {"guess": "extrapolate"}, 0.9
        for name, ladder in (("guess_coarsening", GUESS_FACTORS), ("guess_time_coarsening", GUESS_STEPS)):
            finer, coarser = _beside(ladder, getattr(s, name))
            yield from (({name: factor}, 0.8) for factor in finer)
            coarser += [2 * getattr(s, name)] * (2 * getattr(s, name) in ladder)
            yield from (({name: factor}, SAME) for factor in coarser)


def _other_cycles(s: SolverConfig) -> Iterator[Move]:
    yield {"pc": DIRECT, "ksp": "preonly", "pipeline": True}, FEWER
    yield {"relaxation": "fcf" if s.relaxation == "f" else "f"}, FEWER if s.relaxation == "f" else SAME
    yield from (({"blocks": max(2, round(s.blocks * share))}, SAME) for share in (0.5, 0.7, 1.5, 2))
    yield {"blocks": s.ranks}, SAME
    yield _grids(s, max(2, s.cycle_levels - 1)), FEWER
    yield _grids(s, min(5, s.cycle_levels + 1)), MORE
    for factor in itertools.chain(*_beside(SPATIAL_FACTORS, s.spatial_coarsening)):
        blocks = round(s.blocks * factor / s.spatial_coarsening)
        yield (
            {"spatial_coarsening": factor, "blocks": blocks},
            2.0 if factor > s.spatial_coarsening else FEWER,
        )
