"""One choice of solver settings, as a record and as PETSc options."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from paradin_petsc.app.planner.ivp import Options
from paradin_petsc.errors import ParadinError
from paradin_petsc.newton.guesses import COARSE_GUESSES
from paradin_petsc.parallel.options import TABLES
from paradin_petsc.plugin.names import CIRCULANT, DIRECT, KSP_PARAREAL, PARAREAL

OPTION_OF = {
    "window": "ts_paradin_window",
    "guess": "ts_paradin_guess",
    "guess_coarsening": "ts_paradin_guess_coarsening",
    "guess_time_coarsening": "ts_paradin_guess_time_coarsening",
    "reuse": "ts_paradin_reuse_jacobian",
    "stride": "ts_paradin_jacobian_stride",
    "pipeline": "ts_paradin_pipeline",
    "snes_rtol": "snes_rtol",
    "ksp": "ksp_type",
    "ksp_rtol": "ksp_rtol",
    "pc": "pc_type",
    "form": "pc_paradin_form",
    "blocks": "pc_paradin_blocks",
    "spatial_coarsening": "pc_paradin_spatial_coarsening",
    "cycle_levels": "pc_paradin_cycle_levels",
    "relaxation": "pc_paradin_relaxation",
}


@dataclass(frozen=True)
class SolverConfig:
    """A point of the search: the ranks, and the solver's options as OPTION_OF names them."""

    ranks: int
    window: int
    pc: str = DIRECT
    form: str = "factored"
    blocks: int = 1
    spatial_coarsening: int = 1
    cycle_levels: int = 2
    relaxation: str = "f"
    guess: str = "extrapolate"
    guess_coarsening: int = 4
    guess_time_coarsening: int = 4
    reuse: bool = False
    stride: int = 1
    pipeline: bool = False
    snes_rtol: float = 1e-2
    ksp: str = "preonly"
    ksp_rtol: float = 1e-2

    @property
    def may_pipeline(self) -> bool:
        return (self.pc, self.form, self.ksp) == (DIRECT, "factored", "preonly")

    @property
    def useful_ranks(self) -> int:
        """One for each Jacobian and, under Parareal, as many again to take the coarse levels."""
        return math.ceil(self.window / self.stride) * (2 if self.pc == PARAREAL else 1)

    def options(self) -> dict[str, str | None]:
        """Every option that has an effect, so that none is left to a config or to a default."""
        moot = set()
        if self.guess not in COARSE_GUESSES:
            moot |= {"guess_coarsening", "guess_time_coarsening"}
        if self.ksp == "preonly":
            moot.add("ksp_rtol")
        if not self.may_pipeline:
            moot.add("pipeline")
        if self.pc != PARAREAL:
            moot |= {"spatial_coarsening", "cycle_levels", "relaxation"}
        if self.pc == CIRCULANT:
            moot |= {"form", "blocks"}
        if self.pc == DIRECT and self.form == "factored":
            moot.add("blocks")
        return {name: str(getattr(self, key)).lower() for key, name in OPTION_OF.items() if key not in moot}

    def time_grids(self, levels: int) -> list[int]:
        """The levels on each time grid of a Parareal cycle, finest first."""
        grids = [levels, min(self.blocks, levels)]
        while (left := self.cycle_levels - len(grids) + 1) > 1 and grids[-1] > 2:
            grids.append(max(1, round(grids[-1] / max(2, grids[-1] ** (1 / left)))))
        return grids


def _parse(option: str, text: str | None) -> Any:
    text = (text or "").strip().lower()
    for family, table in TABLES.items():
        if option.startswith(family):
            kind = table[option.removeprefix(family)][0]
            try:
                return kind.parse(text)
            except (ValueError, KeyError):
                raise ParadinError(f"-{option} must be {kind.expected}, not '{text}'") from None
    if option.endswith("_type"):
        if not text:
            raise ParadinError(f"-{option} needs a value")
        return text
    try:
        if 0 <= float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise ParadinError(f"-{option} must be a number from 0 to below 1, not '{text}'")


def read_choices(options: Options, steps: int) -> dict[str, Any]:
    """The fields of a SolverConfig that `options` fix. An `auto` leaves its field to the search."""
    parsed = {key: _parse(name, options[name]) for key, name in OPTION_OF.items() if name in options}
    chosen = {key: steps if value == "all" else value for key, value in parsed.items() if value != "auto"}
    if chosen.get("ksp") == KSP_PARAREAL:
        chosen.setdefault("pc", PARAREAL)
    if chosen.get("pipeline"):
        chosen = {"pc": DIRECT, "form": "factored", "ksp": "preonly"} | chosen
    return chosen


def as_configured(options: Options, steps: int, ranks: int) -> SolverConfig:
    """A config's own choices, at PETSc's tolerances and one level a rank where it makes none."""
    chosen = read_choices(options, steps)
    ksp = "preonly" if chosen.get("pc", DIRECT) == DIRECT else "fgmres"
    return replace(SolverConfig(ranks, ranks, snes_rtol=1e-8, ksp=ksp, ksp_rtol=1e-5), **chosen)


def tidy(setting: SolverConfig, steps: int) -> SolverConfig:
    """The same run, said in one way only, and on no more ranks than it can use."""
    window = max(1, min(setting.window, steps))
    kept = {key: getattr(setting, key) for key, name in OPTION_OF.items() if name in setting.options()}
    tidied = replace(SolverConfig(1, **kept), window=window, stride=min(setting.stride, window))
    blocks = max(1, min(tidied.blocks, window))
    return replace(tidied, ranks=min(setting.ranks, tidied.useful_ranks), blocks=blocks)


def even_window(steps: int, longest: int) -> int:
    """The shortest window that needs no more windows than `longest` does."""
    return math.ceil(steps / math.ceil(steps / max(1, longest)))
