"""PETSc's SNES on the all-at-once system, for all windows of one length."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level import LevelStore
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.blocks.transfer import Transfer
from paradin_petsc.integrator.convergence import STALL_ITERATIONS, Judge, Outcome, Tolerances, leading
from paradin_petsc.integrator.equation import Equation
from paradin_petsc.integrator.inner_stop import InnerTest
from paradin_petsc.integrator.operator import SpaceTimeOperator
from paradin_petsc.integrator.reuse import ReusePolicy
from paradin_petsc.integrator.roots import trusted_levels
from paradin_petsc.integrator.stepper import Stepper
from paradin_petsc.integrator.window import Levels, Window
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.parallel.layout import Layout
from paradin_petsc.parallel.options import option_text, options_under
from paradin_petsc.preconditioners import Direct, PararealIteration
from paradin_petsc.preconditioners.context import TimePC
from paradin_petsc.preconditioners.iteration import mean_norm

Reason = PETSc.SNES.ConvergedReason
# These options look at the entries of the Jacobian.
_INSPECTING = ("snes_test_jacobian", "snes_compare_explicit", "ksp_view_mat", "ksp_view_pmat", "mat_view")
_MAY_HAVE_SOLVED = (Reason.DIVERGED_LINE_SEARCH, Reason.DIVERGED_LOCAL_MIN, Reason.DIVERGED_MAX_IT)
_OWN_INNER_TEST = ("ksp_rtol", "ksp_atol", "ksp_norm_type", "ksp_convergence_test", "snes_ksp_ew")


class WindowNewton:
    """Holds the SNES, its vectors and its Jacobian. `pc_type` is the default; the options can change it."""

    def __init__(
        self,
        equation: Equation,
        layout: Layout,
        settings: dict[str, Any],
        pc_type: str,
        stores: Sequence[LevelStore],
        reuse: ReusePolicy,
        make_transfer: Callable[[int, Window, np.ndarray], Transfer],
    ) -> None:
        self.layout, self.default_pc = layout, pc_type
        self._settings, self._stores, self._reuse = settings, stores, reuse
        self.system: Bidiagonal | None = None
        self._judged: Levels | None = None
        self._allowed = np.zeros(1)
        self.snes = snes = PETSc.SNES().create(layout.ranks.world)
        self._u = PETSc.Vec().createMPI(
            (math.prod(layout.shape), layout.count * layout.level_size), comm=snes.comm
        )
        self._f = self._u.duplicate()
        self._vectors = [self._u, self._f]
        snes.setFunction(self._function, self._f)
        self._configure(equation, pc_type)
        prefix, pc = snes.getOptionsPrefix() or "", context_of(snes.ksp.pc)
        ours = isinstance(pc, TimePC) and pc.settings.space_ranks in (None, layout.ranks.space_ranks)
        assembled = not ours or any(option_text(prefix + name) is not None for name in _INSPECTING)
        self._operator = SpaceTimeOperator(
            layout, assembled, lambda factor: make_transfer(factor, self._window, self.u)
        )
        snes.setJacobian(self._jacobian, self._operator.mat)
        snes.setConvergenceTest(self._test)
        self.tolerances = Tolerances(*snes.getTolerances())
        self._monitored = bool(options_under(f"{prefix}snes_monitor"))

    def _configure(self, equation: Equation, pc_type: str) -> None:
        snes, stepping = self.snes, equation.snes
        snes.setOptionsPrefix(equation.ts.getOptionsPrefix())
        snes.incrementTabLevel(equation.ts.getTabLevel() + 1)
        snes.setType("newtonls")
        # What the program asked of each step, it gets of each level.
        snes.setTolerances(*stepping.getTolerances())
        if stepping.getType() == "newtonls":
            search = capi.type_name(capi.pointer("SNESGetLineSearch", stepping))
            capi.call(
                "SNESLineSearchSetType", capi.pointer("SNESGetLineSearch", snes), (search or "bt").encode()
            )
        ksp, prefix = snes.getKSP(), snes.getOptionsPrefix() or ""
        ksp.pc.setType(option_text(f"{prefix}pc_type") or pc_type)
        ksp.pc.setFromOptions()
        pc = context_of(ksp.pc)
        matrix_free = equation.matrix_free or option_text(f"{prefix}snes_mf_operator") is not None
        if isinstance(pc, Direct) and self._settings["scheme"] != "bdf2" and not matrix_free:
            ksp.setType("preonly")
        elif isinstance(pc, TimePC):
            ksp.setType("fgmres")
            ksp.setGMRESRestart(100)
        if equation.matrix_free:
            capi.call("SNESSetUseMatrixFree", snes, ctypes.c_int(1), ctypes.c_int(0))
        if self._settings["update_tol"]:
            self._apply_safety_factor(ksp, prefix)
        snes.setFromOptions()
        if snes.getType() == "ksponly":  # the levels must still be judged
            snes.setType("newtonls")
        # A window that fails is no failure yet.
        snes.setErrorIfNotConverged(False)
        ksp.setErrorIfNotConverged(False)

    def _apply_safety_factor(self, ksp: PETSc.KSP, prefix: str) -> None:
        """The options, which are read after this, have the last word."""
        norm = self._settings["update_norm"]
        tolerance = self._settings["safety_factor"] * self._settings["update_tol"]
        ksp.setType(option_text(f"{prefix}ksp_type") or ksp.getType() or "gmres")
        if isinstance(iteration := context_of(ksp), PararealIteration):
            iteration.norm = norm
            ksp.setTolerances(rtol=0.0, atol=tolerance)
        elif all(option_text(prefix + name) is None for name in _OWN_INNER_TEST):
            self._vectors.append(self._u.duplicate())
            ksp.setConvergenceTest(InnerTest(tolerance, norm, self._vectors[-1]))

    @property
    def u(self) -> np.ndarray:
        return np.asarray(self._u.array_r).reshape(self.layout.shape)

    @property
    def residual(self) -> np.ndarray:
        return np.asarray(self._f.array_r).reshape(self.layout.shape)

    def _levels(self, u: PETSc.Vec) -> Levels:
        return self._window.with_earlier(u.array_r.reshape(self.layout.shape))

    def _function(self, snes: PETSc.SNES, u: PETSc.Vec, f: PETSc.Vec) -> None:
        self._window.residual(self._levels(u), f.array_w.reshape(self.layout.shape))

    def _keeps(self, contraction: float | None) -> bool:
        return self.system is not None and not self._careful and self._reuse.keeps(contraction)

    def _jacobian(
        self, snes: PETSc.SNES, u: PETSc.Vec, operator: PETSc.Mat, preconditioner: PETSc.Mat
    ) -> None:
        norms = self._norms
        contraction = norms[-1] / norms[-2] if len(norms) > 1 and norms[-2] else None
        if not self._keeps(contraction):
            self._window.equation.begin_assembly(self._careful and contraction is None)
            share = self._window.stride > 1 and (contraction is None or contraction <= 0.5)
            self.system = self._window.jacobian(self._levels(u), self._stores, share)
            self._window.faults.agree()
            assert self.system is not None
            self._operator.load(self.system)
            self._reuse.renewed()
            self._fresh = not share
        if operator != preconditioner:
            operator.assemble()

    def _assess(self, stalled: bool, updated: bool = True) -> None:
        assert self.system is not None
        self._judged = self._levels(self._u)
        update = self.snes.getSolutionUpdate() if updated and self.snes.getType() == "newtonls" else None
        change = None if update is None else update.array_r.reshape(self.layout.shape)
        self._judge.assess(self._judged, self.residual, change, self.system, self._fresh, stalled)
        self._allowed = self._judge.allowed
        self._stale |= not self._fresh
        self._fresh = False

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        self._norms.append(norms[2])
        if iteration == 0 or self.system is None:
            self._judged = None
            if self._judge.begin(self.residual, self._allowed) and self._keeps(None):
                self._assess(stalled=False, updated=False)  # a good prediction needs no iteration
            return int(Reason.CONVERGED_FNORM_ABS if self._judge.solved == self.layout.count else 0)
        self._assess(norms[2] > self._norms[-2] / 2)
        if tolerance := self._settings["update_tol"]:
            small = mean_norm(snes.getSolutionUpdate(), self._settings["update_norm"]) < tolerance
            self._judge.solved = self.layout.count if small else 0
        if self._judge.solved == self.layout.count:
            return int(Reason.CONVERGED_SNORM_RELATIVE if tolerance else Reason.CONVERGED_FNORM_RELATIVE)
        stalls = iteration >= STALL_ITERATIONS and norms[2] > self._norms[-1 - STALL_ITERATIONS] / 2
        return int(Reason.DIVERGED_DTOL if stalls else 0)

    def solve(self, window: Window, guess: np.ndarray, careful: bool, stepper: Stepper) -> Outcome:
        """`careful` renews the Jacobian in every iteration."""
        snes = self.snes
        self._window, self._careful = window, careful
        self._judge = Judge(window, self.tolerances)
        self._norms: list[float] = []
        self._judged = None
        self._fresh = self._stale = False
        self._u.array_w[:] = guess.ravel()
        snes.solve(None, self._u)
        reason = snes.getConvergedReason()
        if self._judge.solved < self.layout.count and reason != Reason.DIVERGED_DTOL:
            # SNES stopped by itself. It may have met round-off, and it may have moved since the last test.
            self._judge.solved = 0
            if self.system is not None and (reason > 0 or reason in _MAY_HAVE_SOLVED):
                self._function(snes, self._u, self._f)
                self._assess(reason != Reason.DIVERGED_MAX_IT)
        solved = self._judge.solved
        if solved and self._judged is not None:
            trusted = trusted_levels(
                window, self._judged, self._judge.linearized, solved, stepper, self._stale
            )
            window.faults.agree()
            (solved,) = leading(self.layout, trusted)
        iterations = snes.getIterationNumber()
        self._reuse.window_took(max(1, iterations))
        return Outcome(
            solved, iterations, snes.getLinearSolveIterations(), tuple(self._norms), reason, self._stale
        )

    def show(self, u: np.ndarray, norms: Sequence[float]) -> None:
        """Tell the monitors of iterations that were taken elsewhere, and led to `u`."""
        if self._monitored:
            self._u.array_w[:] = u.ravel()
            self.snes.setSolution(self._u)
            self.snes.setUp()
            for iteration, norm in enumerate(norms):
                self.snes.monitor(iteration, norm)

    def destroy(self) -> None:
        for item in (self.snes, self._operator, *self._vectors):
            item.destroy()
