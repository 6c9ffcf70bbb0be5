"""PETSc's own Newton types on the all-at-once system: the callbacks, the KSP and the PC."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.transfer import Transfer
from paradin_petsc.errors import ParadinError, explain, root_cause
from paradin_petsc.levels.jacobians import OwnJacobians
from paradin_petsc.newton.operator import SpaceTimeOperator
from paradin_petsc.newton.rules import Record, needs_renewal, renewal_stride, stalls
from paradin_petsc.newton.window import Window, read_options_as
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.parallel.options import option_text
from paradin_petsc.preconditioners import Direct, PararealIteration
from paradin_petsc.preconditioners.context import TimePC
from paradin_petsc.preconditioners.iteration import mean_norm

Reason, LinearReason = PETSc.SNES.ConvergedReason, PETSc.KSP.ConvergedReason
LEAST_REDUCTION = 0.1  # of a linear residual; before that, the iterate says little about the solution's size
RESTART = 100
NEWTON_TYPES = ("newtonls", "newtontr", "newtontrdc")
_INSPECTING = ("snes_test_jacobian", "snes_compare_explicit")  # these need the entries of the Jacobian
_MAY_HAVE_SOLVED = (Reason.DIVERGED_LINE_SEARCH, Reason.DIVERGED_LOCAL_MIN, Reason.DIVERGED_TR_DELTA)
_RADII = {"snes_tr_deltamin": 1e-12, "snes_tr_deltamax": 1e10, "snes_tr_delta0": 0.2}  # PETSc's defaults
_OWN_INNER_TEST = ("ksp_rtol", "ksp_atol", "ksp_norm_type", "ksp_convergence_test", "snes_ksp_ew")


class UpdateTest(NamedTuple):
    """The paper stops Newton by the norm of its update, and a linear solve at a share of that tolerance."""

    tolerance: float
    norm: str
    safety_factor: float


class LineSearchNewton:
    """Serves windows of one length and default PC. The options have the last word on `snes`."""

    def __init__(
        self, window: Window, update_test: UpdateTest | None, make_transfer: Callable[[int], Transfer]
    ) -> None:
        assert isinstance(window.jacobians, OwnJacobians)
        self.snes, self.pc_type = (snes := window.create_snes()), window.plan.pc_type
        self._window, self._jacobians, self._update_test = window, window.jacobians, update_test
        self._work, self._first_linear_norm = window.x.duplicate(), 0.0
        self._norms: list[float] = []
        self._loaded: object = None  # what the operator holds
        self._attached = self._renewed = False
        self._solved = 0
        self._quiet = 0  # iterations in a row after which all levels met the -snes_* tolerances
        self._configure()
        prefix, pc = snes.getOptionsPrefix() or "", context_of(snes.ksp.pc)
        ours = isinstance(pc, TimePC) and pc.settings.space_ranks in (None, window.layout.ranks.space_ranks)
        assembled = not ours or any(option_text(prefix + name) is not None for name in _INSPECTING)
        self._operator = SpaceTimeOperator(window.layout, assembled, make_transfer)
        snes.setJacobian(self._jacobian, self._operator.mat)
        snes.setConvergenceTest(self._test)

    def _configure(self) -> None:
        snes, window, plan = self.snes, self._window, self._window.plan
        stepping = window.equation.snes
        snes.setType("newtonls")
        if stepping.getType() == "newtonls":
            search = capi.type_name(capi.pointer("SNESGetLineSearch", stepping)) or "bt"
            capi.call("SNESLineSearchSetType", capi.pointer("SNESGetLineSearch", snes), search.encode())
        if PETSc.Sys.getVersion() < (3, 24):  # its line search cuts any update down to a norm of 1e8
            kept, search_tolerances = float(PETSc.DEFAULT), capi.pointer("SNESGetLineSearch", snes)
            limits = kept, 1e300, kept, kept, kept, capi.Int(PETSc.DEFAULT)
            capi.call("SNESLineSearchSetTolerances", search_tolerances, *limits)
        ksp, prefix = snes.getKSP(), snes.getOptionsPrefix() or ""
        ksp.pc.setType(option_text(f"{prefix}pc_type") or plan.pc_type)
        ksp.pc.setFromOptions()
        pc, matrix_free = context_of(ksp.pc), window.equation.matrix_free
        if isinstance(pc, Direct) and window.depth == 1 and not matrix_free:
            ksp.setType("preonly")
        elif isinstance(pc, TimePC):
            ksp.setType("fgmres")
            ksp.setGMRESRestart(RESTART)
            # With exact level solves, as many iterations as levels would do. The rest is round-off.
            ksp.setTolerances(max_it=RESTART + self._window.layout.count)
        if matrix_free:
            capi.call("SNESSetUseMatrixFree", snes, ctypes.c_int(1), ctypes.c_int(0))
        if self._update_test:
            self._apply_safety_factor(ksp, prefix, self._update_test)
        kind = option_text(f"{prefix}snes_type") or ""
        fits = kind in NEWTON_TYPES and plan.by_residual  # only newtonls shows its update
        read_options_as(snes, kind if fits else "newtonls")
        if plan.most_linear_iterations:
            ksp.setTolerances(max_it=plan.most_linear_iterations)
        # A window that fails is no failure yet.
        snes.setErrorIfNotConverged(False)
        ksp.setErrorIfNotConverged(False)

    def _apply_safety_factor(self, ksp: PETSc.KSP, prefix: str, test: UpdateTest) -> None:
        tolerance = test.safety_factor * test.tolerance
        ksp.setType(option_text(f"{prefix}ksp_type") or ksp.getType() or "gmres")
        if isinstance(iteration := context_of(ksp), PararealIteration):
            iteration.norm = test.norm
            ksp.setTolerances(rtol=0.0, atol=tolerance)
        elif all(option_text(prefix + name) is None for name in _OWN_INNER_TEST):
            ksp.setConvergenceTest(partial(self._inner_test, tolerance, test.norm))

    def _inner_test(self, tolerance: float, norm: str, ksp: PETSc.KSP, iteration: int, left: float) -> int:
        """A Krylov method sees only the residual that is `left`, so the error is taken to shrink with it."""
        if iteration == 0:
            self._first_linear_norm = left
        if left == 0 or not math.isfinite(left):
            return int(LinearReason.DIVERGED_NANORINF if left else LinearReason.CONVERGED_ATOL)
        if (reduction := left / self._first_linear_norm) <= LEAST_REDUCTION:
            ksp.buildSolution(self._work)
            if reduction * mean_norm(self._work, norm) <= tolerance:
                return int(LinearReason.CONVERGED_ATOL)
        return int(LinearReason.DIVERGED_DTOL if reduction > ksp.divtol else 0)

    def _rows(self, vec: PETSc.Vec) -> np.ndarray:
        return np.asarray(vec.array_r).reshape(self._window.layout.shape)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, pmat: PETSc.Mat) -> None:
        window, plan, first = self._window, self._window.plan, len(self._norms) < 2
        due = needs_renewal(plan, window.levels, 0 if first else len(self._norms) - 1)
        if window.layout.ranks.on_any_rank(due or not (self._attached and plan.renewal_cost))[0]:
            window.load(x)
            stride = renewal_stride(self._norms, plan.stride)
            self._jacobians.renew(window.levels, 0, stride, plan.retry and first)
            window.faults.agree()
            self._attached = self._renewed = True
            self._load_operator()
        if operator != pmat:
            operator.assemble()

    def _contents(self) -> tuple[int, list[tuple[float, ...]] | None]:
        steps = self._window.steps
        multistep = any(step.formula.degree > 1 for step in steps)
        return self._jacobians.version, [step.formula.memory for step in steps] if multistep else None

    def _load_operator(self) -> None:
        self._loaded = _, memory = self._contents()
        self._operator.load(self._jacobians.system(self._window.layout, memory))

    def _attach(self) -> None:
        attached, ranks = self._jacobians.attach(self._window.levels), self._window.layout.ranks
        missing, changed = ranks.on_any_rank(not attached, self._loaded != self._contents())
        self._attached = not missing
        if changed and not missing:
            self._load_operator()

    def _assess(self, updated: bool) -> None:
        window, layout = self._window, self._window.layout
        window.load(window.x)
        if updated:
            shows_update = self.snes.getType() == "newtonls"
            window.updates[window.depth :] = -self._rows(self.snes.getSolutionUpdate()) if shows_update else 0
            layout.fill_earlier(window.updates)
            for level in window.levels:
                level.was_updated()
        window.assess(list(self._rows(window.f).copy()))
        self._solved, quiet = layout.leading(
            window.leading(lambda level: level.passed),
            window.leading(lambda level: level.verdict.residual_passes),
        )
        self._quiet = self._quiet + 1 if window.plan.by_residual and quiet == layout.count else 0

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        self._norms.append(norms[2])
        self._assess(iteration > 0)
        count, test = self._window.layout.count, self._update_test
        if iteration == 0 and self._window.plan.renew:
            self._attach()  # -snes_lag_jacobian may keep them all the same
        if iteration and test:
            small = mean_norm(snes.getSolutionUpdate(), test.norm) < test.tolerance
            self._solved, self._quiet = count * small, 0
        if self._solved == count or self.needs_sweeps:
            return int(Reason.CONVERGED_SNORM_RELATIVE if test else Reason.CONVERGED_FNORM_RELATIVE)
        return int(Reason.DIVERGED_DTOL if stalls(self._norms) else 0)

    @property
    def needs_sweeps(self) -> bool:
        """Tells whether the norm that PETSc's solvers go by is blind to the errors that are left."""
        return self._solved < self._window.layout.count and self._quiet > 1

    def solve(self) -> Record:
        snes, window = self.snes, self._window
        self._norms, self._solved, self._quiet = [], 0, 0
        self._attached = self._renewed = False
        if not window.plan.renew:
            self._attach()
        self._run()
        reason = snes.getConvergedReason()
        if self._solved < window.layout.count and not self.needs_sweeps:
            if self._attached and (reason > 0 or reason in _MAY_HAVE_SOLVED):
                # SNES stopped by itself. It may have met round-off, or moved since the last test.
                window.function(snes, window.x, window.f)
                self._assess(True)
                self._quiet *= 2
            elif reason not in (Reason.DIVERGED_DTOL, Reason.DIVERGED_MAX_IT):
                self._solved = self._quiet = 0
        solved = self._solved
        if solved:
            trusted = window.trusted(max(0, solved - window.layout.levels.start))
            window.faults.agree()
            (solved,) = window.layout.leading(trusted)
        return Record(
            window.plan,
            solved,
            snes.getIterationNumber(),
            snes.getLinearSolveIterations(),
            tuple(self._norms),
            reason,
            linear_solver_failed=reason == Reason.DIVERGED_LINEAR_SOLVE,
            stale=solved < window.layout.count and window.layout.ranks.on_any_rank(window.stale)[0],
            renewed=self._renewed,
        )

    def _scale_trust_region(self) -> None:
        """Newer PETSc gives its radii in absolute units, which need not be the program's."""
        snes, setter = self.snes, "SNESNewtonTRSetTolerances"
        if snes.getType() == "newtontr" and capi.has(setter) and 0 < (size := self._window.x.norm()) < np.inf:
            options = PETSc.Options(snes.getOptionsPrefix())
            capi.call(setter, snes, *(options.getReal(name, share * size) for name, share in _RADII.items()))

    def _run(self) -> None:
        self._scale_trust_region()
        try:
            self.snes.solve(None, self._window.x)
        except PETSc.Error as error:
            ksp = self.snes.getKSP()
            if context_of(ksp.pc) or not isinstance(root_cause(error), PETSc.Error):
                raise
            prefix = self.snes.getOptionsPrefix() or ""
            raise ParadinError(
                f"-{prefix}ksp_type {ksp.getType()} with -{prefix}pc_type {ksp.pc.getType()} acts on a whole "
                f"window of steps, and failed there ({explain(error)}). If it is meant for one step, add "
                f"-{prefix}ts_paradin_solver_options levels"
            ) from None

    def destroy(self) -> None:
        for item in (self.snes, self._operator, self._work):
            item.destroy()
