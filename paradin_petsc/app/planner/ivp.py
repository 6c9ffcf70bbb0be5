"""The initial value problem to plan for, and its smaller copies."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

from paradin_petsc.app.problems import ProblemSpec

Options = Mapping[str, str | None]


@dataclass(frozen=True)
class IVP:
    """A problem with its grid and steps. `simulate` sets one up on this process, as `paradin run` would."""

    spec: ProblemSpec
    end: float
    steps: int
    simulate: Callable[[IVP, Options], AbstractContextManager[Any]]

    @property
    def step_size(self) -> float:
        return self.end / self.steps

    @property
    def grid_name(self) -> str:
        return "x".join(map(str, self.spec.intervals))

    def open(self, options: Options) -> AbstractContextManager[Any]:
        return self.simulate(self, options)

    def with_unknowns(self, unknowns: float) -> IVP:
        """The same problem on a grid of about that many unknowns, if that is a smaller one."""
        if unknowns >= self.spec.unknowns:
            return self
        share = (unknowns / self.spec.unknowns) ** (1 / len(self.spec.grid))
        grid = tuple(
            replace(axis, intervals=max(round(share * axis.intervals), min(axis.intervals, 4)))
            for axis in self.spec.grid
        )
        return replace(self, spec=replace(self.spec, grid=grid))
