"""Stand-ins for one rank's share of a parallel window, on which the planner times guesses and FFTs."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.fourier import TimeTransform
from paradin_petsc.lanes.passes import Passes
from paradin_petsc.newton.guesses import EXTRAPOLATED_LEVELS, Span
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.parallel.options import defaults
from paradin_petsc.schemes.formulas import Scheme, Step
from paradin_petsc.schemes.history import History

MOST_TIMED_GROUPS = 4096


def last_share(state: np.ndarray, step_size: float, levels: int, owned: int) -> Span:
    """A window as the group with its last `owned` levels sees it: enough for a guess, which sends nothing."""
    times = tuple(-back * step_size for back in reversed(range(EXTRAPOLATED_LEVELS)))
    history = History(len(times), times, (state,) * len(times))
    ranks = SimpleNamespace(groups=2, group=1, space=MPI.COMM_SELF, space_ranks=1)
    owners = (np.arange(levels) >= levels - owned).astype(np.int64)
    layout = Layout(cast(Any, ranks), owners, np.array([0, len(state)]))
    formula = Scheme().formula((step_size,))
    return Span(layout, [Step(n * step_size, step_size, formula) for n in range(levels)], history, Passes())


def first_transform(size: int, groups: int, owned: int) -> TimeTransform:
    """The circulant's FFT as the first of `groups` sees it. Each exchange only fills its buffer."""
    groups = min(groups, MOST_TIMED_GROUPS)
    time = SimpleNamespace(Alltoallv=lambda sent, received: received[0].fill(1))
    ranks = SimpleNamespace(groups=groups, group=0, space=MPI.COMM_SELF, time=time)
    layout = Layout.balanced(cast(Any, ranks), groups * owned, np.array([0, size]))
    return TimeTransform(layout, -defaults("pc_paradin_")["alpha"])
