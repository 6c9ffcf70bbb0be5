"""What the solver's kernels cost on the user's own grid. Each is timed when it is first asked for."""

from __future__ import annotations

import math
import pickle
import resource
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_matrix, identity

from paradin_petsc.app.planner.case import Case, Options
from paradin_petsc.app.planner.modes import ModeCost, mode_cost, time_transform
from paradin_petsc.app.planner.sample import last_share
from paradin_petsc.app.planner.settings import CIRCULANT, DIRECT, PARAREAL
from paradin_petsc.app.planner.timing import Pace, Profile, profile_windows, steady_profile
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.space import Space
from paradin_petsc.newton import guesses
from paradin_petsc.newton.coarse_grids import CoarseGrids
from paradin_petsc.schemes.formulas import Scheme, Step

PROFILE_SECONDS = 0.4  # a profile takes more samples while they fit in this
MOST_SAMPLES = 16
MOST_GUESS_STEPS = 40


@dataclass(frozen=True)
class Scaling:
    """The cost of each part for any number of levels on a rank, from profiles of one and of several."""

    one: Profile
    several: Profile

    def usual(self, part: str, levels: int = 1) -> float:
        one, several = self.one.usual.get(part, 0.0), self.several.usual.get(part, 0.0)
        more = self.several.levels - 1
        return one + (levels - 1) * (max(0.0, several - one) / more if more else one)

    def first(self, part: str, levels: int = 1) -> float:
        each = self.several.first.get(part, 0.0) / self.several.levels
        return self.one.first.get(part, 0.0) + (levels - 1) * each

    def first_of_each(self, part: str) -> float:
        """The share of `first` that every level pays anew. Sweeps multiply it, so noise must stay out."""
        return min(self.one.first.get(part, 0.0), self.several.first.get(part, 0.0) / self.several.levels)


@dataclass(frozen=True)
class GuessCost:
    first: float
    fixed: float
    a_step: float
    a_level: float


