"""The critical path of a run on many ranks, from the kernels' costs and the counts of a real solve."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from paradin_petsc.app.planner.kernels import GuessCost, Kernels, Scaling
from paradin_petsc.app.planner.solver_config import SolverConfig
from paradin_petsc.newton.guesses import COARSE_GUESSES, EXTRAPOLATED_LEVELS, SPLINE_MARGIN
from paradin_petsc.parallel.layout import deal_levels, even_bounds, place_blocks
from paradin_petsc.plugin.names import CIRCULANT, DIRECT, PARAREAL

MESSAGES = "messages"
# Reductions over all ranks: agreeing on failures, norms, and the convergence test.
REDUCTIONS = {
    "run": 40,
    "window": 9,
    "residual": 2,
    "renewal": 2,
    "iteration": 6,
    "sweep": 3,
    "pipelined window": 6,
}
LEVEL_VECTORS = 16  # iterates, residuals, line search and work vectors of one level
RANK_VECTORS = 40  # history, the problem's own arrays and the guess


@dataclass(frozen=True)
class Network:
    latency: float
    """Seconds."""
    bandwidth: float
    """Bytes a second."""

    def message(self, size: float) -> float:
        return self.latency + size / self.bandwidth

    def tree(self, ranks: int, size: float = 8) -> float:
        return math.ceil(math.log2(ranks)) * self.message(size)


@dataclass
class Work:
    """What all windows of one length took together, failed attempts included."""

    windows: float = 0
    residuals: float = 0
    iterations: float = 0
    renewals: float = 0
    """Of the Jacobian and its factors."""
    sweeps: float = 0
    """Applications of the preconditioner."""
    waves: float = 0
    """Pipelined iterations."""
    wave_fronts: float = 0
    """The levels that the first wave of each window sweeps."""
    mode_renewals: float = 0
    """Of the circulant's factors."""


Counts = dict[int, Work]
"""By the length of the window."""


def _share(levels: int, ranks: int) -> int:
    return math.ceil(levels / ranks)


def _most(owners: np.ndarray) -> int:
    return int(np.bincount(owners).max())


def _holding(setting: SolverConfig, levels: int) -> tuple[int, int]:
    """The levels and the Jacobians of the fullest rank."""
    jacobians = _share(_share(levels, setting.stride), setting.ranks)
    return min(levels, jacobians * setting.stride), jacobians


def _modes(setting: SolverConfig, levels: int) -> int:
    """Of the circulant, on the fullest rank."""
    return _share(_share(levels, 2), setting.ranks)


@lru_cache(maxsize=256)
def _time_grids(setting: SolverConfig, levels: int) -> list[np.ndarray]:
    """The owner of each level on each time grid, as the solver deals them."""
    grids = [deal_levels(levels, setting.ranks, setting.stride)]
    load = np.bincount(grids[0], minlength=setting.ranks)
    for count in setting.time_grids(levels)[1:] if setting.pc == PARAREAL else []:
        grids.append(place_blocks(grids[-1], even_bounds(len(grids[-1]), count), load))
    return grids


def _fullest(setting: SolverConfig, levels: int, fine: float, coarse: float) -> float:
    """The most that falls to one rank, at these costs for a fine and for a coarse Jacobian."""
    owners, *hosts = _time_grids(setting, levels)
    costs = fine * np.bincount(owners[:: setting.stride], minlength=setting.ranks)
    return float(np.max(sum((coarse * np.bincount(grid, minlength=setting.ranks) for grid in hosts), costs)))


