"""Times the parts of the circulant preconditioner."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_matrix, identity

from paradin_petsc.blocks.averaging import Average
from paradin_petsc.blocks.circulant import LABEL, CirculantSolver
from paradin_petsc.blocks.fourier import TimeTransform
from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.parallel.options import defaults
from paradin_petsc.planner.timing import Pace, return_free_memory

ALPHA = defaults("pc_paradin_")["alpha"]
MOST_TIMED_GROUPS = 4096


@dataclass(frozen=True)
class ModeCost:
    """Of one Jacobian, or of one mode."""

    averaging: float
    factor: float
    solve: float


def time_modes(jacobian: csr_matrix, shift: float, pace: Pace, repeats: int) -> ModeCost:
    """On two levels, which make one mode."""
    size, ranks = jacobian.shape[0], RankGrid(MPI.COMM_SELF, 1)
    a, b = (LevelMatrix(ranks.space, 0, csr) for csr in (jacobian, shift * identity(size, format="csr")))
    system = Bidiagonal(Layout.balanced(ranks, 2, np.array([0, size])), [a, a], [b, b])
    solvers = LevelSolvers("paradin_mode_", Faults(ranks), 1e-5)
    made: list[CirculantSolver] = []

    def set_up() -> None:
        made.append(CirculantSolver(system, (), ALPHA, {"mode": solvers, "fine": solvers}, None))
        made[-1].set_up()

    return_free_memory()
    whole = pace.seconds_of(set_up, repeats)
    averaging = pace.seconds_of(lambda: Average(system))
    (mode,), rhs = made[0].modes.matrices, np.cos(np.arange(2 * size))
    solve = pace.seconds_of(lambda: solvers.solve(mode, rhs, False, LABEL, 0))
    for solver in made:
        solver.modes.destroy()
    ranks.destroy()
    return ModeCost(averaging, max(0.0, whole - averaging), solve)


def time_transform(size: int, groups: int, owned: int, pace: Pace) -> float:
    """As the first of `groups` sees it. In the place of each exchange, the buffer is filled."""
    groups = min(groups, MOST_TIMED_GROUPS)
    time = SimpleNamespace(Alltoallv=lambda sent, received: received[0].fill(1))
    ranks = SimpleNamespace(groups=groups, group=0, space=MPI.COMM_SELF, time=time)
    layout = Layout.balanced(cast(Any, ranks), groups * owned, np.array([0, size]))
    transform, values = TimeTransform(layout, -ALPHA), np.ones(layout.shape)
    return pace.seconds_of(lambda: transform.backward(transform.forward(values, False), False))
