"""The races of the kernel's table. Each gives, by the name of its row, the runs of every contender."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import yaml

from benchmarks.cases import HEAT, HEAT_ERROR, LU, ROOT, Case, Record, keeps_error
from benchmarks.jobs import failed, run_job, say
from benchmarks.programs.catalog import VARIABLES, build, our_options
from benchmarks.programs.extras import interleaved
from paradin_petsc.app.trial.runs import difference, probed

RUN_SECONDS = 120
SAME = 1e-6  # answers that differ by more are not the same

DIRECT = {"ksp_type": "preonly", "pc_type": "paradin"}
PARAREAL, CIRCULANT = ({"ksp_rtol": 1e-8, "pc_type": f"paradin_{name}"} for name in ("parareal", "circulant"))
PLANE = {"side": 100, "levels": 96}
SMALL_SHAPE = {"side": 8, "levels": 10}
# By title: the matrix, our options, and the goals on 2 ranks and on 1.
MATRICES: dict[str, tuple[Record, Record, dict[int, float | None]]] = {
    "`paradin`, varying 2-D levels, 1 field": (PLANE, DIRECT, {2: 3, 1: 1.8}),
    "`paradin`, varying 2-D levels, 3 fields": (
        {"side": 58, "levels": 48, "fields": 3},
        DIRECT,
        {2: 3, 1: 1.8},
    ),
    "`paradin`, varying 3-D levels": ({"side": 22, "levels": 32, "dimensions": 3}, DIRECT, {2: 2.5, 1: 1.5}),
    "`paradin_parareal` to 1e-8, varying 2-D levels": (PLANE, PARAREAL, {2: 1.5, 1: None}),
    "`paradin`, constant levels": ({"side": 100, "levels": 200, "varying": False}, DIRECT, {2: 0.6, 1: None}),
    "`paradin_circulant`, a wave": (
        {"side": 71, "levels": 200, "varying": False, "wave": True},
        CIRCULANT,
        {2: 0.08},
    ),
}
PROGRAMS = {
    "ex5": "-da_grid_x 96 -da_grid_y 96 -ts_dt 2 -ts_max_time 128",
    "ex13": "-da_grid_x 180 -da_grid_y 180 -ts_dt 0.0005 -ts_max_time 0.1",
    "ex25": "-da_grid_x 10000 -ts_dt 0.025 -ts_max_time 10",
    "ex26": "-da_grid_x 44 -da_grid_y 44 -lidvelocity 100 -grashof 1e3 -ts_dt 0.5 -ts_max_time 64",
    "ex45": "-sol_type trig_trig -dm_plex_simplex 0 -dm_plex_box_faces 32,32 -temp_petscspace_degree 2 "
    "-ts_dt 0.01 -ts_max_time 2",
}
BEULER = "-ts_type beuler -ksp_type preonly -pc_type lu"
LAGS = (10, 50, 10000)
# The quickest settings of PyMGRIT that keep the heat case's error, of 135 that were tried.
NEWTON = {"snes_linesearch_type": "basic", "snes_rtol": 1e-4}
ILU_SWEEPS = {"ksp_type": "richardson", "pc_type": "ilu", "ksp_max_it": 2, "ksp_norm_type": "none"}
BEST_MGRIT = "PyMGRIT on 2 ranks, its best step solver (ILU)"
MGRIT = {
    "PyMGRIT on 2 ranks, an LU a step": (240, NEWTON | LU | {"snes_rtol": 1e-2}),
    BEST_MGRIT: (
        240,
        NEWTON | ILU_SWEEPS | {"snes_lag_jacobian": 8, "snes_lag_jacobian_persists": 1},
    ),
}


def at_once(shape: Record, options: Record, ranks: int, checkout: Path = ROOT) -> Record:
    job = {"task": "lanes.matrices.at_once", "shape": shape, "options": options}
    return run_job(job, ranks, RUN_SECONDS, checkout)


def matrices(repeats: int, small: bool) -> Record:
    found = {}
    for title, (shape, options, goals) in MATRICES.items():
        say(title)
        shape = shape | (SMALL_SHAPE if small else {})
        field = {
            "stepping": partial(run_job, {"task": "lanes.matrices.stepping", "shape": shape}, 1, RUN_SECONDS)
        }
        runs = interleaved(
            field | {str(ranks): partial(at_once, shape, options, ranks) for ranks in goals}, repeats
        )
        right = np.array(runs["stepping"][0].get("answer", np.nan))
        for run in (run for contender in runs.values() for run in contender if run["converged"]):
            run["converged"] = difference(np.array(run.pop("answer")), right) <= SAME
        found[title] = {"shape": shape, "goals": goals, "runs": runs}
    return found


def heat_field(small: bool) -> dict[str, Callable[[], Record]]:
    """Gives the config's own settings, the quickest beuler with an LU in every step, and PyMGRIT."""
    case = Case("heat", 32, 8) if small else HEAT

    def solve(ranks: int, task: str = "solving.solve", **arguments: object) -> Record:
        run = run_job(case.job(task, **arguments), ranks, RUN_SECONDS)
        return run if small or keeps_error(run, HEAT_ERROR) else failed("another error")

    config = yaml.safe_load((ROOT / "configs/heat.yaml").read_text())["petsc"]
    field: dict[str, Callable[[], Record]] = {
        "stepping": partial(solve, 1, options={"ts_type": "beuler", "snes_type": "ksponly", **LU}),
        **{str(ranks): partial(solve, ranks, options={"ts_type": "paradin", **config}) for ranks in (2, 1)},
    }
    for name, (factor, step) in MGRIT.items():
        field[name] = partial(solve, 2, "mgrit.solve", factor=4 if small else factor, iterations=1, step=step)
    return field


