"""The critical path of a run on many ranks, from the kernels' costs and the counts of a real solve."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

from paradin_petsc.integrator.guesses import COARSE_GUESSES
from paradin_petsc.integrator.history import KEPT
from paradin_petsc.planner.kernels import Kernels
from paradin_petsc.planner.settings import DIRECT, PARAREAL, Setting

MESSAGES = "messages"
# Reductions over all ranks: agreeing on failures, norms, and the convergence test.
REDUCTIONS = {"run": 40, "window": 9, "residual": 2, "renewal": 2, "iteration": 6, "sweep": 3}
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


Counts = dict[int, Work]
"""By the length of the window."""


def _share(levels: int, ranks: int) -> int:
    return math.ceil(levels / ranks)


class _Path:
    def __init__(self, setting: Setting, kernels: Kernels, network: Network) -> None:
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
        owned, fine = _share(levels, self.setting.ranks), self.kernels.fine
        self.reduce("run", 1)
        self.parts["set-up"] += fine.first("set_up")
        self.parts["set-up"] += sum(fine.first(part, owned) for part in ("window", "residual", "assembly"))
        self.parts["symbolic factorization"] += fine.first("factor", owned)
        if self.setting.guess in COARSE_GUESSES:
            self.parts["guess"] += self.kernels.coarse_guess(self.setting.guess_coarsening).first

    def windows(self, levels: int, work: Work, first: bool) -> None:
        setting, fine, parts, size = self.setting, self.fine, self.parts, self.kernels.vector_bytes
        owned = _share(levels, setting.ranks)
        renewing = 1.0 if setting.form == "product" else min(1.0, work.renewals / max(work.iterations, 1))

        def usual(part: str) -> float:
            warm = self.kernels.between_renewals.usual(part, owned)
            return renewing * fine.usual(part, owned) + (1 - renewing) * warm

        if setting.guess == "extrapolate":
            parts["guess"] += work.windows * usual("guess")
        elif setting.guess in COARSE_GUESSES:
            self.coarse_guess(levels, work.windows)
        parts["residuals"] += work.residuals * usual("residual")
        parts["assembly"] += work.renewals * fine.usual("assembly", owned)
        parts["factorization"] += work.renewals * fine.usual("factor", owned)
        parts["Newton and windows"] += work.windows * usual("window")
        parts["Newton and windows"] += work.iterations * usual("iteration")
        # A prediction that needs no iteration is still judged, at about half an iteration's overhead.
        parts["Newton and windows"] += max(0.0, work.windows - work.iterations) * usual("iteration") / 2
        # Each of these needs the level before; so do the line search and the convergence test.
        self.hop("Newton and windows", work.residuals + work.renewals + 2 * work.iterations, size)
        parts[MESSAGES] += work.windows * min(levels, KEPT) * self.network.tree(setting.ranks, size)
        for kind in ("window", "residual", "renewal", "iteration", "sweep"):
            self.reduce(kind, getattr(work, f"{kind}s"))
        blocks = min(setting.blocks, levels)
        if setting.form == "product":
            self.products(levels, blocks, work)
        else:
            passes = 2 if setting.pc == PARAREAL and setting.relaxation == "fcf" else 1
            chain = self.chain(levels, 1 if setting.pc == DIRECT else blocks)
            solve = usual("solve") / owned
            parts["fine sweeps"] += passes * work.sweeps * chain * solve
            parts["fine sweeps"] += first * chain * fine.first_of_each("solve")
            self.hop("fine sweeps", passes * work.sweeps * (_share(chain, owned) - 1), size)
        if setting.pc == PARAREAL:
            self.coarse_grids(levels, work, first)
        elif setting.ksp != "preonly":
            parts["Krylov and transfers"] += work.sweeps * fine.usual("iteration", owned) / 2

    def chain(self, levels: int, blocks: int) -> int:
        """The solves that follow one another when each block is solved by itself."""
        return max(_share(levels, blocks), _share(levels, self.setting.ranks))

    def coarse_guess(self, levels: int, windows: float) -> None:
        """The rank with the last level takes every coarse step."""
        factor, owned = self.setting.guess_coarsening, _share(levels, self.setting.ranks)
        cost = self.kernels.coarse_guess(factor)
        each = cost.fixed + cost.a_step * _share(levels, factor) + cost.a_level * owned
        self.parts["guess"] += windows * each

    def coarse_grids(self, levels: int, work: Work, first: bool) -> None:
        """The first rank opens a block on every time grid, so it sets all of them up in turn."""
        setting, kernels, parts = self.setting, self.kernels, self.parts
        owned, factor = _share(levels, setting.ranks), setting.spatial_coarsening
        cycle, grids = kernels.parareal(factor, owned), setting.time_grids(levels)
        shrink = factor ** -len(kernels.case.spec.grid)
        transfer = max(0.0, cycle.usual("iteration") - kernels.fine.usual("iteration"))
        all_levels = max(transfer, cycle.usual("iteration", owned) - kernels.fine.usual("iteration", owned))
        parts["set-up"] += first * max(0.0, cycle.first("window") - kernels.fine.first("window"))
        passes = 1
        for depth, (above, count) in enumerate(zip(grids, grids[1:], strict=False)):
            mine = _share(count, setting.ranks)
            rounds = math.ceil(math.log2(_share(min(above, setting.ranks), count)))
            vector, matrix = (shrink if depth else 1.0), shrink
            if depth:
                assembly = (
                    _share(above, setting.ranks) * shrink * kernels.parareal(1, 1).usual("coarse_assembly")
                )
                moving = mine * shrink * transfer / 2
            else:
                assembly = cycle.usual("coarse_assembly", owned) + (mine - 1) * cycle.usual("coarse_assembly")
                moving = all_levels + (mine - 1) * transfer / 2
            assembly += rounds * matrix * kernels.matrix_relay
            parts["coarse set-up"] += work.renewals * (assembly + mine * cycle.usual("coarse_factor"))
            parts["coarse set-up"] += first * (depth == 0) * cycle.first("coarse_assembly", owned)
            parts["symbolic factorization"] += first * mine * cycle.first("coarse_factor")
            self.hop("coarse set-up", work.renewals * rounds, matrix * kernels.matrix_bytes)
            parts["Krylov and transfers"] += work.sweeps * (moving + rounds * vector * kernels.vector_relay)
            self.hop("Krylov and transfers", work.sweeps * (rounds + 2), vector * kernels.vector_bytes)
            coarsest = depth + 2 == len(grids)
            chain = count if coarsest else self.chain(count, grids[depth + 2])
            passes = 2 if setting.relaxation == "fcf" and not coarsest else 1
            parts["coarse sweeps"] += passes * work.sweeps * chain * cycle.usual("coarse_solve")
            parts["coarse sweeps"] += first * chain * shrink * kernels.fine.first_of_each("solve")
            hops = passes * work.sweeps * (_share(chain, mine) - 1)
            self.hop("coarse sweeps", hops, shrink * kernels.vector_bytes)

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


def critical_path(setting: Setting, counts: Counts, kernels: Kernels, network: Network) -> dict[str, float]:
    """The seconds that each kind of work adds to the longest chain of dependent work."""
    path = _Path(setting, kernels, network)
    longest = max(counts, default=1)
    path.start(longest)
    for levels, work in counts.items():
        path.windows(levels, work, levels == longest)
    return {part: seconds for part, seconds in path.parts.items() if seconds > 0}


def rank_bytes(setting: Setting, counts: Counts, kernels: Kernels, factor_bytes: float) -> float:
    """The memory of the fullest rank, which is the first."""
    level = 2 * kernels.matrix_bytes + factor_bytes
    if setting.form == "product":
        level += 3 * kernels.matrix_bytes
    vectors = LEVEL_VECTORS
    if setting.ksp != "preonly":
        vectors += 2 * math.ceil(max((w.sweeps / max(w.iterations, 1) for w in counts.values()), default=1))
    total = _share(setting.window, setting.ranks) * (level + vectors * kernels.vector_bytes)
    if setting.pc == PARAREAL:
        coarse = sum(_share(count, setting.ranks) for count in setting.time_grids(setting.window)[1:])
        total += coarse * level / setting.spatial_coarsening ** len(kernels.case.spec.grid)
    return kernels.process_bytes + 2 * kernels.matrix_bytes + RANK_VECTORS * kernels.vector_bytes + total