class _Path:
    def __init__(self, setting: SolverConfig, kernels: Kernels, network: Network) -> None:
        self.setting, self.kernels, self.network = setting, kernels, network
        self.parts: dict[str, float] = defaultdict(float)
        self.fine = kernels.product if setting.form == "product" else kernels.fine

    def reduce(self, kind: str, times: float) -> None:
        self.parts[MESSAGES] += times * REDUCTIONS[kind] * self.network.tree(self.setting.ranks)

    def hop(self, part: str, times: float, size: float) -> None:
        if self.setting.ranks > 1:
            self.parts[part] += times * self.kernels.message_call
            self.parts[MESSAGES] += times * self.network.message(size)

    def start(self, levels: int) -> None:
        """What is paid once: the levels' solvers are kept from window to window."""
        (owned, jacobians), fine = _holding(self.setting, levels), self.kernels.fine
        self.reduce("run", 1)
        self.parts["set-up"] += fine.first("set_up") + fine.first("assembly", jacobians)
        self.parts["set-up"] += sum(fine.first(part, owned) for part in ("window", "first_residual"))
        if self.setting.pc != CIRCULANT:
            self.parts["symbolic factorization"] += fine.first("factor", jacobians)
        if self.setting.guess in COARSE_GUESSES:
            self.parts["guess"] += self.guess_cost().first

    def windows(self, levels: int, work: Work, first: bool) -> None:
        setting, fine, parts, size = self.setting, self.fine, self.parts, self.kernels.vector_bytes
        owned, jacobians = _holding(setting, levels)
        renewing = 1.0 if setting.form == "product" else min(1.0, work.renewals / max(work.iterations, 1))

        warm = self.kernels.pipelined if setting.pipeline else self.kernels.between_renewals

        def usual(part: str, count: int = owned) -> float:
            if setting.pipeline and part in ("window", "iteration"):
                return warm.usual(part, count)
            return renewing * fine.usual(part, count) + (1 - renewing) * warm.usual(part, count)

        # The first wave of a window crosses it, and each later one ends one rank's work after the one before.
        crossed = max(0.0, work.wave_fronts - owned * min(work.windows, work.waves))
        # Levels that share their factors find them in the cache.
        solve = (usual("solve", jacobians) + (owned - jacobians) * warm.usual("solve")) / owned
        parts["fine sweeps"] += (crossed + work.waves * owned) * solve
        self.hop("fine sweeps", crossed / owned, size)
        if setting.guess == "extrapolate":
            parts["guess"] += work.windows * usual("guess")
        elif setting.guess in COARSE_GUESSES:
            self.coarse_guess(levels, work.windows, crossed * solve)
        parts["residuals"] += work.windows * usual("first_residual")
        parts["residuals"] += max(0.0, work.residuals - work.windows) * usual("residual")
        parts["assembly"] += work.renewals * fine.usual("assembly", jacobians)
        if setting.pc != CIRCULANT:
            parts["factorization"] += work.renewals * fine.in_batches("factor", jacobians)
        parts["Newton and windows"] += work.windows * usual("window")
        parts["Newton and windows"] += work.windows * (levels - owned) * self.kernels.listing_a_step
        parts["Newton and windows"] += work.iterations * usual("iteration")
        # A prediction that needs no iteration is still judged, at about half an iteration's overhead.
        parts["Newton and windows"] += max(0.0, work.windows - work.iterations) * usual("iteration") / 2
        self.exchanges(levels, work)
        blocks = min(setting.blocks, levels)
        if setting.pc == CIRCULANT:
            self.circulant(levels, work)
        elif setting.form == "product":
            self.products(levels, blocks, work)
        else:
            passes = 2 if setting.pc == PARAREAL and setting.relaxation == "fcf" else 1
            chain = max(_share(levels, 1 if setting.pc == DIRECT else blocks), owned)
            parts["fine sweeps"] += passes * work.sweeps * chain * solve
            parts["fine sweeps"] += first * _share(chain, setting.stride) * fine.first_of_each("solve")
            self.hop("fine sweeps", passes * work.sweeps * (_share(chain, owned) - 1), size)
        if setting.pc == PARAREAL:
            self.coarse_grids(levels, work, first)
        elif setting.ksp != "preonly":
            parts["Krylov and transfers"] += work.sweeps * fine.usual("iteration", owned) / 2

    def exchanges(self, levels: int, work: Work) -> None:
        """The messages outside the sweeps."""
        ranks, size = self.setting.ranks, self.kernels.vector_bytes
        self.parts[MESSAGES] += (
            work.windows * min(levels, EXTRAPOLATED_LEVELS) * self.network.tree(ranks, size)
        )
        self.hop("Newton and windows", work.windows * min(levels, EXTRAPOLATED_LEVELS), 0)
        if self.setting.pipeline and not work.sweeps:
            self.hop("Newton and windows", work.windows, size)
            if self.setting.guess in COARSE_GUESSES:
                # The word that a rank has finished crosses the ranks that no wave does.
                quiet = max(0.0, work.windows * levels - work.wave_fronts)
                self.hop("Newton and windows", quiet / _holding(self.setting, levels)[0], 0)
            self.reduce("pipelined window", work.windows)
            return
        # Each of these needs the level before; so do the line search and the convergence test.
        self.hop("Newton and windows", work.residuals + work.renewals + 2 * work.iterations, size)
        for kind in ("window", "residual", "renewal", "iteration", "sweep"):
            self.reduce(kind, getattr(work, f"{kind}s"))

    def guess_cost(self) -> GuessCost:
        return self.kernels.coarse_guess(self.setting.guess_coarsening, self.setting.guess_time_coarsening)

    def coarse_guess(self, levels: int, windows: float, waiting: float) -> None:
        """The rank with the last level takes every coarse step, in part while `waiting` for a wave."""
        cost, steps = self.guess_cost(), _share(levels, self.setting.guess_time_coarsening)
        own = cost.fixed + cost.a_level * _holding(self.setting, levels)[0]
        firsts = min(steps, SPLINE_MARGIN + 1)  # even the first rank takes these
        self.parts["guess"] += windows * (own + firsts * cost.a_step)
        self.parts["guess"] += max(0.0, windows * (steps - firsts) * cost.a_step - waiting)

    def coarse_grids(self, levels: int, work: Work, first: bool) -> None:
        """The time grids are summed one after another. Then each rank factors all that it has."""
        setting, kernels, parts = self.setting, self.kernels, self.parts
        (owned, jacobians), factor = _holding(setting, levels), setting.spatial_coarsening
        cycle, grids = kernels.parareal(factor, owned > 1), _time_grids(setting, levels)
        shrink = factor ** -len(kernels.ivp.spec.grid)
        transfer = max(0.0, cycle.usual("iteration") - kernels.fine.usual("iteration"))
        all_levels = max(transfer, cycle.usual("iteration", owned) - kernels.fine.usual("iteration", owned))
        parts["set-up"] += first * max(0.0, cycle.first("window") - kernels.fine.first("window"))
        # On ranks of their own, coarse levels of the same grid cost what a fine one does.
        alone = factor == 1 and kernels.default_lu and _fullest(setting, levels, 1, 1) == 1
        coarse, name = (kernels.fine, "{}") if alone else (cycle, "coarse_{}")
        for part, times, cost in (
            ("coarse set-up", work.renewals, Scaling.in_batches),
            ("symbolic factorization", first, Scaling.first),
        ):
            fine = cost(kernels.fine, "factor", jacobians)
            parts[part] += times * (
                _fullest(setting, levels, fine / jacobians, cost(coarse, name.format("factor"), 1)) - fine
            )
        for depth, (above, hosts) in enumerate(pairwise(grids)):
            count, mine, theirs = len(hosts), _most(hosts), _most(above)
            handed = not np.array_equal(hosts, above[even_bounds(len(above), count)[:-1]])
            rounds = math.ceil(math.log2(_share(_share(len(above), theirs), count))) + handed
            vector, matrix = (shrink if depth else 1.0), shrink
            if depth:
                assembly = theirs * shrink * kernels.parareal(1, False).usual("coarse_assembly")
                moving = mine * shrink * transfer / 2
            else:
                assembly = cycle.usual("coarse_assembly", owned) + (mine - 1) * cycle.usual("coarse_assembly")
                moving = all_levels + (mine - 1) * transfer / 2
            parts["coarse set-up"] += work.renewals * (assembly + rounds * matrix * kernels.matrix_relay)
            parts["coarse set-up"] += first * vector * cycle.first("coarse_assembly", 1 if depth else owned)
            self.hop("coarse set-up", work.renewals * rounds, matrix * kernels.matrix_bytes)
            relays = rounds + handed
            parts["Krylov and transfers"] += work.sweeps * (moving + relays * vector * kernels.vector_relay)
            self.hop("Krylov and transfers", work.sweeps * (relays + 2), vector * kernels.vector_bytes)
            coarsest = depth + 2 == len(grids)
            chain = count if coarsest else max(_share(count, len(grids[depth + 2])), mine)
            passes = 2 if setting.relaxation == "fcf" and not coarsest else 1
            parts["coarse sweeps"] += passes * work.sweeps * chain * coarse.usual(name.format("solve"))
            parts["coarse sweeps"] += first * chain * shrink * kernels.fine.first_of_each("solve")
            hops = passes * work.sweeps * (_share(chain, mine) - 1)
            self.hop("coarse sweeps", hops, shrink * kernels.vector_bytes)

    def circulant(self, levels: int, work: Work) -> None:
        setting, kernels, parts = self.setting, self.kernels, self.parts
        (owned, jacobians), modes = _holding(setting, levels), _modes(setting, levels)
        cost = kernels.modes(modes > 1)
        rounds = math.ceil(math.log2(setting.ranks))
        averaging = jacobians * cost.usual("averaging") + rounds * kernels.matrix_relay
        parts["averaging"] += work.renewals * averaging
        self.hop("averaging", work.renewals * 2 * rounds, kernels.matrix_bytes)
        parts["factorization"] += work.mode_renewals * cost.in_batches("factor", modes)
        parts["mode solves"] += work.sweeps * cost.in_batches("solve", modes)
        parts["FFTs and transposes"] += work.sweeps * kernels.transform(setting.ranks, owned)
        # Levels and modes each travel there and back, with a message to every other rank.
        others, size = setting.ranks - 1, kernels.vector_bytes / setting.ranks
        each = self.network.message(owned * size) + self.network.message(2 * modes * size)
        parts[MESSAGES] += work.sweeps * 2 * others * each

    def products(self, levels: int, blocks: int, work: Work) -> None:
        """Dense products, a strip of rows on each rank of a block. Every factor travels whole."""
        setting, kernels, parts = self.setting, self.kernels, self.parts
        length, owned = _share(levels, blocks), _share(levels, setting.ranks)
        ranks, in_turn = _share(length, owned), min(blocks, _share(owned, length) + (setting.ranks > 1))
        whole = self.fine.usual("products", length)
        moves = 3 * length * (ranks > 1)
        parts["products"] += work.renewals * in_turn * (whole / ranks + moves * kernels.matrix_relay)
        parts[MESSAGES] += work.renewals * in_turn * moves * self.network.message(kernels.matrix_bytes)
        strip = kernels.matrix_times_vector / ranks + 4 * kernels.message_call
        block = self.fine.usual("solve", min(owned, length)) + (length - 1) * strip * (ranks > 1)
        chained = blocks if setting.pc == DIRECT else in_turn
        parts["fine sweeps"] += work.sweeps * chained * block
        parts[MESSAGES] += (
            work.sweeps * chained * length * self.network.tree(ranks, kernels.vector_bytes / ranks)
        )