class Kernels:
    """Create this before any other solve, to see what a fresh process pays for its first one."""

    def __init__(self, case: Case, options: Options) -> None:
        self.case = case
        self._options = {**options, "pc_type": DIRECT, "pc_paradin_form": "factored"}
        self.process_bytes = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        self.default_lu = not any(name.startswith(("paradin_fine_", "paradin_coarse_")) for name in options)
        self.pace = Pace()
        cold = profile_windows(case, self._options, 1, 2, self.pace)
        self.level_seconds = max(sum(cold.usual.values()), 1e-5)
        samples = int(PROFILE_SECONDS / 2 / self.level_seconds)
        self._windows = max(2, min(MOST_SAMPLES, samples))
        self._levels = max(2, min(MOST_SAMPLES, samples // 2))
        self.large = self._windows == 2
        """Whether a level is too costly for more than a few samples."""
        warm = cold if self.large else self._one(self._options)
        self.fine = Scaling(Profile(1, warm.usual, cold.first), self._several(self._options))
        self.between_renewals = self.fine
        if self.large:
            for part in ("first_residual", "residual", "assembly", "factor", "solve"):
                each = (table.get(part, 0.0) / self.fine.several.levels for table in self.fine.several.tables)
                self.limit(part, *each)
        else:
            # Small levels stay in the caches while no factorization sweeps them out.
            lagged = self._options | {"snes_lag_jacobian": "1000", "snes_lag_jacobian_persists": "true"}
            self.between_renewals = Scaling(self._one(lagged), self._several(lagged))
        self._parareal: dict[tuple[int, bool], Scaling] = {}
        self._transforms: dict[tuple[int, int], float] = {}
        self._guesses: dict[tuple[int, int], GuessCost] = {}
        with case.open({"ts_type": "beuler"}) as simulation:
            self._state = np.array(simulation.ts.getSolution().array_r)
            equation = Equation(simulation.ts, Space(MPI.COMM_SELF))
            equation.prepare()
            self._matrix = equation.jacobian(Point(0.0, self._state, 0.0, 1 / case.step_size))
            equation.destroy()
        self.vector_bytes = self._state.nbytes
        self.matrix_bytes = self._matrix.data.nbytes + self._matrix.indices.nbytes + self.vector_bytes // 2

    def limit(self, part: str, usual: float, first: float) -> None:
        """Hear of another timing of the same work on one level. Of few samples, the least is the soundest."""
        one, several = self.fine.one, self.fine.several
        least = min(usual, self.fine.usual(part))
        with_first = min(usual + first, self.fine.usual(part) + self.fine.first(part))
        for profile in (one, several):
            profile.usual[part], profile.first[part] = (
                profile.levels * least,
                profile.levels * (with_first - least),
            )

    def _one(self, options: Options) -> Profile:
        return steady_profile(self.case, options, 1, self._windows, self.pace)

    def _several(self, options: Options) -> Profile:
        return steady_profile(self.case, options, self._levels, max(2, self._windows // 4), self.pace)

    @cached_property
    def pipelined(self) -> Scaling:
        """Between renewals. The tolerance is one that takes a few iterations."""
        options = self._options | {
            "ts_paradin_pipeline": "true",
            "ts_paradin_reuse_jacobian": "true",
            "snes_rtol": "1e-6",
        }
        return Scaling(self._one(options), self._several(options))

    def parareal(self, coarsening: int, levels: int) -> Scaling:
        """Of a rank that opens one block and owns `levels`."""
        key = (coarsening, levels > 1)
        if key not in self._parareal:
            options = self._options | {
                "pc_type": PARAREAL,
                "pc_paradin_blocks": "1",
                "pc_paradin_spatial_coarsening": str(coarsening),
            }
            if levels > 1:
                self._parareal[key] = Scaling(self.parareal(coarsening, 1).one, self._several(options))
            else:
                one = self._one(options)
                self._parareal[key] = Scaling(one, one)
                if self.large and coarsening == 1 and self.default_lu:
                    self._pool_with_fine(one)
        return self._parareal[key]

    def _pool_with_fine(self, cycle: Profile) -> None:
        """A coarse level on the same grid has the same pattern, and so the same LU."""
        for part in ("factor", "solve"):
            for name in (part, f"coarse_{part}"):
                if name in cycle.usual:
                    self.limit(part, cycle.usual[name], cycle.first[name])
            cycle.usual[f"coarse_{part}"], cycle.first[f"coarse_{part}"] = (
                self.fine.usual(part),
                self.fine.first(part),
            )

    @cached_property
    def product(self) -> Scaling:
        options = self._options | {"pc_paradin_form": "product", "pc_paradin_blocks": "1"}
        return Scaling(*(profile_windows(self.case, options, levels, 2, self.pace) for levels in (1, 3)))

    @cached_property
    def modes(self) -> ModeCost:
        options = self._options | {"pc_type": CIRCULANT}
        solve = steady_profile(self.case, options, 2, max(2, self._windows // 2), self.pace)
        return mode_cost(solve, self.transform(1, 2))

    def transform(self, groups: int, levels: int) -> float:
        """To the modes and back, on a rank with that many levels. Costs more with more groups to pack for."""
        key = (1 << (groups - 1).bit_length(), min(levels, 2))
        if key not in self._transforms:
            self._transforms[key] = time_transform(len(self._state), *key, self.pace)
        return self._transforms[key] * levels / key[1]

    def coarse_guess(self, in_space: int, in_time: int) -> GuessCost:
        """With these coarsening factors."""
        if (in_space, in_time) not in self._guesses:
            with self.case.open(self._options) as simulation:
                grids = CoarseGrids(simulation.problem.coarsened, "")
                try:
                    self._guesses[in_space, in_time] = self._time_guess(grids, in_space, in_time)
                finally:
                    grids.destroy()
        return self._guesses[in_space, in_time]

    def _time_guess(self, grids: CoarseGrids, in_space: int, in_time: int) -> GuessCost:
        def seconds(steps: int, owned: int, repeats: int) -> float:
            window = last_share(self._state, self.case.step_size, steps * in_time, owned)
            return self.pace.seconds_of(
                lambda: guesses.coarse_in_space_and_time(window, in_time, grids.grid(in_space), True), repeats
            )

        cold, one = seconds(1, 1, 1), seconds(1, 1, 3)
        affordable = int(PROFILE_SECONDS / 3 / max(one, 1e-6))
        steps = max(2, min(MOST_GUESS_STEPS, math.ceil(self.case.steps / in_time), affordable))
        a_step = max(0.0, seconds(steps, 1, 3) - one) / (steps - 1)
        owned = min(2 * in_time, 9)
        a_level = max(0.0, seconds(2, owned, 3) - one - a_step) / (owned - 1)
        # Only the first grid to be timed sees what a process pays for its first splines.
        first = max(0.0, cold - one, *(cost.first for cost in list(self._guesses.values())[:1]))
        return GuessCost(first, max(0.0, one - a_step - a_level), a_step, a_level)

    @cached_property
    def listing_a_step(self) -> float:
        """Every rank lists all the steps of a window."""
        scheme, count = Scheme(), 256

        def listing() -> None:
            for n in range(count):
                Step(float(n), 1.0, scheme.formula((1.0, 1.0)))

        return self.pace.seconds_of(listing) / count

    @cached_property
    def message_call(self) -> float:
        """Python's part in sending and receiving a level."""
        comm, sent = MPI.COMM_SELF, np.zeros(1)

        def exchange() -> None:
            request = comm.Isend(sent, 0)
            comm.Recv(np.empty(1), 0)
            MPI.Request.Waitall([request])

        return self.pace.seconds_of(exchange, 21)

    @cached_property
    def matrix_relay(self) -> float:
        """Packing, unpacking and adding the two matrices of a level."""
        pair: tuple[csr_matrix, ...] = (self._matrix, identity(len(self._state), format="csr"))

        def relay() -> None:
            for mine, theirs in zip(pair, pickle.loads(MPI.pickle.dumps(pair)), strict=True):
                np.array_equal(mine.indices, theirs.indices)
                np.add(mine.data, theirs.data)

        return self.pace.seconds_of(relay)

    @cached_property
    def vector_relay(self) -> float:
        return self.pace.seconds_of(lambda: self._state + pickle.loads(MPI.pickle.dumps(self._state)))

    @cached_property
    def matrix_times_vector(self) -> float:
        return self.pace.seconds_of(lambda: self._matrix @ self._state)
