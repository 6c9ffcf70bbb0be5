"""Single steps by the TS's own SNES, just as PETSc's time stepper takes them."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level_solver import LevelSolvers, reason_name
from paradin_petsc.integrator.equation import Equation
from paradin_petsc.integrator.schemes import Step
from paradin_petsc.parallel.contexts import context_of


class Stepper:
    """The last resort when windows fail, and the way to serve programs that need one step at a time."""

    def __init__(self, equation: Equation, solvers: LevelSolvers, keep_solver: bool) -> None:
        """`keep_solver` says that the program or the options chose a linear solver."""
        self._equation = equation
        self.newton_iterations = self.linear_iterations = 0
        self.failure = ""
        self._snes = snes = equation.snes
        self._program_ksp = ksp = snes.getKSP()
        snes.setName("single_step")
        if snes.getType() == "fas":
            snes.setType("newtonls")
        # Our types need many levels, and geometric multigrid would evaluate on grids that we do not have.
        unfit = context_of(ksp) or context_of(ksp.pc) or ksp.pc.getType() == "mg"
        factorable = equation.has_matrix and not equation.has_null_space
        if not unfit and (keep_solver or not factorable):
            return
        ksp = PETSc.KSP().create(snes.comm)
        ksp.incrementTabLevel(snes.getTabLevel() + 1)
        if factorable:
            solvers.configure(ksp)
        else:
            ksp.pc.setType("none")
        if not factorable or (equation.matrix_free and ksp.getType() == "preonly"):
            ksp.setType("gmres")
        snes.setKSP(ksp)
        ksp.destroy()

    def solve(self, step: Step, u1: np.ndarray, u2: np.ndarray) -> np.ndarray | None:
        """The level after u1 and u2, or None if Newton fails."""
        equation, snes = self._equation, self._equation.snes
        offset = step.explicit * equation.residual(step.start, u1, 0.0) if step.explicit else None
        equation.set_stage(step.time, step.shift, u1, step.rate(u1, u1, u2), offset)
        equation.u.array_w[:] = u1
        snes.solve(None, equation.u)
        self.newton_iterations, self.linear_iterations = (
            snes.getIterationNumber(),
            snes.getLinearSolveIterations(),
        )
        if (reason := snes.getConvergedReason()) < 0:
            name = reason_name(PETSc.SNES.ConvergedReason, reason)
            cause = "the program's function returned a NaN or an infinite value; " if "NAN" in name else ""
            self.failure = f"Newton failed on the single step to t = {step.end:.10g} ({cause}{name})"
            return None
        stage = np.array(equation.u.array_r)
        return stage if step.theta == 1 else u1 + (stage - u1) / step.theta

    def destroy(self) -> None:
        """Give the program its own KSP back, for the next type that the TS may get."""
        ours = self._snes.getKSP()
        self._snes.setKSP(self._program_ksp)
        for item in (ours, self._program_ksp, self._snes):
            item.destroy()