def critical_path(
    setting: SolverConfig, counts: Counts, kernels: Kernels, network: Network
) -> dict[str, float]:
    """The seconds that each kind of work adds to the longest chain of dependent work."""
    path = _Path(setting, kernels, network)
    longest = max(counts, default=1)
    path.start(longest)
    for levels, work in counts.items():
        path.windows(levels, work, levels == longest)
    return {part: seconds for part, seconds in path.parts.items() if seconds > 1e-12}


def rank_bytes(setting: SolverConfig, counts: Counts, kernels: Kernels, factor_bytes: float) -> float:
    """The memory of the fullest rank."""
    level = 2 * kernels.matrix_bytes + factor_bytes
    if setting.form == "product":
        level += 3 * kernels.matrix_bytes
    vectors = LEVEL_VECTORS
    if setting.ksp != "preonly":
        vectors += 2 * math.ceil(max((w.sweeps / max(w.iterations, 1) for w in counts.values()), default=1))
    coarse = level / setting.spatial_coarsening ** len(kernels.ivp.spec.grid)
    total = _fullest(setting, setting.window, level, coarse)
    if setting.pc == CIRCULANT:  # complex factors and matrices
        total = _fullest(setting, setting.window, 2 * kernels.matrix_bytes, 0)
        total += _modes(setting, setting.window) * (2 * factor_bytes + 4 * kernels.matrix_bytes)
    total += _holding(setting, setting.window)[0] * vectors * kernels.vector_bytes
    return kernels.process_bytes + 2 * kernels.matrix_bytes + RANK_VECTORS * kernels.vector_bytes + total
