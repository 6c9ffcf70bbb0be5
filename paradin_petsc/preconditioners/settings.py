"""The -pc_paradin_* options, whose defaults and help are in parallel/options.py."""

from __future__ import annotations

from dataclasses import dataclass

FAMILY = "pc_paradin_"


@dataclass(frozen=True)
class PCOptions:
    """None leaves a value to be found or chosen."""

    time_levels: int | None
    blocks: int | None
    form: str
    fine_form: str | None
    coarse_form: str | None
    drop_tolerance: float
    product_memory: float | None
    spatial_coarsening: int | None
    cycle_levels: int
    relaxation: str
    space_ranks: int | None
    alpha: float

    def form_on(self, grid: str) -> str:
        return (self.fine_form if grid == "fine" else self.coarse_form) or self.form
