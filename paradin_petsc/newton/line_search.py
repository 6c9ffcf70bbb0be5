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
from paradin_petsc.levels.acceptance import Progress
from paradin_petsc.levels.roots import LINEARITY
from paradin_petsc.newton.chord import Chord
from paradin_petsc.newton.jacobians import Kept
from paradin_petsc.newton.operator import SpaceTimeOperator
from paradin_petsc.newton.rules import Record, needs_renewal, stalls
from paradin_petsc.newton.snes import create_snes, read_options_as
from paradin_petsc.newton.window import Window
from paradin_petsc.newton.window_matrices import WindowMatrices
from paradin_petsc.newton.window_test import WindowTest
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.options import option_text
from paradin_petsc.plugin.names import DIRECT
from paradin_petsc.preconditioners import Direct, PararealIteration
from paradin_petsc.preconditioners.context import TimePC
from paradin_petsc.preconditioners.iteration import mean_norm
from paradin_petsc.schemes.alpha import AlphaFormula

Reason = PETSc.SNES.ConvergedReason
LinearReason = PETSc.KSP.ConvergedReason
LEAST_REDUCTION = 0.1  # of a linear residual; before that, the iterate says little about the solution's size
RESTART = 100
KEPT_JACOBIAN_RTOL = 0.1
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
    """Serves windows of one layout. The options have the last word on `snes`."""

    def __init__(
        self,
        window: Window,
        chord: Chord,
        is_one_step: bool,
        update_test: UpdateTest | None,
        make_transfer: Callable[[int], Transfer],
    ) -> None:
        """A scheme that `is_one_step` has a bidiagonal Jacobian."""
        self._window = window
        self._chord = chord
        self._update_test = update_test
        self._is_one_step = is_one_step
        self.layout = layout = window.layout
        sizes = window.u.size, layout.count * layout.level_size
        self._x = PETSc.Vec().createMPI(sizes, comm=layout.ranks.world)
        self._f = self._x.duplicate()
        self._work = self._x.duplicate() if update_test else PETSc.Vec()
        self.snes = snes = create_snes(chord.equation, layout.ranks.world)
        snes.setFunction(self._function, self._f)
        self._first_linear_norm = 0.0
        self._norms: list[float] = []
        self._test_of_levels = WindowTest(chord)
        self._matrices = WindowMatrices(chord)
        self._kept: list[Kept] | None = None  # of the local levels, if all groups have theirs
        self._was_renewed = False
        self._solved = 0
        self._configure()
        prefix = snes.getOptionsPrefix() or ""
        pc = context_of(snes.ksp.pc)
        ours = isinstance(pc, TimePC) and pc.settings.space_ranks in (None, layout.ranks.space_ranks)
        assembled = not ours or any(option_text(prefix + name) is not None for name in _INSPECTING)
        assembled |= isinstance(window.steps[0].formula, AlphaFormula)
        self._operator = SpaceTimeOperator(layout, assembled, make_transfer)
        snes.setJacobian(self._jacobian, self._operator.mat)
        snes.setConvergenceTest(self._test)

    def _configure(self) -> None:
        snes = self.snes
        equation = self._chord.equation
        stepping = equation.snes
        snes.setType("newtonls")
        if stepping.getType() == "newtonls":
            search = capi.type_name(capi.pointer("SNESGetLineSearch", stepping)) or "bt"
            capi.call("SNESLineSearchSetType", capi.pointer("SNESGetLineSearch", snes), search.encode())
        if PETSc.Sys.getVersion() < (3, 24):  # its line search cuts any update down to a norm of 1e8
            kept = float(PETSc.DEFAULT)
            search_tolerances = capi.pointer("SNESGetLineSearch", snes)
            limits = kept, 1e300, kept, kept, kept, capi.Int(PETSc.DEFAULT)
            capi.call("SNESLineSearchSetTolerances", search_tolerances, *limits)
        ksp = snes.getKSP()
        prefix = snes.getOptionsPrefix() or ""
        ksp.pc.setType(option_text(f"{prefix}pc_type") or DIRECT)
        ksp.pc.setFromOptions()
        pc = context_of(ksp.pc)
        matrix_free = equation.matrix_free
        if isinstance(pc, Direct) and self._is_one_step and not matrix_free:
            ksp.setType("preonly")
        elif isinstance(pc, TimePC):
            ksp.setType("fgmres")
            ksp.setGMRESRestart(RESTART)
            # With exact level solves, as many iterations as levels would do. The rest is round-off.
            ksp.setTolerances(max_it=RESTART + self._window.layout.count)
        if matrix_free:
            capi.call("SNESSetUseMatrixFree", snes, ctypes.c_int(1), ctypes.c_int(0))
        if self._window.plan.block_length:
            # Its few Jacobians limit what an iteration can gain.
            ksp.setTolerances(rtol=KEPT_JACOBIAN_RTOL)
            capi.call("SNESLineSearchSetType", capi.pointer("SNESGetLineSearch", snes), b"basic")
        if self._update_test:
            self._apply_safety_factor(ksp, prefix, self._update_test)
        kind = option_text(f"{prefix}snes_type") or ""
        read_options_as(snes, kind if kind in NEWTON_TYPES else "newtonls")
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

    def _load(self, x: PETSc.Vec) -> None:
        """Takes `x` as the iterate. Collective."""
        self._window.u[:] = x.array_r.reshape(self.layout.shape)
        self._window.fill_halo()

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        window = self._window
        chord = self._chord
        self._load(x)
        rows = f.array_w.reshape(self.layout.shape)
        with logged("Residual"), chord.equation.shown(window.steps[0]):
            for index, level in enumerate(window.levels):
                chord.residuals.evaluate(level, rows[index], window.sample(index))
        chord.faults.agree()

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, pmat: PETSc.Mat) -> None:
        plan = self._window.plan
        is_due = self._kept is None or not plan.keeps_jacobians or self._is_worn()
        if self.layout.ranks.on_any_rank(is_due)[0]:
            self._load(x)
            self._renew()
        if operator != pmat:
            operator.assemble()

    def _is_worn(self) -> bool:
        """Asks the one rule, with the residual's rate for that of the updates."""
        if not self._kept:
            return False
        progress = Progress(updates=len(self._norms) - 1, size=self._test_of_levels.distance)
        if len(self._norms) > 1 and self._norms[-2]:
            progress.rate = self._norms[-1] / self._norms[-2]
        wear = self._kept[0].wear
        if self._window.plan.block_length:  # new Jacobians cost so many levels little, but help only once
            return not self._was_renewed and progress.rate > LINEARITY
        wear.note(progress, self._was_renewed)
        return needs_renewal(wear, progress, self._window.plan.most_iterations - progress.updates)

    def _renew(self) -> None:
        window = self._window
        chord = self._chord
        stride = 1 if stalls(self._norms, 1) else window.plan.stride
        if not window.levels:
            kept: list[Kept] | None = []
        elif window.plan.block_length:
            # The group's one Jacobian has not sufficed, so each block gets its own.
            length = window.plan.block_length
            middles = chord.jacobians.renew(window.levels[length // 2 :: length])
            kept = middles and [one for one in middles for _ in range(length)]
        else:
            kept = chord.jacobians.renew(window.levels, stride)
        if kept is not None:
            self._matrices.take_explicit_terms(window, kept)
        chord.faults.agree()
        self._kept = kept
        self._was_renewed = True
        self._load_operator(True)

    def _attach(self) -> None:
        """-snes_lag_jacobian may keep them even where we would not."""
        window = self._window
        kept = self._chord.jacobians.attach(window.levels) if window.levels else []
        has_changed = kept is not None and self._matrices.differ(window, kept)
        is_missing, has_changed = self.layout.ranks.on_any_rank(kept is None, has_changed)
        self._kept = None if is_missing else kept
        if not is_missing:
            self._load_operator(has_changed)

    def _load_operator(self, has_changed: bool) -> None:
        if has_changed:
            assert self._kept is not None
            plan = self._window.plan
            blocks = plan.levels // plan.block_length if plan.block_length else 0
            self._operator.load(self._matrices.system(self._window, self._kept), blocks)

    def _assess(self, iteration: int) -> None:
        """Counts the leading levels that pass, at the iterate and residual that the SNES holds."""
        window = self._window
        count = 0
        self._load(self._x)
        if self._kept is None and iteration:
            self._renew()
        if self._kept is not None and window.levels:
            residuals = np.array(self._f.array_r).reshape(self.layout.shape)
            has_stalled = stalls(self._norms, 1) and self._was_renewed
            with self._chord.equation.shown(window.steps[0]):
                count = self._test_of_levels.leading(window, self._kept, residuals, iteration, has_stalled)
        self._chord.agree_but_for_breakdowns()
        (self._solved,) = self.layout.leading(count)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        self._norms.append(norms[2])
        count = self.layout.count
        test = self._update_test
        if test is None or not norms[2]:
            self._assess(iteration)
        elif iteration:
            self._load(self._x)
            self._solved = count * (mean_norm(snes.getSolutionUpdate(), test.norm) < test.tolerance)
        if self._solved == count or not norms[2]:
            self._solved = count
            return int(Reason.CONVERGED_SNORM_RELATIVE if test else Reason.CONVERGED_FNORM_RELATIVE)
        return int(Reason.DIVERGED_DTOL if stalls(self._norms) else 0)

    def solve(self, window: Window) -> Record:
        snes = self.snes
        chord = self._chord
        layout = self.layout
        self._window = window
        self._norms = []
        self._solved = 0
        self._was_renewed = False
        self._x.array_w[:] = window.u.ravel()
        self._attach()
        self._run()
        reason = snes.getConvergedReason()
        if self._solved < layout.count:
            if self._kept is not None and (reason > 0 or reason in _MAY_HAVE_SOLVED):
                # SNES stopped by itself. It may have met round-off, or moved since the last test.
                self._function(snes, self._x, self._f)
                self._norms.append(self._f.norm())
                self._assess(max(1, snes.getIterationNumber()))
                self._norms.pop()
            elif reason not in (Reason.DIVERGED_DTOL, Reason.DIVERGED_MAX_IT):
                self._solved = 0
        solved = self._trusted() if self._solved else 0
        counts = layout.ranks.time.allreduce(np.array([chord.equation.calls, chord.jacobians.solves]))
        return Record(
            plan=window.plan,
            solved=solved,
            reason=reason,
            iterations=snes.getIterationNumber(),
            linear_iterations=snes.getLinearSolveIterations(),
            norms=tuple(self._norms),
            stale=window.plan.stride > 1 or (window.plan.keeps_jacobians and not window.plan.is_retry),
            assembled=self._was_renewed,
            calls=int(counts[0]),
            solves=int(counts[1]),
        )

    def _trusted(self) -> int:
        window = self._window
        count = min(len(window.levels), max(0, self._solved - self.layout.levels.start))
        if self._kept:
            with self._chord.equation.shown(window.steps[0]):
                count = self._test_of_levels.trusted(window, self._kept, count, self._update_test is None)
        self._chord.agree_but_for_breakdowns()
        return self.layout.leading(count)[0]

    def _scale_trust_region(self) -> None:
        """Newer PETSc gives its radii in absolute units, which need not be the program's."""
        snes = self.snes
        setter = "SNESNewtonTRSetTolerances"
        if snes.getType() == "newtontr" and capi.has(setter) and 0 < (size := self._x.norm()) < np.inf:
            options = PETSc.Options(snes.getOptionsPrefix())
            capi.call(setter, snes, *(options.getReal(name, share * size) for name, share in _RADII.items()))

    def _run(self) -> None:
        self._scale_trust_region()
        try:
            self.snes.solve(None, self._x)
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
        for item in (self.snes, self._operator, self._matrices, self._x, self._f, self._work):
            item.destroy()
