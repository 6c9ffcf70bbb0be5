"""The fallback: steps by the TS's own SNES, just as PETSc's time stepper takes them."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level_solver import LevelSolvers, reason_name, refuse_unsafe, use_gmres, use_lu
from paradin_petsc.errors import ParadinError
from paradin_petsc.levels.acceptance import SUSPECT
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.level import step_residual
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.capi import assign, values_of
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.plugin.accessors import accessors
from paradin_petsc.schemes.formulas import Step

Reason = PETSc.SNES.ConvergedReason
NOT_FINITE = -4  # the SNES's reason, which PETSc's versions name differently
ZERO_PIVOT_ERROR = 71  # a dense LU raises it
GALERKIN_BOTH = 0  # PCMGGalerkinType


def cause_of(reason: int) -> str:
    """Names a SNES's negative reason, with what it means where its name does not say."""
    meanings = {
        NOT_FINITE: "the program's function or the state has a NaN or an infinite value; ",
        Reason.DIVERGED_LINEAR_SOLVE: "the Jacobian is singular or has a NaN, or its solver failed; ",
    }
    return meanings.get(reason, "") + reason_name(Reason, reason)


class FallbackSolver:
    """It is the last resort when windows fail, and serves programs that need one step at a time.

    It decides which KSP the TS's SNES has: the program's, or one like those of the levels.
    """

    def __init__(self, equation: Equation, solvers: LevelSolvers, keep_solver: bool) -> None:
        self._equation, self._solvers = equation, solvers
        self.newton_iterations = self.linear_iterations = 0
        self.failure = ""
        snes = equation.snes
        self._program_ksp = snes.getKSP()
        refuse_unsafe(snes.getOptionsPrefix() or "", snes.comm.size, self._program_ksp)
        refuse_unsafe(solvers.prefix, snes.comm.size)
        snes.setName("fallback")
        if snes.getType() == "fas" or context_of(snes):
            snes.setType("newtonls")
        if self._program_ksp.pc.getType() == "mg" and not accessors().complete:
            capi.call("PCMGSetGalerkin", self._program_ksp.pc, GALERKIN_BOTH)
        self._factors = False
        self._lu_fits = True
        self.choose_solver(keep_solver)

    def do_without_lu(self) -> None:
        """A level's LU does not fit in memory."""
        self._lu_fits = False
        if self._factors:
            self.choose_solver(keep=False)

    def choose_solver(self, keep: bool) -> None:
        equation, ksp = self._equation, self._program_ksp
        ours = context_of(ksp) or context_of(ksp.pc)  # our types need many levels
        factorable = equation.has_matrix and not equation.has_null_space
        self._factors = factorable and bool(ours or not keep)
        if not (ours or self._factors):
            equation.snes.setKSP(ksp)
            return
        ksp = PETSc.KSP().create(equation.snes.comm)
        ksp.incrementTabLevel(equation.snes.getTabLevel() + 1)
        if factorable:
            self._solvers.configure(ksp, use_lu if self._lu_fits else use_gmres)
        else:
            ksp.pc.setType("none")
        if not factorable or (equation.matrix_free and ksp.getType() == "preonly"):
            ksp.setType("gmres")
        equation.snes.setKSP(ksp)
        ksp.destroy()

    def solve(self, step: Step, earlier: np.ndarray) -> np.ndarray | None:
        """Gives the level after `earlier`, or None if it cannot be found."""
        self.newton_iterations = self.linear_iterations = 0
        self.failure = "the program's function failed"
        with self._equation.shown(step):
            return self._solvers.faults.attempt("step", step.time, lambda: self._solve(step, earlier))

    def _solve(self, step: Step, earlier: np.ndarray) -> np.ndarray | None:
        """If one Jacobian does not lead there, the program's or one by differences, the other may."""
        equation = self._equation
        state = self._newton(step, earlier)
        if self._factors and equation.has_null_space:
            self.choose_solver(keep=True)
            state = self._newton(step, earlier)
        if state is None and equation.can_be_completed:
            point = Point(step.time, earlier[-1], 0.0, step.formula.shift)
            equation.switch_jacobian(point)
            state = self._newton(step, earlier)
            equation.switch_jacobian(point)
        return state

    def _newton(self, step: Step, earlier: np.ndarray) -> np.ndarray | None:
        equation, snes, formula, u1 = self._equation, self._equation.snes, step.formula, earlier[-1]
        offset = formula.explicit * equation.residual(step.start, u1, 0.0) if formula.explicit else None
        guess = formula.standstill(earlier)
        start = formula.state(guess, earlier)
        equation.set_stage(Point(step.time, start, formula.rate(guess, earlier), formula.shift), offset)
        assign(equation.x, start)
        if equation.has_bounds:
            equation.linear_solver()
        try:
            snes.solve(None, equation.x)
        except PETSc.Error as error:
            if error.ierr != ZERO_PIVOT_ERROR:
                raise
            raise ParadinError("the Jacobian is singular (a zero pivot)") from None
        self.newton_iterations += snes.getIterationNumber()
        self.linear_iterations += snes.getLinearSolveIterations()
        stage = values_of(equation.x)
        state = guess + (stage - start) / formula.theta if formula.state_weights else stage
        if snes.getConvergedReason() > 0 and not equation.space.everywhere(np.isfinite(state).all()):
            snes.setConvergedReason(NOT_FINITE)  # ksponly does not look
        by_small_update = snes.getConvergedReason() == Reason.CONVERGED_SNORM_RELATIVE
        if by_small_update and self._is_stuck(step, state, earlier):
            snes.setConvergedReason(Reason.DIVERGED_LOCAL_MIN)
        if (reason := snes.getConvergedReason()) < 0:
            self.failure = f"Newton failed on the single step to t = {step.end:.10g} ({cause_of(reason)})"
            return None
        self.failure = ""
        return state

    @property
    def may_blame_solver(self) -> bool:
        """Tells whether the last step has failed in a linear solve, or by updates that made no progress."""
        reason = self._equation.snes.getConvergedReason()
        return reason in (Reason.DIVERGED_LINEAR_SOLVE, Reason.DIVERGED_LOCAL_MIN)

    def excuse(self) -> None:
        """The step has been solved otherwise, so the TS must not reject it for this failure."""
        self._equation.snes.setConvergedReason(Reason.CONVERGED_SNORM_RELATIVE)
        self.failure = ""

    def _is_stuck(self, step: Step, state: np.ndarray, earlier: np.ndarray) -> bool:
        """A solver that does next to nothing meets -snes_stol too, but leaves far too large a residual."""
        equation = self._equation
        nudged = state * (1 + equation.snes.getTolerances()[2] * np.cos(np.arange(len(state))))
        first, last, near = (step_residual(equation, step, u, earlier) for u in (earlier[-1], state, nudged))
        norm = equation.space.norm
        return not equation.has_bounds and norm(last) > max(norm(first) / 2, SUSPECT * norm(near - last))

    def destroy(self) -> None:
        """Give the program its own KSP back, for the next type that the TS may get."""
        ours = self._equation.snes.getKSP()
        self._equation.snes.setKSP(self._program_ksp)
        for item in (ours, self._program_ksp):
            item.destroy()