def heat(repeats: int, small: bool) -> Record:
    return interleaved(heat_field(small), repeats)


def _program(name: str, repeats: int, small: bool) -> Record:
    """The first run gives the answer. Packages and lags are tried once, and the quickest go into the race."""
    fixed = [
        str(build(name)),
        *PROGRAMS[name].split(),
        "-ts_adapt_type",
        "none",
        "-ts_exact_final_time",
        "matchstep",
    ]
    answers = []

    def timed(options: str, ranks: int = 1, seconds: float = RUN_SECONDS) -> Record:
        command = [*fixed, *options.split(), *(["-ts_max_steps", "3"] if small else [])]
        run = probed(command, ranks, variables=VARIABLES, seconds=seconds)
        answers.append(run.state)
        if run.status != 0 or not run.solved or difference(run.state, answers[0]) > SAME:
            return failed("no answer, or another")
        return {
            "converged": True,
            "seconds": run.seconds,
            "solve_seconds": float(run.facts["seconds"]),
            "options": options,
        }

    def quickest(candidates: list[str], best: Record) -> Record:
        for options in candidates:
            run = timed(options, seconds=best["seconds"])
            best = run if run["converged"] and run["seconds"] < best["seconds"] else best
        return best

    packages = [f"{BEULER} -pc_factor_mat_solver_type {package}" for package in ("petsc", "umfpack", "mumps")]
    plain = quickest(packages[1:], timed(packages[0]))
    lags = [f"-snes_lag_jacobian {lag} -snes_lag_jacobian_persists -snes_max_it 200" for lag in LAGS]
    lagged = quickest([f"{lu} {lag}" for lu in {packages[0], plain["options"]} for lag in lags], plain)
    field = {"lagged": partial(timed, lagged["options"])}
    field |= {
        str(groups): partial(timed, " ".join(our_options(groups, "paradin")), groups) for groups in (1, 2)
    }
    return {"stepping": [plain], **interleaved(field, repeats)}


def programs(repeats: int, small: bool) -> Record:
    return {name: say(name) or _program(name, repeats, small) for name in PROGRAMS}


PARTS = {f"lanes-{part.__name__}": part for part in (matrices, heat, programs)}
