"""The row `mgrit`: configs/heat.yaml on 2 ranks, against PyMGRIT on as many."""

from __future__ import annotations

from functools import partial

import yaml

from benchmarks.cases import HEAT, HEAT_ERROR, ROOT, Case, Record, keeps_error
from benchmarks.jobs import failed, run_job
from benchmarks.programs.extras import interleaved

RUN_SECONDS = 120
# The quickest settings of PyMGRIT that keep the heat case's error, of 135 that were tried.
COARSENING = 240
STEP_SOLVER = {
    "snes_linesearch_type": "basic",
    "snes_rtol": 1e-4,
    "snes_lag_jacobian": 8,
    "snes_lag_jacobian_persists": 1,
    "ksp_type": "richardson",
    "ksp_max_it": 2,
    "ksp_norm_type": "none",
    "pc_type": "ilu",
}


def measure(repeats: int, small: bool) -> Record:
    case = Case("heat", 32, 8) if small else HEAT

    def solve(task: str, **arguments: object) -> Record:
        run = run_job(case.job(task, **arguments), 2, RUN_SECONDS)
        return run if small or keeps_error(run, HEAT_ERROR) else failed("another error")

    config = yaml.safe_load((ROOT / "configs/heat.yaml").read_text())["petsc"]
    factor = 4 if small else COARSENING
    field = {
        "PyMGRIT": partial(solve, "mgrit.solve", factor=factor, iterations=1, step=STEP_SOLVER),
        "ours": partial(solve, "solving.solve", options={"ts_type": "paradin", **config}),
    }
    return interleaved(field, repeats)
