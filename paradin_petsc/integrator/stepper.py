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
        snes = equation.snes
        snes.setName("single_step")
        ksp = snes.getKSP()
        if snes.getType() == "fas":
            snes.setType("newtonls")
        # Our types need many levels, and geometric multigrid would evaluate on grids that we do not have.
        unfit = context_of(ksp) or context_of(ksp.pc) or ksp.pc.getType() == "mg"
        if equation.has_matrix and (unfit or not keep_solver):
            solvers.configure(ksp)
            if equation.matrix_free and ksp.getType() == "preonly":
                ksp.setType("gmres")
        elif unfit:
            ksp.setType("gmres")
            ksp.pc.setType("none")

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
