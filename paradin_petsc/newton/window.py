"""The levels that are solved together. Each time group holds only its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from paradin_petsc.levels.acceptance import Tolerance
from paradin_petsc.levels.fallback import FallbackSolver
from paradin_petsc.levels.jacobians import Jacobians
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.roots import is_steppers_root
from paradin_petsc.newton.rules import Plan, Record
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.parallel.options import option_as
from paradin_petsc.schemes.formulas import Step
from paradin_petsc.schemes.history import History


def read_options_as(snes: PETSc.SNES, kind: str) -> None:
    """Sets up a window's SNES. The options' type, and nonlinear preconditioner, may be for the fallback."""
    prefix = snes.getOptionsPrefix() or ""
    with option_as(f"{prefix}snes_type", kind), option_as(f"{prefix}npc_snes_type", None):
        snes.setFromOptions()


class Window:
    """Serves all windows of one length. `states` and `updates` start with the `depth` levels before."""

    plan: Plan
    record: Record

    def __init__(
        self, layout: Layout, depth: int, tolerance: Tolerance, jacobians: Jacobians, fallback: FallbackSolver
    ) -> None:
        self.layout, self.depth, self.jacobians = layout, depth, jacobians
        self.equation, self.faults, self._fallback = jacobians.equation, jacobians.solvers.faults, fallback
        self.states, self.updates = np.zeros((2, depth + layout.shape[0], layout.shape[1]))
        self.u = self.states[depth:]
        parts = self.equation, tolerance, self.faults
        self.levels = [
            Level(n, self.states[i : i + depth + 1], self.updates[i : i + depth + 1], *parts)
            for i, n in enumerate(layout.levels)
        ]
        self.steps: Sequence[Step] = ()
        self.stale = False
        self._before = self.states[:depth]
        sizes = self.u.size, layout.count * layout.level_size
        self.x = PETSc.Vec().createMPI(sizes, comm=layout.ranks.world)
        self.f = self.x.duplicate()

    def create_snes(self) -> PETSc.SNES:
        """Makes a SNES for the all-at-once system, with the tolerances of the TS's own."""
        equation, snes = self.equation, PETSc.SNES().create(self.layout.ranks.world)
        snes.setOptionsPrefix(equation.ts.getOptionsPrefix())
        snes.incrementTabLevel(equation.ts.getTabLevel() + 1)
        snes.setTolerances(*equation.snes.getTolerances())
        snes.setFunction(self.function, self.f)
        return snes

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self.load(x)
        f.array_w[:] = np.ravel(self.residuals())
        self.faults.agree()

    def begin(self, plan: Plan, steps: Sequence[Step], history: History) -> None:
        self.plan, self.steps, self.stale = plan, steps, False
        if self.layout.levels.start < self.depth:
            self._before = history.last(self.depth)
        self.start_over()

    def start_over(self) -> None:
        for level in self.levels:
            level.begin(self.steps[level.number])

    def load(self, x: PETSc.Vec) -> None:
        """Takes `x` as the iterate. Collective."""
        self.u[:] = x.array_r.reshape(self.layout.shape)
        self.layout.fill_earlier(self.states, self._before)

    def residuals(self) -> list[np.ndarray]:
        with logged("Residual"):
            return [level.residual_at(level.u) for level in self.levels]

    def assess(self, residuals: Sequence[np.ndarray | None]) -> None:
        """Judges the last levels, as many as there are `residuals`. For None, a level finds its own."""
        for level, residual in zip(self.levels[len(self.levels) - len(residuals) :], residuals, strict=True):
            level.assess(residual)
            self.stale |= level.has_jacobian and not level.fresh and bool(level.iterations)

    def leading(self, test: Callable[[Level], bool], most: int | None = None) -> int:
        """Counts this group's levels, from its first, that pass `test`."""
        levels = self.levels[:most]
        return next((i for i, level in enumerate(levels) if not test(level)), len(levels))

    def trusted(self, solved: int) -> int:
        """Counts those of this group's `solved` leading levels that are the roots a stepper would find."""
        from_start = self.plan.guess == "constant"
        return self.leading(lambda level: is_steppers_root(level, self._fallback, from_start), solved)

    def state(self, number: int) -> np.ndarray:
        """Gives a copy of a level's values to every group. Collective."""
        layout = self.layout
        mine = number in layout.levels
        state = self.u[number - layout.levels.start].copy() if mine else np.empty(len(layout.rows))
        layout.ranks.time.Bcast(state, layout.owner(number))
        return state

    def destroy(self) -> None:
        self.x.destroy()
        self.f.destroy()
