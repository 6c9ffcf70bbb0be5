"""Times the parts of the circulant preconditioner."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from paradin_petsc.app.planner.timing import Pace, Profile
from paradin_petsc.blocks.fourier import TimeTransform
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.parallel.options import defaults

ALPHA = defaults("pc_paradin_")["alpha"]
MOST_TIMED_GROUPS = 4096


@dataclass(frozen=True)
class ModeCost:
    """Of one Jacobian, or of one mode."""

    averaging: float
    factor: float
    solve: float


def mode_cost(solve: Profile, transform: float) -> ModeCost:
    """From a real solve on two levels, which make one mode. `transform` is the FFTs' part in its sweeps."""
    usual, first = (defaultdict(float, table) for table in solve.tables)
    # The mode is built after the first averaging, and factored once if the mean stays.
    factor = first["coarse_assembly"] + first["factor"] + usual["factor"]
    return ModeCost(usual["coarse_assembly"] / solve.levels, factor, max(0.0, usual["solve"] - transform))


def time_transform(size: int, groups: int, owned: int, pace: Pace) -> float:
    """As the first of `groups` sees it. In the place of each exchange, the buffer is filled."""
    groups = min(groups, MOST_TIMED_GROUPS)
    time = SimpleNamespace(Alltoallv=lambda sent, received: received[0].fill(1))
    ranks = SimpleNamespace(groups=groups, group=0, space=MPI.COMM_SELF, time=time)
    layout = Layout.balanced(cast(Any, ranks), groups * owned, np.array([0, size]))
    transform, values = TimeTransform(layout, -ALPHA), np.ones(layout.shape)
    return pace.seconds_of(lambda: transform.backward(transform.forward(values, False), False))
