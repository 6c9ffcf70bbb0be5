"""Refuses a run that cannot fit in memory, before anything large is allocated."""

import math

from mpi4py import MPI

from paradin_petsc.app.config import Config
from paradin_petsc.app.simulation.settings import LEVEL_SOLVER, RunOptions, has_our_pc
from paradin_petsc.app.simulation.stepper import DIRECT
from paradin_petsc.errors import ParadinError
from paradin_petsc.parallel.memory import available_bytes
from paradin_petsc.plugin.names import TS_BDF, TS_PARADIN

ENTRY_BYTES = 12
"""A value and its column index."""
VECTORS_A_LEVEL = 16
VECTORS_A_RANK = 12


def factor_entries(shape: tuple[int, ...]) -> float:
    """Entries in the LU of a grid's stencil under nested dissection: a fit from below to PETSc's counts."""
    sides = sorted(shape, reverse=True) + [1, 1]
    middle, shortest = sides[1], sides[2]
    planar = 3 + 8 * max(math.log2(middle) - 2.5, 0)
    return math.prod(shape) * max(planar, 9 * (shortest - 3))


def levels_a_group(config: Config, settings: RunOptions) -> int:
    """The fewest levels that the busiest time group can hold: an automatic window shrinks to fit."""
    window = (settings.options.get("ts_paradin_window") or "auto").lower()
    if settings.adaptive or not settings.all_at_once or not (steps := config.time.steps):
        return 1
    limit = settings.options.get("ts_max_steps") or ""
    if limit.isdecimal():
        steps = min(steps, int(limit))
    levels = steps if window == "all" else min(int(window), steps) if window.isdecimal() else 1
    return max(math.ceil(levels / settings.time_groups), 1)


def _factors_levels(settings: RunOptions) -> bool:
    options = settings.options
    if settings.ts_type == TS_BDF:  # its levels have PETSc's default solver
        return options.get(f"{LEVEL_SOLVER}pc_type", options.get("pc_type")) in DIRECT
    if settings.all_at_once:
        return has_our_pc(options) and options.get(f"{LEVEL_SOLVER}pc_type", "lu") in DIRECT
    return options.get("pc_type", "lu") in DIRECT


def needed_bytes(config: Config, settings: RunOptions, ranks: int) -> float:
    """What a rank needs at least."""
    problem = config.problem
    level: float = problem.jacobian_entries * (8 if problem.dense else ENTRY_BYTES)
    shared = level + VECTORS_A_RANK * 8 * problem.unknowns
    if _factors_levels(settings):
        entry = 8 if settings.ts_type == TS_PARADIN else ENTRY_BYTES  # the kernel's factors have no indices
        level += level if problem.dense else entry * factor_entries(problem.shape) * len(problem.fields)
    stride = settings.options.get("ts_paradin_jacobian_stride") or ""
    level /= max(1, int(stride[:10])) if stride.isdecimal() else 1
    level += VECTORS_A_LEVEL * 8 * problem.unknowns
    return float(shared + level * levels_a_group(config, settings)) / (ranks / settings.time_groups)


def require_memory(config: Config, settings: RunOptions, comm: MPI.Intracomm) -> None:
    """Collective."""
    needed, available = needed_bytes(config, settings, comm.size), available_bytes(comm)
    if needed <= available:
        return
    advice = ["a smaller grid", "more nodes"]
    if _factors_levels(settings) and not config.problem.dense:
        advice.insert(
            0, f"an iterative level solver (-{LEVEL_SOLVER}ksp_type gmres -{LEVEL_SOLVER}pc_type ilu)"
        )
    if levels_a_group(config, settings) > 1:
        advice.insert(0, "-ts_paradin_window auto")
    elif settings.time_groups > 1:
        advice.insert(0, "fewer time groups (-paradin_time_ranks)")
    raise ParadinError(
        f"this run needs at least {needed / 1e9:,.1f} GB of memory a rank, "
        f"and {available / 1e9:,.1f} GB is free; use {', '.join(advice[:-1])} or {advice[-1]}"
    )
