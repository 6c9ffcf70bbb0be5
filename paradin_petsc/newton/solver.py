"""The SNES objects that solve windows of one length."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.transfer import Transfer
from paradin_petsc.newton.line_search import LineSearchNewton, UpdateTest, read_options_as
from paradin_petsc.newton.pipelined import WINDOW_ATTRIBUTE
from paradin_petsc.newton.records import Record
from paradin_petsc.newton.window import Window
from paradin_petsc.parallel.options import help_once


class WindowSolver:
    """`snes` is the one that worked last."""

    def __init__(
        self, window: Window, update_test: UpdateTest | None, make_transfer: Callable[[int, Window], Transfer]
    ) -> None:
        self.window, self._update_test, self._make_transfer = window, update_test, make_transfer
        layout = window.layout
        sizes = math.prod(layout.shape), layout.count * layout.level_size
        self._x = PETSc.Vec().createMPI(sizes, comm=layout.ranks.world)
        self._f = PETSc.Vec()
        self._pipelined = self.snes = PETSc.SNES()
        self._line_search: LineSearchNewton | None = None

    def _new_snes(self) -> PETSc.SNES:
        equation = self.window.workspace.equation
        snes = PETSc.SNES().create(self.window.layout.ranks.world)
        snes.setOptionsPrefix(equation.ts.getOptionsPrefix())
        snes.incrementTabLevel(equation.ts.getTabLevel() + 1)
        snes.setTolerances(*equation.snes.getTolerances())
        return snes

    def _solve_pipelined(self) -> Record:
        if not self._pipelined:
            self._pipelined = snes = self._new_snes()
            self._f = self._x.duplicate()
            snes.setType("paradin")
            snes.setFunction(self._residual, self._f)
            prefix, ksp = snes.getOptionsPrefix() or "", snes.getKSP()
            ksp.setOptionsPrefix(f"{prefix}paradin_unused_")
            ksp.setType("preonly")
            ksp.pc.setType("none")
            with help_once(prefix, hide=True):
                read_options_as(snes, "paradin")
            snes.setErrorIfNotConverged(False)
            snes.setAttr(WINDOW_ATTRIBUTE, self.window)
        self.snes = self._pipelined
        self.snes.solve(None, self._x)
        return self.window.record

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """For monitors that ask."""
        self.window.load(x.array_r.reshape(self.window.layout.shape))
        f.array_w[:] = np.ravel(self.window.residuals())

    def _solve_with_line_search(self) -> Record:
        window = self.window
        window.faults.agree()  # on the guess; the waves do not wait for that
        if self._line_search is not None and self._line_search.pc_type != window.plan.pc_type:
            self._line_search.destroy()
            self._line_search = None
        newton = self._line_search = self._line_search or LineSearchNewton(
            self._new_snes(), window, self._x, self._update_test, lambda by: self._make_transfer(by, window)
        )
        self.snes = newton.snes
        first = newton.solve()
        if not newton.needs_sweeps:
            return first
        # The levels' own solvers reach every field and every unknown, however small.
        window.start_over()
        window.plan = replace(window.plan, renew=False, guess="extrapolate")
        then = self._solve_pipelined()
        self.snes = newton.snes
        return replace(
            first,
            solved=then.solved,
            reason=then.reason,
            iterations=first.iterations + then.iterations,
            linear_iterations=first.linear_iterations + then.linear_iterations,
            norms=first.norms + then.norms[1:],
        )

    def solve(self, guess: np.ndarray) -> Record:
        self._x.array_w[:] = guess.ravel()
        return self._solve_pipelined() if self.window.plan.pipelined else self._solve_with_line_search()

    def destroy(self) -> None:
        for item in (self._line_search, self._pipelined, self._f, self._x):
            if item is not None:
                item.destroy()
