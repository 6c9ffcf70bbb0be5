"""The settings that a plan may choose, what each would cost, and where a search starts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from paradin_petsc.app.planner.ivp import Options
from paradin_petsc.app.planner.kernels import Kernels
from paradin_petsc.app.planner.path import MESSAGES, Counts, Network, Work, critical_path, rank_bytes
from paradin_petsc.app.planner.solver_config import SolverConfig, even_window, tidy
from paradin_petsc.plugin.names import CIRCULANT, DIRECT, PARAREAL

LONG_GUESS_STEP = 32


@dataclass(frozen=True)
class Machine:
    ranks: int
    network: Network
    memory: float  # bytes a rank


@dataclass(frozen=True)
class Candidate:
    setting: SolverConfig
    counts: Counts
    parts: dict[str, float]
    memory: float
    deviation: float

    @property
    def seconds(self) -> float:
        return sum(self.parts.values())


@dataclass(frozen=True)
class SearchSpace:
    """The settings that may be chosen, and their price."""

    kernels: Kernels
    machine: Machine
    factor_bytes: float
    longest_window: int
    pinned: dict[str, Any]
    options: Options
    """Those that every trial gets."""

    def allowed(self, setting: SolverConfig) -> SolverConfig:
        setting = replace(setting, window=min(setting.window, self.longest_window))
        setting = replace(setting, **self.pinned)
        if setting.pc != DIRECT and setting.blocks == 1 and "blocks" not in self.pinned:
            setting = replace(setting, blocks=min(setting.ranks, math.isqrt(setting.window) + 1))
        setting = tidy(
            replace(setting, ranks=min(max(1, setting.ranks), self.machine.ranks)), self.kernels.ivp.steps
        )
        if "ranks" in self.pinned:
            return replace(setting, ranks=self.machine.ranks)
        jacobians = math.ceil(setting.window / setting.stride)
        if setting.ranks > jacobians:
            return setting
        return replace(setting, ranks=math.ceil(jacobians / math.ceil(jacobians / setting.ranks)))

    def price(
        self, setting: SolverConfig, counts: Counts, deviation: float = math.inf, speed: float = 1
    ) -> Candidate:
        path = critical_path(setting, counts, self.kernels, self.machine.network)
        parts = {part: seconds * (1 if part == MESSAGES else speed) for part, seconds in path.items()}
        memory = rank_bytes(setting, counts, self.kernels, self.factor_bytes)
        return Candidate(setting, counts, parts, memory, deviation)

    def expected(self, setting: SolverConfig, iterations: float, sweeps: float, renewals: float) -> Candidate:
        """With these counts for each window."""
        windows = math.ceil(self.kernels.ivp.steps / setting.window)
        if windows == 1:  # with many, the counts are means, and a good prediction may need no iteration
            iterations, sweeps = max(1, round(iterations)), round(sweeps)
        sweeps = iterations if setting.ksp == "preonly" else max(iterations, sweeps)
        renewals = max(1 / windows, min(renewals, iterations)) if setting.reuse else iterations
        sweeping = (
            (0, iterations, setting.window * min(1, iterations)) if setting.pipeline else (sweeps, 0, 0)
        )
        # The modes keep their factors while the Jacobians' mean stays, which a trial will show.
        modes = min(renewals, 1 / windows) if setting.pc == CIRCULANT else 0
        each = (1, iterations + 1, iterations, renewals, *sweeping, modes)
        return self.price(setting, {setting.window: Work(*(windows * count for count in each))})

    def starts(self) -> Iterator[Candidate]:
        """The best of each family under typical counts. The cheapest to try comes first."""
        steps, ranks = self.kernels.ivp.steps, self.machine.ranks
        few = {min(ranks, count) for count in (1, 2, 4, 8, 16, 32)}
        short = [
            SolverConfig(r, n * each, reuse=True, pipeline=True)
            for n in few
            for each in (1, 2, 4)
            for r in (n, ranks)
        ]
        long = [
            SolverConfig(ranks, even_window(steps, ranks * each), guess="increment") for each in (1, 2, 4, 8)
        ]
        cycles = [
            replace(
                s,
                pc=PARAREAL,
                snes_rtol=0.1,
                ksp="fgmres",
                blocks=max(2, round(s.window ** (1 - 1 / grids))),
                cycle_levels=grids,
                guess_time_coarsening=LONG_GUESS_STEP,
                reuse=True,
                stride=math.ceil(share * s.window / ranks),
            )
            for s in long
            for grids in (2, 3)
            for share in (1, 2)
        ]
        # An accurate start is a plan at once, and is then loosened. An inaccurate one needs luck and time.
        circulant = SolverConfig(ranks, 1, CIRCULANT, reuse=True, ksp="fgmres", snes_rtol=1e-5, ksp_rtol=1e-3)
        # A trial must hold two such windows, to show whether the modes keep their factors.
        modes = [replace(circulant, window=even_window(steps, ranks * n), stride=n) for n in (1, 2)]
        many = ranks >= 8 and not self.kernels.ivp.spec.dense
        waves = [replace(s, guess="coarse", pipeline=True) for s in long]
        families: list[tuple[list[SolverConfig], Callable[[SolverConfig], tuple[float, float, float]]]] = [
            (short, lambda s: (1 + s.window / 16, 1, s.window / 16)),
            (modes if many or self.pinned.get("pc") == CIRCULANT else [], lambda s: (1, 2, 0)),
            (cycles if ranks >= 8 or self.pinned.get("pc") == PARAREAL else [], lambda s: (1, 2, 1)),
            (waves, lambda s: (3, 3, 3)),
        ]
        for settings, counts in families:
            priced = [self.expected(s, *counts(s)) for s in map(self.allowed, settings)]
            if priced:
                yield min(priced, key=lambda c: (c.memory > self.machine.memory, c.seconds))
