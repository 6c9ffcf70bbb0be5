"""What the solver's kernels cost on the user's own grid. Each is timed when it is first asked for."""

from __future__ import annotations

import math
import pickle
import resource
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_matrix, identity

from paradin_petsc.app.planner.ivp import IVP, Options
from paradin_petsc.app.planner.stand_ins import first_transform, last_share
from paradin_petsc.app.planner.timing import Clock, Profile, medians, profile_windows, repeated
from paradin_petsc.blocks.patterns import analyse
from paradin_petsc.lanes.build import kernel
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.space import Space
from paradin_petsc.newton import guesses
from paradin_petsc.newton.coarse_grids import CoarseGrids
from paradin_petsc.plugin.names import CIRCULANT, DIRECT, PARAREAL
from paradin_petsc.schemes.formulas import Scheme, Step

PROFILE_SECONDS = 0.4  # a profile takes more samples while they fit in this
MOST_WINDOWS = 16
BATCH_SECONDS = 2.0  # levels are timed in pairs if a window that fills the lanes would take longer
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

    def in_batches(self, part: str, levels: int) -> float:
        """For what the LU kernel does in vector lanes: full batches, and the rest singly or as one more."""
        one, batch = self.usual(part), self.several.usual.get(part, 0.0)
        full, rest = divmod(levels, self.several.levels)
        singly = rest * one
        return max(one, full * batch + (singly if 2 * rest <= self.several.levels else min(singly, batch)))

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

    def __init__(self, ivp: IVP, options: Options) -> None:
        self.ivp = ivp
        self._options = {**options, "pc_type": DIRECT, "pc_paradin_form": "factored"}
        self.process_bytes = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        self.default_lu = not any(name.startswith(("paradin_fine_", "paradin_coarse_")) for name in options)
        self.clock = Clock()
        cold = profile_windows(ivp, self._options, 1, 2, self.clock)
        self.level_seconds = max(sum(cold.usual.values()), 1e-5)
        self._windows = max(2, min(MOST_WINDOWS, int(PROFILE_SECONDS / 2 / self.level_seconds)))
        lanes = kernel() if self.default_lu and not ivp.spec.dense else None
        width = max(4, lanes.width) if lanes else 8
        self._batch = width if width * self.level_seconds < BATCH_SECONDS else 2
        self.fine = Scaling(
            Profile(1, self._profile({}, 1).usual, cold.first), self._profile({}, self._batch)
        )
        self.parareal, self.modes = cache(self._parareal), cache(self._modes)
        self.coarse_guess, self._transform = cache(self._coarse_guess), cache(self._time_transform)
        self._first_splines = 0.0
        with ivp.open({"ts_type": "beuler"}) as simulation:
            self._state = np.array(simulation.ts.getSolution().array_r)
            equation = Equation(simulation.ts, Space(MPI.COMM_SELF))
            equation.prepare()
            self._matrix = equation.jacobian(Point(0.0, self._state, 0.0, 1 / ivp.step_size))
            equation.destroy()
        self.vector_bytes = self._state.nbytes
        self.matrix_bytes = self._matrix.data.nbytes + self._matrix.indices.nbytes + self.vector_bytes // 2
        self.factor_bytes = 0  # where the levels get PETSc's LU, as the baseline does
        if lanes:
            fronts = analyse(lanes, self._matrix, 1)
            self.factor_bytes = 8 * fronts.factor_entries
            self.process_bytes += self.factor_bytes * (width // 4 if fronts.fits_lanes else 1)  # work space

    def _profile(self, options: Options, levels: int) -> Profile:
        """The median of several, where they are cheap."""
        windows, given = max(2, self._windows // min(levels, 4)), {**self._options, **options}
        found = repeated(
            lambda: profile_windows(self.ivp, given, levels, windows, self.clock), PROFILE_SECONDS
        )
        return Profile(found[0].levels, medians([p.usual for p in found]), medians([p.first for p in found]))

    def _scaling(self, options: Options, several: bool = True) -> Scaling:
        one = self._profile(options, 1)
        return Scaling(one, self._profile(options, self._batch) if several else one)

    @cached_property
    def between_renewals(self) -> Scaling:
        """Small levels stay in the caches while no factorization sweeps them out. Large ones never do."""
        lagged = {"snes_lag_jacobian": "1000", "snes_lag_jacobian_persists": "true"}
        return self._scaling(lagged) if self._windows > 2 else self.fine

    @cached_property
    def pipelined(self) -> Scaling:
        """Between renewals. The tolerance is one that takes a few iterations."""
        options = {"ts_paradin_pipeline": "true", "ts_paradin_reuse_jacobian": "true", "snes_rtol": "1e-6"}
        return self._scaling(options)

    @cached_property
    def product(self) -> Scaling:
        options = self._options | {"pc_paradin_form": "product", "pc_paradin_blocks": "1"}
        return Scaling(*(profile_windows(self.ivp, options, levels, 2, self.clock) for levels in (1, 3)))

    def _parareal(self, coarsening: int, several: bool) -> Scaling:
        """The costs of a rank that opens one block, and owns one level or `several`."""
        options = {"pc_paradin_blocks": "1", "pc_paradin_spatial_coarsening": str(coarsening)}
        return self._scaling({"pc_type": PARAREAL, **options}, several)

    def _modes(self, several: bool) -> Scaling:
        """The costs of the circulant's modes, in the place of levels. Two levels make one mode."""

        def of(levels: int) -> Profile:
            solve = self._profile({"pc_type": CIRCULANT}, levels)
            usual, first = defaultdict(float, solve.usual), defaultdict(float, solve.first)
            costs = {
                "averaging": usual["coarse_assembly"] / solve.levels,
                # The modes are built after the first averaging, and factored once if the mean stays.
                "factor": first["coarse_assembly"] + first["factor"] + usual["factor"],
                "solve": max(0.0, usual["solve"] - self._transform(1, solve.levels)),
            }
            return Profile(math.ceil(solve.levels / 2), costs, {})

        return Scaling(self.modes(False).one, of(self._batch)) if several else Scaling(one := of(2), one)

    def transform(self, groups: int, levels: int) -> float:
        """To the modes and back, on a rank with that many levels. Costs more with more groups to pack for."""
        return self._transform(1 << (groups - 1).bit_length(), min(levels, 2)) * levels / min(levels, 2)

    def _time_transform(self, groups: int, levels: int) -> float:
        fft, values = first_transform(len(self._state), groups, levels), np.ones((levels, len(self._state)))
        return self.clock.seconds_of(lambda: fft.backward(fft.forward(values, False), False))

    def _coarse_guess(self, in_space: int, in_time: int) -> GuessCost:
        """The cost of a guess with these coarsening factors."""

        def seconds(steps: int, owned: int, repeats: int = 3) -> float:
            window = last_share(self._state, self.ivp.step_size, steps * in_time, owned)
            return self.clock.seconds_of(
                lambda: guesses.coarse_in_space_and_time(window, in_time, grids.grid(in_space), True), repeats
            )

        with self.ivp.open(self._options) as simulation:
            grids = CoarseGrids(simulation.problem.coarsened, "")
            cold, one = seconds(1, 1, 1), seconds(1, 1)
            affordable = int(PROFILE_SECONDS / 3 / max(one, 1e-6))
            steps = max(2, min(MOST_GUESS_STEPS, math.ceil(self.ivp.steps / in_time), affordable))
            a_step = max(0.0, seconds(steps, 1) - one) / (steps - 1)
            owned = min(2 * in_time, 9)
            a_level = max(0.0, seconds(2, owned) - one - a_step) / (owned - 1)
            grids.destroy()
        # Only the first grid to be timed sees what a process pays for its first splines.
        self._first_splines = self._first_splines or max(0.0, cold - one)
        return GuessCost(
            max(cold - one, self._first_splines), max(0.0, one - a_step - a_level), a_step, a_level
        )

    @cached_property
    def listing_a_step(self) -> float:
        """Every rank lists all the steps of a window."""
        scheme, count = Scheme(), 256

        def listing() -> None:
            for n in range(count):
                Step(float(n), 1.0, scheme.formula((1.0, 1.0)))

        return self.clock.seconds_of(listing) / count

    @cached_property
    def message_call(self) -> float:
        """Python's part in sending and receiving a level."""
        comm, sent = MPI.COMM_SELF, np.zeros(1)

        def exchange() -> None:
            request = comm.Isend(sent, 0)
            comm.Recv(np.empty(1), 0)
            MPI.Request.Waitall([request])

        return self.clock.seconds_of(exchange, 21)

    @cached_property
    def matrix_relay(self) -> float:
        """Packing, unpacking and adding the two matrices of a level."""
        pair: tuple[csr_matrix, ...] = (self._matrix, identity(len(self._state), format="csr"))

        def relay() -> None:
            for mine, theirs in zip(pair, pickle.loads(MPI.pickle.dumps(pair)), strict=True):
                np.array_equal(mine.indices, theirs.indices)
                np.add(mine.data, theirs.data)

        return self.clock.seconds_of(relay)

    @cached_property
    def vector_relay(self) -> float:
        return self.clock.seconds_of(lambda: self._state + pickle.loads(MPI.pickle.dumps(self._state)))

    @cached_property
    def matrix_times_vector(self) -> float:
        return self.clock.seconds_of(lambda: self._matrix @ self._state)
